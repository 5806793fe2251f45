"""Damped linear least squares: the one factorisation behind Newton and Gauss-Newton steps."""

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array, Float

from jaxfilter._arrays import epsilon, positive_or_one
from jaxfilter._linalg.dense.batched import lu_solve, triangular_factor
from jaxfilter._linalg.sparse.matrix import Matrix

# Up to this many columns the reflections are array operations, which XLA runs across the lanes of
# a batch. LAPACK, called once for each lane, wins beyond it.
_MOST_BY_HAND = 12
# Written out, they run 1.5 times as fast, but compile to several kernels for each column.
_MOST_UNROLLED = 4


def damped_least_squares(
    matrix: Float[Array, "m n"],
    rhs: Float[Array, "m *k"],
    damping: Float[Array, " n"] | None = None,
) -> Float[Array, "n *k"]:
    """Minimise ‖matrix s − rhs‖² + ‖damping ∘ s‖², for any shape and rank.

    Each column is damped by at least a few roundings of its own size. That is within the backward
    error of QR, and keeps the answer finite when the matrix is singular.
    """
    (m, n), is_damped = matrix.shape, damping is not None
    damping = jnp.zeros(n, matrix.dtype) if damping is None else damping
    columns = 1 / positive_or_one(jnp.maximum(jnp.abs(matrix).max(0), damping))
    matrix, sides, damping = matrix * columns[None], rhs.reshape(m, -1), damping * columns
    least = 32 * epsilon(matrix)
    if n <= _MOST_BY_HAND:
        solution = _householder(matrix, sides, jnp.maximum(damping, least))
    elif m != n:
        solution = _lapack_qr(matrix, sides, jnp.maximum(damping, least))
    else:
        solution = _lu_or_qr(matrix, sides, damping if is_damped else None, least)
    return (solution * columns[:, None]).reshape(n, *rhs.shape[1:])


def row_weights(matrix: Matrix) -> Float[Array, " m"]:
    """Weights that give every row the same size, so that rounding swamps none of them."""
    return 1 / positive_or_one(abs(matrix).max(1))


def _householder(matrix: Array, sides: Array, damping: Array) -> Array:
    """Householder QR of the damping stacked on top of the matrix.

    With the diagonal block on top, reflection j touches only row j of it, so nothing fills in
    (Björck and Paige, 1992: with no damping this is modified Gram-Schmidt).
    """
    n, k = matrix.shape[1], sides.shape[1]
    block = jnp.concatenate([matrix, sides], axis=1)
    known = -jnp.eye(k, dtype=block.dtype)
    if n <= _MOST_UNROLLED:
        rows = []
        for j in range(n):
            block, row = _reflect(block[:, :1], block[:, 1:], damping[j])
            rows.append(row)
        for row in reversed(rows):
            known = _substitute(known, row)
        return known[:n]

    # The same in loops of fixed shapes: zeros fill in behind the columns as they shift left.
    def reflect(block: Array, damping: Array) -> tuple[Array, Array]:
        return _reflect(block[:, :1], jnp.pad(block[:, 1:], ((0, 0), (0, 1))), damping)

    def substitute(known: Array, row: Array) -> tuple[Array, None]:
        return _substitute(known, row)[:-1], None

    stacked = lax.scan(reflect, block, damping)[1]
    return lax.scan(substitute, jnp.pad(known, ((0, n), (0, 0))), stacked, reverse=True)[0][:n]


def _reflect(column: Array, rest: Array, damping: Array) -> tuple[Array, Array]:
    """Eliminate a column from the rest. Also give that row of R, over its diagonal entry."""
    square = jnp.square(column).sum() + damping**2
    row = (column * rest).sum(0) / square
    length = jnp.sqrt(square)  # unlike `rsqrt`, it is vectorised
    return rest - column * (row * (length / (length + damping)))[None], row


def _substitute(known: Array, row: Array) -> Array:
    """Put one more unknown in front of those that are known."""
    return jnp.concatenate([-(row[:, None] * known).sum(0)[None], known])


def _lapack_qr(matrix: Array, sides: Array, damping: Array) -> Array:
    """Carrying the right-hand sides as last columns avoids forming Q."""
    n = matrix.shape[1]
    below = jnp.zeros((n, sides.shape[1]), sides.dtype)
    r = triangular_factor(jnp.block([[matrix, sides], [jnp.diag(damping), below]]))
    return jsl.solve_triangular(r[:n, :n], r[:n, n:])


def _lu_or_qr(matrix: Array, sides: Array, damping: Array | None, least: float) -> Array:
    """Pivoted LU costs a fifth of the stacked QR, but serves only a regular, undamped system."""
    n = len(matrix)

    def by_lu() -> tuple[Array, Array]:
        solution, pivots = lu_solve(jnp.concatenate([matrix.T, sides.T]))
        return solution, jnp.abs(pivots).min() > least

    if damping is None:
        (solution, solved), damping = by_lu(), jnp.zeros(n, matrix.dtype)
    else:
        solution, solved = lax.cond(
            damping.max() <= least, by_lu, lambda: (sides, jnp.array(False))
        )
    return lax.cond(
        solved, lambda: solution, lambda: _lapack_qr(matrix, sides, jnp.maximum(damping, least))
    )
