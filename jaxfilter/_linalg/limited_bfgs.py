"""The inverse BFGS model of a large matrix, kept as its last few updates (Nocedal, 1980)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter._arrays import all_finite, norm


class LimitedBFGS(NamedTuple):
    """H, with the methods of `InverseBFGS`: a multiple of I, updated by each pair in turn."""

    steps: Float[Array, "pairs n"]  # s, in a ring
    changes: Float[Array, "pairs n"]  # y
    weights: Float[Array, " pairs"]  # 1 / yᵀs
    updates: Int[Array, ""]  # since the last reset
    scale: Float[Array, ""]  # of the identity
    gain: Float[Array, ""]  # multiplies all of H, until the next update
    is_guess: Bool[Array, ""]

    @classmethod
    def identity(cls, like: Float[Array, " n"], pairs: int, is_guess: bool) -> Self:
        ring, one = jnp.zeros((pairs, like.size), like.dtype), jnp.ones((), like.dtype)
        return cls(ring, ring, ring[:, 0], jnp.int32(0), one, one, jnp.asarray(is_guess, bool))

    def reset(self, scale: Float[Array, ""], when: ArrayLike) -> Self:
        return self._replace(
            updates=jnp.where(when, 0, self.updates),
            scale=jnp.where(when, scale, self.scale),
            gain=jnp.where(when, 1, self.gain),
            is_guess=self.is_guess | when,
        )

    def times(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """The two-loop recursion."""
        pairs = len(self.weights)
        ages = jnp.arange(pairs, dtype=jnp.int32)
        slots = (self.updates - 1 - ages) % pairs
        weights = jnp.where(ages < self.updates, self.weights[slots], 0)

        def back(q: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            slot, weight = pair
            alpha = weight * (self.steps[slot] * q).sum()
            return q - alpha * self.changes[slot], alpha

        def forth(r: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, None]:
            slot, weight, alpha = pair
            return r + (alpha - weight * (self.changes[slot] * r).sum()) * self.steps[slot], None

        q, alphas = lax.scan(back, vector, (slots, weights))
        r, _ = lax.scan(forth, self.scale * q, (slots, weights, alphas), reverse=True)
        return self.gain * r

    def update(
        self, s: Float[Array, " n"], y: Float[Array, " n"], when: Array, self_scaling: bool = False
    ) -> Self:
        """Replace the oldest pair, provided that yᵀs > 0. The scale is always yᵀs / yᵀy."""
        s, y = s / norm(y), y / norm(y)
        curvature, slot = y @ s, self.updates % len(self.weights)
        usable = when & (curvature > 0) & all_finite(curvature, 1 / curvature)
        doubled = when & self_scaling & ~(curvature > 0)

        def stored(ring: Array, new: Array) -> Array:
            return ring.at[slot].set(jnp.where(usable, new, ring[slot]))

        return self._replace(
            steps=stored(self.steps, s),
            changes=stored(self.changes, y),
            weights=stored(self.weights, 1 / curvature),
            updates=self.updates + jnp.int32(usable),
            scale=jnp.where(usable, curvature, self.scale),
            gain=jnp.where(usable, 1, jnp.where(doubled, 2 * self.gain, self.gain)),
            is_guess=self.is_guess & ~usable,
        )
