"""The stopping test of `root`, for solvers that have no Jacobian.

The test is `RootMonitor`'s. The solver's quasi-Newton step stands in for the correction, and
differences for the products with J. They are taken only when the solve might end.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter._arrays import all_finite, finite_or_zero, norm, select
from jaxfilter._linalg.choice import Differences
from jaxfilter._problem.equations import Equations
from jaxfilter._result import RUNNING, Result, Stats, Status, first_status
from jaxfilter._termination.noise import default_tolerance
from jaxfilter._termination.root import RootMonitor


class QuasiNewtonMonitor(NamedTuple):
    """Keeps the best iterate, and tests it whenever the result could end the solve."""

    judge: RootMonitor
    correction: Float[Array, " n"]  # from the best iterate

    @classmethod
    def start(cls, problem: Equations, x0: Float[Array, " n"]) -> Self:
        return cls(RootMonitor.start(problem, x0), jnp.zeros_like(x0))

    @property
    def result(self) -> Result:
        return self.judge.result

    def observe(
        self,
        problem: Equations,
        x: Float[Array, " n"],
        residual: Float[Array, " m"],
        step: Float[Array, " n"],
        stats: Stats,
        failure: Int[Array, ""],
    ) -> Self:
        """Note the current point and the step from it. `failure` is as for `RootMonitor`."""
        old, size = self.result, norm(residual)
        first = old.stats.fn_evals == 0
        better = first | (size < old.violation)
        best = select(better, old._replace(x=x, value=residual, violation=size), old)
        judge = self.judge._replace(
            result=best._replace(stats=stats),
            reach=jnp.maximum(self.judge.reach, jnp.abs(x)),
            first_norm=jnp.where(first, size, self.judge.first_norm),
        )
        self = self._replace(
            judge=judge, correction=jnp.where(better, finite_or_zero(step), self.correction)
        )

        if problem.tol is None:
            tol = default_tolerance(x)
            is_short = norm(step) <= tol * norm(x)
            may_pass = better & (is_short | (size <= tol * judge.first_norm))
        else:
            may_pass = size <= problem.tol
        failure = first_status((~all_finite(x, size), Status.NONFINITE), (True, failure))
        last = (failure != RUNNING) | (stats.steps >= problem.max_steps)
        return lax.cond(may_pass | last, lambda: self._tested(problem, failure), lambda: self)

    def _tested(self, problem: Equations, failure: Int[Array, ""]) -> Self:
        best = self.result
        problem = problem.using(Differences())
        point = problem.linearise(best.x, best.value)
        judge = self.judge.observe(problem, point, self.correction, best.stats, failure)
        return self._replace(judge=judge)
