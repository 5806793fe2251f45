"""A trial of the SQP method, as a history shows it."""

import jax.numpy as jnp

from jaxfilter._arrays import norm
from jaxfilter._engine.reporting.report import Kind, Report, reason_for
from jaxfilter._problem.program import Program
from jaxfilter._result import first_of
from jaxfilter._solvers.filter_sqp.state import CORRECT, RESTORE, START, Outcome, State


def describe(problem: Program, before: State, after: State, outcome: Outcome) -> Report:
    starting, restoring = before.phase == START, before.phase == RESTORE
    model, trial, in_region = after.model, outcome.trial, ~starting & ~restoring
    scaled = model.scaled(trial)
    return Report(
        x=trial.x,
        kind=first_of(
            Kind.REGION,
            (before.result.stats.fn_evals == 0, Kind.START),
            (starting, Kind.JUMP),
            (restoring, before.restoration.kind),
            (before.phase == CORRECT, Kind.CORRECTION),
        ),
        accepted=outcome.accepted,
        reason=reason_for(
            outcome.accepted,
            trial.is_finite,
            untested=starting,
            by_filter=in_region & outcome.passes_filter & ~outcome.f_type,
            forbidden=in_region & ~outcome.passes_filter,
        ),
        violation=jnp.abs(problem.excess(trial.rows)).max(),
        objective=trial.objective,
        optimality=jnp.where(outcome.accepted, after.monitor.optimality, jnp.nan),
        radius=jnp.where(in_region, before.radius, jnp.nan),
        measures=jnp.stack([norm(scaled.values), scaled.objective]),
    )
