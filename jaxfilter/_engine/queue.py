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
from jaxtyping import Array, Bool, Int

from jaxfilter._engine.bar import Bar
from jaxfilter._engine.lanes import map_lanes, where_lanes
from jaxfilter._engine.protocol import State
from jaxfilter._result import Result


class Machine(NamedTuple):
    """A solver and a problem, as functions of their arrays."""

    init: Callable[[list[Array]], State]
    step: Callable[[list[Array], State], State]
    is_optional: bool  # whether the last operand says which jobs are wanted
    bar: Bar | None = None


class Batch(NamedTuple):
    """The axes of nested `vmap`s, outermost first, and which of them each operand has."""

    shape: tuple[int, ...]
    varies: tuple[tuple[bool, ...], ...]


class _Queue(NamedTuple):
    job: Int[Array, " lanes"]  # a lane past the last job repeats it, and stores nothing
    started: Int[Array, ""]
    state: Any
    tables: dict[str, Array]  # the finished results: a row for each job, a table for each dtype


_FEWEST_LANES = 16
_IDLE = 0
_OPT = 64
_MOST = 512
_BUDGET = 2**18


def run_one(machine: Machine, operands: list[Array]) -> Result:
    wanted = operands[-1] if machine.is_optional else True
    return lax.while_loop(
        lambda state: state.result.running & wanted,
        lambda state: machine.step(operands, state),
        machine.init(operands),
    ).result


def _run_in_turn(batch: Batch, machine: Machine, operands: list[Array]) -> Result:
    wanted = _wanted(batch, machine, operands).astype(jnp.int32)

    def solve(done: Array, job: Array) -> tuple[Array, Result]:
        pairs = zip(_load(batch, operands, job[None]), batch.varies, strict=True)
        result = run_one(machine, [a[..., 0] if any(varies) else a for a, varies in pairs])
        if machine.bar:
            machine.bar.advance(done, done + wanted[job], count)
        return done + wanted[job], result

    count = wanted.sum()
    _, results = lax.scan(solve, jnp.int32(0), jnp.arange(wanted.size, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: leaf.reshape(batch.shape + leaf.shape[1:]), results)


def run_queue(batch: Batch, machine: Machine, operands: list[Array]) -> Result:
    """Solve every job of the batch. The results have the batch's axes in front."""
    total = math.prod(batch.shape)
    in_lanes = [any(varies) for varies in batch.varies]
    one_job = [
        jax.typeof(operand).update(shape=jnp.shape(operand)[sum(varies) :])
        for operand, varies in zip(operands, batch.varies, strict=True)
    ]
    one_state = jax.eval_shape(machine.init, one_job)
    if total == 0:
        return jax.tree.map(lambda a: jnp.zeros(batch.shape + a.shape, a.dtype), one_state.result)
    lanes = min(total, _lane_count(one_state, machine.is_optional))
    if lanes < _FEWEST_LANES:
        return _run_in_turn(batch, machine, operands)
    wanted = _wanted(batch, machine, operands)
    count = wanted.sum()
    job_at = _schedule(wanted) if machine.is_optional else lambda place: place

    def start(job: Array) -> State:
        return map_lanes(machine.init, (_load(batch, operands, job),), (in_lanes,), lanes)

    def finished(job: Array, started: Array) -> Array:
        return jnp.minimum(started, count) - (job < total).sum()

    def cycle(queue: _Queue) -> _Queue:
        data = _load(batch, operands, queue.job)

        def step(old: State) -> State:
            new = map_lanes(machine.step, (data, old), (in_lanes, True), lanes)
            return jax.tree.map(functools.partial(where_lanes, old.result.running), new, old)

        if _IDLE:
            state = lax.while_loop(lambda s: s.result.running.sum(dtype=jnp.int32) > int(lanes * (1 - _IDLE)), step, queue.state)
        else:
            state = map_lanes(machine.step, (data, queue.state), (in_lanes, True), lanes)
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
            machine.bar.advance(finished(queue.job, queue.started), finished(job, taken[-1]), count)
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


def _wanted(batch: Batch, machine: Machine, operands: list[Array]) -> Bool[Array, " jobs"]:
    if not machine.is_optional:
        return jnp.ones(math.prod(batch.shape), bool)
    shape = [size if has else 1 for size, has in zip(batch.shape, batch.varies[-1], strict=True)]
    return jnp.broadcast_to(jnp.reshape(operands[-1], shape), batch.shape).ravel()


def _schedule(wanted: Bool[Array, " jobs"]) -> Callable[[Array], Array]:
    """The job at each place of a queue that holds only the wanted ones."""
    total = wanted.size
    place = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, total + 1)
    jobs = jnp.full(total + 1, total, jnp.int32)
    jobs = jobs.at[place].set(jnp.arange(total, dtype=jnp.int32), mode="drop")
    return lambda place: jobs[place]


def _lane_count(state: State, few_jobs: bool) -> int:
    """As many lanes as keep the working set in a CPU's cache, or fill an accelerator."""
    most, budget = (2**16, 2**28)
    if jax.default_backend() == "cpu":
        most, budget = (_OPT if few_jobs else _MOST, _BUDGET)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    x, value = state.result.x, state.result.value
    size = max(size, 4 * value.size * x.size * x.dtype.itemsize)  # a Jacobian, though none is kept
    return int(np.clip(2 ** math.floor(math.log2(budget / size)), 1, most))


def _load(batch: Batch, operands: list[Array], job: Int[Array, " lanes"]) -> list[Array]:
    """The operands of the given jobs, with lanes last. Shared operands pass as they are."""
    position: list[Array] = []
    rest = jnp.minimum(job, math.prod(batch.shape) - 1)
    for size in reversed(batch.shape[1:]):
        position.insert(0, lax.rem(rest, jnp.int32(size)))
        rest = lax.div(rest, jnp.int32(size))

    def load(operand: Array, varies: tuple[bool, ...]) -> Array:
        index = tuple(i for i, has_axis in zip([rest, *position], varies, strict=True) if has_axis)
        if not index:
            return operand
        return jnp.moveaxis(jnp.asarray(operand).at[index].get(mode="promise_in_bounds"), 0, -1)

    return [load(*pair) for pair in zip(operands, batch.varies, strict=True)]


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
