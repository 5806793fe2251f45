"""When a point counts as a minimum. docs/stopping.md states this test, and the symbols are its.

The point must be feasible, stationary and complementary, each beside the terms of its own equation
and beyond what rounding explains, so that no unit matters. Then its multipliers must be bounded
(multipliers.py), and no feasible direction may curve down (curvature.py). Those two cost more, so
they are tested last.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter._arrays import epsilon, joined, norm, positive_or_one, rarely, select
from jaxfilter._linalg.hessian import Hessian
from jaxfilter._problem.program import Point, Program
from jaxfilter._problem.scaling import Sizes
from jaxfilter._result import RUNNING, Result, Stats, Status, first_status
from jaxfilter._termination.curvature import CriticalCone
from jaxfilter._termination.multipliers import are_bounded

# Heuristics of ours.
_FLOOR = 8  # the rounding error that is allowed for, in spacings of the terms
_AIM = 0.01  # κ, the fraction of `tol` that is asked of a solver that is still making progress
_ZERO = 1e-16  # an unknown below this fraction of the largest that it has been counts as zero
_PROGRESS = 0.9  # the error must fall to this fraction of its lowest to count as progress
_PATIENCE = 3  # steps without progress, and a quarter of all the steps, before less is asked
_FAR_OUT = 1e3  # iterates this many times the size of the start may have run out
_DIVERGED_SIZE = 1e15  # iterates this many times the size of the start have diverged
_DIVERGED_OBJECTIVE = -1e30  # and so has an objective this many times the size of its first value


class Assessment(NamedTuple):
    """How near a point and its multipliers are to the first-order conditions."""

    violation: Float[Array, ""]
    optimality: Float[Array, ""]
    feasible: Bool[Array, ""]
    stationary: Bool[Array, ""]  # feasible too
    acceptable: Bool[Array, ""]  # it passes if the solver can do no better
    close: Bool[Array, ""]  # it passes if the solver is out of steps
    accurate: Bool[Array, ""]  # it passes at once
    errors: Float[Array, " 2n+m"]  # the slopes of the Lagrangian and the violations, less rounding
    unit: Float[Array, ""]  # of the objective
    slope_unit: Float[Array, " n"]  # S, with which the gradient of the Lagrangian was compared
    wanted: Float[Array, " n"]  # the slopes at which the verdict could next improve


class _Errors(NamedTuple):
    """The errors in the first-order conditions beyond rounding, and the terms that they have."""

    slopes: Float[Array, " n"]  # of the Lagrangian
    excess: Float[Array, " n+m"]  # of each row over its limits
    slack: Float[Array, " n+m"]  # of each row, if it has a multiplier
    curved: Float[Array, " n"]  # |H| m
    curved_aims: Float[Array, " n"]  # |H| a
    aims: Float[Array, " n"]  # a, the errors in x that a solver aims for, over `tol`


class MinimumMonitor(NamedTuple):
    """Watches the iterates of a minimisation, keeps the best, and says when to stop."""

    result: Result
    feasible: Bool[Array, ""]  # whether the latest point was
    optimality: Float[Array, ""]  # and its figure
    ever_feasible: Bool[Array, ""]
    descent: Float[Array, " n"]  # zeros, or a direction of negative curvature at a saddle
    unbounded: Bool[Array, ""]  # it was stationary, but only by multipliers that have no limit
    sizes: Sizes
    largest_slopes: Float[Array, " n"]  # the largest |∂f| so far
    row_sizes: Float[Array, " n+m"]  # the largest terms of each row so far
    first_objective: Float[Array, ""]
    previous: Float[Array, " n"]  # the latest point
    wanted: Float[Array, " n"]  # as in the latest `Assessment` that had a Hessian
    lowest: Float[Array, ""]  # the least error since a point was first stationary
    progressed: Int[Array, ""]  # the step that reached it

    @classmethod
    def start(cls, problem: Program, x0: Float[Array, " n"]) -> Self:
        rows, zeros = jnp.zeros_like(problem.limits.lower), jnp.zeros_like(x0)
        zero, no = jnp.zeros((), x0.dtype), jnp.array(False)
        result = Result.before_start(x0, 1)._replace(multipliers=rows)
        scales = Sizes.start(problem, x0), zeros, rows, zero
        progress = x0, zeros + jnp.inf, zero + jnp.inf, jnp.int32(0)
        return cls(result, no, zero, no, zeros, no, *scales, *progress)

    @property
    def at_saddle(self) -> Bool[Array, ""]:
        return (self.descent != 0).any()

    @property
    def _row_unit(self) -> Float[Array, " n+m"]:
        return jnp.minimum(positive_or_one(self.row_sizes), 1)

    def descent_step(self, length: Array, units: ArrayLike = 1) -> Float[Array, " n"]:
        direction = self.descent / units
        return direction * (length / positive_or_one(norm(direction)))

    def observe(
        self,
        problem: Program,
        point: Point,
        multipliers: Float[Array, " n+m"],
        hessian: Hessian | None,
        stats: Stats,
        failure: Int[Array, ""],
        postpone: ArrayLike = False,
        measure: ArrayLike = False,
    ) -> Self:
        """Judge the current point. `failure` is `RUNNING`, or why the solver can go no further.

        A solver that stores no exact Hessian passes `None`. One is then measured only at the start,
        where the solve may end, and where the solver asks to `measure` it.
        """
        measured: ArrayLike = True
        if hessian is None:
            is_near = (jnp.abs(point.lagrangian_gradient(multipliers)) <= self.wanted).all()
            ending = (failure != RUNNING) | (stats.steps >= problem.max_steps)
            measured = is_near | measure | ending | self._has_waited(stats)
            problem = problem.with_units(self.sizes.own)
            hessian = problem.hessian_for_test(point.x, multipliers, measured)
        noted = self.noting(problem, point, hessian)
        kept = jnp.maximum(self.sizes.current, jnp.abs(point.x))
        sizes = noted.sizes._replace(current=jnp.where(measured, noted.sizes.current, kept))
        self = noted._replace(sizes=sizes)
        assessment = self.assess(problem, point, multipliers, hessian)
        assessment = assessment._replace(
            stationary=assessment.stationary & measured,
            wanted=jnp.where(measured, assessment.wanted, self.wanted),
        )
        return self.conclude(
            problem, point, multipliers, hessian, assessment, stats, failure, postpone
        )

    def waiting(self, stats: Stats) -> Self:
        """Count the work on a point that was rejected, and keep the last verdict."""
        return self._replace(result=self.result._replace(stats=stats))

    def noting(self, problem: Program, point: Point, hessian: Hessian) -> Self:
        """Update the estimates of the problem's scales from a point."""
        first = self.result.stats.fn_evals == 0
        sizes = self.sizes.at(problem, point, jnp.abs(hessian.diagonal(point.x)), first)
        return self._replace(
            sizes=sizes,
            largest_slopes=jnp.fmax(self.largest_slopes, jnp.abs(point.gradient)),
            row_sizes=jnp.fmax(self.row_sizes, point.terms(sizes.current)),
            first_objective=jnp.where(first, point.objective, self.first_objective),
        )

    def assess(
        self, problem: Program, point: Point, multipliers: Array, hessian: Hessian
    ) -> Assessment:
        n, tol, x, sizes = point.x.size, problem.tolerance, jnp.abs(point.x), self.sizes.own
        aims = _AIM * x + tol * sizes + _ZERO / tol * self.sizes.largest
        # On a bound the curvature may be infinite, and the unknown has no error.
        is_free = ~problem.bounds.touches(point.x)
        curved, curved_aims, slope_floor = hessian.absolute_products(
            *(jnp.where(is_free, lengths, 0) for lengths in (sizes, aims)),
            jnp.where(multipliers[:n] == 0, _rounding(problem, point), 0),
        )
        reactions = jnp.abs(multipliers[n:]) @ abs(point.jacobian)
        slope_floor += _FLOOR * epsilon(x) * reactions
        slopes = jnp.abs(point.lagrangian_gradient(multipliers))
        # Far out, the rounding of x would excuse any value of sin x.
        has_run_out = x > _FAR_OUT * self.sizes.first
        has_run_out &= slopes > _AIM * (self.largest_slopes + reactions)

        excess, floor = jnp.abs(problem.excess(point.rows)), row_floor(problem, point)
        slack = gaps(problem, point, multipliers) - floor
        errors = _Errors(slopes - slope_floor, excess - floor, slack, curved, curved_aims, aims)
        test = self._relative_test if problem.tol is None else self._explicit_test
        found = test(problem, point, jnp.abs(multipliers), errors)

        stationary = found.stationary & point.is_finite & ~has_run_out.any()
        # A stale Hessian may misjudge what is needed, so look again once the slopes have fallen.
        further = jnp.maximum(
            tol * found.slope_unit, jnp.sqrt(tol) * (slopes * sizes).max() / sizes
        )
        return found._replace(
            stationary=stationary,
            acceptable=stationary & found.acceptable,
            accurate=stationary & found.acceptable & found.accurate,
            wanted=slope_floor + jnp.where(stationary, found.wanted, further),
        )

    def _relative_test(
        self, problem: Program, point: Point, y: Array, errors: _Errors
    ) -> Assessment:
        """The default test: each error is small beside the terms of its own equation."""
        n, tol, sizes = point.x.size, problem.tolerance, self.sizes.own
        gradient, jacobian, row_terms = (
            jnp.abs(point.gradient),
            abs(point.jacobian),
            point.terms(sizes),
        )
        moves = jnp.where(problem.bounds.touches(point.x), jnp.abs(point.x), sizes)
        variation = moves @ (gradient + errors.curved)
        largest_variation = (self.largest_slopes * sizes).max()

        # A multiplier whose true value is zero has only the size that would balance all of f.
        natural = jnp.where(y[n:] > 0, variation / positive_or_one(row_terms[n:]), 0)
        pull, most_pull = gradient + jnp.minimum(y[n:], natural) @ jacobian, natural @ jacobian
        slopes = errors.slopes - _FLOOR * epsilon(y) * most_pull
        terms = pull + errors.curved + jnp.sqrt(tol) * most_pull
        terms = jnp.where(terms > 0, terms, positive_or_one(variation) / sizes)

        # The terms alone say too little on a fine grid, or of an unknown that is far from zero
        # beside the width of its valley. So the slopes must have fallen too.
        steepest = largest_variation / sizes
        slope_unit = jnp.clip(steepest / jnp.sqrt(tol), _AIM * terms, terms)
        aimed = tol * jnp.minimum(pull + errors.curved_aims, steepest)
        force = y * _row_scale(point, slope_unit)
        complementarity = jnp.minimum(errors.slack / positive_or_one(row_terms), force)
        optimality = jnp.maximum((slopes / slope_unit).max(), complementarity.max(initial=0))
        feasible = (errors.excess <= tol * jnp.maximum(self._row_unit, _AIM * row_terms)).all()

        # Along a weak direction, a long step may leave small slopes far from the answer.
        is_short = (jnp.abs(point.x - self.previous) <= jnp.sqrt(tol) * sizes).all()
        row_aims = tol * jnp.minimum(point.terms(errors.aims), 1)
        is_complementary = (errors.slack <= row_aims) | (force <= _AIM * tol)
        is_met = ((errors.excess <= row_aims) & is_complementary).all()
        unit = _AIM * jnp.minimum(largest_variation, variation)
        return Assessment(
            violation=jnp.abs(problem.excess(point.rows)).max(),
            optimality=optimality,
            feasible=feasible,
            stationary=feasible & (optimality <= tol),
            acceptable=(errors.excess <= tol * row_terms).all(),
            close=(slopes <= _AIM * tol * terms).all(),
            accurate=is_met & (slopes <= jnp.where(is_short, aimed, 0)).all(),
            errors=jnp.maximum(joined([slopes, errors.excess]), 0),
            unit=jnp.where(largest_variation > 0, unit, 1),
            slope_unit=slope_unit,
            wanted=aimed,
        )

    def _explicit_test(
        self, problem: Program, point: Point, y: Array, errors: _Errors
    ) -> Assessment:
        """`tol` bounds the errors in the user's units, or in smaller ones if f or c is small."""
        tol, sizes, row_unit = problem.tolerance, self.sizes.own, self._row_unit
        excess = jnp.abs(problem.excess(point.rows))
        feasible = ((excess <= tol * row_unit) | (errors.excess <= 0)).all() & (excess.max() <= tol)

        # Where f is flat, any curvature is the constraints', and says nothing of f's.
        is_flat = (self.largest_slopes == 0).all() & (y > 0).any()
        unit = (sizes * jnp.maximum(self.largest_slopes, errors.curved)).max()
        unit = jnp.where(is_flat, 1, positive_or_one(unit))
        unit *= jnp.clip(unit, _AIM, 1)
        # The cap keeps a slow slide such as −log x from passing.
        cap = jnp.minimum(jnp.maximum(jnp.abs(point.objective), 1) / jnp.abs(point.x), 1)
        slope_unit = jnp.maximum(jnp.abs(point.gradient), jnp.minimum(unit / sizes, cap))
        unit = jnp.minimum(unit, 1)

        complementarity = errors.slack * jnp.minimum(y / unit, 1 / row_unit)
        optimality = jnp.maximum((errors.slopes / slope_unit).max(), complementarity.max(initial=0))
        verdicts = (feasible & (optimality <= tol),) * 4
        left = jnp.maximum(joined([errors.slopes, errors.excess]), 0)
        scales = unit, slope_unit, tol * slope_unit
        return Assessment(excess.max(), optimality, feasible, *verdicts, left, *scales)

    def _has_waited(self, stats: Stats) -> Bool[Array, ""]:
        """Whether the solver has long made no progress on a point that was stationary."""
        patience = _PATIENCE + stats.steps // 4
        return (self.lowest < jnp.inf) & (stats.steps - self.progressed >= patience)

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
        settled: ArrayLike = False,
    ) -> Self:
        """The second half of `observe`.

        A solver may `postpone` success while it can improve x, or say that it has `settled`.
        """
        slopes = jnp.abs(point.lagrangian_gradient(multipliers))
        error = (jnp.maximum(slopes - assessment.wanted, 0) * self.sizes.largest).max()
        is_waiting = assessment.stationary | (self.lowest < jnp.inf)
        has_progressed = is_waiting & (error < _PROGRESS * self.lowest)
        self = self._replace(
            lowest=jnp.where(has_progressed, error, self.lowest),
            progressed=jnp.where(has_progressed, stats.steps, self.progressed),
        )
        out_of_steps = stats.steps >= problem.max_steps
        ending = (failure != RUNNING) | out_of_steps
        settled |= (failure != RUNNING) | self._has_waited(stats)
        passes = assessment.accurate | settled | (out_of_steps & assessment.close)
        # Near a cusp the violation never becomes small beside its terms, but the multipliers tell.
        candidate = assessment.stationary & (passes | ~assessment.acceptable)
        candidate &= ending | jnp.logical_not(postpone)

        problem = problem.with_units(self.sizes.current)

        def cone() -> CriticalCone:
            return _critical_cone(problem, point, multipliers, hessian, assessment)

        def costly_tests() -> tuple[Array, Array]:
            unbounded = ~self._has_bounded(problem, point, multipliers, assessment)
            return unbounded, assessment.acceptable & ~(unbounded | cone().is_surely_convex())

        unbounded, is_doubtful = lax.cond(candidate, costly_tests, lambda: (jnp.array(False),) * 2)
        descent = rarely(is_doubtful, lambda: cone().descent_direction(is_doubtful))
        self = self._replace(
            feasible=assessment.feasible,
            optimality=assessment.optimality,
            ever_feasible=self.ever_feasible | assessment.feasible,
            descent=descent,
            unbounded=unbounded,
            previous=point.x,
            wanted=assessment.wanted,
        )

        locally_infeasible = failure == Status.INFEASIBLE.value
        status = first_status(
            (problem.limits.is_empty, Status.INFEASIBLE),
            (candidate & assessment.acceptable & ~unbounded & ~self.at_saddle, Status.CONVERGED),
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
        units = self.sizes.current, self._row_unit[n:], assessment.unit
        return are_bounded(problem, point, multipliers[n:], errors[n:], *units)

    def _has_diverged(self, point: Point, ending: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether f has fallen out of range, or the solve ends well on the way there."""
        growth = (jnp.abs(point.x) / self.sizes.first).max()
        relative_f = point.objective / jnp.maximum(jnp.abs(self.first_objective), 1)
        both_far = jnp.minimum(growth, -relative_f) > epsilon(growth) ** -0.5
        one_very_far = jnp.maximum(growth, -relative_f) > epsilon(growth) ** -0.75
        must_stop = ending | (growth > _DIVERGED_SIZE) | (relative_f < _DIVERGED_OBJECTIVE)
        return (both_far | one_very_far) & (point.objective < self.first_objective) & must_stop


def near_limits(problem: Program, point: Point) -> tuple[Bool[Array, " n+m"], Bool[Array, " n+m"]]:
    """Which rows are at their lower limit and which at their upper, to within √tol."""
    closeness = jnp.sqrt(jnp.maximum(problem.tolerance, epsilon(point.x)))
    lower, upper = problem.limits
    near = closeness * jnp.minimum(point.terms(problem.sizes(point.x)), upper - lower)
    fixed = lower == upper
    return fixed | (point.rows - lower <= near), fixed | (upper - point.rows <= near)


def _rounding(problem: Program, point: Point) -> Float[Array, " n"]:
    """δ, the error allowed in x."""
    return _FLOOR * jnp.asarray(problem.unknowns.spacing, point.x.dtype) * jnp.abs(point.x)


def row_floor(problem: Program, point: Point) -> Float[Array, " n+m"]:
    """e, the error allowed in each row."""
    return point.terms(_rounding(problem, point)) + _FLOOR * epsilon(point.x) * jnp.abs(point.rows)


def gaps(problem: Program, point: Point, multipliers: Array) -> Float[Array, " n+m"]:
    """g, the distance of each row from the limit that its multiplier's sign names, or zero."""
    lower, upper = problem.limits
    return jnp.where(
        multipliers > 0, upper - point.rows, jnp.where(multipliers < 0, point.rows - lower, 0)
    )


def _row_scale(point: Point, slope_unit: Float[Array, " n"]) -> Float[Array, " n+m"]:
    """How far a unit of each multiplier moves the scaled gradient."""
    return point.terms(1 / slope_unit)


def _critical_cone(
    problem: Program, point: Point, multipliers: Array, hessian: Hessian, assessment: Assessment
) -> CriticalCone:
    """The equalities and the strongly active limits are held."""
    tol = jnp.maximum(problem.tolerance, epsilon(point.x) ** 0.75)
    slope_unit = assessment.slope_unit
    at_lower, at_upper = near_limits(problem, point)
    strongly_active = jnp.abs(multipliers) * _row_scale(point, slope_unit) > jnp.sqrt(tol)
    held = (at_lower & at_upper) | ((at_lower | at_upper) & strongly_active)
    side = at_upper.astype(tol.dtype) - at_lower.astype(tol.dtype)
    # On a fine grid the curvature of a saddle is tiny, so there the margin follows the gradient.
    error = jnp.maximum(assessment.optimality, epsilon(tol)) if problem.is_large_box else tol
    margin = error**0.75 * (slope_unit / problem.sizes(point.x))
    return CriticalCone.of(hessian, point.jacobian, held, side, margin)


def is_rounding(problem: Program, point: Point) -> Bool[Array, ""]:
    """Whether rounding, and not a local minimum, may be what holds the violation above zero."""
    floor = epsilon(point.x) ** 0.75 * point.terms(jnp.abs(point.x))
    return (jnp.abs(problem.excess(point.rows)) <= floor.max()).all()
