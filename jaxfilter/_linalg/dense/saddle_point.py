"""The `KKTSystem` whose blocks are stored matrices."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import epsilon, joined, positive_or_one
from jaxfilter._linalg.dense.inertia import is_convex, row_sizes, without_pinned
from jaxfilter._linalg.dense.least_squares import damped_least_squares
from jaxfilter._linalg.kkt_system import REGULARISATION_POWER


class SaddlePoint(NamedTuple):
    """[H Jᵀ; J −D] (dx, dλ) = (top, bottom), with dx = 0 for the pinned unknowns."""

    hessian: Float[Array, "n n"]
    jacobian: Float[Array, "m n"]
    dual_diagonal: Float[Array, " m"]  # the diagonal of D
    pinned: Bool[Array, " n"]
    top: Float[Array, " n"]
    bottom: Float[Array, " m"]
    x_scale: Float[Array, " n"]  # the size of each unknown

    def shifted(self, diagonal: Float[Array, " n"]) -> Self:
        on_diagonal = jnp.eye(diagonal.size, dtype=bool)
        return self._replace(hessian=self.hessian + jnp.where(on_diagonal, diagonal[None], 0))

    def factorise(self) -> tuple[None, Bool[Array, ""]]:
        return None, is_convex(self.hessian, self.jacobian, self.dual_diagonal, self.pinned)

    def solve(self, factors: None) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        """(dx, dλ), by QR in place of LDLᵀ. Adding δc to D copes with dependent constraints."""
        n = self.top.size
        hessian, jacobian = without_pinned(self.hessian, self.jacobian, self.pinned)
        # An unknown with almost no curvature, as in a linear program, is scaled by its own size.
        # Scaled by H, its column would dominate J and make the rows parallel to working precision.
        floor = jnp.minimum(1 / jnp.square(self.x_scale), jnp.square(jacobian).sum(0))
        sizes = jnp.maximum(row_sizes(hessian), floor)
        schur = jnp.square(jacobian) @ (1 / sizes)  # an estimate of the diagonal of J H⁻¹ Jᵀ
        # Where H is tiny the estimate is huge, and without the cap δc would relax the constraints.
        capped = jnp.minimum(schur, jnp.square(jacobian).sum(1))
        dual_diagonal = self.dual_diagonal + epsilon(sizes) ** REGULARISATION_POWER * capped

        # Equilibrate symmetrically, since the barrier terms span many orders of magnitude.
        unit = 1 / jnp.sqrt(joined([sizes, positive_or_one(schur + dual_diagonal)]))
        minus_d = jnp.where(jnp.eye(schur.size, dtype=bool), -dual_diagonal[None], 0)
        matrix = jnp.block([[hessian, jacobian.T], [jacobian, minus_d]]) if schur.size else hessian
        rhs = joined([jnp.where(self.pinned, 0, self.top), self.bottom])
        matrix = matrix * unit[:, None] * unit[None]
        solution = unit * damped_least_squares(matrix, unit * rhs)
        return jnp.where(self.pinned, 0, solution[:n]), solution[n:]
