"""The conditions that define a minimum with no constraints but bounds, for Krylov solves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxfilter._arrays import constant
from jaxfilter._derivatives.implicit import Conditions
from jaxfilter._derivatives.krylov import krylov_conditions
from jaxfilter._linalg.linear_map import LinearMap
from jaxfilter._problem.program import Program


def stationarity_conditions(
    problem: Program, outputs: Callable[[Program, Array, Array], PyTree]
) -> Conditions:
    """∇f = 0 in the unknowns that no bound holds. `outputs` takes x and the multipliers."""

    def frame(problem: Program, x: Array) -> tuple[Array, Array]:
        held = _held(problem, x)
        return ~held, held

    def residual(problem: Program, x: Array, held: Array) -> Array:
        return jnp.where(held, 0, _gradient(problem, _pinned(problem, x, held)))

    def received(problem: Program, x: Array) -> PyTree:
        held = _held(*constant((problem, x)))
        x = _pinned(problem, x, held)
        multipliers = jnp.where(held, -_gradient(problem, x), 0)
        return outputs(problem, problem.off_bounds(x), multipliers)

    def preconditioner(problem: Program, x: Array) -> LinearMap | None:
        if problem.preconditioner is None:
            return None
        symmetric = problem.preconditioner.at(x, x).apply
        return LinearMap(symmetric, symmetric)

    forward = problem.objective.forward_in_data
    return krylov_conditions(frame, residual, received, forward, preconditioner)


def _gradient(problem: Program, x: Float[Array, " n"]) -> Float[Array, " n"]:
    return jax.grad(lambda x: problem.objective(x)[0])(problem.off_bounds(x))


def _held(problem: Program, x: Float[Array, " n"]) -> Bool[Array, " n"]:
    """A bound with a zero multiplier is let go: at a kink, that gives one side's derivative."""
    return problem.held(x, _gradient(problem, x))


def _pinned(problem: Program, x: Array, held: Array) -> Float[Array, " n"]:
    """x, with the held unknowns as functions of their bounds."""
    lower, upper = problem.bounds
    at_upper = (x >= upper) & ((x > lower) | (_gradient(*constant((problem, x))) < 0))
    return jnp.where(held, jnp.where(at_upper, upper, lower), x)
