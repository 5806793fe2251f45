"""A matrix with factors that are only nearly its own, since they were found without pivoting."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxfilter._arrays import epsilon
from jaxfilter._linalg.sparse.ldu import LDU
from jaxfilter._linalg.sparse.matrix import SparseMatrix
from jaxfilter._linalg.sparse.refinement import Refined, refined

# Heuristics of ours.
_TOLERANCE_POWER = 0.4  # of eps: the last correction is still added, which about squares this
_MOST_REFINEMENTS = 10


class Factors(eqx.Module):
    matrix: SparseMatrix
    ldu: LDU
    row_sizes: Float[Array, " n"]  # an entry is at most about the product of these two
    column_sizes: Float[Array, " n"]

    def solve(self, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.refine(rhs).x

    def refine(self, rhs: Float[Array, " n"]) -> Refined:
        limits = epsilon(rhs) ** _TOLERANCE_POWER, _MOST_REFINEMENTS
        return refined(self.matrix.__matmul__, self.ldu.solve, rhs, self.column_sizes, *limits)
