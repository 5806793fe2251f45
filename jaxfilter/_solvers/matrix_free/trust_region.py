"""A trust region with a multidimensional filter and truncated steps. docs/large.md states it."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._acceptance.filter import Filter
from jaxfilter._acceptance.model import Model
from jaxfilter._acceptance.probes import PROBES, probe_helps, probe_step
from jaxfilter._acceptance.residual_filter import LEAST_RATIO, corner, empty_filter, measures
from jaxfilter._arrays import epsilon, norm, positive_or_one, select
from jaxfilter._linalg.recurrences import MOST_ITERATIONS
from jaxfilter._problem.equations import Equations
from jaxfilter._problem.fit_test import FitMonitor
from jaxfilter._problem.root_test import RootMonitor
from jaxfilter._problem.sketch import SketchedPoint
from jaxfilter._result import RUNNING, Result, Status, count, first_of, first_status
from jaxfilter._solvers.matrix_free.choice import MatrixFreeSolver
from jaxfilter._solvers.matrix_free.directions import (
    Direction,
    forcing_term,
    gauss_newton_direction,
    is_at_floor,
    newton_direction,
)

_LEAST_CUT = 1e-3  # a Newton step that must be cut shorter points the wrong way
_MOST_IDLE = 30  # steps in a row that gain next to nothing
_MOST_REJECTIONS = 100  # in a row
_DETOUR_ITERATIONS = 1000  # for a truncated step on a square system, where CGLS is the slow way
_LIKE_COLUMNS = 4  # columns within this factor of the typical one are not rescaled

# The phases: how the direction was found. A Newton step is cut to the region.
_START, _NEWTON, _TRUNCATED, _PROBE = range(4)


class _State(NamedTuple):
    monitor: RootMonitor | FitMonitor
    phase: Int[Array, ""]
    x: Float[Array, " n"]
    residual: Float[Array, " m"]
    direction: Direction
    sizes: Float[Array, " n"]  # the region is ‖s / sizes‖ ≤ radius
    radius: Float[Array, ""]
    filter: Filter
    ceiling: Float[Array, ""]  # the filter accepts no larger ‖F‖
    milestone: Float[Array, ""]  # ‖F‖, or for a fit its slope, at the last real gain
    idle: Int[Array, ""]  # steps since then
    rejections: Int[Array, ""]  # since the last move, or the first probe
    blocked: Bool[Array, ""]  # NaN or inf was met since the last move

    @property
    def result(self) -> Result:
        return self.monitor.result


class _Verdict(NamedTuple):
    moved: Bool[Array, ""]
    ratio: Float[Array, ""]  # of the actual to the predicted decrease; negative if rejected
    is_faint: Bool[Array, ""]  # rounding hides the change in ‖F‖
    is_flat: Bool[Array, ""]  # the model promises nothing worth another try


class MatrixFreeTrustRegion(MatrixFreeSolver):
    """`TrustRegionFilter`, with inexact Newton steps where they serve and else Steihaug's."""

    use_filter: bool = eqx.field(static=True)

    def _init(self, problem: Equations, x0: Float[Array, " n"]) -> _State:
        x0, residual = problem.project(x0), jnp.zeros(problem.residual.size, x0.dtype)
        zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, x0.dtype)
        return _State(
            monitor=(FitMonitor if problem.is_fit else RootMonitor).start(problem, x0),
            phase=jnp.int32(_START),
            x=x0,
            residual=residual,
            direction=Direction.none(x0),
            sizes=jnp.ones_like(x0),
            radius=infinity,
            filter=empty_filter(residual),
            ceiling=infinity,
            milestone=infinity,
            idle=zero,
            rejections=zero,
            blocked=jnp.array(False),
        )

    def _step(self, problem: Equations, state: _State) -> _State:
        old = SketchedPoint.at(problem, state.x, state.residual)
        x = problem.project(old.x + _cut(state) * state.direction.step)
        trial = SketchedPoint.at(problem, x, problem.residual(x))
        verdict = self._judge(problem, state, old, trial)
        x, residual = select(verdict.moved, (x, trial.residual), (old.x, old.residual))
        point = SketchedPoint.at(problem, x, residual)

        learnt = self._learn(problem, state, point, verdict)
        learnt = learnt._replace(blocked=state.blocked & ~verdict.moved | ~trial.is_finite)
        learnt, failure = _choose_phase(problem, state, learnt, old, point, verdict)
        stats = count(
            state.result.stats,
            steps=verdict.moved & (state.phase != _START),
            fn_evals=1,
            jac_evals=verdict.moved,
        )
        learnt = learnt._replace(monitor=state.monitor.observe(problem, point, stats, failure))
        return self._aim(problem, learnt, old, point, verdict.moved)

    def _judge(
        self, problem: Equations, state: _State, old: SketchedPoint, trial: SketchedPoint
    ) -> _Verdict:
        """Accept a point that passes the ratio test or the filter, if it has a finite Jacobian."""
        step, eps = trial.x - old.x, epsilon(old.x)
        model = Model.along(old, step)
        promise, decrease = model.promise, model.decrease(trial.norm)
        noise = 16 * (eps + old.noise * model.unit)
        is_faint, least = jnp.maximum(jnp.abs(promise), -decrease) <= 64 * noise, eps**0.5
        if problem.is_fit:  # the slopes at both ends show a decrease that rounding hides in ‖F‖
            by_slopes = (old.downhill + trial.downhill) @ step * model.unit
            decrease, least = jnp.where(is_faint, by_slopes, decrease), jnp.square(noise / 16)
        ratio = jnp.where(promise > 0, decrease / promise, -1)
        by_filter = (
            self.use_filter
            & (promise > eps**0.5)
            & (trial.norm <= state.ceiling)
            & state.filter.accepts(measures(trial.residual, trial.norm))
        )
        acceptable = jnp.where(
            state.phase == _PROBE,
            probe_helps(model.decrease(trial.norm) - noise),
            (ratio >= LEAST_RATIO) | by_filter,
        )
        moved = (state.phase == _START) | acceptable & trial.is_finite
        if problem.box is not None:  # a step that the bounds spoil is shortened, not given up
            promise = Model.along(old, _cut(state) * state.direction.step).promise
        is_flat = ~(promise > least) & (problem.is_fit | ~(moved & (ratio >= 0.5)))
        return _Verdict(moved, jnp.where(moved, ratio, -1), is_faint, is_flat | (step == 0).all())

    def _learn(
        self, problem: Equations, state: _State, point: SketchedPoint, verdict: _Verdict
    ) -> _State:
        """Update the point, the radius, the filter and the record of progress."""
        moved, ratio = verdict.moved, verdict.ratio
        is_blind = (state.phase == _START) | (state.phase == _PROBE)
        length = _cut(state) * norm(state.direction.step / state.sizes)
        radius = jnp.where(ratio >= 0.75, jnp.maximum(state.radius, 4 * length), state.radius)
        radius = jnp.where(ratio >= 0.25, radius, length * jnp.where(moved, 0.5, 0.25))
        # A step that the filter accepted says nothing against the next one being as long.
        rescued = moved & ~is_blind & (ratio < LEAST_RATIO)
        radius = jnp.where(rescued, length, radius)

        level, gain = point.norm, 0.99
        if problem.is_fit:
            level, gain = norm(_free(problem, point) * point.downhill * state.sizes), 0.5
        has_gained = (level < gain * state.milestone) | problem.is_fit & ~verdict.is_faint
        has_gained = moved & (has_gained | is_blind)
        return state._replace(
            x=point.x,
            residual=point.residual,
            radius=jnp.where(is_blind, jnp.inf, radius),
            filter=state.filter.add(corner(point.residual, point.norm), when=rescued),
            ceiling=jnp.where(state.phase == _START, point.norm, state.ceiling),
            milestone=jnp.where(has_gained, level, state.milestone),
            idle=jnp.where(has_gained, 0, state.idle + jnp.int32(moved)),
            rejections=jnp.where(moved, 0, state.rejections + 1),
        )

    def _aim(
        self,
        problem: Equations,
        state: _State,
        old: SketchedPoint,
        point: SketchedPoint,
        moved: Array,
    ) -> _State:
        """Find the next direction. A rejected Newton step is kept, and only cut shorter."""
        running, free, sizes = state.result.running, _free(problem, point), state.sizes
        contraction = point.norm / old.norm
        if problem.is_fit:
            sizes = jnp.where(moved, _balanced(point.columns), sizes)
            contraction *= norm(free * point.downhill) / norm(free * old.downhill)
        forcing = forcing_term(problem, point, contraction, state.result)

        is_square = problem.is_square_system
        direction = gauss_newton_direction(
            point,
            None if is_square else self.preconditioner,
            forcing,
            running & (state.phase == _TRUNCATED),
            free * sizes,
            jnp.minimum(state.radius, point.norm * float(jnp.finfo(sizes.dtype).max) ** 0.5),
            _DETOUR_ITERATIONS if is_square else MOST_ITERATIONS,
        )
        if is_square:
            wanted = running & moved & (state.phase == _NEWTON)
            newton = newton_direction(problem, point, self.preconditioner, forcing, wanted)
            newton = select(moved, newton, state.direction)
            direction = select(state.phase == _NEWTON, newton, direction)
        probe = _unseen(problem, point) * probe_step(state.rejections + 1, jnp.abs(point.x))
        step = jnp.where(state.phase == _PROBE, probe, direction.step)
        return state._replace(direction=direction._replace(step=step), sizes=sizes)


