"""The range and the null space of a constraint Jacobian of any shape and rank."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import epsilon, largest, positive_or_one
from jaxfilter._linalg.dense.batched import eigh, svd


class Subspaces(NamedTuple):
    """J = left · diag(singular) · right, with the negligible singular triples zeroed."""

    left: Float[Array, "m k"]
    singular: Float[Array, " k"]
    right: Float[Array, "k n"]

    @classmethod
    def of(cls, jacobian: Float[Array, "m n"]) -> Self:
        if len(jacobian) == 0:
            return cls(jacobian[:, :0], jacobian[:, 0], jacobian)
        left, singular, right = svd(jacobian)
        kept = singular > epsilon(jacobian) ** 0.75 * singular[0]
        return cls(left, jnp.where(kept, singular, 0), jnp.where(kept[:, None], right, 0))

    def curvatures(
        self, hessian: Float[Array, "n n"]
    ) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The eigenvalues of H on the null space, lowest first, and their directions as columns.

        The list is filled up to n with positive values whose directions are zero.
        """
        normal = self.right.T @ self.right
        tangent = jnp.eye(len(hessian), dtype=hessian.dtype) - normal
        projected = tangent @ hessian @ tangent
        above_all = 2 * positive_or_one(jnp.abs(hessian).sum(1).max())
        values, vectors = eigh(projected + above_all * normal)
        return values, jnp.where(values[None] < 0.75 * above_all, tangent @ vectors, 0)


def independent_rows(
    matrix: Float[Array, "m n"], priority: Float[Array, " m"]
) -> Bool[Array, " m"]:
    """A basis among the rows of positive priority, the highest first, by Gram-Schmidt."""
    matrix = matrix / positive_or_one(jnp.abs(matrix).max(1))[:, None]

    def choose(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, chosen = state
        eligible = (priority > 0) & (jnp.abs(rest).max(1) > epsilon(matrix) ** 0.5)
        best = largest(jnp.where(eligible, priority, 0), 1) & eligible
        row = jnp.where(best[:, None], rest, 0).sum(0)
        return rest - jnp.outer(rest @ row, row / positive_or_one(row @ row)), chosen | best

    return lax.fori_loop(0, min(matrix.shape), choose, (matrix, jnp.zeros(len(matrix), bool)))[1]
