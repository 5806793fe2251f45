"""A trial of the interior-point method, as a history shows it."""

import jax.numpy as jnp

from jaxfilter._engine.reporting.report import Kind, Report, reason_for
from jaxfilter._problem.program import Program
from jaxfilter._result import first_of
from jaxfilter._solvers.filter_interior_point.state import (
    FINISH,
    RESTORE,
    RESUME,
    SEARCH,
    Outcome,
    State,
)


def describe(problem: Program, before: State, after: State, outcome: Outcome) -> Report:
    searching, finishing, restoring = (outcome.phase == p for p in (SEARCH, FINISH, RESTORE))
    trial = outcome.trial
    resumed = jnp.where(outcome.phase == RESUME, after.search.current, jnp.nan)
    return Report(
        x=trial.x,
        kind=first_of(
            Kind.JUMP,
            (before.is_first, Kind.START),
            (searching & outcome.was_corrected, Kind.CORRECTION),
            (searching, Kind.SEARCH),
            (finishing, Kind.FINISH),
            (restoring, before.restoration.kind),
        ),
        accepted=outcome.moved,
        reason=reason_for(
            outcome.moved,
            outcome.finite,
            untested=jnp.where(searching, outcome.is_tiny, ~restoring),
            by_filter=searching & ~outcome.verdict.f_type,
            forbidden=searching & after.search.rejected_by_filter,
            too_far=finishing,
        ),
        violation=jnp.abs(problem.excess(trial.rows)).max(),
        objective=trial.objective,
        optimality=jnp.where(outcome.moved, after.monitor.optimality, jnp.nan),
        step_length=jnp.where(searching, before.length, jnp.nan),
        measures=jnp.where(searching, outcome.pair, resumed),
    )
