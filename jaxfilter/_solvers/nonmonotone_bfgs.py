"""The nonmonotone BFGS method for g(x) = 0 with a symmetric Jacobian.

G. Yuan and L. Yu, "A Nonmonotone Line Search Method for Symmetric Nonlinear Equations", Intelligent
Control and Automation 1 (2010), 28-35. Step numbers refer to its Algorithm 1, and equation numbers
to the paper. Its inequality (11) shows ‖g_k‖² where J_k is meant.

Unlike the paper, we update H = B⁻¹, cap the decrease that (11) asks for, and restart when progress
stops. docs/nonmonotone-bfgs.md gives the reasons.
"""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import all_finite, epsilon, norm, positive_or_one, select
from jaxfilter._checks import check_real
from jaxfilter._engine.protocol import Solver
from jaxfilter._engine.reporting.report import Describe, Kind, Report, reason_for
from jaxfilter._linalg.choice import Differences
from jaxfilter._problem.equations import Equations
from jaxfilter._problem.symmetric import require_square
from jaxfilter._result import RUNNING, Result, Status, count, first_of, first_status
from jaxfilter._solvers.bfgs_memory import Inverse, as_pair_count, first_inverse
from jaxfilter._termination.certificate import Certificate
from jaxfilter._termination.root_without_jacobian import QuasiNewtonMonitor

# These safeguards are not in the paper, and their values are heuristics of ours.
_MAX_REQUIRED_DECREASE = 0.1  # of ‖g‖², since δ gᵀd has other units and could exceed all of it
_MAX_BACKTRACKS = 100  # in one line search
_PROGRESS_FRACTION = 0.99  # progress is a ‖g‖ below this fraction of that at the last progress
_MAX_STAGNANT_STEPS = 30  # without progress, plus one for each unknown
_RESTART_STEP = 0.1  # the length of the first step after a restart, as a fraction of ‖x‖


class _Average(NamedTuple):
    """The weighted mean J of the past ‖g‖², kept as √J because the squares could overflow."""

    root: Float[Array, ""]  # √J
    weight: Float[Array, ""]  # E

    def push(self, residual_norm: Float[Array, ""], decay: Array | float) -> Self:
        """Equation (12): E⁺ = ηE + 1 and J⁺ = (ηE J + ‖g⁺‖²) / E⁺."""
        past = decay * self.weight
        root = norm(jnp.stack([jnp.sqrt(past) * self.root, residual_norm])) / jnp.sqrt(past + 1)
        return self._replace(root=root, weight=past + 1)


class _State(NamedTuple):
    monitor: QuasiNewtonMonitor
    starting: Bool[Array, ""]  # the next point is the best so far: x0, or that of a restart
    x: Float[Array, " n"]
    residual: Float[Array, " n"]  # g
    inverse: Inverse  # H
    average: _Average  # J and E
    direction: Float[Array, " n"]  # d
    step_length: Float[Array, ""]  # α = rⁱ
    backtracks: Int[Array, ""]  # i
    progress_norm: Float[Array, ""]  # ‖g‖ at the last progress
    stagnant_steps: Int[Array, ""]  # since then
    may_restart: Bool[Array, ""]  # the last restart, if any, led to progress
    met_nonfinite: Bool[Array, ""]  # since the last accepted point

    @property
    def result(self) -> Result:
        return self.monitor.result


