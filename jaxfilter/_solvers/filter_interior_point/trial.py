"""The first part of a step: A-5.2 to A-7. Evaluate one point, and accept or reject it."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import epsilon, joined, positive_or_one, select
from jaxfilter._globalization.barrier_search import BarrierSearch, Verdict
from jaxfilter._globalization.restoration import Restoration
from jaxfilter._problem.program import Point, Program
from jaxfilter._problem.scaling import Scaling
from jaxfilter._solvers.filter_interior_point.barrier import Iterate
from jaxfilter._solvers.filter_interior_point.state import Outcome, Phase, State
from jaxfilter._solvers.filter_interior_point.warm_start import warm_iterate

_TINY_STEP = 10  # in units of eps: the very small steps of Section 3.9
_MERIT_ROUNDING = 10  # in units of eps: the paper's allowance for rounding in φ
_LONGEST_FINISH_STEP = 0.25  # relative to the sizes of the unknowns; a heuristic of ours
_RESCALE_RATIO = 1e4  # a scale factor that is this far off is worth a new start; likewise


def try_point(problem: Program, state: State) -> tuple[State, Outcome]:
    initialising, searching, finishing, restoring = (
        state.phase == phase
        for phase in (Phase.INITIALISE, Phase.SEARCH, Phase.FINISH, Phase.RESTORE)
    )
    # the trial point. The other phases have stored theirs.
    barrier = state.barrier(problem)
    iterate = barrier.advance(state.iterate, state.direction, state.length)
    x = jnp.where(searching, state.scaling.x * iterate.primal[: state.next_x.size], state.next_x)
    trial = problem.evaluate(x)
    old, scaled = state.scaled_point, state.scaling.of(trial)
    predicted = (1 - state.length) * barrier.residual(old, state.iterate)
    iterate = barrier.absorbing(scaled, iterate, barrier.residual(scaled, iterate) - predicted)
    residual = barrier.residual(scaled, iterate)
    scaled = scaled._replace(objective=old.objective + old.rise_to(scaled))
    pair = jnp.stack([jnp.abs(residual).sum(), barrier.objective(scaled, iterate)])

    # judge a point of the search, as do a correction. A finish must
    # stay near, restoration must reduce the violation, and other phases accept any finite point.
    search, verdict, is_tiny = _judge_search(state, trial, iterate, pair)
    decrease, predicted_decrease = _restoration_progress(problem, state, trial)
    sizes = jnp.maximum(state.scaling.x * state.x_scale, state.monitor.sizes.current)
    is_near = (jnp.abs(trial.x - state.point.x) <= _LONGEST_FINISH_STEP * sizes).all()
    acceptable = jnp.where(searching, verdict.accepted, ~finishing | is_near)
    acceptable = jnp.where(restoring, state.restoration.accepts(decrease), acceptable)
    moved = state.is_first | (acceptable & trial.is_finite)
    was_corrected = state.search.corrections > 0

    # accept the point. A finish leaves the iterate alone, so that the search can resume.
    restoration = state.restoration.update(moved, decrease, predicted_decrease)
    state = state._replace(
        point=select(moved, trial, state.point),
        iterate=select(searching & moved, iterate, state.iterate),
        search=select(searching, search, state.search),
        restoration=select(restoring, restoration, Restoration.start(trial.x)),
    )
    state = _with_hessian(problem, state, moved)
    monitor = state.monitor.noting(problem, state.point, state.hessian)
    state = state._replace(monitor=monitor)

    sizes = monitor.sizes.for_scaling
    fresh = Scaling.at(problem, state.point, state.hessian, sizes, state.scaling)
    # A new start raises μ, so one for each growth of x would let the barrier push it out for ever.
    shrunk = jnp.minimum(sizes, state.scaling.x)
    relaxed, is_misscaled = state.scaling.relaxed(fresh, shrunk, _RESCALE_RATIO)
    started = _initialise(problem, state._replace(scaling=select(state.is_first, fresh, relaxed)))
    of_search = pair, verdict, is_tiny, was_corrected, residual
    outcome = Outcome(state.phase, moved, trial, is_misscaled, *of_search)
    return select(initialising & moved, started, state), outcome


def _judge_search(
    state: State, trial: Point, iterate: Iterate, pair: Float[Array, "2"]
) -> tuple[BarrierSearch, Verdict, Bool[Array, ""]]:
    """From (θ, φ) at the trial: the updated search, the verdict, and whether the step was tiny."""
    old = state.scaled_point

    # The rounding errors of θ and φ include the effect of rounding x.
    size, eps = jnp.abs(old.x), epsilon(old.x)
    theta_terms = old.terms(size)[size.size :].sum()
    phi_terms = jnp.abs(state.search.current[1]) + jnp.abs(old.gradient) @ size
    noise = eps * jnp.stack([theta_terms, _MERIT_ROUNDING * phi_terms])
    search, verdict = state.search.judge(jnp.where(trial.is_finite, pair, jnp.nan), noise)

    # Section 3.9: a tiny step is accepted untested, but we measure it against |x|, not 1 + |x|.
    # Unless it was the first trial along its direction, the search has also failed.
    step = jnp.abs(state.length * state.direction.primal)
    is_tiny = (step <= _TINY_STEP * eps * jnp.abs(iterate.primal)).all() & trial.is_finite
    untested = verdict._replace(
        accepted=is_tiny, correct=~is_tiny, exhausted=state.search.corrections != 0
    )
    return search, select(is_tiny, untested, verdict), is_tiny


def _restoration_progress(problem: Program, state: State, trial: Point) -> tuple[Array, Array]:
    """The actual and the predicted decrease of the squared violation, as fractions of it."""
    n, unit = trial.x.size, 1 / positive_or_one(state.violation(problem, state.point))
    excess = (state.scaling.rows * problem.excess(state.point.rows))[n:] * unit
    change = state.scaled_point.jacobian @ state.direction.primal[:n] * unit
    change = jnp.where(excess != 0, change, 0)
    return 1 - jnp.square(state.violation(problem, trial) * unit), -change @ (2 * excess + change)


def _with_hessian(problem: Program, state: State, moved: Bool[Array, ""]) -> State:
    """Add the Hessian at the new point, and the multipliers that the stopping test will see."""
    point, n, finishing = state.point, state.next_x.size, state.phase == Phase.FINISH

    def in_user_units(multipliers: Float[Array, " n+m"]) -> Float[Array, " n+m"]:
        has_none = (state.phase == Phase.INITIALISE) | (state.phase == Phase.RESTORE)
        return jnp.where(has_none, 0, state.scaling.original_multipliers(multipliers))

    estimate = jnp.where(finishing, state.finish.multipliers, state.iterate.multipliers)
    estimate = in_user_units(jnp.pad(estimate, (n, 0)))
    estimate = jnp.where(finishing, state.finish.active.admissible(estimate), estimate)[n:]
    hessian = lax.cond(moved, lambda: problem.hessian(point, estimate), lambda: state.hessian)

    # A variable that is held on a limit has no z, so its multiplier comes from stationarity.
    held = joined([-(point.gradient + estimate @ point.jacobian), estimate])
    multipliers = jnp.where(
        state.barrier(problem).fixed, held, in_user_units(state.iterate.signed_duals)
    )
    multipliers = jnp.where(finishing, state.finish.active.admissible(held), multipliers)
    multipliers = jnp.where(moved, multipliers, state.multipliers)
    return state._replace(hessian=hessian, multipliers=multipliers)


def _initialise(problem: Program, state: State) -> State:
    """A-1: slacks and duals (Section 3.6) for the current point, in its new scaling (3.8)."""
    scaling = state.scaling
    # ν: a multiplier that balances the gradient is about the variation of f over that of its row.
    point, x_scale = scaling.of(state.point), state.x_scale
    ratios = jnp.abs(point.gradient) @ x_scale / positive_or_one(abs(point.jacobian) @ x_scale)
    multiplier_scale = jnp.maximum(ratios, state.multiplier_scale)
    state = state._replace(multiplier_scale=multiplier_scale)
    barrier = state.barrier(problem)
    iterate = barrier.start(point, central=~state.is_first)
    if problem.guess is not None:
        guess = jnp.where(state.is_first, problem.guess * scaling.objective / scaling.rows, 0)
        iterate = warm_iterate(barrier, point, guess, iterate)
    return state._replace(iterate=iterate)
