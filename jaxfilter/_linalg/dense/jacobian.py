"""A Jacobian that is held as a matrix. Its steps are Levenberg and Marquardt's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import all_finite, norm
from jaxfilter._linalg.dense.least_squares import damped_least_squares, row_weights
from jaxfilter._linalg.operators import Subproblem


class DenseJacobian(NamedTuple):
    stored: Float[Array, "m n"]

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return all_finite(self.stored)

    def __matmul__(self, v: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.stored @ v

    def transposed_times(self, w: Float[Array, " m"]) -> Float[Array, " n"]:
        return w @ self.stored

    def terms(self, magnitudes: Float[Array, " n"]) -> Float[Array, " m"]:
        return (jnp.abs(self.stored) * magnitudes[None]).sum(1)

    def transposed_terms(self, magnitudes: Float[Array, " m"]) -> Float[Array, " n"]:
        return (jnp.abs(self.stored) * magnitudes[:, None]).sum(0)

    def column_norms(self) -> Float[Array, " n"]:
        return jax.vmap(norm, 1)(self.stored)

    def with_rows_scaled(self, weights: Float[Array, " m"]) -> "DenseJacobian":
        return DenseJacobian(self.stored * weights[:, None])

    def resolvable(self, sizes: Float[Array, " n"]) -> Float[Array, " n"]:
        return sizes

    def region_scales(self, sizes: Float[Array, " n"]) -> Float[Array, " n"]:
        return sizes

    def solve(self, subproblem: Subproblem) -> Float[Array, " n"]:
        """One factorisation, with the predicted damping in place of the radius."""
        matrix, rhs, sizes = self.stored, -subproblem.residual, subproblem.sizes
        if subproblem.free is not None:
            matrix = jnp.where(subproblem.free[None], matrix, 0)
        if subproblem.is_consistent is not False:
            # Scaled by their largest terms, the rows do not depend on any units (Skeel, 1979).
            weights = jnp.where(subproblem.is_consistent, row_weights(matrix * sizes[None]), 1)
            matrix, rhs = matrix * weights[:, None], rhs * weights
        damping = None if subproblem.damping is None else subproblem.damping / sizes
        return damped_least_squares(matrix, rhs, damping)
