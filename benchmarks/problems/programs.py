"""Generated convex programs with one known answer, in random units.

Each is posed in unknowns u of order one. The solver sees x = units · u, and the objective and each
constraint times a unit of its own. The objective is tilted so that the KKT conditions hold at the
answer, with the multipliers that were drawn.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from benchmarks.problems.scaled import Outcome

SIZE = 4

# The limits that each form has: bounds, an equality, and two inequalities.
FORMS = {
    "free": (False, False, False),
    "equality": (False, True, False),
    "bounds": (True, False, False),
    "all limits": (True, True, True),
}
VARIANTS = (
    "plain",
    "zeros in the start",
    "start at zero",
    "zeros in the answer",
    "far start",
    "weak unknown",
)


class Case(NamedTuple):
    answer: np.ndarray
    start: np.ndarray
    matrix: np.ndarray  # of the quadratic part
    weights: np.ndarray  # of each unknown in the objective
    tilt: np.ndarray
    normals: np.ndarray  # of the three constraints, at the answer
    lower: np.ndarray
    upper: np.ndarray


def draw(rng, form, variant):
    has_bounds, has_equality, has_inequalities = FORMS[form]
    answer = rng.choice([-1, 1], SIZE) * rng.uniform(0.5, 2.5, SIZE)
    start, some = answer + rng.uniform(-1, 1, SIZE), rng.permutation(SIZE) < 2
    factor, normals = rng.normal(size=(SIZE, SIZE)), rng.normal(size=(3, SIZE))
    matrix, weights = factor @ factor.T / SIZE + np.eye(SIZE) / 2, np.ones(SIZE)
    if variant == "zeros in the start":
        start[some] = 0
    elif variant == "start at zero":
        start[:] = 0
    elif variant == "zeros in the answer":
        answer[some] = 0
    elif variant == "far start":
        start *= 10 ** rng.uniform(0, 2, SIZE)
    elif variant == "weak unknown":
        weights[-1], normals[:, -1] = 10 ** rng.uniform(-8, -3), 0
        matrix[-1, :-1] = matrix[:-1, -1] = 0

    # The first unknown is on its lower bound. The other bounds are idle, or absent.
    lower, upper = (
        np.where(rng.random(SIZE) < 0.6, answer + side * rng.uniform(0.5, 5, SIZE), side * np.inf)
        for side in (-1, 1)
    )
    lower[0] = answer[0]
    multipliers = rng.uniform(0.3, 1.5, 3) * [has_equality, has_inequalities, has_bounds]
    tilt = multipliers[2] * np.eye(SIZE)[0] - multipliers[:2] @ normals[:2]
    return Case(answer, start, matrix, weights, tilt, normals, lower, upper)


def solve(form, case, units, solver=None):
    """`units` are those of the unknowns, the objective and the three constraints."""
    has_bounds, has_equality, has_inequalities = FORMS[form]

    def gap(x):
        return x / units[:SIZE] - case.answer

    def objective(x):
        d = gap(x)
        return units[SIZE] * (case.weights @ (d * (case.matrix @ d) / 2 + d**4) + case.tilt @ d)

    def plane(x):
        return units[SIZE + 1] * (case.normals[0] @ gap(x))

    def balls(x):
        """The first is active at the answer, and the second is not."""
        d = gap(x)
        return units[SIZE + 2 :] * (case.normals[1:] @ d + d @ d / 5 - jnp.arange(2, dtype=d.dtype))

    constraints = [jf.Equality(plane)] * has_equality
    constraints += [jf.Inequality(balls, upper=0)] * has_inequalities
    bounds = (case.lower * units[:SIZE], case.upper * units[:SIZE]) if has_bounds else None
    start = case.start * units[:SIZE]
    return jf.minimize(objective, start, bounds=bounds, constraints=constraints, solver=solver)


@functools.cache
def _in_turn(form, solver):
    return jax.jit(lambda *jobs: jax.lax.map(lambda job: solve(form, *job, solver), jobs))


def outcome(form, variant, count, dtype, decades, solver=None):
    """The `Outcome` of so many programs in units up to 10^±decades, and their steps."""
    rng = np.random.default_rng(0)
    cases = jax.tree.map(lambda *a: np.stack(a), *(draw(rng, form, variant) for _ in range(count)))
    units = 10 ** rng.uniform(-decades, decades, (count, SIZE + 4))
    solution = _in_turn(form, solver)(*jax.tree.map(lambda a: a.astype(dtype), (cases, units)))
    u = np.asarray(solution.x, float) / units[:, :SIZE]
    # A zero can be found only relative to its unit.
    sizes = np.where(cases.answer == 0, 1, np.abs(cases.answer))
    is_right = (np.abs(u - cases.answer) <= (1e-6 if dtype == "float64" else 1e-3) * sizes).all(1)
    success, status = np.asarray(solution.success), np.asarray(solution.status)
    return Outcome(success, is_right, u, status), np.asarray(solution.stats.steps)
