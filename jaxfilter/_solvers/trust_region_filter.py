"""A Gauss-Newton trust region with a multidimensional filter: Gould, Leyffer and Toint (2004).

docs/trust-region-filter.md states the method, with the departures from the paper.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._acceptance.filter import Filter
from jaxfilter._acceptance.model import Model
from jaxfilter._acceptance.probes import PROBES, probe_helps, probe_step
from jaxfilter._acceptance.region import Region
from jaxfilter._acceptance.residual_filter import LEAST_RATIO, corner, empty_filter, measures
from jaxfilter._arrays import all_finite, epsilon, finite_or_zero, norm, positive_or_one, select
from jaxfilter._checks import check_count, check_flag
from jaxfilter._linalg.least_squares import damped_least_squares
from jaxfilter._problem.equations import Equations, Point
from jaxfilter._problem.fit_test import FitMonitor
from jaxfilter._problem.preconditioner import Preconditioner
from jaxfilter._problem.root_test import RootMonitor, is_near_floor
from jaxfilter._result import RUNNING, Result, Status, count, first_of, first_status
from jaxfilter._solvers.matrix_free.choice import TwoFormSolver
from jaxfilter._solvers.matrix_free.trust_region import MatrixFreeTrustRegion
from jaxfilter._solvers.restarts import Descent

_BEYOND_RADIUS = 1000  # how far an unrestricted step may reach, in radii
_MOST_REJECTIONS = 100  # in a row

# The phases. A jump starts a descent. A bold step has no damping, and may leave the region.
_JUMP, _BOLD, _RESTRICTED, _PROBE = range(4)


class _State(NamedTuple):
    monitor: RootMonitor | FitMonitor
    phase: Int[Array, ""]
    point: Point
    direction: Float[Array, " n"]
    held: Bool[Array, " n"] | None  # unknowns that the direction leaves on their bounds
    region: Region
    filter: Filter
    descent: Descent
    rejections: Int[Array, ""]  # since the last move, or the first probe
    blocked: Bool[Array, ""]  # NaN or inf was met since the last move

    @property
    def result(self) -> Result:
        return self.monitor.result


class _Trial(NamedTuple):
    x: Float[Array, " n"]
    residual: Float[Array, " m"]
    norm: Float[Array, ""]
    model: Model
    length: Float[Array, ""]  # in the norm of the region
    cut: Float[Array, ""]  # the fraction of the direction that was taken


class _Verdict(NamedTuple):
    point: Point  # the trial point if it was accepted, and else the old one
    moved: Bool[Array, ""]
    ratio: Float[Array, ""]  # of the actual to the predicted decrease; negative if rejected
    by_filter: Bool[Array, ""]
    needed_jacobian: Bool[Array, ""]
    sound: Bool[Array, ""]  # no NaN or inf was met
    was_timid: Bool[Array, ""]  # the first radius was too small to show any change
    met_bound: Bool[Array, ""]  # the step failed on a bound, and is computed again without it


class TrustRegionFilter(TwoFormSolver):
    """Levenberg-Marquardt steps in a trust region, and bolder ones while a filter accepts them.

    After Gould, Leyffer and Toint (2004). It serves `root` and `least_squares`, with bounds.

    Attributes:
        use_filter: Whether a filter may accept steps that the ratio test refuses, and steps may
            leave the region until one is rejected. Without it ‖F‖ falls at every step.
        restarts: How many times to start again near the best point when a descent
            ends or crawls short of a solution. A matrix-free solve never does.
        matrix_free: Whether to solve for each step by a Krylov method, and never form the Jacobian.
            `None` chooses by the size of the problem. See docs/large.md.
        preconditioner: A function `preconditioner(v, x, *args)`, linear in v, that approximates
            J(x)⁻¹ v, or for a fit the pseudo-inverse. It implies `matrix_free`.
    """

    use_filter: bool = eqx.field(default=True, static=True, kw_only=True)
    restarts: int = eqx.field(default=0, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_flag("use_filter", self.use_filter)
        check_count("restarts", self.restarts, 0)

    @property
    def _handles(self) -> set[str]:
        return {"root", "least_squares", "bounds"}

    def _without_matrix(self, preconditioner: Preconditioner | None) -> MatrixFreeTrustRegion:
        return MatrixFreeTrustRegion(preconditioner, self.use_filter)

    def _init(self, problem: Equations, x0: Float[Array, " n"]) -> _State:
        x0 = problem.project(x0)
        point = Point.unevaluated(problem, x0)
        return _State(
            monitor=(FitMonitor if problem.is_fit else RootMonitor).start(problem, x0),
            phase=jnp.int32(_JUMP),
            point=point,
            direction=jnp.zeros_like(x0),
            held=None if problem.box is None else jnp.zeros(x0.shape, bool),
            region=Region.of_sizes(jnp.ones_like(x0)),
            filter=empty_filter(point.residual),
            descent=Descent.start(jnp.int32(0), point.norm),
            rejections=jnp.int32(0),
            blocked=jnp.array(False),
        )

    def _step(self, problem: Equations, state: _State) -> _State:
        trial = _try(problem, state)
        verdict = self._judge(problem, state, trial)
        state = self._learn(problem, state, trial, verdict)
        state, failure = self._choose_phase(problem, state, trial, verdict)
        stats = count(
            state.result.stats,
            steps=verdict.moved & (state.result.stats.fn_evals > 0),
            fn_evals=1,
            jac_evals=verdict.needed_jacobian,
        )
        state = state._replace(monitor=state.monitor.observe(problem, state.point, stats, failure))
        return state._replace(direction=self._direction(state))

    def _judge(self, problem: Equations, state: _State, trial: _Trial) -> _Verdict:
        """Accept a point that passes the ratio test or the filter, if it has a finite Jacobian."""
        jumping, probing = state.phase == _JUMP, state.phase == _PROBE
        finite, promise = all_finite(trial.x, trial.norm), trial.model.promise
        decrease = trial.model.decrease(trial.norm)
        ratio = jnp.where(finite & (promise > 0), decrease / promise, -1)
        by_filter = (
            self._is_filtering(state)
            & (promise > epsilon(promise) ** 0.5)
            & (trial.norm <= state.descent.first_norm)
            & state.filter.accepts(measures(trial.residual, trial.norm))
        )
        noise = _noise(problem, state.point)
        acceptable = jnp.where(
            probing, probe_helps(decrease - noise), (ratio >= LEAST_RATIO) | by_filter
        )
        change = jnp.where(jumping | probing, jnp.inf, jnp.maximum(jnp.abs(promise), -decrease))
        is_faint = change <= jnp.maximum(noise, epsilon(promise) ** 0.5)

        needed_jacobian = jumping | finite & (acceptable | problem.is_fit & is_faint)
        jacobian = problem.jacobian_if(needed_jacobian, trial.x)
        point = Point(trial.x, trial.residual, trial.norm, finite_or_zero(jacobian))
        if problem.is_fit:  # rounding hides the last gains in ‖F‖, but not those in its gradient
            before, after = (_slope(problem, p, state.region) for p in (state.point, point))
            is_flatter = is_faint & (after < 0.99 * before)
            ratio = jnp.where(is_flatter, jnp.maximum(ratio, 0.5), ratio)
            acceptable |= is_flatter
        sound = finite & (all_finite(jacobian) | ~needed_jacobian | (trial.norm == 0))
        moved = jumping | acceptable & sound

        pushed = jnp.array(False)
        if problem.box is not None and state.held is not None:
            pushed = (problem.box.blocks(state.point.x, state.direction) & ~state.held).any()
        return _Verdict(
            point=select(moved, point, state.point),
            moved=moved,
            ratio=jnp.where(moved, ratio, -1),
            by_filter=by_filter,
            needed_jacobian=needed_jacobian,
            sound=sound,
            was_timid=(change <= noise) & state.region.is_in_the_way(trial.length, trial.cut),
            met_bound=pushed & ~moved & ~probing,
        )

    def _learn(self, problem: Equations, state: _State, trial: _Trial, verdict: _Verdict) -> _State:
        """Update the point, the region, the filter and the unknowns that are held."""
        jumping, probing = state.phase == _JUMP, state.phase == _PROBE
        point, moved, region = verdict.point, verdict.moved, state.region

        resized = region.resized(trial.length, verdict.ratio, was_cut=trial.cut < 0.5)
        curvature = jnp.square(trial.model.change / positive_or_one(trial.length)).sum()
        if problem.is_fit:  # a step along a null space of J shows none, yet needs damping most
            steepest = (jnp.abs(point.jacobian) * region.sizes[None]).max() * trial.model.unit
            curvature += jnp.where(moved, 0, epsilon(curvature) * steepest**2)
        full_length = trial.length / trial.cut
        resized = resized.aimed(_damping(state), full_length, curvature, trial.model.unit)
        resized = select(verdict.was_timid, region.widened(), resized)
        region = select(probing | verdict.met_bound, region, resized.following(point.x, moved))
        fresh = Region.around(point, jnp.maximum(jnp.abs(point.x), jnp.abs(state.result.x)))

        filter_ = state.filter
        if self.use_filter:
            rescued = moved & verdict.by_filter & (verdict.ratio < LEAST_RATIO)
            filter_ = filter_.add(corner(trial.residual, trial.norm), when=rescued)
            filter_ = select(jumping, empty_filter(point.residual), filter_)

        held = state.held
        if problem.box is not None and held is not None:
            # What the gradient presses on its bound, and what a rejected step pushed against it.
            pushed = held | problem.box.blocks(point.x, state.direction) & ~probing
            held = problem.box.blocks(point.x, point.downhill) | pushed & ~moved
        descent = Descent.start(state.descent.number, point.norm)
        return state._replace(
            point=point,
            held=held,
            region=select(jumping | probing & moved, fresh, region),
            filter=filter_,
            descent=select(jumping, descent, state.descent.after(point.norm)),
            rejections=jnp.where(moved, 0, state.rejections + 1),
            blocked=state.blocked & ~moved | ~verdict.sound,
        )

    def _choose_phase(
        self, problem: Equations, state: _State, trial: _Trial, verdict: _Verdict
    ) -> tuple[_State, Int[Array, ""]]:
        """A spent descent restarts, or returns to the best point, or probes and then fails."""
        point, descent, moved = state.point, state.descent, verdict.moved
        jumping, bold, probing = (state.phase == phase for phase in (_JUMP, _BOLD, _PROBE))
        least = _noise(problem, point) if problem.is_fit else epsilon(point.x) ** 0.5
        is_flat = ~(jnp.abs(trial.model.promise) > least) & (verdict.ratio < 0.5)
        if problem.is_fit:  # the step itself is no more than rounding
            is_flat |= jnp.abs(trial.model.promise) <= jnp.square(least / 4)
        is_flat &= ~verdict.was_timid & (trial.cut >= 0.5)
        is_spent = (
            ~jumping
            & ~probing
            & ~verdict.met_bound
            & (
                is_flat
                | (state.region.radius < epsilon(point.x))
                | (state.rejections > _MOST_REJECTIONS)
            )
        )
        is_over = is_spent | ~jnp.isfinite(point.norm) | descent.is_slow & (self.restarts > 0)
        restart = is_over & (descent.number < self.restarts) & ~is_near_floor(point)
        go_back = is_over & ~restart & ~(point.norm <= 1.01 * state.result.violation)

        may_be_bold = moved & (verdict.by_filter | jumping & self._is_filtering(state))
        phase = first_of(
            _RESTRICTED,
            (restart | go_back, _JUMP),
            (is_spent | probing & ~moved, _PROBE),
            (may_be_bold | bold & verdict.met_bound, _BOLD),
        )
        failure = first_status(
            (~probing | (state.rejections <= PROBES), RUNNING),
            (state.blocked, Status.NONFINITE),
            (True, Status.INFEASIBLE),
        )
        number = jnp.where(go_back, self.restarts + 1, descent.number + jnp.int32(restart))
        return state._replace(
            phase=phase,
            descent=descent._replace(number=number),
            rejections=jnp.where(is_spent, 0, state.rejections),
        ), failure

    def _direction(self, state: _State) -> Float[Array, " n"]:
        point, sizes = state.point, state.region.sizes
        matrix = (
            point.jacobian if state.held is None else jnp.where(state.held[None], 0, point.jacobian)
        )
        step = finite_or_zero(
            damped_least_squares(matrix, -point.residual, _damping(state) / sizes)
        )
        # The first probe is the undamped step: damping can hide a long, narrow valley.
        is_blind = (state.phase == _PROBE) & (state.rejections > 0)
        step = jnp.where(is_blind, probe_step(state.rejections, sizes), step)
        offset = jnp.where(
            state.descent.number > self.restarts, 0, state.descent.offset(state.result.x)
        )
        return jnp.where(state.phase == _JUMP, offset, step)

    def _is_filtering(self, state: _State) -> Bool[Array, ""]:
        """The descent that follows the restarts polishes the best point, with no filter."""
        return self.use_filter & (state.descent.number <= self.restarts)


def _try(problem: Equations, state: _State) -> _Trial:
    """Evaluate the residual at the end of the step, cut to the region and projected on the box."""
    old, region, phase = state.point, state.region, state.phase
    full_length = region.length(state.direction)
    reach = region.radius * jnp.where(phase == _BOLD, _BEYOND_RADIUS, 1)
    is_cut = (full_length > reach) & ((phase == _BOLD) | (phase == _RESTRICTED))
    cut = jnp.where(is_cut, reach / full_length, 1)
    step = cut * state.direction
    x = problem.project(jnp.where(phase == _JUMP, state.result.x, old.x) + step)
    residual = problem.residual(x)
    model = Model.along(old, step if problem.box is None else x - old.x)
    return _Trial(x, residual, norm(residual), model, jnp.minimum(full_length, reach), cut)


def _damping(state: _State) -> Float[Array, ""]:
    return jnp.where(state.phase == _RESTRICTED, state.region.damping, 0)


def _noise(problem: Equations, point: Point) -> Float[Array, ""]:
    """The fraction of ‖F‖² that rounding may add or remove."""
    if not problem.is_fit:
        return jnp.asarray(16 * epsilon(point.x), point.x.dtype)
    return 8 * epsilon(point.x) * (1 + norm(point.terms(jnp.abs(point.x))) / point.norm)


def _slope(problem: Equations, point: Point, region: Region) -> Float[Array, ""]:
    downhill = point.downhill * region.sizes
    if problem.box is not None:
        downhill = jnp.where(problem.box.blocks(point.x, downhill), 0, downhill)
    return norm(downhill)
