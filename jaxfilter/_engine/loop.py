"""Run a solver: one loop for a single problem, the queue under `jax.vmap`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import bytes_of, select
from jaxfilter._engine.batch import Batch, batchable, tuned
from jaxfilter._engine.blocks import in_blocks
from jaxfilter._engine.chain import Chain, better_of
from jaxfilter._engine.protocol import Method, State
from jaxfilter._engine.queue import Machine, run_one, run_queue
from jaxfilter._engine.reporting.bar import Bar
from jaxfilter._engine.reporting.observed import Observed
from jaxfilter._linalg.choice import require_memory
from jaxfilter._result import RUNNING, Result
from jaxfilter._termination.descent import sampled

_MOST_SMALL = 2**12  # unknowns
_HISTORY_COPIES = 3  # the buffer, the queue's table, and the rows in order


def run(
    solver: Method, problem: Any, x0: Float[Array, " n"], wanted: Bool[Array, ""] | None = None
) -> Result:
    """Solve the problem. Where `wanted` is false no work is done, and the result is meaningless."""
    if isinstance(solver, Chain):
        return _run_chain(solver, problem, x0, wanted)
    small = x0.size <= _MOST_SMALL
    alone = in_batch = _machine(solver, problem, x0, wanted)
    if isinstance(solver, Observed) and solver.progress:  # a batch shows a bar, and no tables
        quiet = dataclasses.replace(solver, progress=False)
        in_batch = _machine(quiet, problem, x0, wanted)._replace(bar=Bar(solver._name))

    def solve(batch: Batch, operands: list[Array]) -> Result:
        machine = in_batch if batch.shape else alone

        def one_job(operands: list[Array]) -> Result:
            if machine.bar:  # this shows nothing, but declares the bar's effect
                machine.bar.advance(*jnp.zeros(3, jnp.int32))
            result = run_one(machine, operands)
            _check_history(result, batch)
            return result

        return tuned(one_job, functools.partial(run_queue, batch, machine), batch, operands, small)

    result = batchable(solve, jax.tree.leaves((solver, problem, x0, wanted)))
    if problem.least_size is None:
        return result
    # In the queue, every lane would take the samples whenever one of them finished.
    status = result.status if wanted is None else jnp.where(wanted, result.status, RUNNING)
    bare = result._replace(status=status, history=None)
    return in_blocks(sampled, problem, bare)._replace(history=result.history)


def _run_chain(
    chain: Chain, problem: Any, x0: Float[Array, " n"], wanted: Bool[Array, ""] | None
) -> Result:
    best = run(chain.solvers[0], problem, x0, wanted)
    best, log = best._replace(history=None), best.history
    for solver in chain.solvers[1:]:
        failed = ~best.success if wanted is None else wanted & ~best.success
        failed &= solver._members[0]._follows(problem, best)
        new = run(solver, problem, best.x if chain.from_best else x0, failed)
        if log is not None:
            new, log = new._replace(history=None), log.followed_by(new.history)
        best = select(failed, better_of(problem, best, new), best)
    return best._replace(history=log)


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

    forms_jacobian = any(member._forms_jacobian for member in solver._members)
    return Machine(init, step, wanted is not None, forms_jacobian)


def _check_history(result: Result, batch: Batch) -> None:
    """Refuse a history that cannot fit in memory: XLA would abort the process."""
    if result.history is not None:
        jobs = 1 if jax.export.is_symbolic_dim(batch.total) else batch.total
        each = f" for each of {jobs:,} solves" if batch.shape else ""
        require_memory(
            _HISTORY_COPIES * jobs * bytes_of(result.history),
            f"`history` would keep {result.history.size:,} rows{each}",
            "Ask for fewer rows, such as `history=100`: the first and the last trials are kept.",
        )
