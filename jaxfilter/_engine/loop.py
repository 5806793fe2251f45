"""Iterate, then certify: each is one loop for a single problem, and the queue under `jax.vmap`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import bytes_of, select
from jaxfilter._engine.batch import Batch, batchable, tuned
from jaxfilter._engine.blocks import in_blocks
from jaxfilter._engine.chain import Chain, better_of
from jaxfilter._engine.protocol import Method, Solver, State
from jaxfilter._engine.queue import Machine, run_one, run_queue
from jaxfilter._engine.reporting.bar import Bar
from jaxfilter._engine.reporting.observed import Observed
from jaxfilter._engine.reporting.table import print_status
from jaxfilter._linalg.choice import Dense, require_memory
from jaxfilter._result import RUNNING, Result
from jaxfilter._termination.certificate import Certificate
from jaxfilter._termination.descent import sampled

_MOST_SMALL = 2**12  # unknowns
_HISTORY_COPIES = 3  # the buffer, the queue's table, and the rows in order


def run(
    solver: Method, problem: Any, x0: Float[Array, " n"], wanted: Bool[Array, ""] | None = None
) -> Result:
    """Solve the problem. Where `wanted` is false no work is done, and the result is meaningless."""
    if isinstance(solver, Chain):
        return _run_chain(solver, problem, x0, wanted)
    result = _iterate(solver, problem, x0, wanted)
    bare = result._replace(history=None)
    if result.doubt is not None:
        prints = isinstance(solver, Observed) and solver.progress
        bare = _certify(solver._certificate(problem), problem, bare, wanted, prints)
    if problem.least_size is not None:
        # In the queue, every lane would take the samples whenever one of them finished.
        status = bare.status if wanted is None else jnp.where(wanted, bare.status, RUNNING)
        bare = in_blocks(sampled, problem, bare._replace(status=status))
    return bare._replace(history=result.history)


def _run_chain(
    chain: Chain, problem: Any, x0: Float[Array, " n"], wanted: Bool[Array, ""] | None
) -> Result:
    certificate, count = _shared_certificate(chain, problem), len(chain.solvers)

    def attempt(number: int, best: Any) -> tuple[Result, Array]:
        """A member's result, and whether it ran."""
        solver, start, runs = chain.solvers[number], x0, wanted
        if number > 0:
            start, runs = chain._handed_on(number, best, x0)
            runs = runs if wanted is None else runs & wanted
        new = (run if certificate is None else _iterate)(solver, problem, start, runs)
        if certificate is not None and new.doubt is None:
            new = new.in_doubt(False, x0)
        return new, jnp.asarray(True if runs is None else runs)

    def kept(best: Result, new: Result, runs: Array) -> Result:
        log = None if new.history is None else best.history.followed_by(new.history)
        best, new = best._replace(history=None), new._replace(history=None)
        return select(runs, better_of(problem, best, new), best)._replace(history=log)

    if certificate is None:
        best, _ = attempt(0, None)
        for number in range(1, count):
            best = kept(best, *attempt(number, best))
        return best

    # XLA inlines every call, so only a loop compiles the certificate once.
    def turn(number: Array, best: Result) -> Result:
        new, runs = lax.switch(number, [functools.partial(attempt, k) for k in range(count)], best)
        new = _certify(certificate, problem, new, runs)
        return select(number == 0, new, kept(best, new, runs))

    first = chain.solvers[0]
    assert isinstance(first, Solver)
    return lax.fori_loop(0, count, turn, first._init(problem, x0).result._replace(doubt=None))


def _shared_certificate(chain: Chain, problem: Any) -> Certificate | None:
    """The one that can judge all its members, if their results are alike and need nothing else."""
    if problem.tol is not None or problem.least_size is not None:
        return None
    if any(isinstance(solver, Chain | Observed) for solver in chain.solvers):
        return None
    certificates = [solver._certificate(problem) for solver in chain.solvers]
    are_alike = len(set(map(jax.tree.structure, certificates))) == 1
    return certificates[0] if are_alike and not jax.tree.leaves(certificates) else None


def _iterate(solver: Method, problem: Any, x0: Array, wanted: Array | None) -> Result:
    alone = in_batch = _machine(solver, problem, x0, wanted)
    if isinstance(solver, Observed) and solver.progress:  # a batch shows a bar, and no tables
        quiet = dataclasses.replace(solver, progress=False)
        in_batch = _machine(quiet, problem, x0, wanted)._replace(bar=Bar(solver._name))
    return _launch(alone, in_batch, jax.tree.leaves((solver, problem, x0, wanted)), x0.size)


class _Verdict(NamedTuple):
    result: Result


def _certify(
    certificate: Certificate,
    problem: Any,
    result: Result,
    wanted: Array | None,
    prints: bool = False,
) -> Result:
    """A machine of one step, which runs only the jobs that are in doubt."""
    is_due = result.is_doubtful if wanted is None else wanted & result.is_doubtful
    leaves, structure = jax.tree.flatten((certificate, problem, result, is_due))

    def init(operands: list[Array]) -> _Verdict:
        result = jax.tree.unflatten(structure, operands)[2]
        return _Verdict(result._replace(status=jnp.int32(RUNNING), doubt=None))

    @jax.jit
    def step(operands: list[Array], state: State) -> State:
        certificate, problem, result, _ = jax.tree.unflatten(structure, operands)
        return _Verdict(certificate(problem, result))

    def printed(operands: list[Array], state: State) -> State:
        state = step(operands, state)
        print_status(state.result.status)
        return state

    in_batch = Machine(init, step, True, isinstance(certificate.algebra, Dense))
    alone = in_batch._replace(step=printed) if prints else in_batch
    certified = _launch(alone, in_batch, leaves, result.x.size)
    return select(is_due, certified, result._replace(doubt=None))


def _launch(alone: Machine, in_batch: Machine, operands: list[Array], size: int) -> Result:
    def solve(batch: Batch, operands: list[Array]) -> Result:
        machine = in_batch if batch.shape else alone

        def one_job(operands: list[Array]) -> Result:
            if machine.bar:  # this shows nothing, but declares the bar's effect
                machine.bar.advance(*jnp.zeros(3, jnp.int32))
            result = run_one(machine, operands)
            _check_history(result, batch)
            return result

        all_jobs = functools.partial(run_queue, batch, machine)
        return tuned(one_job, all_jobs, batch, operands, size <= _MOST_SMALL)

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
