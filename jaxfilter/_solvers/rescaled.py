"""A fit with constraints, solved in units that suit its unknowns.

The methods and the test of `minimize` take an unknown below 1 to be of size 1, and a small
objective to be near its minimum. A fit's residuals say what the true sizes are.
"""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfilter._arrays import joined, select
from jaxfilter._engine.protocol import Solver, Wrapper
from jaxfilter._engine.reporting.report import Describe, Report
from jaxfilter._problem.bounds import Box
from jaxfilter._problem.program import Program
from jaxfilter._result import RUNNING, Result, Stats, Status, first_status, no_work
from jaxfilter._termination.constrained_fit import Units
from jaxfilter._tracing.function import Function

# These are heuristics of ours.
_MISFIT = 8  # units that are this many times too large are changed
_MOST_ROUNDS = 6


class _State(NamedTuple):
    inner: Any
    units: Units
    rounds: Int[Array, ""]
    earlier: Stats
    result: Result


class Rescaled(Wrapper):
    """Starts its solver again if the units do not suit the start, or the point where it ends."""

    solver: Solver
    residual: Function

    def _init(self, problem: Program, x0: Float[Array, " n"]) -> _State:
        inner, ones = self.solver._init(problem, x0), jnp.ones_like(x0)
        return _State(inner, Units(ones, ones[0]), jnp.int32(0), no_work(), inner.result)

    def _attempt(self, problem: Program, state: _State) -> tuple[_State, Describe]:
        old = state.units
        inner, describe = self.solver._attempt(_in_units(problem, old), state.inner)
        own = inner.result
        x, stats = own.x * old.x, jax.tree.map(operator.add, state.earlier, own.stats)
        multipliers = own.multipliers * old.cost / _row_units(problem, old)

        def examined() -> tuple[Units, Array]:
            units = Units.at(problem, self.residual, x)
            return units, own.success & units.confirm(problem, x, multipliers)

        is_due = (stats.fn_evals == 1) | ~own.running
        new, is_confirmed = lax.cond(is_due, examined, lambda: (old, jnp.array(False)))
        is_misfit = (_MISFIT * new.x < old.x).any() | (_MISFIT * new.cost < old.cost)
        restarts = is_misfit & ~is_confirmed & (state.rounds < _MOST_ROUNDS)
        goes_on = restarts | own.running
        status = first_status(
            (goes_on & (stats.steps >= problem.max_steps), Status.MAX_STEPS),
            (goes_on, RUNNING),
            (own.success & is_misfit & ~is_confirmed, Status.STALLED),
            (True, own.status),
        )
        result = own._replace(
            x=x, value=own.value * old.cost, multipliers=multipliers, status=status, stats=stats
        )
        new = jax.tree.map(jnp.minimum, new, old)  # `minimize` copes with what is large
        fresh = self.solver._init(_in_units(problem, new), x / new.x)
        after = select(
            restarts,
            _State(fresh, new, state.rounds + 1, stats, result),
            state._replace(inner=inner, result=result),
        )

        def in_users_units() -> Report:
            report = describe()
            assert report.objective is not None
            return report._replace(x=report.x * old.x, objective=report.objective * old.cost)

        return after, in_users_units


def _row_units(problem: Program, units: Units) -> Float[Array, " n+m"]:
    return joined([units.x, jnp.ones(problem.constraint_count, units.x.dtype)])


def _in_units(problem: Program, units: Units) -> Program:
    unscaled = Function.trace(lambda u: (u * units.x, None), units.x)
    objective, *constraints = map(unscaled.then, problem.functions)
    objective = objective.then(Function.trace(lambda f: (f[0] / units.cost, None), units.x[:1]))
    limits = Box(*(side / _row_units(problem, units) for side in problem.limits))
    return dataclasses.replace(
        problem, objective=objective, constraints=tuple(constraints), limits=limits
    )
