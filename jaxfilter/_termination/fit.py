"""When a point solves a least-squares problem. docs/stopping.md states the test."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import all_finite, epsilon, norm, positive_or_one, select
from jaxfilter._problem.equations import Equations, Point
from jaxfilter._result import RUNNING, Result, Stats, Status, first_status
from jaxfilter._termination.noise import MARGIN, Samples, default_tolerance
from jaxfilter._termination.root import MOST_UNCERTAINTY, RootMonitor

# J δ is rounding error within this many standard deviations of it. It is a heuristic of ours.
_NULL_DEVIATIONS = 4


class FitMonitor(NamedTuple):
    """A `RootMonitor` that also stops at a minimum where the residual is not zero."""

    root: RootMonitor

    @classmethod
    def start(cls, problem: Equations, x0: Float[Array, " n"]) -> Self:
        return cls(RootMonitor.start(problem, x0))

    @property
    def result(self) -> Result:
        return self.root.result

    @staticmethod
    def may_pass(problem: Equations, point: Point) -> Bool[Array, ""]:
        is_flat = _cosines(problem, point) <= default_tolerance(point.x)
        is_flat |= resolved_gradient(problem, point) == 0
        return is_flat.all() | RootMonitor.may_pass(problem, point)

    def observe(
        self, problem: Equations, point: Point, correction: Array, stats: Stats, failure: Array
    ) -> Self:
        """As for `RootMonitor`, with the Gauss-Newton step in the free unknowns as correction."""
        stuck, rises_around = failure != RUNNING, failure == Status.INFEASIBLE.value
        failure = jnp.where(rises_around, Status.STALLED.value, failure)
        root = self.root.observe(problem, point, correction, stats, failure)

        cosine = _cosines(problem, point).max()
        if problem.tol is None:
            verdict = self._judge(problem, point, correction, stats, ~root.result.running)
        else:
            verdict = first_status((cosine <= problem.tol, Status.CONVERGED))
        # A column of zeros may hide a saddle, so it passes only after perturbations have failed.
        has_effect = rises_around | (point.columns > 0).any()
        is_conclusive = ~zero_columns(problem, point).any() | (stuck & has_effect)
        is_valid = all_finite(point.x, point.norm) & (failure != Status.NONFINITE.value)
        if problem.box is not None:
            is_valid &= ~problem.box.is_empty
        decides = is_valid & is_conclusive & (verdict != RUNNING) & ~root.result.success

        here = Result(point.x, point.residual, point.norm, cosine, verdict, stats)
        is_here = (root.result.x == point.x).all() | root.result.success
        best = root.result._replace(optimality=jnp.where(is_here, cosine, self.result.optimality))
        best = best._replace(status=jnp.where(decides, verdict, best.status))
        return self._replace(root=root._replace(result=select(decides & here.success, here, best)))

    def _judge(
        self, problem: Equations, point: Point, correction: Array, stats: Stats, ending: Array
    ) -> Int[Array, ""]:
        """The status by the default test."""
        tol, cosines = default_tolerance(point.x), _cosines(problem, point)
        errors = jnp.where(correction == 0, 0, jnp.abs(correction / point.x))
        change, spread = norm(point.jacobian @ correction), point.columns @ jnp.abs(correction)
        scale = point.columns @ jnp.abs(point.x) + point.norm

        # δ leans towards the weakest direction of J, so `spread / change` estimates its condition
        # number. A fit averages the rounding errors of its m residuals.
        rounding = epsilon(scale) / point.residual.size**0.5
        is_determined = rounding * spread <= MOST_UNCERTAINTY * change
        is_determined &= spread <= MOST_UNCERTAINTY * scale

        # Each unknown is accurate, or else rounding hides its gradient and the whole correction.
        floor = _floor(problem, point)
        is_hidden = (change <= norm(floor)) & is_determined & (spread <= tol**0.5 * scale)
        is_accurate = (errors <= tol) & (cosines <= tol)
        passes = (is_accurate | (is_hidden & (resolved_gradient(problem, point) == 0))).all()
        # The start may lie on a saddle, so it is never accepted while the solver can step off it.
        passes &= (cosines.max() <= tol**0.5) & ((stats.steps > 0) | ending)

        def by_noise() -> Int[Array, ""]:
            samples = Samples.around(problem, point, correction)
            noise = floor + samples.noise
            noise = jnp.where(MARGIN * norm(noise) <= norm(samples.change), noise, floor)
            is_credible = MARGIN * norm(floor) <= norm(samples.change)

            # The error of J meets all of F. The part of F below τ cannot change the cost.
            slope_error = MARGIN * norm(samples.slope_error) / norm(samples.terms)
            slope_error = jnp.where(slope_error <= 1 / MARGIN, slope_error, 0)
            noise = jnp.where(is_credible, noise + slope_error * jnp.abs(point.residual), 0)
            gradient = _beyond(problem, point, noise + tol * jnp.abs(point.residual))
            is_flat = (gradient == 0) | ((cosines <= tol) & (errors <= tol**0.5))

            # Along a redundant direction, J δ is no more than the noise in J.
            jacobian_noise = jnp.fmax(
                norm(samples.deviation) / scale, epsilon(scale) / _NULL_DEVIATIONS
            )
            is_redundant = change <= _NULL_DEVIATIONS * jacobian_noise * spread
            return first_status(
                (is_flat.all() & (is_determined | is_redundant), Status.CONVERGED),
                (is_flat.all(), Status.ILL_CONDITIONED),
            )

        verdict = first_status((passes, Status.CONVERGED))
        return lax.cond(ending & ~passes, by_noise, lambda: verdict)


def resolved_gradient(problem: Equations, point: Point) -> Float[Array, " n"]:
    """The size of each free entry of the gradient of ‖F‖, less its rounding error."""
    return _beyond(problem, point, _floor(problem, point))


def zero_columns(problem: Equations, point: Point) -> Bool[Array, " n"]:
    """The free unknowns that have no effect to first order."""
    return (point.columns == 0) & problem.free(point)


def _beyond(problem: Equations, point: Point, noise: Float[Array, " m"]) -> Float[Array, " n"]:
    error = point.jacobian.transposed_terms(noise / positive_or_one(point.norm))
    return jnp.where(problem.free(point), jnp.maximum(jnp.abs(point.downhill) - error, 0), 0)


def _floor(problem: Equations, point: Point) -> Float[Array, " m"]:
    own = epsilon(point.x) * jnp.abs(point.residual)
    return problem.rounding_floor(point, jnp.abs(point.x)) + own


def _cosines(problem: Equations, point: Point) -> Float[Array, " n"]:
    """Between F and each free column of J."""
    cosines = jnp.abs(point.downhill) / positive_or_one(point.columns)
    return jnp.where(problem.free(point), cosines, 0)
