"""A solver whose success stands only if samples around it show no descent."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter._arrays import positive_or_one, rarely
from jaxfilter._engine.protocol import Solver, Wrapper
from jaxfilter._engine.reporting.report import Describe
from jaxfilter._result import RUNNING, Result, Stats, Status, first_of, no_work
from jaxfilter._termination.descent import sampled_descent
from jaxfilter._termination.kinks import Kinks

_MOST_RESTARTS = 16  # a heuristic of ours


class _State(NamedTuple):
    inner: Any
    least_size: Float[Array, " n"]
    restarts: Int[Array, ""]
    earlier_work: Stats
    result: Result


class Sampled(Wrapper):
    """Starts `solver` again from a sample that is lower than its answer."""

    solver: Solver

    def _follows(self, problem: Any, failure: Result) -> Any:
        return self.solver._follows(problem, failure)

    def _init(self, problem: Any, x0: Float[Array, " n"]) -> _State:
        inner, least_size = self.solver._init(problem, x0), jnp.minimum(positive_or_one(abs(x0)), 1)
        return _State(inner, least_size, jnp.int32(0), no_work(), _with_kinks(inner.result))

    def _attempt(self, problem: Any, state: _State) -> tuple[_State, Describe]:
        inner, describe = self.solver._attempt(problem, state.inner)
        result = _with_kinks(inner.result)
        size = jnp.maximum(jnp.abs(result.x), state.least_size)
        descent = rarely(result.success, lambda: sampled_descent(problem, result, size))

        stats = jax.tree.map(operator.add, state.earlier_work, result.stats)
        # Until it has been restarted, the solver counts its steps itself.
        goes_on = descent.is_found | (result.running & (state.restarts > 0))
        status = first_of(
            result.status,
            (descent.is_found & (state.restarts == _MOST_RESTARTS), Status.NONSMOOTH),
            (goes_on & (stats.steps >= problem.max_steps), Status.MAX_STEPS),
            (descent.is_found, RUNNING),
        )
        kinks = result.kinks._replace(slope_jumps=descent.slope_jumps)
        result = result._replace(status=status, stats=stats, kinks=kinks)

        def restarted() -> tuple[Any, Array, Stats]:
            return self.solver._init(problem, descent.x), state.restarts + 1, stats

        kept = inner, state.restarts, state.earlier_work
        inner, restarts, work = lax.cond(descent.is_found, restarted, lambda: kept)
        return _State(inner, state.least_size, restarts, work, result), describe


def _with_kinks(result: Result) -> Result:
    return result._replace(kinks=result.kinks or Kinks.none(0, result.x))
