"""Complementarity constraints, and feasible sets with no interior"""

import numpy as np

from benchmarks.problems import degenerate
from benchmarks.report import print_table

STARTS, TRANSPORTS = 40, 500
ACCURACY = {"float64": 1e-6, "float32": 1e-3}


def complementarity(target, weights, lower, dtype):
    """Each solution, and whether it is right."""
    target, weights = np.array(target, dtype), np.array(weights, dtype)
    for x0 in np.random.default_rng(0).uniform(0, 3, (STARTS, *target.shape)).astype(dtype):
        sol = degenerate.nearest_complementary(x0, target, weights, lower)
        yield sol, degenerate.is_local_minimum(sol.x, target, ACCURACY[dtype])


def transport(dtype):
    for problem in degenerate.transport_problems(TRANSPORTS):
        sol = degenerate.transport(*problem, dtype)
        yield sol, np.isclose(sol.fun, degenerate.least_cost(*problem), rtol=ACCURACY[dtype])


def summary(runs):
    success, right, steps = np.array([(sol.success, ok, sol.stats.steps) for sol, ok in runs]).T
    return (
        f"{(success & right).sum()} of {len(steps)}",
        (success > right).sum(),
        f"{np.median(steps):g}",
    )


def main(_):
    one, four = [[2], [1]], [[2, 1, -1, -1], [1, 3, 2, -2]]
    families = {
        "u v = 0": (one, np.eye(1), 0.0),
        "u v ≤ 0": (one, np.eye(1), -np.inf),
        "Four pairs": (four, np.eye(4), 0.0),
        "Four pairs, summed": (four, np.ones((1, 4)), 0.0),
    }
    rows = [
        [name, dtype, *summary(complementarity(*family, dtype))]
        for name, family in families.items()
        for dtype in ACCURACY
    ]
    rows += [["Transport", dtype, *summary(transport(dtype))] for dtype in ACCURACY]
    print_table(["Problems", "Precision", "Solved", "False successes", "Median steps"], rows)
