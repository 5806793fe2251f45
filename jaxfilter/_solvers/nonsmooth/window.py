"""How far a solver's trial points have travelled lately."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import epsilon, finite_or_zero

LENGTH = 32  # trials; a heuristic of ours


class Window(NamedTuple):
    """A run of trials. On a kink a smooth method zigzags, and so gets almost nowhere in one."""

    first: Float[Array, " n"]
    last: Float[Array, " n"]
    trials: Int[Array, ""]

    @classmethod
    def start(cls, x: Float[Array, " n"]) -> Self:
        return cls(x, x, jnp.int32(0))

    @property
    def is_full(self) -> Bool[Array, ""]:
        return (self.trials > 0) & (self.trials % LENGTH == 0)

    @property
    def mean_step(self) -> Float[Array, " n"]:
        return finite_or_zero(jnp.abs(self.last - self.first)) / LENGTH

    def after(self, trial: Float[Array, " n"]) -> Self:
        return type(self)(jnp.where(self.is_full, self.last, self.first), trial, self.trials + 1)

    def is_standstill(self, size: Float[Array, " n"]) -> Bool[Array, ""]:
        return self.is_full & (jnp.abs(self.last - self.first) <= epsilon(size) ** 0.5 * size).all()
