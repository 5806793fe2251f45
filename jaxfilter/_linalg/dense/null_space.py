"""The dense `NullSpaceSolver`. Each subproblem is solved in a basis that makes it diagonal."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter._linalg.dense.hessian import DenseHessian
from jaxfilter._linalg.dense.subspaces import Subspaces
from jaxfilter._linalg.dense.trust_region_diagonal import diagonal_step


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
        return self.spaces.solve(rhs, 0 if damping is None else damping)

    def solve_transposed(self, rhs: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.spaces.solve_transposed(rhs)

    def normal_step(self, values: Float[Array, " m"], radius: Array) -> Float[Array, " n"]:
        left, singular, right = self.spaces
        return diagonal_step(jnp.square(singular), singular * (values @ left), radius) @ right

    def tangential_step(self, gradient: Float[Array, " n"], radius: Array) -> Float[Array, " n"]:
        return self.tangents @ diagonal_step(self.curvatures, gradient @ self.tangents, radius)
