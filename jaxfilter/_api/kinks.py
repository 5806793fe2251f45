"""Decide how a solve treats the kinks of its functions. docs/nonsmooth.md gives the reasons."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter._arrays import constant, positive_or_one
from jaxfilter._engine.chain import Chain, wrap_members
from jaxfilter._engine.protocol import Method, Solver, map_numbers
from jaxfilter._problem.equations import Equations
from jaxfilter._problem.program import Program
from jaxfilter._problem.restatement import can_restate
from jaxfilter._solvers.filter_interior_point.solver import FilterInteriorPoint
from jaxfilter._solvers.filter_sqp.solver import FilterSQP
from jaxfilter._solvers.nonsmooth.checked import CheckedAtKinks
from jaxfilter._solvers.nonsmooth.multipliers import MethodOfMultipliers
from jaxfilter._tracing.switches import switch_count
from jaxfilter._tracing.walker import can_trace, has_library_loop


def with_samples(problem: Any, x0: Float[Array, " n"]) -> Any:
    """The problem. Unless it is known to be smooth, a success must pass samples around it."""
    if all(function.is_smooth for function in problem.functions):
        return problem
    least_size = jnp.minimum(positive_or_one(jnp.abs(constant(x0))), 1)
    return dataclasses.replace(problem, least_size=least_size)


def with_kinks(
    solver: Method, problem: Equations | Program, x0: Float[Array, " n"], is_default: bool
) -> Method:
    """The solver with its verdicts on kinks checked; the default one also goes on from a kink."""
    functions, count = problem.functions, switch_count(problem.functions)
    if any(not f.forward_in_x or has_library_loop(f.jaxpr) for f in functions):
        return solver
    if count == 0 or not can_trace(jax.grad(lambda x: sum(f(x).sum() for f in functions)), x0):
        return solver
    if not is_default or not can_restate(x0.size, count):
        return _checked(solver, count)
    minimiser = solver
    if isinstance(problem, Equations):
        minimiser = FilterSQP(matrix_free=False) if problem.box is None else FilterInteriorPoint()
        minimiser = map_numbers(lambda number: jnp.asarray(number, x0.dtype), minimiser)
    elif not problem.size.can_be_dense:
        return _checked(solver, count)
    elif solver._sparse:  # the restated programs are dense
        minimiser = dataclasses.replace(solver, sparse=False)  # type: ignore[call-arg]
    assert isinstance(minimiser, Solver)
    return Chain(_checked(solver, count), MethodOfMultipliers(minimiser), from_best=True)


def _checked(solver: Method, count: int) -> Method:
    return wrap_members(solver, lambda member: CheckedAtKinks(member, count))
