"""When a point counts as a minimum. docs/stopping.md states this test, and the symbols are its.

The point must be feasible, stationary and complementary, each to `tol` in the problem's own units
and beyond what rounding explains. Then its multipliers must be bounded (multipliers.py), and no
feasible direction may curve down (curvature.py). Those two cost more, so they are tested last.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter._arrays import epsilon, joined, norm, positive_or_one, rarely, select
from jaxfilter._linalg.hessian import Hessian
from jaxfilter._problem.program import Point, Program
from jaxfilter._result import RUNNING, Result, Stats, Status, first_status
from jaxfilter._termination.curvature import CriticalCone
from jaxfilter._termination.multipliers import are_bounded

# Heuristics of ours.
_FLOOR = 8  # the rounding error that is allowed for, in spacings of the terms
_MOST_ROUNDING = 0.1  # of x; without a cap it would excuse any value of sin x at x = 1e17
_LEAST_UNIT_FACTOR = 0.01  # in U, since a slope below 1 may be in small units or just near zero
_EARLY_FRACTION = 0.1  # of the largest gradient, above which the slopes have hardly fallen
_DIVERGED_SIZE = 1e15  # iterates this many times the size of the start have diverged
_DIVERGED_OBJECTIVE = -1e30  # and so has an objective this many times the size of its first value


class Assessment(NamedTuple):
    """How near a point and its multipliers are to the first-order conditions."""

    violation: Float[Array, ""]
    optimality: Float[Array, ""]
    feasible: Bool[Array, ""]
    stationary: Bool[Array, ""]  # feasible too
    unit: Float[Array, ""]  # U, of the objective
    slope_unit: Float[Array, " n"]  # S, with which the gradient of the Lagrangian was compared


class MinimumMonitor(NamedTuple):
    """Watches the iterates of a minimisation, keeps the best, and says when to stop."""

    result: Result
    feasible: Bool[Array, ""]  # whether the latest point was
    optimality: Float[Array, ""]  # and its figure
    ever_feasible: Bool[Array, ""]
    descent: Float[Array, " n"]  # zeros, or a direction of negative curvature at a saddle
    unbounded: Bool[Array, ""]  # it was stationary, but only by multipliers that have no limit
    largest_gradient: Float[Array, ""]  # the largest |∂f| so far
    row_sizes: Float[Array, " n+m"]  # the largest terms of each row so far
    first_size: Float[Array, ""]
    first_objective: Float[Array, ""]

    @classmethod
    def start(cls, problem: Program, x0: Float[Array, " n"]) -> Self:
        zeros, zero = jnp.zeros_like(problem.limits.lower), jnp.zeros((), x0.dtype)
        result = Result.before_start(x0, 1)._replace(multipliers=zeros)
        size, no = jnp.abs(x0).max(initial=1), jnp.array(False)
        return cls(result, no, zero, no, jnp.zeros_like(x0), no, zero, zeros, size, zero)

    @property
    def at_saddle(self) -> Bool[Array, ""]:
        return (self.descent != 0).any()

    @property
    def _row_unit(self) -> Float[Array, " n+m"]:
        return jnp.minimum(positive_or_one(self.row_sizes), 1)

    def descent_step(self, length: Float[Array, ""]) -> Float[Array, " n"]:
        return self.descent * (length / positive_or_one(norm(self.descent)))

    def observe(
        self,
        problem: Program,
        point: Point,
        multipliers: Float[Array, " n+m"],
        hessian: Hessian | None,
        stats: Stats,
        failure: Int[Array, ""],
        postpone: ArrayLike = False,
        settled: ArrayLike = False,
    ) -> Self:
        """Judge the current point. `failure` is `RUNNING`, or why the solver can go no further.

        A solver that stores no exact Hessian passes `None`. One is then measured only where the
        solve may end, or where x has `settled`, so that rounding may be all that is left.
        """
        self = self.noting(point)
        if hessian is None:
            zeros, one = jnp.zeros_like(point.x), jnp.ones_like(self.largest_gradient)
            lenient = self._replace(largest_gradient=one)
            is_near = lenient._assess(problem, point, multipliers, zeros, zeros).stationary
            may_end = is_near | settled | (failure != RUNNING) | (stats.steps >= problem.max_steps)
            hessian = problem.hessian_for_test(point.x, multipliers, may_end)
        assessment = self.assess(problem, point, multipliers, hessian)
        return self.conclude(
            problem, point, multipliers, hessian, assessment, stats, failure, postpone
        )

    def is_early(self, problem: Program, slopes: Float[Array, " n"]) -> ArrayLike:
        """Whether these slopes of the Lagrangian may be small only because they are so many."""
        if not problem.is_large_box or problem.tol is not None:
            return False
        has_hardly_fallen = jnp.abs(slopes).max() > _EARLY_FRACTION * self.largest_gradient
        return has_hardly_fallen & (norm(slopes) > problem.tolerance)

    def waiting(self, stats: Stats) -> Self:
        """Count the work on a point that was rejected, and keep the last verdict."""
        return self._replace(result=self.result._replace(stats=stats))

    def noting(self, point: Point) -> Self:
        """Update the estimates of the problem's scales from a point."""
        first = self.result.stats.fn_evals == 0
        return self._replace(
            largest_gradient=jnp.fmax(self.largest_gradient, jnp.abs(point.gradient).max()),
            row_sizes=jnp.fmax(self.row_sizes, point.terms(jnp.maximum(jnp.abs(point.x), 1))),
            first_objective=jnp.where(first, point.objective, self.first_objective),
        )

    def assess(
        self, problem: Program, point: Point, multipliers: Array, hessian: Hessian
    ) -> Assessment:
        free_rounding = jnp.where(multipliers[: point.x.size] == 0, _rounding(problem, point), 0)
        terms = hessian.absolute_products(jnp.maximum(jnp.abs(point.x), 1), free_rounding)
        return self._assess(problem, point, multipliers, *terms)

    def _assess(
        self,
        problem: Program,
        point: Point,
        multipliers: Float[Array, " n+m"],
        hessian_rows: Float[Array, " n"],  # |H| max(|x|, 1)
        slope_floor: Float[Array, " n"],  # how far the rounding of x can move the gradient
    ) -> Assessment:
        n, tol, size = point.x.size, problem.tolerance, jnp.abs(point.x)
        floor, row_unit = row_floor(problem, point), self._row_unit

        # Feasibility.
        excess = jnp.abs(problem.excess(point.rows))
        feasible = (excess <= jnp.maximum(tol * row_unit, floor)).all()
        if problem.tol is not None:
            feasible &= excess.max() <= tol

        # The units. Where f is flat, any curvature is the constraints', and says nothing of f's.
        is_flat = (self.largest_gradient == 0) & (multipliers != 0).any()
        unit = positive_or_one(jnp.maximum(self.largest_gradient, hessian_rows.max()))
        unit = jnp.where(is_flat, 1, unit)
        unit = jnp.minimum(unit, 1) * jnp.clip(unit, _LEAST_UNIT_FACTOR, 1)
        # The cap keeps a slow slide such as −log x from passing.
        slope_cap = jnp.maximum(jnp.abs(point.objective), 1) / size
        slope_unit = jnp.maximum(jnp.abs(point.gradient), jnp.minimum(unit, slope_cap))

        # Stationarity.
        multiplier_size = jnp.abs(multipliers)
        slope_floor += _FLOOR * epsilon(size) * (multiplier_size[n:] @ abs(point.jacobian))
        stationarity = (jnp.abs(point.lagrangian_gradient(multipliers)) - slope_floor) / slope_unit

        # Complementarity.
        slack = gaps(problem, point, multipliers) - floor
        complementarity = slack * jnp.minimum(multiplier_size / unit, 1 / row_unit)

        optimality = jnp.maximum(stationarity.max(), complementarity.max(initial=0))
        stationary = feasible & (optimality <= tol) & point.is_finite
        return Assessment(excess.max(), optimality, feasible, stationary, unit, slope_unit)

    def conclude(
        self,
        problem: Program,
        point: Point,
        multipliers: Array,
        hessian: Hessian,
        assessment: Assessment,
        stats: Stats,
        failure: Int[Array, ""],
        postpone: ArrayLike = False,
    ) -> Self:
        """The second half of `observe`. `postpone` delays success while a solver can improve x."""
        out_of_steps = stats.steps >= problem.max_steps
        ending = (failure != RUNNING) | out_of_steps
        candidate = assessment.stationary & (ending | jnp.logical_not(postpone))

        def cone() -> CriticalCone:
            return _critical_cone(problem, point, multipliers, hessian, assessment)

        def costly_tests() -> tuple[Array, Array]:
            unbounded = ~self._has_bounded(problem, point, multipliers, assessment)
            return unbounded, ~(unbounded | cone().is_surely_convex())

        unbounded, is_doubtful = lax.cond(candidate, costly_tests, lambda: (jnp.array(False),) * 2)
        descent = rarely(is_doubtful, lambda: cone().descent_direction(is_doubtful))
        self = self._replace(
            feasible=assessment.feasible,
            optimality=assessment.optimality,
            ever_feasible=self.ever_feasible | assessment.feasible,
            descent=descent,
            unbounded=unbounded,
        )

        locally_infeasible = failure == Status.INFEASIBLE.value
        status = first_status(
            (problem.limits.is_empty, Status.INFEASIBLE),
            (candidate & ~unbounded & ~self.at_saddle, Status.CONVERGED),
            (~point.is_finite, Status.NONFINITE),
            (locally_infeasible & ~self.ever_feasible, Status.INFEASIBLE),
            (locally_infeasible, Status.STALLED),
            (self._has_diverged(point, ending), Status.DIVERGED),
            ((failure != RUNNING) & self.at_saddle, Status.NOT_A_MINIMUM),
            (failure != RUNNING, failure),
            (out_of_steps, Status.MAX_STEPS),
        )

        figures = assessment.violation, assessment.optimality
        here = Result(point.x, point.objective[None], *figures, status, stats, multipliers)
        first = self.result.stats.fn_evals == 0
        better = first | here.success | (point.is_finite & ~problem.prefers(self.result, here))
        best = select(better, here, self.result)
        return self._replace(result=best._replace(status=status, stats=stats))

    def _has_bounded(
        self, problem: Program, point: Point, multipliers: Array, assessment: Assessment
    ) -> Bool[Array, ""]:
        if not problem.constraints:
            return jnp.array(True)
        n = point.x.size
        errors = jnp.abs(gaps(problem, point, multipliers)) + row_floor(problem, point)
        units = self._row_unit[n:], assessment.unit
        return are_bounded(problem, point, multipliers[n:], errors[n:], *units)

    def _has_diverged(self, point: Point, ending: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether f has fallen out of range, or the solve ends well on the way there."""
        growth = jnp.abs(point.x).max() / self.first_size
        relative_f = point.objective / jnp.maximum(jnp.abs(self.first_objective), 1)
        both_far = jnp.minimum(growth, -relative_f) > epsilon(growth) ** -0.5
        one_very_far = jnp.maximum(growth, -relative_f) > epsilon(growth) ** -0.75
        must_stop = ending | (growth > _DIVERGED_SIZE) | (relative_f < _DIVERGED_OBJECTIVE)
        return (both_far | one_very_far) & (point.objective < self.first_objective) & must_stop


def near_limits(problem: Program, point: Point) -> tuple[Bool[Array, " n+m"], Bool[Array, " n+m"]]:
    """Which rows are at their lower limit and which at their upper, to within √tol."""
    closeness = jnp.sqrt(jnp.maximum(problem.tolerance, epsilon(point.x)))
    lower, upper = problem.limits
    near = closeness * jnp.minimum(point.terms(jnp.maximum(jnp.abs(point.x), 1)), upper - lower)
    fixed = lower == upper
    return fixed | (point.rows - lower <= near), fixed | (upper - point.rows <= near)


def _rounding(problem: Program, point: Point) -> Float[Array, " n"]:
    """δ, the error allowed in x."""
    spacing = jnp.asarray(problem.unknowns.spacing, point.x.dtype)
    return jnp.minimum(_FLOOR * spacing * jnp.abs(point.x), _MOST_ROUNDING)


def row_floor(problem: Program, point: Point) -> Float[Array, " n+m"]:
    """e, the error allowed in each row."""
    return point.terms(_rounding(problem, point)) + _FLOOR * epsilon(point.x) * jnp.abs(point.rows)


def gaps(problem: Program, point: Point, multipliers: Array) -> Float[Array, " n+m"]:
    """g, the distance of each row from the limit that its multiplier's sign names, or zero."""
    lower, upper = problem.limits
    return jnp.where(
        multipliers > 0, upper - point.rows, jnp.where(multipliers < 0, point.rows - lower, 0)
    )


def _critical_cone(
    problem: Program, point: Point, multipliers: Array, hessian: Hessian, assessment: Assessment
) -> CriticalCone:
    """The equalities and the strongly active limits are held."""
    tol = jnp.maximum(problem.tolerance, epsilon(point.x) ** 0.75)
    slope_unit = assessment.slope_unit
    at_lower, at_upper = near_limits(problem, point)
    row_scale = joined([1 / slope_unit, abs(point.jacobian) @ (1 / slope_unit)])
    strongly_active = jnp.abs(multipliers) * row_scale > jnp.sqrt(tol)
    held = (at_lower & at_upper) | ((at_lower | at_upper) & strongly_active)
    side = at_upper.astype(tol.dtype) - at_lower.astype(tol.dtype)
    # On a fine grid the curvature of a saddle is tiny, so there the margin follows the gradient.
    error = jnp.maximum(assessment.optimality, epsilon(tol)) if problem.is_large_box else tol
    margin = error**0.75 * (slope_unit / jnp.maximum(jnp.abs(point.x), 1))
    return CriticalCone.of(hessian, point.jacobian, held, side, margin)


def is_rounding(problem: Program, point: Point) -> Bool[Array, ""]:
    """Whether rounding, and not a local minimum, may be what holds the violation above zero."""
    floor = epsilon(point.x) ** 0.75 * point.terms(jnp.abs(point.x))
    return (jnp.abs(problem.excess(point.rows)) <= floor.max()).all()
