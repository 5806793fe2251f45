"""The Gauss-Newton-based BFGS method with a multidimensional filter, for g(x) = 0.

Z. Lužanin and I. Stojkovska, "One Result for Superlinear Local Convergence of Gauss-Newton-based
BFGS Method with Filter", presented at the MASSEE International Conference on Mathematics, MICOM
2009. Step numbers refer to its Algorithm GNbBFGSf, and equation numbers to the paper.

A trial point is accepted if it reduces a merit function, or else if the filter accepts it. Unlike
the paper, we use exact Jacobian products, Armijo's test, a scaled H and a ceiling on the filter,
and in minimisation the merit is f. docs/filter-bfgs.md gives the reasons.
"""

import reprlib
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import all_finite, epsilon, finite_or_zero, norm, positive_or_one, select
from jaxfilter._checks import check_flag, check_real
from jaxfilter._engine.protocol import Solver
from jaxfilter._engine.reporting.report import Describe, Kind, Report, reason_for
from jaxfilter._globalization.group_filter import GroupFilter, group_norms
from jaxfilter._globalization.residual_filter import measures
from jaxfilter._linalg.choice import Differences, Krylov
from jaxfilter._problem.equations import Equations
from jaxfilter._problem.program import Program
from jaxfilter._problem.symmetric import require_square
from jaxfilter._result import RUNNING, Result, Status, count, first_of, first_status
from jaxfilter._solvers.bfgs_memory import Inverse, as_pair_count, first_inverse, pairs_kept
from jaxfilter._solvers.filter_bfgs.merit import MeritPoint, Objective, SumOfSquares
from jaxfilter._termination.certificate import Certificate

# The paper gives no constants, so these are heuristics of ours.
_ARMIJO = 1e-4  # the fraction of the linear prediction by which the merit must fall
_MIN_SHRINK, _MAX_SHRINK = 0.1, 0.5  # the range of the backtracking factor r
_MAX_BACKTRACKS = 40  # in one line search
_NEGLIGIBLE_STEP_FRACTION = 0.95  # a step at the rounding level of x must cut ‖g‖ to this fraction
_FILTER_SIZE = 8
_MAX_PERTURBATIONS = 12
_PERTURBATION_SHRINK = 1 / 16  # from one pair of opposite perturbations to the next

# The phases. `_START` evaluates x0 or the point of a restart. `_PERTURB` tries to leave a plateau,
# a saddle or a maximum of the merit, where the gradient gives no direction.
_START, _SEARCH, _PERTURB = range(3)


class _State(NamedTuple):
    merit: Any  # `SumOfSquares` or `Objective`, to suit the problem
    phase: Int[Array, ""]
    point: MeritPoint  # x_k
    inverse: Inverse  # H
    filter: GroupFilter
    direction: Float[Array, " n"]  # p
    step_length: Float[Array, ""]  # λ
    rejections: Int[Array, ""]  # along this direction
    met_nonfinite: Bool[Array, ""]  # since the last accepted point

    @property
    def result(self) -> Result:
        return self.merit.monitor.result


def _as_labels(groups: Any) -> tuple[int, ...] | None:
    if groups is None:
        return None
    try:
        labels = np.asarray(groups)
    except (TypeError, ValueError):  # traced, or ragged
        labels = np.empty(0)
    if labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise TypeError(
            f"`groups` is {reprlib.repr(groups)}. Give each equation a static integer label, "
            "as in (0, 0, 1)."
        )
    return tuple(labels.tolist())


