"""The SVD by one-sided Jacobi rotations (Hestenes, 1958).

The rows are paired as in a round-robin tournament (Brent and Luk, 1985), so each round is a few
operations on whole arrays, and maps over a batch with no library call.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import epsilon, positive_or_one

_MOST_SWEEPS = 30  # as in LAPACK's dgesvj; convergence is quadratic, and about ten are usual


def jacobi_svd(
    matrix: Float[Array, "m n"],
) -> tuple[Float[Array, "m k"], Float[Array, " k"], Float[Array, "k n"]]:
    """Factors with matrix = left · diag(singular) · right, the largest singular value first."""
    if matrix.shape[0] > matrix.shape[1]:
        left, singular, right = jacobi_svd(matrix.T)
        return right.T, singular, left.T
    scale = positive_or_one(jnp.abs(matrix).max())
    rotation, rows = _orthogonalise_rows(matrix / scale)
    lengths = jnp.linalg.norm(rows, axis=1)
    order = jnp.argsort(-lengths)
    return (
        rotation[order].T,
        scale * lengths[order],
        (rows / positive_or_one(lengths)[:, None])[order],
    )


def _orthogonalise_rows(
    matrix: Float[Array, "k n"],
) -> tuple[Float[Array, "k k"], Float[Array, "k n"]]:
    """An orthogonal Q, and Q · matrix with orthogonal rows. The largest entry must be near 1."""
    (k, n), eps = matrix.shape, epsilon(matrix)
    half = max((k + 1) // 2, 2)
    both = jnp.concatenate([matrix, jnp.eye(k, dtype=matrix.dtype)], axis=1)
    both = jnp.pad(both, ((0, 2 * half - k), (0, 0)))  # a row of zeros is never rotated

    def one_round(_: int, state: tuple[Array, Array]) -> tuple[Array, Bool[Array, ""]]:
        """Rotate each row of the top half with its partner in the bottom half."""
        (top, bottom), has_rotated = jnp.split(state[0], 2), state[1]
        pairs = (top, top), (bottom, bottom), (top, bottom)
        alpha, beta, gamma = ((u[:, :n] * v[:, :n]).sum(1, keepdims=True) for u, v in pairs)
        is_oblique = jnp.abs(gamma) > n**0.5 * eps * jnp.sqrt(alpha) * jnp.sqrt(beta)
        rotates = is_oblique & (jnp.minimum(alpha, beta) > eps**2)
        zeta = (beta - alpha) / (2 * gamma)
        tangent = jnp.where(rotates, 1 / (zeta + jnp.copysign(jnp.hypot(1, zeta), zeta)), 0)
        cosine = 1 / jnp.sqrt(1 + jnp.square(tangent))
        top, bottom = cosine * (top - tangent * bottom), cosine * (bottom + tangent * top)
        # The first row stays and the others move round, so a sweep ends in the order it began in.
        moved = jnp.concatenate([top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]])
        return moved, has_rotated | rotates.any()

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, has_rotated = lax.fori_loop(0, 2 * half - 1, one_round, (state[0], jnp.array(False)))
        return rows, jnp.where(has_rotated, state[1] - 1, 0)

    both, _ = lax.while_loop(lambda state: state[1] > 0, sweep, (both, jnp.int32(_MOST_SWEEPS)))
    return both[:k, n:], both[:k, :n]
