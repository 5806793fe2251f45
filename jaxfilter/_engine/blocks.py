"""Work of fixed length outside the queue. On a CPU, a batch does it a block of lanes at a time."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxfilter._engine.devices import check_sharding
from jaxfilter._engine.jobs import Batch, batchable
from jaxfilter._engine.lanes import map_lanes
from jaxfilter._engine.tuning import tuned

_MOST_LANES = 32


def in_blocks(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, for trees of constant arrays. `fn` must close over no tracer."""
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit  # so that it is traced once, however many axes are mapped
    def one_job(operands: list[Array]) -> PyTree:
        return fn(*jax.tree.unflatten(structure, operands))

    def run(batch: Batch, operands: list[Array]) -> PyTree:
        if math.prod(batch.shape) <= 1 or jax.default_backend() != "cpu":
            return _mapped(batch, one_job)(operands)
        check_sharding(operands)
        return tuned(functools.partial(_run_blocks, batch, one_job), operands)

    return batchable(run, leaves)


def _mapped(batch: Batch, fn: Callable) -> Callable:
    for axis, size in reversed(list(enumerate(batch.shape))):
        fn = jax.vmap(fn, ([0 if has[axis] else None for has in batch.varies],), axis_size=size)
    return fn


def _run_blocks(batch: Batch, fn: Callable, operands: list[Array]) -> PyTree:
    total = math.prod(batch.shape)
    lanes = min(total, _MOST_LANES)

    def block(jobs: Array) -> PyTree:
        outputs = map_lanes(fn, (batch.load(operands, jobs),), (batch.in_lanes,), lanes)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), outputs)

    def regrouped(leaf: Array) -> Array:
        return lax.collapse(leaf, 0, 2)[:total].reshape(batch.shape + leaf.shape[2:])

    jobs = jnp.arange(math.ceil(total / lanes) * lanes, dtype=jnp.int32)
    return jax.tree.map(regrouped, lax.map(block, jobs.reshape(-1, lanes)))
