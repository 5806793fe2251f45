"""The search for a feasible direction of negative curvature at a KKT point."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import epsilon, finite_or_zero, joined, positive_or_one, rarely
from jaxfilter._linalg.hessian import Hessian
from jaxfilter._linalg.sparse.matrix import Matrix, entrywise, masked

_MOST_ROUNDS = 8  # a heuristic of ours: to decide the question exactly is NP-hard


def descent_direction(
    hessian: Hessian,
    jacobian: Matrix,
    held: Bool[Array, " n+m"],
    side: Float[Array, " n+m"],
    margin: Float[Array, " n"],
    wanted: Bool[Array, ""],
) -> Float[Array, " n"]:
    """A direction of curvature below −margin, or zeros if none is found.

    It leaves the `held` rows unchanged. A row with `side` +1 may only fall, and with −1 only rise.
    """
    n = margin.size
    hessian, unit = hessian.equilibrated(margin, held[:n])
    jacobian *= unit[None]

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """If both signs of a direction cross limits, hold those limits and try again."""
        held, _, rounds = state
        rows = masked(jacobian, ~held[None, :n])
        rows = entrywise(jnp.divide, rows, positive_or_one(abs(rows).max(1))[:, None])
        direction = hessian.negative_curvature(rows, held | ~wanted)
        crossing = jnp.where(held, 0, side * joined([direction, rows @ direction]))
        sign = jnp.where((crossing * jnp.abs(crossing)).sum() > 0, -1, 1)
        direction, crossing = sign * direction, sign * crossing
        # The first round holds only the worst, and each later one holds more.
        threshold = crossing.max() / (2 << rounds).astype(crossing.dtype)
        crossed = crossing > jnp.maximum(threshold, epsilon(crossing) ** 0.5)
        found = ~crossed.any()
        if len(jacobian) == 0:  # With bounds alone, the projected direction may do.
            direction = jnp.where(crossing > 0, 0, direction)
            found |= direction @ hessian.operator()(direction) < 0
        rounds = jnp.where(found, _MOST_ROUNDS, rounds + 1)
        return held | crossed, jnp.where(found, direction, 0), rounds

    def search() -> Float[Array, " n"]:
        start = held, jnp.zeros_like(unit), jnp.int32(0)
        _, direction, _ = lax.while_loop(lambda state: state[2] < _MOST_ROUNDS, attempt, start)
        return finite_or_zero(unit * direction)

    return rarely(wanted & ~hessian.is_surely_convex(jacobian, held), search)
