"""Verdicts of `minimize` on 4,800 convex programs, in units from 1e-9 to 1e9"""

import numpy as np

from benchmarks.problems.programs import FORMS, VARIANTS, outcome
from benchmarks.report import print_table

COUNT = 100  # of each form and variant in each precision


def main(_):
    rows = []
    for variant in VARIANTS:
        row = [variant]
        for dtype in ("float64", "float32"):
            outcomes, steps = zip(
                *(outcome(form, variant, COUNT, dtype, 9) for form in FORMS), strict=True
            )
            success, is_right, *_ = map(np.concatenate, zip(*outcomes, strict=True))
            row += [(success & ~is_right).sum(), (~success).sum(), f"{np.median(steps):g}"]
        rows.append(row)
    kinds = ("false successes", "false failures", "median steps")
    print_table(["Programs", *(f"float{b}: {kind}" for b in (64, 32) for kind in kinds)], rows)
