"""Iterative refinement, with Anderson's acceleration.

That makes it GMRES on the preconditioned system (Walker and Ni, 2011), so it also converges where
a few pivots were replaced. Unlike GMRES it computes every residual anew, and so removes the
rounding errors of the factors too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import norm, positive_or_one
from jaxfilter._linalg.linear_map import Product

_MEMORY = 8  # differences that are kept; a heuristic of ours


class _State(NamedTuple):
    x: Float[Array, " n"]  # the best combination of the iterates
    correction: Float[Array, " n"]  # the same combination of theirs
    differences: Float[Array, "memory 2 n"]  # of both; those of the corrections are orthonormal
    count: Int[Array, ""]
    error: Float[Array, ""]


def refined(
    matrix: Product,
    inverse: Product,
    rhs: Float[Array, " n"],
    weights: Float[Array, " n"],
    tolerance: float,
    most_steps: int,
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """The solution from an approximate inverse, and the relative size of its last correction.

    Sizes are the norms of `weights` times the unknowns.
    """

    def unfinished(state: _State) -> Bool[Array, ""]:
        return (state.error > tolerance) & (state.count < most_steps)

    def step(state: _State) -> _State:
        x = state.x + state.correction
        correction = weights * inverse(rhs - matrix(x / weights))

        def orthogonalised(k: Array, new: Array) -> Array:
            old = state.differences[k]
            return new - (old[1] * new[1]).sum() * old

        new = jnp.stack([state.correction, correction - state.correction])
        new = lax.fori_loop(0, jnp.minimum(state.count - 1, _MEMORY), orthogonalised, new)
        new = jnp.where(state.count == 0, 0, new / positive_or_one(norm(new[1])))
        x, best = jnp.stack([state.x, state.correction]) - (new[1] * state.correction).sum() * new
        best = jnp.where(state.count == 0, correction, best)
        differences = state.differences.at[(state.count - 1) % _MEMORY].set(new)
        error = norm(best) / positive_or_one(norm(x + best))
        return _State(x, best, differences, state.count + 1, error)

    zeros, differences = jnp.zeros_like(rhs), jnp.zeros((_MEMORY, 2, rhs.size), rhs.dtype)
    start = _State(zeros, zeros, differences, jnp.int32(0), jnp.ones((), rhs.dtype))
    end = lax.while_loop(unfinished, step, start)
    return (end.x + end.correction) / weights, end.error
