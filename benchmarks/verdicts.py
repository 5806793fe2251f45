"""Verdicts on 10,000 generated problems, in units from 1e-15 to 1e15"""

from benchmarks.problems.scaled import FAMILIES, solver_of
from benchmarks.report import print_table

COUNT = 500  # of each family in each precision


def main(options):
    rows = []
    for family in FAMILIES:
        row = [family.name]
        for dtype in ("float64", "float32"):
            success, is_right, *_ = solver_of(family)(COUNT, dtype, 15)
            row += [(success & ~is_right).sum(), (~success & family.has_answer).sum()]
        rows.append(row)
    rows.append(["All", *map(sum, list(zip(*rows, strict=True))[1:])])
    kinds = ("false successes", "false failures")
    print_table(["Family", *(f"float{bits}: {kind}" for bits in (64, 32) for kind in kinds)], rows)
