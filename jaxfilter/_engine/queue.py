"""The batch queue: a cache-sized set of lanes, each taking the next job when its own is done.

`vmap` of a loop would run every job for as long as the slowest, through arrays too large for the
cache. Here the working set stays small, and data that the jobs share is never copied.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxfilter._engine.jobs import Batch, Machine, run_in_turn
from jaxfilter._engine.lanes import map_lanes, where_lanes
from jaxfilter._engine.protocol import State
from jaxfilter._result import Result

# For a CPU. docs/architecture.md has the reasons.
_CACHE, _OUTER_CACHE = 3 * 2**17, 2**21  # bytes
_FEWEST_LANES, _MOST_LANES = 12, 160
_MOST_IN_TURN = 2**16  # jobs, for a solver that runs only where another has failed


class _Queue(NamedTuple):
    job: Int[Array, " lanes"]  # a lane past the last job repeats it, and stores nothing
    started: Int[Array, ""]
    state: Any
    tables: dict[str, Array]  # the finished results: a row for each job, a table for each dtype


def run_queue(batch: Batch, machine: Machine, operands: list[Array]) -> Result:
    """Solve every job of the batch. The results have the batch's axes in front."""
    total, on_cpu = math.prod(batch.shape), jax.default_backend() == "cpu"
    one_state = jax.eval_shape(machine.init, batch.one_job(operands))
    if total == 0:
        return jax.tree.map(lambda a: jnp.zeros(batch.shape + a.shape, a.dtype), one_state.result)
    lanes, idle = _lane_counts(one_state, total, on_cpu)
    if on_cpu and (lanes < _FEWEST_LANES or (machine.is_optional and total <= _MOST_IN_TURN)):
        return run_in_turn(batch, machine, operands)

    count, job_at = machine.schedule(batch, operands)

    def start(job: Array) -> State:
        return map_lanes(machine.init, (batch.load(operands, job),), (batch.in_lanes,), lanes)

    def finished(job: Array, started: Array) -> Array:
        return jnp.minimum(started, count) - (job < total).sum()

    def cycle(queue: _Queue) -> _Queue:
        data = batch.load(operands, queue.job)
        state = _advance(
            lambda state: map_lanes(machine.step, (data, state), (batch.in_lanes, True), lanes),
            queue.state,
            idle,
        )
        done = ~state.result.running
        row = jnp.where(done, queue.job, total)
        tables = {
            name: queue.tables[name].at[row].set(new.T, mode="drop")
            for name, new in _pack(state.result).items()
        }
        taken = jnp.minimum(queue.started + jnp.cumsum(done, dtype=jnp.int32), total + 1)
        job = jnp.where(done, job_at(taken - 1), queue.job)
        state = jax.tree.map(functools.partial(where_lanes, done), start(job), state)
        if machine.bar:
            counts = finished(queue.job, queue.started), finished(job, taken[-1])
            machine.bar.advance(*counts, count)
        return _Queue(job, taken[-1], state, tables)

    job = job_at(jnp.arange(lanes, dtype=jnp.int32))
    state = start(job)
    tables = {k: jnp.zeros((total, len(v)), v.dtype) for k, v in _pack(state.result).items()}
    queue = lax.while_loop(
        lambda queue: queue.job.min() < total,
        cycle,
        _Queue(job, jnp.int32(lanes), state, tables),
    )
    return _unpack(queue.tables, one_state.result, batch.shape)


def _lane_counts(state: State, total: int, on_cpu: bool) -> tuple[int, int]:
    """How many lanes suit the device, and how many of them must be idle to justify a refill."""
    kept = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    x, value = state.result.x, state.result.value
    jacobians = 4 * value.size * x.size * x.dtype.itemsize  # a step makes them, if none is kept
    size = max(kept, jacobians)
    if not on_cpu:
        return int(np.clip(2**28 // size, 1, min(total, 2**16))), 1
    fitting = _CACHE // size // 16 * 16
    if kept <= jacobians <= _OUTER_CACHE // _FEWEST_LANES:
        fitting = max(fitting, _FEWEST_LANES)
    lanes = min(total, fitting, _MOST_LANES)
    is_cheaper_than_refill = fitting >= _MOST_LANES
    return lanes, max(lanes // 4, 1) if is_cheaper_than_refill else 1


def _advance(step: Callable[[State], State], state: State, idle: int) -> State:
    """Take one step, or as many as leave `idle` lanes with their jobs done."""
    if idle == 1:
        return step(state)

    def unless_done(old: State) -> State:
        return jax.tree.map(functools.partial(where_lanes, old.result.running), step(old), old)

    return lax.while_loop(
        lambda state: (~state.result.running).sum(dtype=jnp.int32) < idle, unless_done, state
    )


def _pack(result: Result) -> dict[str, Array]:
    """Stack the leaves of each dtype, so that one scatter stores them all."""
    parts: dict[str, list[Array]] = {}
    for leaf in jax.tree.leaves(result):
        rows = leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1])
        parts.setdefault(leaf.dtype.name, []).append(rows)
    return {name: jnp.concatenate(rows) for name, rows in parts.items()}


def _unpack(tables: dict[str, Array], like: Result, batch_shape: tuple[int, ...]) -> Result:
    used = dict.fromkeys(tables, 0)

    def take(leaf: jax.ShapeDtypeStruct) -> Array:
        name = leaf.dtype.name
        first, used[name] = used[name], used[name] + leaf.size
        return tables[name][:, first : used[name]].reshape(batch_shape + leaf.shape)

    return jax.tree.map(take, like)
