"""(JᵀJ)⁻¹ on the null space of some constraints, from a factorisation of J of any rank."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import constant, epsilon, norm, positive_or_one
from jaxfilter._linalg.dense.batched import svd, triangular_factor
from jaxfilter._linalg.dense.least_squares import row_weights
from jaxfilter._linalg.dense.subspaces import Subspaces

_ROUNDINGS = 8  # a shorter row of a projector is zero


class CovarianceFactor(NamedTuple):
    """T, with C T = 0 and the columns of J T orthonormal or zero. The inverse is T Tᵀ."""

    basis: Float[Array, "n k"]
    right_inverse: Float[Array, "n p"]  # of C
    undetermined: Bool[Array, " n"]  # these unknowns move along the null space of J and C
    rank: Int[Array, ""]
    freedom: Int[Array, ""]  # the dimension of the null space of C

    @classmethod
    def of(
        cls, jacobian: Float[Array, "m n"], normals: Float[Array, "p n"], held: Bool[Array, " n"]
    ) -> Self:
        """`normals` is C, and the `held` unknowns are constants."""
        jacobian, normals = (jnp.where(held[None], 0, matrix) for matrix in (jacobian, normals))
        columns = 1 / positive_or_one(jax.vmap(norm, 1)(jacobian))  # so that no unit affects a rank
        rows = row_weights(normals * columns[None])
        spaces = Subspaces.of(normals * jnp.outer(rows, columns))
        right_inverse = spaces.right.T / positive_or_one(spaces.singular)[None] @ spaces.left.T
        tangent = jnp.diag((~held).astype(rows.dtype)) - spaces.right.T @ spaces.right
        is_free = jnp.abs(tangent).max(1) > _ROUNDINGS * epsilon(rows)
        tangent = jnp.where(is_free[:, None] & is_free[None], tangent, 0)

        _, singular, right = svd(triangular_factor(jacobian * columns[None]) @ tangent)
        least = epsilon(rows) ** 0.75 * jnp.maximum(singular[0], 1)
        right = jnp.where((singular > least)[:, None] & is_free[None], right, 0)
        basis = right.T / jnp.maximum(singular, least)[None]

        # Even with the largest singular value that counts as zero, the null space would add more
        # to the variance of such an unknown than all the rest.
        null = tangent - right.T @ right
        undetermined = jnp.square(null).sum(1) > jnp.square(least * basis).sum(1)
        return cls(
            columns[:, None] * basis,
            right_inverse * jnp.outer(columns, rows),
            undetermined,
            (singular > least).sum(dtype=jnp.int32),
            (~held).sum(dtype=jnp.int32) - (spaces.singular > 0).sum(dtype=jnp.int32),
        )

    def inverse(
        self, jacobian: Float[Array, "m n"], normals: Float[Array, "p n"], scale: Float[Array, ""]
    ) -> Float[Array, "n n"]:
        """scale² T Tᵀ. The matrices are those of `of`, and serve only for its derivatives."""
        basis = self.basis
        if len(normals):
            tilt = _solve_near_identity(normals @ self.right_inverse, _change(normals) @ basis)
            basis -= self.right_inverse @ tilt
        effects, basis = jacobian @ basis, scale * basis
        return basis @ _solve_near_identity(effects.T @ effects, basis.T)


def _change(array: Array) -> Array:
    """Zero, with the derivatives of the array."""
    return array - constant(array)


def _solve_near_identity(matrix: Float[Array, "k k"], rhs: Float[Array, "k n"]) -> Array:
    """`rhs`, with the derivatives of matrix⁻¹ rhs, for a matrix that acts as the identity."""
    change = _change(matrix)
    return lax.custom_linear_solve(lambda v: v + change @ v, rhs, lambda _, b: b, lambda _, b: b)