class NonmonotoneBFGS(Solver):
    """BFGS for equations whose Jacobian is symmetric and positive definite. It needs no derivative.

    Yuan and Yu (2010), with their constants. For an indefinite Jacobian use `FilterBFGS`.

    Attributes:
        shrink: The factor by which a rejected step is shortened, in (0, 1) (r).
        sufficient_decrease: The weight of the decrease that a step must give, in (0, 1) (δ).
        decay: How much of its weight a past ‖g‖² keeps at each step, in the average that a trial
            is compared with, in [0, 1) (η). 0 is the monotone method.
        limited_memory: How many past steps model the matrix, in place of its n² entries. True is
            10, and False keeps the whole matrix. By default it is 10 above 2,000 unknowns.
    """

    shrink: float = eqx.field(default=0.1, kw_only=True)
    sufficient_decrease: float = eqx.field(default=0.001, kw_only=True)
    decay: float = eqx.field(default=0.8, kw_only=True)
    limited_memory: int | None = eqx.field(
        default=None, static=True, kw_only=True, converter=as_pair_count
    )

    _handles: ClassVar[set[str]] = {"root"}
    _default_max_steps: ClassVar[int] = 1000

    def __check_init__(self) -> None:
        check_real("shrink", self.shrink, 0, 1)
        check_real("sufficient_decrease", self.sufficient_decrease, 0, 1)
        check_real("decay", self.decay, 0, 1, closed=True)

    def _certificate(self, problem: Equations) -> Certificate:
        return Certificate(Differences())

    def _init(self, problem: Equations, x0: Float[Array, " n"]) -> _State:
        require_square(problem, type(self).__name__)
        zero, zeros = jnp.zeros((), x0.dtype), jnp.zeros_like(x0)
        return _State(
            monitor=QuasiNewtonMonitor.start(problem, x0),
            starting=jnp.array(True),
            x=x0,
            residual=zeros,
            inverse=first_inverse(self.limited_memory, x0, is_guess=False),
            average=_Average(zero, zero),
            direction=zeros,
            step_length=zero,
            backtracks=jnp.int32(0),
            progress_norm=zero + jnp.inf,
            stagnant_steps=jnp.int32(0),
            may_restart=jnp.array(True),
            met_nonfinite=jnp.array(False),
        )

    def _attempt(self, problem: Equations, state: _State) -> tuple[_State, Describe]:
        """Test one trial point (Steps 2 to 4), and prepare the next (Step 1)."""
        starting, best = state.starting, state.result

        # Step 2: test x + αd by (11), and shorten the step if it fails.
        step = state.step_length * state.direction
        trial = jnp.where(starting, best.x, state.x + step)
        trial_residual = problem.residual(trial)
        trial_norm = norm(trial_residual)
        finite, changes_x = all_finite(trial, trial_norm), (trial != state.x).any()
        accepted = ~starting & finite & changes_x & self._decreases_enough(state, trial_norm)
        moved = starting | accepted
        step_length = jnp.where(moved, 1, self.shrink * state.step_length)
        backtracks = jnp.where(moved, 0, state.backtracks + 1)
        met_nonfinite = (state.met_nonfinite & ~moved) | ~finite

        # Step 3: move, and make the BFGS update (9) if yᵀs > 0.
        x, residual = select(moved, (trial, trial_residual), (state.x, state.residual))
        inverse = state.inverse.update(step, trial_residual - state.residual, when=accepted)

        # Step 4: update J and E. At a start, η = 0 gives the J = ‖g‖² and E = 1 of Step 0.
        average = state.average.push(trial_norm, jnp.where(starting, 0, self.decay))
        average = select(moved, average, state.average)

        # d descends only while B is close to the Jacobian (the paper's Assumption B). So we
        # restart from the best point if the line search fails or ‖g‖ stagnates.
        progressed = moved & (trial_norm < _PROGRESS_FRACTION * state.progress_norm)
        stagnant_steps = jnp.where(
            progressed | starting, 0, state.stagnant_steps + jnp.int32(accepted)
        )
        step_vanished = ~changes_x | (step_length < epsilon(x))
        search_failed = ~moved & (step_vanished | (backtracks >= _MAX_BACKTRACKS))
        stalled = search_failed | (stagnant_steps >= _MAX_STAGNANT_STEPS + x.size)
        restart = stalled & state.may_restart
        failure = first_status(
            (restart | ~stalled, RUNNING), (met_nonfinite, Status.NONFINITE), (True, Status.STALLED)
        )

        # Step 1: the direction solves (10), Bd + g = 0. The stopping test needs it too.
        direction = -inverse.times(residual)
        stats = count(best.stats, steps=accepted, fn_evals=1)
        monitor = state.monitor.observe(problem, x, residual, direction, stats, failure)

        # H = I may have been in the wrong units, so a restart takes its scale from ‖x‖ / ‖g‖.
        scale = _RESTART_STEP * positive_or_one(norm(monitor.result.x)) / monitor.result.violation
        inverse = inverse.reset(scale, when=restart)

        def describe() -> Report:
            kind = first_of(
                Kind.SEARCH, (best.stats.fn_evals == 0, Kind.START), (starting, Kind.JUMP)
            )
            reason = reason_for(moved, finite, untested=starting)
            length = jnp.where(starting, jnp.nan, state.step_length)
            return Report(trial, kind, moved, reason, trial_norm, step_length=length)

        return _State(
            monitor=monitor,
            starting=restart,
            x=x,
            residual=residual,
            inverse=inverse,
            average=average,
            direction=direction,
            step_length=step_length,
            backtracks=backtracks,
            progress_norm=jnp.where(progressed, trial_norm, state.progress_norm),
            stagnant_steps=stagnant_steps,
            may_restart=progressed | (state.may_restart & ~restart),
            met_nonfinite=met_nonfinite,
        ), describe

    def _decreases_enough(self, state: _State, trial_norm: Float[Array, ""]) -> Bool[Array, ""]:
        """Inequality (11) with our cap, J − ‖g⁺‖² ≥ α² min(−δ gᵀd, 0.1 ‖g‖²), divided by J."""
        unit = state.average.root
        residual = state.residual / unit
        required = jnp.minimum(
            -self.sufficient_decrease * (residual @ state.direction) / unit,
            _MAX_REQUIRED_DECREASE * (residual @ residual),
        )
        return 1 - jnp.square(trial_norm / unit) >= jnp.square(state.step_length) * required
