"""LU factors of a square matrix, with pivots that were chosen from its pattern alone.

This is the static pivoting of X. S. Li and J. W. Demmel (1998), without their use of the values.
So it can be unstable, which a solution's backward error shows.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxfilter._arrays import epsilon, positive_or_one
from jaxfilter._linalg.sparse.ldu import LDU
from jaxfilter._linalg.sparse.matrix import Pattern, SparseMatrix
from jaxfilter._linalg.sparse.refinement import Factors
from jaxfilter._linalg.sparse.symbolic import Order

_BACKWARD_ERROR_POWER = 0.6  # of eps, for a stable solve; a heuristic of ours


@dataclasses.dataclass(frozen=True, eq=False)
class SquareStructure:
    rows: Int[np.ndarray, " n"]  # the row that holds the pivot of each column
    pattern: Pattern  # with the rows in that order
    order: Order

    @classmethod
    def of(cls, pattern: Pattern, most_work: float) -> Self | None:
        """`None` unless a matrix with this pattern can be regular."""
        graph, (m, n) = pattern.as_csr(), pattern.shape
        if m != n:
            return None
        # Equations are usually listed in the order of the unknowns on which they depend most.
        rows = np.arange(n) if graph.diagonal().all() else maximum_bipartite_matching(graph)
        if (rows < 0).any():
            return None
        pattern = Pattern(np.argsort(rows).astype(np.int32)[pattern.rows], pattern.columns, (n, n))
        graph = pattern.as_csr() + pattern.T.as_csr()
        return cls(rows.astype(np.int32), pattern, Order.by_minimum_degree(graph, most_work))

    def factorise(self, values: Float[Array, " entries"]) -> Factors:
        """The factors of the matrix with its rows in the order of `rows`."""
        matrix = SparseMatrix(values, self.pattern)
        rows = positive_or_one(abs(matrix).max(1))
        columns = positive_or_one((abs(matrix) * (1 / rows)[:, None]).max(0))
        least = epsilon(values) * rows * columns
        return Factors(matrix, LDU.of(matrix, self.order.tiling, least, False), rows, columns)


def is_stable(factors: Factors, x: Float[Array, " n"], rhs: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether x solves the system with a small backward error, in norm after equilibration."""
    error = (jnp.abs(factors.matrix @ x - rhs) / factors.row_sizes).max()
    allowed = epsilon(x) ** _BACKWARD_ERROR_POWER * jnp.abs(factors.column_sizes * x).max()
    return (error <= allowed) & jnp.isfinite(allowed)
