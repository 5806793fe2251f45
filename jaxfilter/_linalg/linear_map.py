"""Matrices that are known only by their products with vectors."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfilter._tracing.walker import can_trace

Product = Callable[[Array], Array]


class LinearMap(NamedTuple):
    """The products of a matrix and of its transpose. The second is `None` if JAX cannot form it."""

    apply: Product
    transposed: Product | None

    @classmethod
    def jacobian(cls, fn: Product, x: Float[Array, " n"], has_forward_mode: bool = True) -> Self:
        """The derivative of `fn` at x. Whatever depends on x alone is computed once, here."""
        if has_forward_mode:
            value, push = jax.linearize(lambda x: fn(x), x)
            return cls(push, transpose(push, x, value))
        value, pull_back = jax.vjp(lambda x: fn(x), x)

        def pull(w: Array) -> Array:
            return pull_back(w)[0]

        if (apply := transpose(pull, value, x)) is None:
            raise TypeError(
                "A matrix-free solve needs products with the Jacobian, but the function has a "
                "`custom_vjp` whose backward pass JAX cannot transpose. Write that pass in JAX, "
                "give the function a `custom_jvp`, or set `matrix_free=False`."
            )
        return cls(apply, pull)

    def __matmul__(self, vector: Array) -> Array:
        return self.apply(vector)

    @property
    def T(self) -> "LinearMap":
        assert self.transposed is not None
        return LinearMap(self.transposed, self.apply)

    def times(self, diagonal: Float[Array, " n"]) -> "LinearMap":
        """The matrix with its columns scaled. A zero drops a column, even an infinite one."""
        return LinearMap(
            lambda v: self.apply(diagonal * v),
            self.transposed and (lambda w: jnp.where(diagonal == 0, 0, diagonal * (self.T @ w))),
        )

    def with_rows_scaled(self, weights: Float[Array, " m"]) -> "LinearMap":
        transposed = self.transposed and (lambda w: self.T @ (weights * w))
        return LinearMap(lambda v: weights * self.apply(v), transposed)


def transpose(linear: Product, argument: Array, value: Array) -> Product | None:
    """The transpose of a linear function, or `None` if a `while_loop` or a callback bars it."""

    def transposed(w: Array) -> Array:
        return jax.vjp(linear, jnp.zeros_like(argument))[1](w)[0]

    return transposed if can_trace(transposed, value) else None


def random_weights(like: Float[Array, " n"], number: ArrayLike = 0) -> Float[Array, " n"]:
    """The `number`th of a fixed series of pseudo-random vectors, with entries in ±(½, 1).

    The entries are hashes of their indices (by MurmurHash3's finaliser), so they fuse into
    whatever reads them.
    """
    bits = jnp.arange(like.size, dtype=jnp.uint32)
    bits += (jnp.asarray(number).astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    bits = (bits ^ bits >> 16) * jnp.uint32(0x85EBCA6B)
    bits = (bits ^ bits >> 13) * jnp.uint32(0xC2B2AE35)
    uniform = (bits >> 8).astype(jnp.int32).astype(like.dtype) * 2.0**-24
    return jnp.where(uniform < 0.5, uniform - 1, uniform)
