"""Verdicts on 33,600 generated problems, in random units"""

from benchmarks.problems import applied, programs, scaled
from benchmarks.report import is_wanted, print_table

COUNT = 300  # of each family in each precision


def main(options):
    # A program's Hessian holds the squares of its units, and float32 must hold those.
    work = [(family, scaled.solver_of, 15) for family in scaled.FAMILIES + applied.FAMILIES]
    work += [(program, programs.solver_of, 9) for program in programs.PROGRAMS + applied.PROGRAMS]
    rows = []
    for family, solver_of, decades in work:
        if is_wanted(family.name, options):
            rows.append([family.name])
            for dtype in ("float64", "float32"):
                success, is_right, *_ = solver_of(family)(COUNT, dtype, decades)
                rows[-1] += [(success & ~is_right).sum(), (~success & family.has_answer).sum()]
    rows.append(["All", *map(sum, list(zip(*rows, strict=True))[1:])])
    kinds = ("false successes", "false failures")
    print_table(["Family", *(f"float{bits}: {kind}" for bits in (64, 32) for kind in kinds)], rows)
