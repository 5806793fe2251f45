"""Run a solver: one loop for a single problem, the queue under `jax.vmap`."""

import dataclasses
import functools
from typing import Any

import jax
from jaxtyping import Array, Bool, Float

from jaxfilter._engine.bar import Bar
from jaxfilter._engine.chain import Chain
from jaxfilter._engine.devices import check_sharding
from jaxfilter._engine.jobs import Batch, Machine, batchable, run_one
from jaxfilter._engine.observed import Observed
from jaxfilter._engine.protocol import Method, State
from jaxfilter._engine.queue import run_queue
from jaxfilter._engine.tuning import tuned
from jaxfilter._result import Result

_MOST_SMALL = 2**12  # unknowns


def run(
    solver: Method, problem: Any, x0: Float[Array, " n"], wanted: Bool[Array, ""] | None = None
) -> Result:
    """Solve the problem. Where `wanted` is false no work is done, and the result is meaningless."""
    if isinstance(solver, Chain):
        return solver._run(run, problem, x0, wanted)
    operands = jax.tree.leaves((solver, problem, x0, wanted))
    small = x0.size <= _MOST_SMALL
    alone = in_batch = _machine(solver, problem, x0, wanted)
    if isinstance(solver, Observed) and solver.progress:  # a batch shows a bar, and no tables
        quiet = dataclasses.replace(solver, progress=False)
        in_batch = _machine(quiet, problem, x0, wanted)._replace(bar=Bar(solver.name))

    def solve(batch: Batch, operands: list[Array]) -> Result:
        check_sharding(operands)
        if batch.shape:
            return tuned(functools.partial(run_queue, batch, in_batch), operands, small)
        return tuned(functools.partial(run_one, alone), operands, small)

    return batchable(solve, operands)


def _machine(solver: Method, problem: Any, x0: Array, wanted: Array | None) -> Machine:
    structure = jax.tree.structure((solver, problem, x0, wanted))

    # Jitted so that the method is traced once, though both the loop and the queue use it.
    @jax.jit
    def init(operands: list[Array]) -> State:
        solver, problem, x0, _ = jax.tree.unflatten(structure, operands)
        return solver._init(problem, x0)

    @jax.jit
    def step(operands: list[Array], state: State) -> State:
        solver, problem, *_ = jax.tree.unflatten(structure, operands)
        return solver._attempt(problem, state)[0]

    return Machine(init, step, is_optional=wanted is not None)