def _choose_phase(
    problem: Equations,
    before: _State,
    state: _State,
    old: SketchedPoint,
    point: SketchedPoint,
    verdict: _Verdict,
) -> tuple[_State, Int[Array, ""]]:
    """Newton steps give way to truncated ones, those to probes, and probes to failure."""
    starting, newton, truncated, probing = (before.phase == phase for phase in range(4))
    moved, length = verdict.moved, norm(before.direction.step / before.sizes)
    is_astray = newton & (verdict.is_flat | (state.radius < _LEAST_CUT * length))
    is_spent = truncated & (verdict.is_flat | (state.rejections > _MOST_REJECTIONS))
    is_inside = moved & (length < 0.99 * before.radius)
    phase = first_of(
        _NEWTON if problem.is_square_system else _TRUNCATED,
        (is_spent | probing & ~moved, _PROBE),
        (is_astray | truncated & ~is_inside, _TRUNCATED),
    )
    has_probed = is_spent & ~_unseen(problem, point).any() | probing & (state.rejections >= PROBES)
    is_minimum = before.direction.is_solved & (point.jacobian.transposed is not None)
    failure = first_status(
        (starting & state.blocked, Status.NONFINITE),
        (~starting & is_at_floor(point, old.norm) | (state.idle > _MOST_IDLE), Status.STALLED),
        (~has_probed, RUNNING),
        (state.blocked & ~probing, Status.NONFINITE),
        (is_minimum, Status.INFEASIBLE),
        (True, Status.STALLED),
    )
    return state._replace(
        phase=phase,
        radius=jnp.where(is_astray & verdict.is_flat, before.radius, state.radius),
        rejections=jnp.where(is_spent, 0, state.rejections),
    ), failure


