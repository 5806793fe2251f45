"""When the SQP method turns to feasibility restoration, which the paper does not have."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfilter._arrays import norm, only_if, select
from jaxfilter._globalization.perturbations import perturbation_step
from jaxfilter._problem.program import Program
from jaxfilter._solvers.filter_sqp.composite_step import CompositeModel
from jaxfilter._solvers.filter_sqp.state import CORRECT, RESTORE, State

# Heuristics of ours.
_MIN_PREDICTED_DECREASE = 1e-3  # a pred_c below this fraction of h starts a restoration
_MAX_INFEASIBLE_STEPS = 40  # in a row, before a restoration that must reach feasibility
_TARGET = 0.1  # any other restoration must cut ‖c‖ to this fraction


def with_restoration(
    problem: Program,
    state: State,
    restoring: Bool[Array, ""],
    restored: Bool[Array, ""],
    collapsed: Bool[Array, ""],
) -> State:
    """Replace the SQP step, if a restoration goes on or SQP is not approaching feasibility."""
    model, feasible, restoration = state.model, state.monitor.feasible, state.restoration
    assert isinstance(model, CompositeModel), "only this form takes constraints"
    point = model.scaled(model.point)

    infeasible_steps = jnp.where(feasible, 0, state.infeasible_steps)
    long_infeasible = infeasible_steps >= _MAX_INFEASIBLE_STEPS
    stagnating = long_infeasible | ~(state.step.pred_c > _MIN_PREDICTED_DECREASE)
    needs_restoration = collapsed | (stagnating & (state.phase != CORRECT))
    restore = ~feasible & jnp.where(restoring, ~restored, needs_restoration)
    new_target = jnp.where(long_infeasible, 0, _TARGET * norm(point.values))

    # Restoration takes Levenberg-Marquardt steps on ‖c‖, and perturbations when those fail.
    earlier_scale = jnp.where(restoring, state.damping_scale, 0)
    damping_scale = jnp.maximum(model.solver.jacobian_norm, earlier_scale)

    def damped_step() -> Array:
        return -model.solver.solve(point.values, restoration.damping * damping_scale)

    d = jnp.where(
        restoration.perturbation > 0,
        perturbation_step(restoration.perturbation, jnp.maximum(jnp.abs(point.x), 1)),
        only_if(restore, damped_step) if problem.sparse else damped_step(),
    )
    return state._replace(
        phase=jnp.where(restore, RESTORE, state.phase),
        step=select(restore, model.with_predictions(d), state.step),
        infeasible_steps=infeasible_steps,
        restoration_target=jnp.where(restoring, state.restoration_target, new_target),
        damping_scale=damping_scale,
    )
