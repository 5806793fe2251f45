"""The conditions that define a root, and a least-squares solution, with no matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxfilter._derivatives.equations import Frame, pinned
from jaxfilter._derivatives.implicit import Conditions
from jaxfilter._derivatives.krylov import krylov_conditions
from jaxfilter._linalg.linear_map import LinearMap
from jaxfilter._problem.equations import Equations
from jaxfilter._problem.preconditioner import Preconditioner

Data = tuple[Equations, Preconditioner | None]


def matrix_free_conditions(problem: Equations) -> Conditions:
    """G is F for a square system, and else JᵀF. Their data are the problem and a preconditioner."""

    def frame(data: Data, x: Array) -> tuple[Bool[Array, " n"], Frame]:
        frame = Frame.of(data[0], x, lambda inside: _gradient(data[0], inside))
        return ~frame.held, frame

    def residual(data: Data, x: Array, frame: Frame) -> Array:
        problem = data[0]
        inside = problem.off_bounds(pinned(problem, x, frame))
        if problem.is_square_system:
            return problem.residual(inside)
        return jnp.where(frame.held, 0, _gradient(problem, inside))

    def outputs(data: Data, x: Array) -> PyTree:
        x = pinned(data[0], x, frame(*jax.lax.stop_gradient((data, x)))[1])
        return x, *data[0].residual.with_aux(data[0].off_bounds(x))

    def preconditioner(data: Data, x: Array) -> LinearMap | None:
        problem, approximation = data
        like = jnp.zeros(problem.residual.size, x.dtype)
        if approximation is None:
            return None
        if problem.is_square_system:
            return approximation.at(x, like)
        normal = approximation.normal_at(x, like)
        return LinearMap(normal, normal)

    forward = problem.residual.forward_in_data
    return krylov_conditions(frame, residual, outputs, forward, preconditioner)


def _gradient(problem: Equations, x: Array) -> Array:
    value, pull_back = jax.vjp(lambda x: problem.residual(x), x)
    return pull_back(value)[0]
