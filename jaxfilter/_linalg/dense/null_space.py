"""The dense `NullSpaceSolver`. Each subproblem is solved in a basis that makes it diagonal."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter._arrays import epsilon, largest, norm, positive_or_one
from jaxfilter._linalg.dense.hessian import DenseHessian
from jaxfilter._linalg.dense.subspaces import Subspaces

_NEWTON_STEPS = 8


class DenseNullSpace(NamedTuple):
    spaces: Subspaces  # the SVD of J
    curvatures: Float[Array, " n"]  # the eigenvalues of H on the null space of J
    tangents: Float[Array, "n n"]  # their eigenvectors, as columns

    @classmethod
    def zeros(cls, jacobian: Float[Array, "m n"], hessian: DenseHessian) -> Self:
        square, rank = hessian.matrix, min(jacobian.shape)
        return cls(
            Subspaces(jacobian[:, :rank], square[0, :rank], square[:rank]), square[0], square
        )

    def with_jacobian(self, jacobian: Float[Array, "m n"]) -> Self:
        return self._replace(spaces=Subspaces.of(jacobian))

    def with_hessian(self, hessian: DenseHessian, weight: Float[Array, ""]) -> Self:
        return type(self)(self.spaces, *self.spaces.curvatures(weight * hessian.matrix))

    @property
    def jacobian_norm(self) -> Float[Array, ""]:
        return self.spaces.singular.max(initial=0)

    def solve(self, rhs: Float[Array, " m"], damping: Array | None = None) -> Float[Array, " n"]:
        """The shortest s that minimises ‖J s − rhs‖² + damping² ‖s‖²."""
        left, singular, right = self.spaces
        singular, mu = positive_or_one(singular), 0 if damping is None else damping
        return (rhs @ left / (singular + mu * (mu / singular))) @ right

    def solve_transposed(self, rhs: Float[Array, " n"]) -> Float[Array, " m"]:
        """The shortest λ that minimises ‖Jᵀλ − rhs‖."""
        left, singular, right = self.spaces
        return left @ (right @ rhs / positive_or_one(singular))

    def normal_step(self, values: Float[Array, " m"], radius: Array) -> Float[Array, " n"]:
        left, singular, right = self.spaces
        return diagonal_step(jnp.square(singular), singular * (values @ left), radius) @ right

    def tangential_step(self, gradient: Float[Array, " n"], radius: Array) -> Float[Array, " n"]:
        return self.tangents @ diagonal_step(self.curvatures, gradient @ self.tangents, radius)


def diagonal_step(
    curvatures: Float[Array, " n"], slopes: Float[Array, " n"], radius: Float[Array, ""]
) -> Float[Array, " n"]:
    """Minimise Σ slopes·s + ½ curvatures·s² with ‖s‖ ≤ radius (Moré and Sorensen, 1983).

    The answer is −slopes / (curvatures + shift). Newton's method on 1/‖s‖, started from a shift
    that is too small, rises to the right one monotonically.
    """
    if curvatures.size == 0:
        return slopes
    lowest = jnp.minimum(curvatures.min(), 0)
    convex, slopes = curvatures - lowest, slopes / radius

    def improve(_: int, shift: Array) -> Array:
        shifted = positive_or_one(convex + shift)
        squares = jnp.square(slopes / shifted)
        length = jnp.sqrt(squares.sum())
        increase = (length - 1) * squares.sum() / (squares / shifted).sum()
        return jnp.where(length > 1, shift + increase, shift)

    shift = lax.fori_loop(0, _NEWTON_STEPS, improve, (jnp.abs(slopes) - convex).max(initial=0))
    step = -slopes / positive_or_one(convex + shift)

    # The hard case: no slope along the lowest curvature, which takes up the rest of the radius.
    is_hard = (shift == 0) & (lowest < -16 * epsilon(slopes) * jnp.abs(curvatures).max())
    rest = jnp.sqrt(jnp.maximum(1 - jnp.square(step).sum(), 0))
    step = jnp.where(is_hard & largest(-curvatures, 1), rest, step)
    return step * (radius / jnp.maximum(norm(step), 1))
