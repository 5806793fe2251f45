"""A matrix with factors that are only nearly its own, since they were found without pivoting."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxfilter._arrays import Tree, epsilon
from jaxfilter._linalg.sparse.ldu import LDU
from jaxfilter._linalg.sparse.matrix import SparseMatrix
from jaxfilter._linalg.sparse.refinement import refined

# Heuristics of ours.
_TOLERANCE_POWER = 0.4  # of eps: the last correction is still added, which about squares this
_MOST_REFINEMENTS = 10


class Factors(eqx.Module):
    matrix: SparseMatrix
    ldu: LDU
    row_sizes: Float[Array, " n"]  # an entry is at most about the product of these two
    column_sizes: Float[Array, " n"]

    def solve(self, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        limits = epsilon(rhs) ** _TOLERANCE_POWER, _MOST_REFINEMENTS
        return refined(self.matrix.__matmul__, self.ldu.solve, rhs, self.column_sizes, *limits)[0]


def only_if(condition: ArrayLike, compute: Callable[[], Tree], otherwise: Any = None) -> Tree:
    """`lax.cond`, which `jax.vmap` would turn into both branches. The default is zeros."""
    if condition is True:
        return compute()
    if otherwise is None:
        otherwise = zeros_like_result(compute)
    start = jnp.asarray(condition), otherwise
    return lax.while_loop(lambda state: state[0], lambda _: (jnp.array(False), compute()), start)[1]


def zeros_like_result(compute: Callable[[], Tree]) -> Tree:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