class FilterBFGS(Solver):
    """BFGS with a multidimensional filter, for symmetric equations and unconstrained minimisation.

    Lužanin and Stojkovska (2009). For `root` it models the square of the Jacobian, which may
    therefore be indefinite, and needs only products with it. For `minimize` the equations are
    ∇f = 0, and it models the Hessian.

    Attributes:
        groups: An integer label for each equation, in the order of the flattened residual or
            gradient. The filter judges the norm of each group (I_j). By default each equation is a
            group of its own; with limited memory there are four runs of neighbours.
        margin: The improvement that the filter asks for, relative to ‖g‖, in (0, 1) (γ).
        use_filter: Whether the filter may accept a point that the line search refuses.
        limited_memory: How many past steps model the matrix, in place of its n² entries. True is
            10, and False keeps the whole matrix. By default it is 10 above 2,000 unknowns.
    """

    groups: tuple[int, ...] | None = eqx.field(
        default=None, static=True, kw_only=True, converter=_as_labels
    )
    margin: float = eqx.field(default=0.001, kw_only=True)
    use_filter: bool = eqx.field(default=True, static=True, kw_only=True)
    limited_memory: int | None = eqx.field(
        default=None, static=True, kw_only=True, converter=as_pair_count
    )

    _handles: ClassVar[set[str]] = {"root", "minimize"}
    _default_max_steps: ClassVar[int] = 1000
    _measure_names = ("the norm of the first group", "the norm of the second")

    def __check_init__(self) -> None:
        check_real("margin", self.margin, 0, 1)
        check_flag("use_filter", self.use_filter)

    @property
    def _algebra(self) -> Krylov | None:
        return Krylov() if self.limited_memory else None

    def _certificate(self, problem: Equations | Program) -> Certificate:
        if isinstance(problem, Equations):
            return Certificate(Differences())
        return Certificate(Objective.algebra_for(problem), problem.has_second_derivatives)

    def _init(self, problem: Equations | Program, x0: Float[Array, " n"]) -> _State:
        merit: SumOfSquares | Objective
        if isinstance(problem, Equations):
            require_square(problem, type(self).__name__)
            merit = SumOfSquares.start(problem, x0)
        else:
            merit = Objective.start(problem, x0)
        if self.groups is not None and len(self.groups) != x0.size:
            raise ValueError(
                f"`groups` has {len(self.groups)} labels, but there are {x0.size} equations. "
                "Give one label for each."
            )
        zero, zeros = jnp.zeros((), x0.dtype), jnp.zeros_like(x0)
        return _State(
            merit=merit,
            phase=jnp.int32(_START),
            point=MeritPoint(x0, zeros, zero, zeros),
            inverse=first_inverse(self.limited_memory, x0, is_guess=True),
            filter=GroupFilter.empty(_FILTER_SIZE, self._measures(zeros)),
            direction=zeros,
            step_length=zero,
            rejections=jnp.int32(0),
            met_nonfinite=jnp.array(False),
        )

    def _corners(self, state: _State) -> Float[Array, "slots k"] | None:
        return state.filter.entries.corners if self.use_filter else None

    def _attempt(self, problem: Equations | Program, state: _State) -> tuple[_State, Describe]:
        """Test one trial point (Steps 2 to 4), and prepare the next (Step 1)."""
        current, merit = state.point, state.merit
        starting, searching, perturbing = (state.phase == p for p in (_START, _SEARCH, _PERTURB))

        # Step 2: evaluate x + λp.
        x = current.x + state.step_length * state.direction
        x = jnp.where(starting, merit.restart_point(current), x)
        merit, trial = merit.evaluate(problem, x, starting)
        step, phi = x - current.x, self._measures(trial.residual)

        # Step 2: Armijo's test replaces (11). It means nothing for a step at the rounding level of
        # x, so such a step must reduce ‖g‖ instead.
        slope, increase = finite_or_zero(current.gradient) @ step, merit.increase(current, trial)
        negligible = norm(step) <= epsilon(x) * norm(x)
        sufficient = jnp.where(
            negligible,
            norm(trial.residual) < _NEGLIGIBLE_STEP_FRACTION * norm(current.residual),
            increase < jnp.minimum(_ARMIJO * slope, 0),
        )

        # Step 2: failing that, the filter may accept the point by (4).
        asks_filter = searching & ~sufficient & ~negligible & merit.allows_filter(trial)
        passes_filter = state.filter.accepts(phi, self.margin)
        by_filter = asks_filter & (self.use_filter & passes_filter)

        # Step 3: accept the point. Unless it is a root, its gradient must be finite too.
        finite = all_finite(*trial)
        needs_gradient = starting | (finite & (sufficient | by_filter))
        trial, y, differentiated = merit.differentiate(problem, current, trial, needs_gradient)
        usable_gradient = all_finite(trial.gradient) | (trial.residual == 0).all()
        accepted = starting | (needs_gradient & usable_gradient)
        point = select(accepted, trial, current)
        filter_ = select(accepted, state.filter.record(phi, self.margin, by_filter), state.filter)
        met_nonfinite = (state.met_nonfinite & ~accepted) | ~finite | ~usable_gradient

        # Step 4: the BFGS update (12), in its inverse form (9). Until there has been one, H is the
        # multiple of I that gives a steepest-descent step of a suitable length.
        gradient = finite_or_zero(point.gradient)
        inverse = state.inverse.update(step, y, when=searching & accepted, self_scaling=True)
        scale = merit.first_step_norm(point) / positive_or_one(norm(gradient))
        inverse = inverse.reset(scale, when=accepted & (~searching | inverse.is_guess))
        direction = -inverse.times(gradient)

        # The paper's line search always ends, but Armijo's can fail. Then we restart with steepest
        # descent, and if that fails too we try perturbations.
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        search_failed = searching & ~accepted & (negligible | (rejections >= _MAX_BACKTRACKS))
        just_restarted = state.inverse.is_guess & (merit.restart_point(point) == point.x).all()
        restart = search_failed & ~just_restarted
        perturbations_failed = perturbing & (rejections >= _MAX_PERTURBATIONS)
        failure = first_status(
            (~perturbations_failed, RUNNING),
            (met_nonfinite & ~merit.at_saddle, Status.NONFINITE),
            (True, merit.failure_status(point)),
        )

        # Step 1: the stopping test, which may find that the point is a saddle of f.
        stats = count(
            state.result.stats, steps=accepted & ~starting, fn_evals=1, jac_evals=differentiated
        )
        merit = merit.observe(problem, point, direction, accepted, stats, failure)
        perturb = (search_failed & ~restart) | (accepted & merit.at_saddle)
        phase = jnp.where(accepted, _SEARCH, jnp.where(restart, _START, state.phase))
        phase = jnp.int32(jnp.where(perturb, _PERTURB, phase))

        # Step 1: the direction (8), with λ = 1. After a rejection, Step 2 sets λ := rλ instead.
        # Perturbations alternate in sign, and shrink after each pair.
        direction = jnp.where(phase == _PERTURB, merit.perturbation(point), direction)
        alternation = jnp.where(rejections & 1, -1, -_PERTURBATION_SHRINK)
        factor = jnp.where(perturbing, alternation, _backtracking_factor(slope, increase))
        step_length = jnp.where(accepted | perturb, 1, factor * state.step_length)

        def describe() -> Report:
            kind = first_of(
                Kind.SEARCH,
                (state.result.stats.fn_evals == 0, Kind.START),
                (starting, Kind.JUMP),
                (perturbing, Kind.PROBE),
            )
            reason = reason_for(
                accepted,
                finite & usable_gradient,
                untested=starting,
                by_filter=by_filter,
                forbidden=searching & self.use_filter & ~passes_filter,
            )
            length = jnp.where(searching, state.step_length, jnp.nan)
            violation, f = merit.violation_and_objective(trial)
            return Report(x, kind, accepted, reason, violation, f, step_length=length, measures=phi)

        return _State(
            merit=merit,
            phase=phase,
            point=point,
            inverse=inverse,
            filter=filter_,
            direction=direction,
            step_length=step_length,
            rejections=jnp.where(perturb, 0, rejections),
            met_nonfinite=met_nonfinite,
        ), describe

    def _measures(self, residual: Float[Array, " n"]) -> Float[Array, " k"]:
        """The filter functions φ of (3)."""
        if self.groups is not None:
            return group_norms(residual, self.groups)
        is_limited = pairs_kept(self.limited_memory, residual.size)
        return measures(residual, norm(residual)) if is_limited else jnp.abs(residual)


def _backtracking_factor(slope: Float[Array, ""], increase: Float[Array, ""]) -> Float[Array, ""]:
    """The fraction r of a rejected step that minimises the quadratic interpolant of the merit."""
    return jnp.minimum(jnp.fmax(slope / (2 * (slope - increase)), _MIN_SHRINK), _MAX_SHRINK)
