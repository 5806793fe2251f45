"""When a point counts as a root. docs/stopping.md states the test and gives the reasons."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter._arrays import all_finite, epsilon, finite_or_zero, norm, positive_or_one, select
from jaxfilter._problem.equations import Equations, Point, StoredPoint
from jaxfilter._result import RUNNING, Result, Stats, Status, first_status
from jaxfilter._termination.noise import MARGIN, Samples, default_tolerance

# These are heuristics of ours.
MOST_UNCERTAINTY = 0.003  # a larger relative correction leaves too few digits to be called noise
_MOST_GROWTH = 1000  # of x, beyond which its rounding excuses only a residual that has fallen
_FIT_FRACTION = 1e-3  # of τ, for ‖F‖ in a fit, whose damped steps would stop just short of it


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
        return backward_error(point) <= default_tolerance(point.x)

    def observe(
        self,
        problem: Equations,
        point: Point,
        correction: Float[Array, " n"],
        stats: Stats,
        failure: Int[Array, ""],
        mid_step: ArrayLike = False,
        is_determined: ArrayLike = True,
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
            is_determined: Whether a residual that is only noise implies accurate unknowns.
        """
        first, finite = self.result.stats.fn_evals == 0, all_finite(point.x, point.norm)
        self = self._replace(
            reach=jnp.maximum(self.reach, jnp.where(finite, jnp.abs(point.x), 0)),
            first_norm=jnp.where(first, point.norm, self.first_norm),
        )
        stuck = failure != RUNNING
        out_of_steps = (stats.steps >= problem.max_steps) & jnp.logical_not(mid_step)
        ending = stuck | out_of_steps

        x, residual, error = point.x, point.residual, backward_error(point)
        passes = point.norm <= (0 if problem.tol is None else problem.tol)
        verdict = first_status((passes, Status.CONVERGED))
        if problem.tol is None:
            scale = jnp.maximum(self.first_norm, finite_or_zero(point.terms.max()))
            is_small = jnp.abs(residual).max() <= default_tolerance(x) ** 0.5 * scale
            x, residual, verdict = lax.cond(
                is_small & all_finite(correction) & ~passes,
                lambda: self._judge(problem, point, correction, ending, is_determined),
                lambda: (x, residual, verdict),
            )

        status = first_status(
            (problem.box is not None and problem.box.is_empty, Status.INFEASIBLE),
            (first & ~finite, Status.NONFINITE),
            (finite & (verdict != RUNNING), verdict),
            (ending & self._has_run_off(point.x), Status.DIVERGED),
            ((failure == Status.INFEASIBLE.value) & is_near_floor(point), Status.STALLED),
            (stuck, failure),
            (out_of_steps, Status.MAX_STEPS),
        )
        here = Result(x, residual, norm(residual), error, status, stats)
        better = first | here.success | (point.norm < self.result.violation)
        best = select(better, here, self.result)
        return self._replace(result=best._replace(status=status, stats=stats))

    def _judge(
        self,
        problem: Equations,
        found: Point,
        correction: Array,
        ending: Array,
        is_determined: ArrayLike,
    ) -> tuple[Float[Array, " n"], Float[Array, " m"], Int[Array, ""]]:
        """The default test. It gives x and F, with exact zeros if those pass, and a status."""
        tol, best = default_tolerance(found.x), self.result
        has_fallen = found.norm <= tol * self.first_norm
        is_negligible = has_fallen | (found.norm <= tol * found.terms.max())
        # A solver that reduces only ‖F‖ may end with a residual that none but an exact zero can mend.
        needs_zeros = ending & (backward_error(found) > tol)
        point, rest = self._with_zeros(
            problem, found, correction, is_negligible | ending, needs_zeros
        )
        correction = jnp.where(needs_zeros, rest, correction)
        size, sizes = jnp.abs(point.residual), point.jacobian.resolvable(jnp.abs(point.x))
        floor = problem.rounding_floor(point, sizes)

        # Either each unknown is accurate, or rounding allows no smaller residual.
        is_settled = jnp.abs(correction) <= tol * jnp.abs(point.x) + epsilon(sizes) * sizes
        is_accurate = is_settled.all() & (size <= tol * point.terms + floor).all()
        is_accurate &= (point.norm <= tol * (_FIT_FRACTION if problem.is_fit else 1)) | ending
        at_floor = (size <= floor).all()
        sizes = jnp.maximum(sizes, tol**0.5 * jnp.minimum(self.origin, self.reach))
        uncertainty = _largest_ratio(*(point.jacobian.terms(v) for v in (jnp.abs(rest), sizes)))
        has_grown = jnp.abs(point.x).max() > _MOST_GROWTH * self.origin.max(initial=1)
        is_credible = (has_fallen | ~has_grown) & (is_accurate | is_determined)
        uncertainty = jnp.where(
            is_credible | (is_accurate & (point.norm <= tol)), uncertainty, jnp.inf
        )

        # Both rest on J. A residual that has fallen fast shows that J describes F.
        has_contracted = MARGIN * point.norm <= best.violation
        passes = (is_accurate & has_contracted) | (point.norm == 0)
        passes |= at_floor & has_fallen & (uncertainty <= tol**0.5)

        # Failing that, samples of F must show it. They also reveal noise beyond the rounding of x.
        def within_noise() -> Bool[Array, ""]:
            samples = Samples.around(problem, point, rest)
            noise = floor + samples.noise
            level = jnp.where(is_accurate | (size <= floor), jnp.maximum(size, floor), noise)
            return ((size == 0) | ((size <= level) & samples.stand_out_from(level))).all()

        is_stagnant = (found.norm >= best.violation) & (uncertainty <= MOST_UNCERTAINTY)
        is_due = is_accurate | (at_floor & (uncertainty <= tol**0.5))
        is_due |= (is_stagnant & is_negligible) | (
            ending & (is_negligible | (uncertainty <= tol**0.5))
        )
        is_noise = lax.cond(is_due & ~passes, within_noise, lambda: jnp.array(False))
        passes |= is_noise & (uncertainty <= MOST_UNCERTAINTY)

        # A residual that decays as x runs outwards must be stopped before it underflows to zero.
        tiny = float(jnp.finfo(size.dtype).tiny)
        least = jnp.where(self._has_run_off(found.x), MARGIN**2 * tiny**0.5, tiny / epsilon(size))
        is_fading = jnp.where(size > floor, size, 0).max() < least
        runs_outwards = (
            ~is_settled.all() & (is_settled | (correction * jnp.sign(found.x) > 0)).all()
        )
        status = first_status(
            (passes, Status.CONVERGED),
            (is_noise & ending, Status.ILL_CONDITIONED),
            (is_fading & ~at_floor & runs_outwards, Status.DIVERGED),
        )
        return *select(passes, (point.x, point.residual), (found.x, found.residual)), status

    def _has_run_off(self, x: Float[Array, " n"]) -> Bool[Array, ""]:
        return jnp.abs(x).max() > self.origin.max(initial=1) / epsilon(x)

    def _with_zeros(
        self, problem: Equations, point: Point, correction: Array, wanted: Array, is_needed: Array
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

        def tried() -> tuple[StoredPoint, Array]:
            zeroed = problem.project(jnp.where(vanishes, 0, x))
            trial = problem.linearise(zeroed, problem.residual(zeroed))
            allowed = jnp.abs(point.residual) + problem.rounding_floor(point, size)
            allowed += jnp.where(is_needed, default_tolerance(x) * point.terms, 0)
            is_no_worse = (jnp.abs(trial.residual) <= allowed).all()
            return select(is_no_worse, (trial.stored, rest), unchanged)

        unchanged = point.stored, correction
        stored, rest = lax.cond(wanted & vanishes.any(), tried, lambda: unchanged)
        return problem.restore(stored), rest


def backward_error(point: Point) -> Float[Array, ""]:
    """The largest |Fᵢ| / Σⱼ |Jᵢⱼ xⱼ|, after Oettli and Prager (1964). No unit affects it."""
    return _largest_ratio(jnp.abs(point.residual), point.terms)


def is_near_floor(point: Point) -> Bool[Array, ""]:
    """Whether noise, and not a local minimum, may be what holds the residual above zero."""
    return backward_error(point) <= epsilon(point.x) ** 0.5


def _largest_ratio(sizes: Float[Array, " m"], scales: Float[Array, " m"]) -> Float[Array, ""]:
    return jnp.where(sizes == 0, 0, sizes / finite_or_zero(scales)).max()
