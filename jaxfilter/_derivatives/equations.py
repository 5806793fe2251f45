"""The conditions that define a root, and a least-squares solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfilter._arrays import constant, epsilon, finite_or_zero, norm, positive_or_one
from jaxfilter._derivatives.implicit import Conditions
from jaxfilter._linalg.choice import Dense, Sparse
from jaxfilter._linalg.dense.inverse import orthonormaliser
from jaxfilter._linalg.linear_map import LinearMap
from jaxfilter._linalg.operators import ImplicitSystem
from jaxfilter._linalg.sparse.inverse import SquareFactors, normal_factors, symmetric_inverse
from jaxfilter._linalg.sparse.jacobian import SparseJacobian
from jaxfilter._linalg.sparse.refinement import Factors
from jaxfilter._problem.equations import Equations


class _Frame(NamedTuple):
    """What is held constant in G."""

    at_lower: Bool[Array, " n"]  # the unknowns that follow their lower bound
    at_upper: Bool[Array, " n"]
    basis: Float[Array, "n n"] | None = None  # for a dense fit, T with J T orthonormal
    increments: Float[Array, " n"] | None = None  # if its second derivatives are by differences
    factors: Factors | SquareFactors | None = None  # in the sparse form

    @property
    def held(self) -> Bool[Array, " n"]:
        return self.at_lower | self.at_upper


def equations_conditions(problem: Equations) -> Conditions:
    """G is F for a root and JᵀF for a fit. The outputs are x, the residual and the aux."""
    return Conditions(_frame, _system, _outputs, problem.algebra, problem.residual.forward_in_data)


def _frame(problem: Equations, x: Array) -> tuple[_Frame, ArrayLike]:
    box, none = problem.box, jnp.zeros(x.shape, bool)
    frame = _Frame(none if box is None else box.is_fixed, none)
    is_sparse = isinstance(problem.algebra, Sparse)
    if not problem.is_fit and not is_sparse:
        return frame, True
    inside = problem.off_bounds(x)
    jacobian = problem.algebra.jacobian(problem, problem.algebra.differentiate(problem, inside)[1])
    if box is not None and problem.is_fit:
        pressed_up = box.is_fixed & (jacobian.transposed_times(problem.residual(inside)) < 0)
        frame = _Frame((x <= box.lower) & ~pressed_up, x >= box.upper)
    if isinstance(jacobian, SparseJacobian):
        if _is_gradient(problem):
            return frame._replace(factors=normal_factors(jacobian, ~frame.held)), True
        return frame._replace(factors=SquareFactors.of(jacobian)), True
    if problem.algebra.matrix_free:
        return frame, True

    # With (J T)ᵀ F for G, the condition number of J is not squared.
    free_columns = jnp.where(frame.held[None], 0, jacobian.stored)
    basis = orthonormaliser(free_columns)
    has_full_rank = jnp.square(free_columns @ basis).sum() > (~frame.held).sum(dtype=x.dtype) - 0.5
    frame = frame._replace(basis=jnp.where(frame.held[:, None], 0, basis))
    if problem.residual.has_second_derivatives(x):
        return frame, has_full_rank
    # Second derivatives count in proportion to ‖F‖, so the length that matters is the one that
    # moves the model by ‖F‖. Over it, the cube root balances truncation against rounding.
    length = finite_or_zero(norm(problem.residual(x)) / jax.vmap(norm, 1)(free_columns))
    spacing = epsilon(x) * jnp.maximum(jnp.abs(x), length)
    increments = jnp.maximum(jnp.cbrt(spacing) * jnp.square(jnp.cbrt(length)), 4 * spacing)
    return frame._replace(increments=increments), has_full_rank


def _is_gradient(problem: Equations) -> bool:
    """Only the dense form can do without a square G_z. The others treat such a root as a fit."""
    if isinstance(problem.algebra, Dense):
        return problem.is_fit
    has_no_lu = isinstance(problem.algebra, Sparse) and not (
        problem.structure and problem.structure.square
    )
    return has_no_lu or not problem.is_square_system


def _system(problem: Equations, x: Array, frame: _Frame) -> ImplicitSystem:
    is_gradient = _is_gradient(problem)

    def equations(x: Array, coarseness: ArrayLike = 1) -> Array:
        inside = problem.off_bounds(_pinned(problem, x, frame))
        if not is_gradient:
            return problem.residual(inside)
        return jnp.where(frame.held, 0, _gradient(problem, inside, frame, coarseness))

    preconditioner, like = None, jnp.zeros(problem.residual.size, x.dtype)
    if (given := problem.algebra.preconditioner) is not None:
        normal = given.normal_at(x, like) if is_gradient else None
        preconditioner = given.at(x, like) if normal is None else LinearMap(normal, normal)
    inverse = None
    if isinstance(frame.factors, Factors):
        inverse = symmetric_inverse(frame.factors, x.size, x.size)
    elif frame.factors is not None:
        inverse = frame.factors.inverse()
    held = None if problem.box is None else frame.held
    by_differences, forward = frame.increments is not None, problem.residual.forward_in_x
    return ImplicitSystem(
        equations, held, is_gradient, forward, by_differences, preconditioner, inverse
    )


def _outputs(problem: Equations, x: Array, frame: _Frame) -> PyTree:
    x = _pinned(problem, x, frame)
    return x, *problem.residual.with_aux(problem.off_bounds(x))


def _pinned(problem: Equations, x: Array, frame: _Frame) -> Float[Array, " n"]:
    """x, with its bounds in place of the unknowns that follow them."""
    if (box := problem.box) is None:
        return x
    return jnp.where(frame.at_lower, box.lower, jnp.where(frame.at_upper, box.upper, x))


def _gradient(problem: Equations, x: Array, frame: _Frame, coarseness: ArrayLike) -> Array:
    """JᵀF, in the frame's basis if it has one."""
    if frame.basis is None:
        value, pull_back = jax.vjp(lambda x: problem.residual(x), x)
        return pull_back(value)[0]
    if frame.increments is None:
        return problem.residual(x) @ problem.residual.slopes(x, frame.basis)
    jacobian = _jacobian_with_differences(problem, x, frame.increments * coarseness)
    return problem.residual(x) @ (jacobian @ frame.basis)


def _jacobian_with_differences(problem: Equations, x: Array, increments: Array) -> Array:
    """The exact Jacobian, whose own derivative is that of its central differences.

    That needs only first derivatives of F, which is all that diffrax's default adjoint gives.
    """
    fixed, here = constant((problem, x))
    shifts = jnp.concatenate([jnp.diag(increments), -jnp.diag(increments)])
    points = jax.vmap(lambda shift: fixed.off_bounds(fixed.project(here + shift)))(shifts)
    values = jax.vmap(lambda point: problem.residual(point + (x - here)))(points)
    (ahead, behind), (forth, back) = jnp.split(values, 2), jnp.split(points, 2)
    differences = ((ahead - behind) / positive_or_one(jnp.diag(forth - back))[:, None]).T
    return fixed.residual.jacobian(here) + (differences - constant(differences))
