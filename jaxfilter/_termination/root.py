"""When a point counts as a root. docs/stopping.md states the test and gives the reasons."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter._arrays import all_finite, epsilon, finite_or_zero, positive_or_one, select
from jaxfilter._problem.equations import FLOOR, Equations, Point
from jaxfilter._result import RUNNING, Result, Stats, Status, first_status
from jaxfilter._termination.noise import MARGIN, Samples, default_tolerance

# These are heuristics of ours.
MOST_UNCERTAINTY = 0.003  # a larger relative correction leaves too few digits to be called noise
_MOST_GROWTH = 1000  # of x, beyond which its rounding excuses only a residual that has fallen
_FIT_FRACTION = 1e-3  # of τ, for ‖F‖ in a fit, whose damped steps would stop just short of it

_Answer = tuple[Array, Array, Array]  # x, F and ‖F‖


class RootMonitor(NamedTuple):
    """Watches the iterates of a solve, keeps the best, and says when to stop."""

    result: Result
    origin: Float[Array, " n"]  # |x₀|, with ones for zeros
    reach: Float[Array, " n"]  # the largest |xⱼ| so far
    first_norm: Float[Array, ""]  # ‖F‖ at the start

    @classmethod
    def start(cls, problem: Equations, x0: Float[Array, " n"]) -> Self:
        result, zeros = Result.before_start(x0, problem.residual.size), jnp.zeros_like(x0)
        return cls(result, positive_or_one(jnp.abs(x0)), zeros, zeros[0])

    @staticmethod
    def may_pass(problem: Equations, point: Point) -> Bool[Array, ""]:
        """Whether the point is so good that `observe` must be given its undamped correction."""
        return point.is_within(default_tolerance(point.x))

    def observe(
        self,
        problem: Equations,
        point: Point,
        correction: Float[Array, " n"],
        stats: Stats,
        failure: Int[Array, ""],
        mid_step: ArrayLike = False,
    ) -> Self:
        """Judge the current point.

        Args:
            problem: The equations.
            point: The current point.
            correction: The Newton step δ from it, or NaN if it has been judged before. It may be
                damped, unless the point `may_pass` or the solve is ending.
            stats: The work so far.
            failure: `RUNNING`, or why the solver can go no further.
            mid_step: Whether the step limit must wait.
        """
        first, finite = self.result.stats.fn_evals == 0, all_finite(point.x, point.norm)
        self = self._replace(
            reach=jnp.maximum(self.reach, jnp.where(finite, jnp.abs(point.x), 0)),
            first_norm=jnp.where(first, point.norm, self.first_norm),
        )
        stuck = failure != RUNNING
        out_of_steps = (stats.steps >= problem.max_steps) & jnp.logical_not(mid_step)
        ending = stuck | out_of_steps

        answer: _Answer = point[:3]
        if problem.tol is None:
            verdict, answer = self._judge(problem, point, correction, ending)
        else:
            verdict = first_status((point.norm <= problem.tol, Status.CONVERGED))

        status = first_status(
            (problem.box is not None and problem.box.is_empty, Status.INFEASIBLE),
            (first & ~finite, Status.NONFINITE),
            (finite & (verdict != RUNNING), verdict),
            (ending & self._has_run_off(point.x), Status.DIVERGED),
            ((failure == Status.INFEASIBLE.value) & is_near_floor(point), Status.STALLED),
            (stuck, failure),
            (out_of_steps, Status.MAX_STEPS),
        )
        here = Result(*answer, _largest_ratio(jnp.abs(answer[1]), point.terms), status, stats)
        better = first | here.success | (point.norm < self.result.violation)
        best = select(better, here, self.result)
        return self._replace(result=best._replace(status=status, stats=stats))

    def _judge(
        self, problem: Equations, point: Point, correction: Array, ending: Array
    ) -> tuple[Int[Array, ""], _Answer]:
        """The default test. A regular root passes here, at the cost of a few comparisons."""
        tol, best = default_tolerance(point.x), self.result.violation
        is_accurate, is_close, is_resolved = (
            (jnp.abs(correction) <= fraction * jnp.abs(point.x)).all()
            for fraction in (tol, tol**0.5, 1 / (2 * MARGIN))
        )
        is_accurate &= point.is_within(tol) & (point.norm <= _target(problem, point))
        at_floor = point.is_within(FLOOR * epsilon(point.x))
        has_fallen = point.norm <= tol * self.first_norm

        # δ and the floor rest on J. A residual that has fallen fast shows that J describes F.
        passes = (point.norm == 0) | (is_accurate & (MARGIN * point.norm <= best))
        if not problem.is_fit:
            passes |= at_floor & has_fallen & is_close

        coarsest_floor = FLOOR * float(problem.unknowns.spacing.max())  # if precisions are mixed
        negligible = max(tol, coarsest_floor) * point.terms.max()
        is_negligible = has_fallen | (jnp.abs(point.residual).max() <= negligible)
        may_pass = ~is_resolved | is_accurate | point.is_within(coarsest_floor)
        may_underflow = point.excess < _underflow(point.x)
        may_be_noise = is_negligible | is_close | (is_resolved & point.is_within(tol**0.5))
        is_doubtful = (is_negligible & (may_pass | may_underflow)) | (ending & may_be_noise)
        return lax.cond(
            is_doubtful & ~passes & all_finite(correction),
            lambda: self._examine(problem, point, correction, ending),
            lambda: (first_status((passes, Status.CONVERGED)), point[:3]),
        )

    def _examine(
        self, problem: Equations, found: Point, correction: Array, ending: Array
    ) -> tuple[Int[Array, ""], _Answer]:
        """The whole test, for a small residual that `_judge` could not settle."""
        tol = default_tolerance(found.x)
        has_fallen = found.norm <= tol * self.first_norm
        # A solver that reduces only ‖F‖ may end with a residual that only an exact zero can mend.
        needs_zeros = ending & ~found.is_within(tol)
        point, rest = self._with_zeros(problem, found, correction, needs_zeros)
        correction = jnp.where(needs_zeros, rest, correction)
        size, sizes = jnp.abs(point.residual), point.jacobian.resolvable(jnp.abs(point.x))
        floor = problem.rounding_floor(point, sizes)
        at_floor = (size <= floor).all()

        is_settled = jnp.abs(correction) <= tol * jnp.abs(point.x) + epsilon(sizes) * sizes
        is_accurate = is_settled.all() & (size <= tol * point.terms + floor).all()
        has_grown = jnp.abs(point.x).max() > _MOST_GROWTH * self.origin.max(initial=1)
        is_credible = has_fallen | ~has_grown
        is_accurate &= (point.norm <= _target(problem, point)) | (ending & is_credible)

        sizes = jnp.maximum(sizes, tol**0.5 * jnp.minimum(self.origin, self.reach))
        uncertainty = _largest_ratio(*(point.jacobian.terms(v) for v in (jnp.abs(rest), sizes)))
        is_close = is_credible & (uncertainty <= (tol if problem.is_fit else tol**0.5))
        passes = (point.norm == 0) | (at_floor & has_fallen & is_close)
        passes |= is_accurate & (MARGIN * point.norm <= self.result.violation)

        def within_noise() -> Bool[Array, ""]:
            samples = Samples.around(problem, point, rest)
            noise = floor + samples.noise
            level = jnp.where(is_accurate | (size <= floor), jnp.maximum(size, floor), noise)
            return ((size == 0) | ((size <= level) & samples.stand_out_from(level))).all()

        is_noise = jnp.array(False)
        if not problem.is_fit:  # `FitMonitor` takes its own samples
            has_digits = is_accurate | (is_credible & (uncertainty <= MOST_UNCERTAINTY))
            is_due = is_accurate | (at_floor & is_close) | ending
            is_noise = lax.cond(is_due & ~passes, within_noise, lambda: is_noise)
            passes |= is_noise & has_digits

        # A residual that decays as x runs outwards must be stopped before it underflows to zero.
        # Its slope underflows sooner if x has run off, as that of 1 / x does.
        least = jnp.where(self._has_run_off(found.x), _underflow(size) ** 0.5, _underflow(size))
        is_fading = ~at_floor & (jnp.where(size > floor, size, 0).max() < least)
        is_outwards = (is_settled | (correction * jnp.sign(found.x) > 0)).all()
        status = first_status(
            (passes, Status.CONVERGED),
            (is_noise & ending, Status.ILL_CONDITIONED),
            (is_fading & is_outwards & ~is_settled.all(), Status.DIVERGED),
        )
        return status, select(passes, point[:3], found[:3])

    def _has_run_off(self, x: Float[Array, " n"]) -> Bool[Array, ""]:
        return jnp.abs(x).max() > self.origin.max(initial=1) / epsilon(x)

    def _with_zeros(
        self, problem: Equations, point: Point, correction: Array, is_needed: Array
    ) -> tuple[Point, Float[Array, " n"]]:
        """Set the unknowns that tend to zero to exactly that, unless some residual gets worse.

        They would never become accurate relative to themselves. The further one has shrunk, the
        smaller the correction that marks it. The rest of the correction is returned too.
        """
        x, size = point.x, jnp.abs(point.x)
        fraction = jnp.fmax(size / (2 * MARGIN * self.reach), default_tolerance(x))
        is_shrinking = (size < self.reach) | (correction * jnp.sign(x) <= 0)
        vanishes = is_shrinking & (jnp.abs(correction) > fraction * size)
        rest = jnp.where(vanishes, 0, correction)

        def tried() -> tuple[Point, Array]:
            zeroed = problem.project(jnp.where(vanishes, 0, x))
            trial = problem.linearise(zeroed, problem.residual(zeroed))
            allowed = jnp.abs(point.residual) + problem.rounding_floor(point, size)
            allowed += jnp.where(is_needed, default_tolerance(x) * point.terms, 0)
            is_no_worse = (jnp.abs(trial.residual) <= allowed).all()
            return select(is_no_worse, (trial.stored, rest), unchanged)

        unchanged = point.stored, correction
        stored, rest = lax.cond(vanishes.any(), tried, lambda: unchanged)
        return problem.restore(stored), rest


def _target(problem: Equations, point: Point) -> float:
    """The ‖F‖ that a solver must reach while it can go on."""
    return default_tolerance(point.x) * (_FIT_FRACTION if problem.is_fit else 1)


def _underflow(like: Array) -> float:
    """The size below which the rounding error of a number underflows."""
    return float(jnp.finfo(like.dtype).tiny) / epsilon(like)


def is_near_floor(point: Point) -> Bool[Array, ""]:
    """Whether noise, and not a local minimum, may be what holds the residual above zero."""
    return point.is_within(epsilon(point.x) ** 0.5)


def _largest_ratio(sizes: Float[Array, " m"], scales: Float[Array, " m"]) -> Float[Array, ""]:
    return jnp.where(sizes == 0, 0, sizes / finite_or_zero(scales)).max()
