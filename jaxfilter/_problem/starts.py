"""A batch of starts: the user's own, or a sample of the bounds."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxfilter._checks import check_count
from jaxfilter._problem.arguments import Unknowns
from jaxfilter._problem.bounds import Box, as_bounds, parse_bounds
from jaxfilter._tracing.array_likes import as_array
from jaxfilter._tracing.layout import as_float_arrays
from jaxfilter._tracing.walker import is_traced


def checked_starts(starts: PyTree) -> PyTree:
    starts = as_float_arrays(starts, "starts", "Move whatever is not an unknown to `args`.")
    shapes = [leaf.shape for leaf in jax.tree.leaves(eqx.filter(starts, eqx.is_array))]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in [(), (0,)]:
        raise ValueError(
            f"The arrays in `starts` have shapes {shapes}. Give each the same leading axis, with "
            "one entry for every start and at least one start. To join a list of starts, use "
            "`jnp.array(starts)`."
        )
    return starts


def sample_starts(bounds: Any, count: Any, key: PRNGKeyArray | None) -> PyTree:
    """A Latin hypercube: along each unknown, one start in each of `count` equal slices."""
    if bounds is None or count is None or key is None:
        raise TypeError("Give `starts`, or else `count`, `key` and finite `bounds` to sample from.")
    check_count("count", count, 1)
    if isinstance(key, int | np.integer):
        raise TypeError(f"`key` is a number. Make a key of it: `key=jax.random.key({key})`.")
    like = _point_like(bounds)
    limits = parse_bounds(bounds, like)
    assert limits is not None
    if not all(is_traced(limit) or np.isfinite(limit).all() for limit in jax.tree.leaves(limits)):
        raise ValueError("Starts cannot be drawn from infinite `bounds`. Pass `starts` instead.")

    unknowns = Unknowns.of(like)
    lower, upper = Box.of(limits, unknowns)
    for_order, for_offset = jax.random.split(key)
    slices = jnp.broadcast_to(jnp.arange(count, dtype=lower.dtype)[:, None], (count, lower.size))
    slices = jax.random.permutation(for_order, slices, independent=True)
    fractions = (slices + jax.random.uniform(for_offset, slices.shape, lower.dtype)) / count
    return jax.vmap(lambda f: unknowns.layout.unflatten(lower + f * (upper - lower)))(fractions)


def _point_like(bounds: Any) -> PyTree:
    """The structure, shapes and dtypes of the unknowns, as the two sides imply them together."""

    def as_arrays(side: PyTree) -> PyTree:
        side = jax.tree.map(lambda leaf: as_array(leaf, "bounds"), side)
        side = jax.tree.map(lambda v: 0 if v is None else v, side, is_leaf=lambda v: v is None)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, side, is_leaf=_is_row)

    bounds = as_bounds(bounds)
    sides = map(as_arrays, (bounds.lower, bounds.upper))
    prefix, full = sorted(sides, key=_depth)
    return jax.tree.map(lambda a, tree: jax.tree.map(lambda b: _joint(a, b), tree), prefix, full)


def _depth(tree: PyTree) -> int:
    return sum(len(path) for path, _ in jax.tree.leaves_with_path(tree))


def _is_row(node: Any) -> bool:
    return type(node) is list and all(
        _is_row(v) or (eqx.is_array_like(v) and jnp.ndim(v) == 0) for v in node
    )


def _joint(first: jax.Array, second: jax.Array) -> jax.Array:
    shape = max(first.shape, second.shape, key=lambda shape: (len(shape), shape))
    return jnp.zeros(shape, jnp.result_type(first, second))
