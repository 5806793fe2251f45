"""The nonmonotone filter trust-region SQP method of Jin (2013).

Each step is a normal part, towards the constraints, and a tangential part, down the objective.
docs/filter-sqp.md states the method, with the departures from the paper.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._acceptance.nonmonotone import Memory
from jaxfilter._acceptance.probes import probe_step
from jaxfilter._arrays import epsilon, finite_or_zero, norm, positive_or_one, select
from jaxfilter._checks import check_count, check_flag, check_real
from jaxfilter._engine.chain import Chain
from jaxfilter._engine.protocol import Method
from jaxfilter._linalg.subspaces import Subspaces
from jaxfilter._problem.arguments import Unknowns
from jaxfilter._problem.minimum_test import MinimumMonitor, is_rounding
from jaxfilter._problem.preconditioner import Preconditioner
from jaxfilter._problem.program import Point, Program
from jaxfilter._problem.scaling import Scaling
from jaxfilter._result import RUNNING, Result, Status, count, first_of, first_status
from jaxfilter._solvers.leap import MOST_RESTARTS, leap
from jaxfilter._solvers.matrix_free.choice import TwoFormSolver
from jaxfilter._solvers.matrix_free.newton_cg import NewtonCG
from jaxfilter._solvers.restoration import Restoration
from jaxfilter._solvers.sqp_model import Model, damped_bfgs

_MARGIN = 0.02  # γ and 1 − β
_SUFFICIENT = 0.1  # ρ
_SWITCH = 0.75  # η
_SHRINK, _GROW = 0.35, 2  # γ0 = γ1, γ2
_MOST_REJECTIONS = 40
_OUTDATED = 30  # a scale factor this far off is replaced
_LEAST_PROMISE = 1e-3  # a normal step that would remove less of ‖c‖² than this starts restoration
_RESTORED = 0.1  # restoration must cut ‖c‖ to this fraction
_PATIENCE = 40  # or, after so many infeasible steps in a row, to zero

_START, _TRY, _CORRECT, _RESTORE = range(4)


class _State(NamedTuple):
    monitor: MinimumMonitor
    phase: Int[Array, ""]
    point: Point
    scaling: Scaling
    multipliers: Float[Array, " n+m"]
    hessian: Float[Array, "n n"]  # exact or BFGS, in the user's units
    model: Model
    radius: Float[Array, ""]
    step: Float[Array, " n"]
    correction: Float[Array, " n"]
    memory: Memory  # of the scaled (‖c‖, f)
    rejections: Int[Array, ""]  # since the last real move
    wandering: Int[Array, ""]  # steps since the last feasible point
    restarts: Int[Array, ""]
    restoration: Restoration
    target: Float[Array, ""]  # the ‖c‖ that ends the restoration
    steepness: Float[Array, ""]  # the largest singular value during it: the scale of its damping

    @property
    def result(self) -> Result:
        return self.monitor.result


class FilterSQP(TwoFormSolver):
    """Trust-region SQP for equality constraints, judged by a nonmonotone filter.

    Jin (2013). The constraints may be redundant or outnumber the unknowns. With none, this is a
    trust-region Newton method.

    Attributes:
        exact_hessian: Whether to use the Hessian of the Lagrangian. If not, a damped BFGS update
            stands in, and the functions need only first derivatives.
        initial_radius: The first trust radius (Δ0), in units of max(1, ‖x0‖∞).
        memory: How many past iterates a trial is compared with (M). 1 is the monotone method.
        matrix_free: Whether to take truncated Newton steps from products with the Hessian, and
            form no matrix. That allows bounds, but no constraints. `None` chooses by size.
        preconditioner: A function `preconditioner(v, x, *args)` that approximates H(x)⁻¹ v. It must
            be linear in v, symmetric and positive definite. It implies `matrix_free`.
    """

    exact_hessian: bool = eqx.field(default=True, static=True, kw_only=True)
    initial_radius: float = eqx.field(default=1.0, kw_only=True)
    memory: int = eqx.field(default=3, static=True, kw_only=True)

    _default_max_steps = 500

    def __check_init__(self) -> None:
        check_flag("exact_hessian", self.exact_hessian)
        check_real("initial_radius", self.initial_radius)
        check_count("memory", self.memory, 1)

    @property
    def _handles(self) -> set[str]:
        # Differences of the gradient would step outside the bounds.
        bounds = {"bounds"} if self._is_forced and self.exact_hessian else set()
        return {"minimize", "equality constraints"} | bounds

    @property
    def _is_forced(self) -> bool:
        return bool(self.matrix_free) or self.preconditioner is not None

    def _without_matrix(self, preconditioner: Preconditioner | None) -> NewtonCG:
        return NewtonCG(preconditioner, self.exact_hessian, self.initial_radius, self.memory)

    def _specialised(  # type: ignore[override]
        self, problem: Program, unknowns: Unknowns, args: tuple
    ) -> Method:
        if not self._is_forced:
            if self.matrix_free is not None or not problem.is_large:
                return self
            solver = self._without_matrix(None)
            return Chain(solver, self) if problem.can_be_dense else solver
        if problem.constraints:
            raise ValueError(
                "FilterSQP needs matrices to handle constraints. Leave out `matrix_free` and "
                "`preconditioner`."
            )
        if self.preconditioner is None:
            return self._without_matrix(None)
        return self._without_matrix(
            Preconditioner.trace(self.preconditioner, unknowns, unknowns.layout, args)
        )

    def _init(self, problem: Program, x0: Float[Array, " n"]) -> _State:
        point, zeros = Point.unevaluated(problem, x0), jnp.zeros_like(x0)
        square, rank = jnp.outer(zeros, zeros), min(point.jacobian.shape)
        spaces = Subspaces(point.jacobian[:, :rank], zeros[:rank], square[:rank])
        return _State(
            monitor=MinimumMonitor.start(problem, x0),
            phase=jnp.int32(_START),
            point=point,
            scaling=Scaling.none(problem),
            multipliers=jnp.zeros_like(point.rows),
            hessian=square,
            model=Model(point, spaces, square, zeros, square),
            radius=point.objective,
            step=zeros,
            correction=zeros,
            memory=Memory.filled(self.memory, jnp.zeros(2, x0.dtype)),
            rejections=jnp.int32(0),
            wandering=jnp.int32(0),
            restarts=jnp.int32(0),
            restoration=Restoration.start(x0),
            target=point.objective,
            steepness=point.objective,
        )

    def _step(self, problem: Program, state: _State) -> _State:
        restoring, first = state.phase == _RESTORE, state.result.stats.fn_evals == 0
        restoration_begins = restoring & (state.restoration.trials == 0)
        state, moved, finite = self._try(problem, state)

        # Give up only at a feasible point, or when restoration does.
        restoration, stuck = state.restoration, state.rejections >= _MOST_REJECTIONS
        restart = restoration.has_failed & (state.restarts < MOST_RESTARTS)
        failure = first_status(
            (restart | ~(stuck & state.monitor.feasible | restoration.has_failed), RUNNING),
            (~finite & ~restoration.at_minimum, Status.NONFINITE),
            (restoration.at_minimum & ~is_rounding(problem, state.point), Status.INFEASIBLE),
            (True, Status.STALLED),
        )
        stats = count(
            state.result.stats,
            steps=moved & ~first & ~restoring | restoration_begins,
            fn_evals=1,
            jac_evals=moved,
            restoration_steps=restoring,
        )
        known = state.hessian if self.exact_hessian else None
        monitor = state.monitor.observe(
            problem, state.point, state.multipliers, known, stats, failure
        )

        state = self._aim(state._replace(monitor=monitor), moved, stuck)
        step = leap(state.point.x, problem.bounds, state.restarts)
        restarted = state._replace(phase=jnp.int32(_START), step=step, restarts=state.restarts + 1)
        return select(restart, restarted, state)

    def _try(self, problem: Program, state: _State) -> tuple[_State, Array, Array]:
        """Evaluate one point. Also say whether it was moved to, and whether it was finite."""
        old, length, restoring = state.model, norm(state.step), state.phase == _RESTORE
        trial = problem.evaluate(state.point.x + state.step + state.correction)
        first = state.result.stats.fn_evals == 0
        starting = (state.phase == _START) & (first | trial.is_finite)
        scaled = state.scaling.of(trial)
        decrease = 1 - jnp.square(norm(scaled.values) / positive_or_one(norm(old.point.values)))
        acceptable, very_good = _judge(state, scaled, decrease)
        acceptable = jnp.where(restoring, state.restoration.accepts(decrease), acceptable)
        moved = starting | acceptable & trial.is_finite

        suitable = Scaling.at(problem, trial, state.hessian)
        relaxed, rescaled = state.scaling.relaxed(suitable, _OUTDATED)
        scaling = select(first, suitable, select(moved, relaxed, state.scaling))
        multipliers, hessian, model = lax.cond(
            moved,
            lambda: self._update(problem, state, trial, scaling),
            lambda: (state.multipliers, state.hessian, old),
        )
        pair = jnp.stack([norm(model.point.values), model.point.objective])
        forget = starting | restoring | rescaled | state.monitor.at_saddle
        memory = select(forget, Memory.filled(self.memory, pair), state.memory.push(pair))

        # A step that the curvature of the constraints spoiled gets a second-order correction.
        error = scaled.values - old.point.values - old.point.jacobian @ state.step
        correction = -old.spaces.solve(error)
        is_useful = (norm(correction) < length) & (norm(correction) > 1e-6 * length)
        correct = (state.phase == _TRY) & ~moved & is_useful
        radius = jnp.maximum(state.radius, jnp.where(very_good & moved, _GROW * length, 0))
        radius = jnp.where(
            moved | correct | restoring, radius, _SHRINK * jnp.minimum(radius, length)
        )

        # A step that is lost in rounding counts as many rejections.
        is_idle = (jnp.abs(state.step) <= 4 * epsilon(length) * jnp.abs(trial.x)).all() & ~starting
        rejections = state.rejections + jnp.where(is_idle, 10, 1)
        restoration = state.restoration.update(moved, decrease, old.predictions(state.step)[1])
        state = state._replace(
            point=select(moved, trial, state.point),
            scaling=scaling,
            multipliers=multipliers,
            hessian=hessian,
            model=model,
            radius=jnp.where(starting, self._first_radius(trial.x), radius),
            correction=jnp.where(correct, correction, 0),
            memory=select(moved, memory, state.memory),
            rejections=jnp.where(moved & ~is_idle | restoring, 0, rejections),
            wandering=jnp.where(starting, 0, state.wandering + jnp.int32(moved & ~restoring)),
            restoration=select(restoring, restoration, Restoration.start(trial.x)),
        )
        return state, moved, trial.is_finite

    def _aim(self, state: _State, moved: Array, stuck: Array) -> _State:
        """Choose the next step: of SQP or, if that cannot reach feasibility, of restoration."""
        model, monitor, restoration = state.model, state.monitor, state.restoration
        restoring, correct = state.phase == _RESTORE, (state.correction != 0).any()
        size = norm(model.point.values)
        restored = restoring & (moved & (size <= state.target) | monitor.feasible)
        radius = jnp.where(restored, self._first_radius(state.point.x), state.radius)
        step = model.step(radius)
        if not self.exact_hessian:  # the model is convex, and would never leave a saddle
            escape = monitor.descent * (radius / positive_or_one(norm(monitor.descent)))
            step = jnp.where(monitor.at_saddle, escape, step)

        wandering = jnp.where(monitor.feasible, 0, state.wandering)
        lost = wandering >= _PATIENCE
        futile = lost | ~(model.predictions(step)[1] > _LEAST_PROMISE)
        restore = ~monitor.feasible & jnp.where(restoring, ~restored, stuck | futile & ~correct)
        steepness = model.spaces.singular.max(initial=0)
        steepness = jnp.maximum(steepness, jnp.where(restoring, state.steepness, 0))
        towards_feasibility = jnp.where(
            restoration.probe > 0,
            probe_step(restoration.probe, jnp.maximum(jnp.abs(state.point.x), 1)),
            -model.spaces.solve(model.point.values, restoration.damping * steepness),
        )
        return state._replace(
            phase=first_of(_TRY, (restore, _RESTORE), (correct, _CORRECT)),
            radius=radius,
            step=jnp.where(restore, towards_feasibility, step),
            correction=jnp.where(restore, 0, state.correction),
            wandering=wandering,
            target=jnp.where(restoring, state.target, jnp.where(lost, 0, _RESTORED * size)),
            steepness=steepness,
        )

    def _first_radius(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return self.initial_radius * jnp.abs(x).max(initial=1)

    def _update(
        self, problem: Program, state: _State, point: Point, scaling: Scaling
    ) -> tuple[Array, Array, Model]:
        """The least-squares multipliers, the Hessian and the model at a new point."""
        scaled = Point(*map(finite_or_zero, scaling.of(point)))
        spaces = Subspaces.of(scaled.jacobian)
        estimate = -spaces.solve_transposed(scaled.gradient)
        multipliers = scaling.original_multipliers(jnp.pad(estimate, (point.x.size, 0)))
        if self.exact_hessian:
            hessian = problem.hessian(point.x, multipliers[point.x.size :])
        else:
            new, old = (p.lagrangian_gradient(multipliers) for p in (point, state.point))
            identity = jnp.eye(point.x.size, dtype=point.x.dtype) / scaling.objective
            hessian = damped_bfgs(state.hessian, point.x - state.point.x, new - old)
            hessian = jnp.where((jnp.diag(hessian) > 0).all(), hessian, identity)
        return multipliers, hessian, Model.of(scaled, spaces, scaling.objective * hessian)


def _judge(state: _State, trial: Point, decrease: Array) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether a scaled trial point is acceptable, and whether it earns a larger radius."""
    old = state.model.point
    predicted_f, promise = state.model.predictions(state.step)
    h, trial_h = jnp.square(norm(old.values)), jnp.square(norm(trial.values))
    h_ref, f_ref = jnp.square(state.memory.values[:, 0].max()), state.memory.reference()[1]
    noise = 16 * epsilon(h) * (jnp.abs(old.objective) + jnp.abs(old.gradient) @ jnp.abs(old.x))
    gain = jnp.where(state.monitor.at_saddle, old.objective, f_ref + noise) - trial.objective

    restores = decrease > _SUFFICIENT * promise
    passes_filter = (trial_h <= (1 - _MARGIN) * h_ref) | (gain >= _MARGIN * trial_h)
    f_type = (predicted_f >= _SWITCH * promise * h) | state.monitor.at_saddle
    sufficient = gain >= _SUFFICIENT * jnp.maximum(predicted_f, 0)
    acceptable = jnp.where(f_type, passes_filter & sufficient, passes_filter | restores)
    actual_f = old.objective - trial.objective + noise
    return acceptable, jnp.where(f_type, actual_f > predicted_f / 4, decrease > promise / 4)