def _cut(state: _State) -> Float[Array, ""]:
    """The fraction of the direction that lies in the region."""
    fraction = jnp.fmin(state.radius / norm(state.direction.step / state.sizes), 1)
    return jnp.where(state.phase == _NEWTON, fraction, 1)


def _free(problem: Equations, point: SketchedPoint) -> Float[Array, " n"]:
    """1 for each unknown, or 0 if it is fixed or the gradient presses it on its bound."""
    blocked = problem.box is not None and problem.box.blocks(point.x, point.downhill)
    return jnp.where(blocked, 0, jnp.ones_like(point.x))


def _unseen(problem: Equations, point: SketchedPoint) -> Float[Array, " n"]:
    """1 for each free unknown that has no effect on ‖F‖ to first order, and else 0."""
    return jnp.where(point.downhill == 0, _free(problem, point), 0)


def _balanced(columns: Float[Array, " n"]) -> Float[Array, " n"]:
    """Sizes that even out the columns. Their norms are rough, so only outliers are changed."""
    is_known = (columns > 0) & jnp.isfinite(columns)
    logs = jnp.log(jnp.where(is_known, columns, 1))
    typical = jnp.exp(logs.sum() / positive_or_one(is_known.sum(dtype=logs.dtype)))
    evened = jnp.clip(columns, typical / _LIKE_COLUMNS, typical * _LIKE_COLUMNS)
    return jnp.where(is_known, evened / columns, 1)
