"""When a point solves a least-squares problem. docs/stopping.md states the test."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import all_finite, epsilon, finite_or_zero, norm, positive_or_one, select
from jaxfilter._linalg.choice import Sparse
from jaxfilter._linalg.operators import Subproblem
from jaxfilter._problem.equations import Equations, Point
from jaxfilter._result import RUNNING, Result, Stats, Status, first_status
from jaxfilter._termination.noise import MARGIN, MOST_UNCERTAINTY, Samples, default_tolerance
from jaxfilter._termination.root import RootMonitor

# Standard deviations: of the noise in J, and of the cosine between unrelated vectors. The test of
# a redundant direction allows so many. They are heuristics of ours.
_NULL_DEVIATIONS, _CHANCE_DEVIATIONS = 2, 4


class FitMonitor(NamedTuple):
    """A `RootMonitor` that also stops at a minimum where the residual is not zero."""

    root: RootMonitor
    holds_start: Bool[Array, ""]  # the start is stationary, and nothing lower has been found

    @classmethod
    def start(cls, problem: Equations, x0: Float[Array, " n"]) -> Self:
        return cls(RootMonitor.start(problem, x0), jnp.array(False))

    @property
    def result(self) -> Result:
        return self.root.result

    @property
    def origin(self) -> Float[Array, " n"]:
        return self.root.origin

    @staticmethod
    def may_pass(problem: Equations, point: Point) -> Bool[Array, ""]:
        is_flat = _cosines(problem, point) <= default_tolerance(point.x)
        is_flat |= point.gradient == 0
        return is_flat.all() | RootMonitor.may_pass(problem, point)

    def observe(
        self, problem: Equations, point: Point, correction: Array, stats: Stats, failure: Array
    ) -> Self:
        """As for `RootMonitor`, with the Gauss-Newton step in the free unknowns as correction."""
        stuck, rises_around = failure != RUNNING, failure == Status.INFEASIBLE.value
        failure = jnp.where(rises_around, Status.STALLED.value, failure)
        root = self.root.observe(problem, point, correction, stats, failure)

        cosines = _cosines(problem, point)
        cosine = cosines.max()
        if problem.tol is None:
            ending = stuck | (stats.steps >= problem.max_steps)
            ending &= ~root.result.success
            verdict = _judge(problem, point, correction, cosines, ending, root.typical)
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
        result = select(decides & here.success, here, best)
        if problem.tol is not None:
            return self._replace(root=root._replace(result=result))

        # A stationary start may be a saddle. The solver goes on from a point beside it, and the
        # start is the answer if that leads no lower.
        is_lower = point.norm < (1 - epsilon(cosine) ** 0.5) * self.result.violation
        holds_start = self.holds_start & ~is_lower
        status = first_status((~result.running, Status.CONVERGED))
        result = select(holds_start, self.result._replace(status=status, stats=stats), result)
        waits = decides & here.success & (self.result.stats.fn_evals == 0) & root.result.running
        result = result._replace(status=jnp.where(waits, RUNNING, result.status))
        return self._replace(root=root._replace(result=result), holds_start=holds_start | waits)


class _Direction(NamedTuple):
    """A change v of the unknowns, measured by its effects. No unit of an unknown affects them."""

    vector: Float[Array, " n"]
    effect: Float[Array, " m"]  # J v
    spread: Float[Array, ""]  # Σⱼ ‖Jⱼ‖ |vⱼ|, the effect if nothing cancelled
    scale: Float[Array, ""]  # the same for x, with ‖F‖ added

    @classmethod
    def of(cls, point: Point, vector: Float[Array, " n"]) -> Self:
        spread, scale = (point.columns @ jnp.abs(v) for v in (vector, point.x))
        return cls(vector, point.jacobian @ vector, spread, scale + point.norm)

    @property
    def is_resolved(self) -> Bool[Array, ""]:
        """Whether rounding leaves digits along v. A fit averages the errors of m residuals."""
        rounding = epsilon(self.vector) / self.effect.size**0.5
        return rounding * self.spread <= MOST_UNCERTAINTY * norm(self.effect)

    def is_determined(self, tol: float) -> Bool[Array, ""]:
        return self.is_resolved & (self.spread <= tol * self.scale)


def _judge(
    problem: Equations,
    point: Point,
    correction: Array,
    cosines: Array,
    ending: Array,
    typical: Array,
) -> Int[Array, ""]:
    """Each unknown is accurate, or else rounding hides its gradient and the whole correction."""
    tol = default_tolerance(point.x)
    is_accurate = (jnp.abs(correction) <= tol * jnp.abs(point.x)) & (cosines <= tol)
    may_be_hidden = (is_accurate | (point.gradient == 0)).all() & (cosines.max() <= tol**0.5)

    def examined() -> Int[Array, ""]:
        direction = _Direction.of(point, correction)
        is_hidden = norm(direction.effect) <= norm(problem.fit_floor(point))
        passes = may_be_hidden & is_hidden & direction.is_determined(tol**0.5)
        if isinstance(problem.algebra, Sparse):  # only the test at the end checks δ itself
            status = lax.cond(
                passes | ending,
                lambda: _status_at_end(problem, point, direction, typical),
                lambda: jnp.int32(RUNNING),
            )
            return jnp.where(ending | (status == Status.CONVERGED.value), status, RUNNING)
        return lax.cond(
            ending & ~passes,
            lambda: _status_at_end(problem, point, direction, typical),
            lambda: first_status((passes, Status.CONVERGED)),
        )

    passes = is_accurate.all()
    is_doubtful = ~passes & (may_be_hidden | ending)
    return lax.cond(is_doubtful, examined, lambda: first_status((passes, Status.CONVERGED)))


def _status_at_end(
    problem: Equations, point: Point, correction: _Direction, typical: Array
) -> Int[Array, ""]:
    """The same test with the noise that samples show, and with room for redundant unknowns."""
    tol, size = default_tolerance(point.x), jnp.abs(point.residual)
    samples = Samples.around(problem, point, correction.vector, typical)
    floor = problem.fit_floor(point)
    noise = floor + samples.noise
    noise = jnp.where(MARGIN * norm(noise) <= norm(samples.change), noise, floor)
    # An inexact Jacobian, as of an adaptive ODE solve, errs in proportion to F.
    slope_error = MARGIN * norm(finite_or_zero(samples.slope_error)) / norm(samples.terms)
    noise += jnp.where(MARGIN * slope_error <= 1, slope_error, 0) * size
    noise = jnp.where(MARGIN * norm(floor) <= norm(samples.change), noise, 0)
    is_flat = problem.gradient_beyond(point, noise + tol * size) == 0
    is_short = jnp.abs(correction.vector) <= tol**0.5 * jnp.abs(point.x)
    is_flat |= is_short & (_cosines(problem, point) <= tol)

    # The part of δ that J δ does not give back lies along the weakest direction of J. That is
    # redundant if its effect is no more than the noise in J, and is unrelated to what is left
    # of F.
    sizes, free = positive_or_one(jnp.abs(point.x)), problem.free(point)
    recovered = point.jacobian.solve(Subproblem(correction.effect, sizes, free, tol**0.5))
    weakest = _Direction.of(point, correction.vector + recovered)
    effect = norm(weakest.effect)
    relative_noise = jnp.fmax(norm(samples.deviation) / weakest.scale, epsilon(size) / 4)
    cosine = jnp.abs(weakest.effect / positive_or_one(effect) @ point.residual) / point.norm
    is_redundant = effect <= _NULL_DEVIATIONS * relative_noise * weakest.spread
    has_vanished = point.norm <= tol * norm(point.jacobian @ point.x)
    is_redundant &= has_vanished | (cosine * size.size**0.5 <= _CHANCE_DEVIATIONS)
    is_determined = correction.is_determined(MOST_UNCERTAINTY) & weakest.is_resolved
    if isinstance(problem.algebra, Sparse):
        # Its factors lose weak directions that rounding does not, and δ is then too short.
        is_determined &= weakest.spread <= correction.spread / 2
    return first_status(
        (is_flat.all() & (is_determined | is_redundant), Status.CONVERGED),
        (is_flat.all(), Status.ILL_CONDITIONED),
    )


def zero_columns(problem: Equations, point: Point) -> Bool[Array, " n"]:
    """The free unknowns that have no effect to first order."""
    return (point.columns == 0) & problem.free(point)


def _cosines(problem: Equations, point: Point) -> Float[Array, " n"]:
    """Between F and each free column of J."""
    cosines = jnp.abs(point.downhill) / positive_or_one(point.columns)
    return jnp.where(problem.free(point), cosines, 0)
