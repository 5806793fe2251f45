"""The sizes of a matrix's rows and columns, from its products with a few random vectors."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfilter._arrays import positive_or_one, zeros_like_result
from jaxfilter._linalg.linear_map import Product, random_weights

_MEAN_SQUARE = 7 / 12  # of a random weight, whose size is uniform on (½, 1)

# The rest are heuristics of ours.
_SUM_SAMPLES, _NORM_SAMPLES = 4, 8  # random vectors for each estimate
_OUTLIER_FACTOR = 4  # norms within this factor of their geometric mean are left unscaled


def row_sums(matrix: Product, like: Float[Array, " n"]) -> Float[Array, " m"]:
    """A lower bound on Σⱼ |Aᵢⱼ|, since no weight is larger than 1. `like` is shaped as x in A x."""
    return _fold(jnp.maximum, matrix, like, _SUM_SAMPLES)


def row_norms(matrix: Product, like: Float[Array, " n"]) -> Float[Array, " m"]:
    """Estimated norms. Each is over three times too large with a probability below 1e-10."""
    return _fold(jnp.hypot, matrix, like, _NORM_SAMPLES) / (_NORM_SAMPLES * _MEAN_SQUARE) ** 0.5


def balancing(norms: Float[Array, " n"]) -> Float[Array, " n"]:
    """Factors that equilibrate estimated norms. These are rough, so only outliers are scaled."""
    is_known = (norms > 0) & jnp.isfinite(norms)
    logs = jnp.log(jnp.where(is_known, norms, 1))
    typical = jnp.exp(logs.sum() / positive_or_one(is_known.sum(dtype=logs.dtype)))
    clipped = jnp.clip(norms, typical / _OUTLIER_FACTOR, typical * _OUTLIER_FACTOR)
    return jnp.where(is_known, clipped / norms, 1)


def _fold(combine: Callable, matrix: Product, like: Array, count: int) -> Array:
    def add(number: Array, total: Array) -> Array:
        return combine(total, jnp.abs(matrix(random_weights(like, number))))

    return lax.fori_loop(0, count, add, zeros_like_result(lambda: matrix(like)))
