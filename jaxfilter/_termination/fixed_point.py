"""When a point counts as a fixed point, without a Jacobian. docs/stopping.md states the test.

An iteration cannot estimate its own error: a slow mode may hide beneath the others. So it must go
on until rounding or noise stops it. Differences then show whether each unknown is accurate.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import all_finite, finite_or_zero, select
from jaxfilter._linalg.krylov.estimates import row_sums
from jaxfilter._problem.equations import FLOOR, Equations
from jaxfilter._result import RUNNING, Result, Stats, Status, first_status
from jaxfilter._termination.noise import default_tolerance
from jaxfilter._termination.root import MOST_UNCERTAINTY

# Trials without a new least ‖F‖, which must also be a quarter of all trials. The second is long
# because a contraction in another norm may let ‖F‖₂ rise for a while. They are heuristics of ours.
_STAGNANT, _STALLED = 20, 2000


class Verdict(NamedTuple):
    status: Int[Array, ""]
    optimality: Float[Array, ""]
    zeros: Bool[Array, " n"]  # the unknowns that tend to zero, if only they fail the test


class FixedPointMonitor(NamedTuple):
    """Watches the trial points of an iteration, keeps the best, and says when to stop."""

    result: Result
    reach: Float[Array, " n"]  # the largest |xⱼ| since that unknown was last set to zero
    first_size: Float[Array, ""]
    stagnant: Int[Array, ""]  # trials since the least ‖F‖

    @classmethod
    def start(cls, x0: Float[Array, " n"]) -> Self:
        size = jnp.abs(x0).max(initial=1)
        return cls(Result.before_start(x0, x0.size), jnp.zeros_like(x0), size, jnp.int32(0))

    def observe(
        self, problem: Equations, point: tuple[Array, Array, Array], stats: Stats, failure: Array
    ) -> tuple[Self, Bool[Array, " n"]]:
        """Judge x, F and ‖F‖. Also say which unknowns the solver should now set to zero."""
        x, residual, size = point
        first, finite = stats.fn_evals == 1, all_finite(size)
        is_best = first | (size < self.result.violation)
        stagnant = jnp.where(is_best, 0, self.stagnant + 1)
        is_stagnant = (stagnant >= _STAGNANT) & (4 * stagnant >= stats.fn_evals)
        reach = jnp.fmax(self.reach, jnp.abs(x))
        has_vanished = jnp.abs(x) <= default_tolerance(x) * reach
        largest = jnp.abs(x).max()
        at_floor = (has_vanished | (jnp.abs(residual) <= _floor(problem, largest))).all()

        unknown = jnp.full_like(size, jnp.nan)
        verdict = Verdict(jnp.int32(RUNNING), unknown, jnp.zeros(x.shape, bool))
        if problem.tol is None:
            is_near = jnp.abs(residual).max() <= default_tolerance(x) ** 0.5 * largest
            verdict = lax.cond(
                finite & (at_floor | (is_stagnant & is_near)),
                lambda: _examine(problem, x, residual, has_vanished, first),
                lambda: verdict,
            )
        else:
            stops = (
                (size <= problem.tol, Status.CONVERGED),
                (at_floor & is_stagnant, Status.STALLED),
            )
            verdict = verdict._replace(status=first_status(*stops))

        has_run_off = largest > self.first_size * float(jnp.finfo(x.dtype).max) ** 0.5
        status = first_status(
            (problem.box is not None and problem.box.is_empty, Status.INFEASIBLE),
            (first & ~finite, Status.NONFINITE),
            (verdict.status != RUNNING, verdict.status),
            (has_run_off & ~is_best, Status.DIVERGED),
            (failure != RUNNING, failure),
            (is_stagnant & (stagnant >= _STALLED), Status.STALLED),
            (stats.steps >= problem.max_steps, Status.MAX_STEPS),
        )
        # Until samples give the terms, x itself stands in for them.
        optimality = jnp.where(verdict.optimality >= 0, verdict.optimality, size / largest)
        here = Result(x, residual, size, optimality, status, stats)
        best = select(is_best | here.success, here, self.result)._replace(
            status=status, stats=stats
        )
        reach = jnp.where(verdict.zeros, 0, reach)
        return self._replace(result=best, reach=reach, stagnant=stagnant), verdict.zeros


def _floor(problem: Equations, sizes: Any) -> Any:
    return FLOOR * float(problem.unknowns.spacing.max()) * sizes


def _examine(
    problem: Equations, x: Array, residual: Array, has_vanished: Array, is_start: Array
) -> Verdict:
    size, error = jnp.abs(x), jnp.abs(residual)
    tol = max(default_tolerance(x), _floor(problem, 2))  # if precisions are mixed

    def change(weights: Array) -> Array:
        step = tol**0.5 * size * weights
        if problem.box is not None:
            step = jnp.where(problem.box.blocks(x, step), -step, step)
        return finite_or_zero(problem.residual(problem.project(x + step)) - residual)

    terms = jnp.maximum(row_sums(change, x) - _floor(problem, size), 0) / tol**0.5
    is_small = error <= tol * (size + terms)
    rounding = _floor(problem, size) / FLOOR
    is_resolved = jnp.maximum(error, rounding) <= MOST_UNCERTAINTY * terms
    # An exact zero needs no slope, unless x has moved to where rounding absorbs every change.
    is_absorbed = ~is_start & (terms == 0).all() & (x != 0).any()
    passes = jnp.where(error == 0, ~is_absorbed, is_small & is_resolved)
    is_hidden = (passes | ((error <= rounding) & (rounding > MOST_UNCERTAINTY * terms))).all()
    status = first_status((passes.all(), Status.CONVERGED), (is_hidden, Status.ILL_CONDITIONED))
    optimality = jnp.where(error == 0, 0, error / (size + terms)).max()
    return Verdict(status, optimality, has_vanished & (x != 0) & (passes | has_vanished).all())
