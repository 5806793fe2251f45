"""A Jacobian that is held as a sparse matrix. Its steps are Levenberg and Marquardt's."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter._arrays import epsilon, joined, norm, only_if, positive_or_one
from jaxfilter._linalg.dense.jacobian import MatrixJacobian
from jaxfilter._linalg.operators import Subproblem
from jaxfilter._linalg.sparse.matrix import SparseMatrix, entrywise
from jaxfilter._linalg.sparse.saddle_point import least_squares_factors
from jaxfilter._linalg.sparse.square import is_stable
from jaxfilter._linalg.sparse.structure import Structure

_SLOPE_ROUNDING = 32  # in units of eps; a heuristic of ours


class SparseJacobian(MatrixJacobian):
    structure: Structure = eqx.field(static=True)

    def terms(self, magnitudes: Float[Array, " n"]) -> Float[Array, " m"]:
        return abs(self.matrix) @ magnitudes

    def transposed_terms(self, magnitudes: Float[Array, " m"]) -> Float[Array, " n"]:
        return magnitudes @ abs(self.matrix)

    def column_norms(self) -> Float[Array, " n"]:
        largest = positive_or_one(abs(self.matrix).max(0))
        scaled = entrywise(jnp.square, self.matrix * (1 / largest)[None])
        return largest * jnp.sqrt(scaled.sum(0))

    def solve(self, subproblem: Subproblem) -> Float[Array, " n"]:
        """By LU if these are Newton's equations and that is stable, and else as least squares."""
        square, free, damping = self.structure.square, subproblem.free, subproblem.damping
        if square is None:
            return self._least_squares(subproblem)

        def by_lu() -> tuple[Array, Array]:
            factors, rhs = square.factorise(self.stored), -subproblem.residual[square.rows]
            step = factors.solve(rhs)
            return step, is_stable(factors, step, rhs)

        is_newton = (free is None or free.all()) & (damping is None or damping == 0)
        unsolved = jnp.zeros_like(subproblem.sizes), jnp.array(False)
        step, is_solved = only_if(is_newton, by_lu, unsolved)
        return only_if(~is_solved, lambda: self._least_squares(subproblem), step)

    def _least_squares(self, subproblem: Subproblem) -> Float[Array, " n"]:
        (matrix, rhs), sizes = self._system(subproblem), subproblem.sizes
        damping = 0 if subproblem.damping is None else subproblem.damping / sizes

        # The columns are scaled so that their squares can neither overflow nor underflow.
        columns = 1 / positive_or_one(jnp.maximum(abs(matrix).max(0), damping))
        matrix, damping = matrix * columns[None], damping * columns
        factors = least_squares_factors(self.structure.saddle, matrix, damping)
        found = factors.refine(joined([jnp.zeros_like(sizes), rhs]))
        step, rest = found.x[: sizes.size], found.correction[: sizes.size]
        return columns * only_if(
            ~found.converged, lambda: _line_minimum(matrix, damping, rhs, step, rest), step
        )


def _line_minimum(
    matrix: SparseMatrix, damping: Array, rhs: Array, step: Array, direction: Array
) -> Array:
    """The least-squares solution on a line, unless the slope there is only rounding error.

    The factors shorten the step in directions that they cannot resolve, so that a point far from
    the solution could seem accurate. What refinement leaves undone lies in those directions.
    """
    direction /= positive_or_one(norm(direction))
    change = joined([matrix @ direction, damping * direction])
    residual = joined([rhs - matrix @ step, -damping * step])
    slope, rounding = change @ residual, _SLOPE_ROUNDING * epsilon(step) * norm(residual)
    return step + jnp.where(jnp.abs(slope) > rounding, slope / (change @ change), 0) * direction
