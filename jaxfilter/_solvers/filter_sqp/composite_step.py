"""The dense `Model`, and its composite step. Equation numbers refer to Jin (2013)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter._arrays import finite_or_zero, norm, positive_or_one, select
from jaxfilter._linalg.dense.hessian import DenseHessian
from jaxfilter._linalg.dense.subspaces import Subspaces
from jaxfilter._linalg.dense.trust_region_diagonal import diagonal_step
from jaxfilter._problem.program import Point, Program
from jaxfilter._problem.scaling import Scaling
from jaxfilter._result import Stats
from jaxfilter._solvers.filter_sqp.model import Step
from jaxfilter._termination.minimum import MinimumMonitor

# Heuristics of ours.
_MIN_CORRECTION = 1e-6  # the shortest second-order correction to try, as a fraction of ‖d‖
_RESCALING_RATIO = 30  # a scale factor that is this many times too severe is replaced


class DenseModel(NamedTuple):
    """The scaled quadratic program, factorised for any radius."""

    point: Point
    multipliers: Float[Array, " n+m"]
    hessian: DenseHessian  # H, exact or BFGS, in the user's units
    scaling: Scaling
    spaces: Subspaces  # the SVD of the constraints' Jacobian Aᵀ
    curvatures: Float[Array, " n"]  # the eigenvalues of H on the null space of Aᵀ
    tangents: Float[Array, "n n"]  # their eigenvectors, as columns

    @classmethod
    def before_start(cls, problem: Program, x0: Float[Array, " n"]) -> tuple[Self, Step]:
        point, zeros = Point.unevaluated(problem, x0), jnp.zeros_like(x0)
        square, rank = jnp.outer(zeros, zeros), min(point.jacobian.shape)
        spaces = Subspaces(point.jacobian[:, :rank], zeros[:rank], square[:rank])
        multipliers, scaling = jnp.zeros_like(point.rows), Scaling.none(problem)
        model = cls(point, multipliers, problem.zero_hessian(), scaling, spaces, zeros, square)
        return model, Step(zeros, x0, point.objective, point.objective, zeros)

    def scaled(self, point: Point) -> Point:
        return self.scaling.of(point)

    def step(self, problem: Program, radius: Float[Array, ""], monitor: MinimumMonitor) -> Step:
        """d = dⁿ + dᵗ. Each subproblem is solved in a basis that makes it diagonal."""
        point, hessian = self.scaled(self.point), self.scaling.objective * self.hessian.matrix

        # The normal step (5) minimises ½‖c + Aᵀdⁿ‖² with ‖dⁿ‖ ≤ Δ.
        left, singular, right = self.spaces
        normal_gradient = singular * (point.values @ left)
        normal = diagonal_step(jnp.square(singular), normal_gradient, radius) @ right

        # The tangential step (7) minimises q(dⁿ + dᵗ) with Aᵀdᵗ = 0 and ‖dᵗ‖ ≤ Δ.
        reduced_gradient = (point.gradient + hessian @ normal) @ self.tangents
        d = normal + self.tangents @ diagonal_step(self.curvatures, reduced_gradient, radius)
        if not problem.exact_hessian:
            # A BFGS model is convex, so we leave a saddle along the stopping test's direction.
            d = jnp.where(monitor.at_saddle, monitor.descent_step(radius), d)
        return self.with_predictions(d)

    def with_predictions(self, d: Float[Array, " n"]) -> Step:
        point, hessian = self.scaled(self.point), self.scaling.objective * self.hessian.matrix
        hd = hessian @ d
        pred_f = -(point.gradient + hd / 2) @ d
        unit = 1 / positive_or_one(norm(point.values))
        values, change = point.values * unit, point.jacobian @ d * unit
        pred_c = -(change * (2 * values + change)).sum()
        return Step(d, point.x + d, pred_f, pred_c, point.gradient + hd)

    def correction(self, problem: Program, step: Step, trial: Point) -> tuple[Array, bool]:
        """The second-order correction, for when the constraints curve (the Maratos effect)."""
        current, length = self.scaled(self.point), norm(step.d)
        error = self.scaled(trial).values - current.values - current.jacobian @ step.d
        correction = -self.spaces.solve(error)
        is_useful = (norm(correction) < length) & (norm(correction) > _MIN_CORRECTION * length)
        return jnp.where(is_useful, correction, 0), False

    def moved(self, problem: Program, step: Step, trial: Point, first: Array) -> tuple[Self, Array]:
        # The scale factors come from x0, and are relaxed if a later point shows them too severe.
        suitable = Scaling.at(problem, trial, self.hessian)
        relaxed, rescaled = self.scaling.relaxed(suitable, _RESCALING_RATIO)
        scaling, n = select(first, suitable, relaxed), trial.x.size

        # The multipliers are the least-squares estimate.
        spaces = Subspaces.of(finite_or_zero(scaling.of(trial).jacobian))
        estimate = -spaces.solve_transposed(finite_or_zero(scaling.of(trial).gradient))
        multipliers = scaling.original_multipliers(jnp.pad(estimate, (n, 0)))
        if problem.exact_hessian:
            hessian = problem.hessian(trial.x, multipliers[n:])
        else:
            # The paper's y differences ∇f, which misses the curvature of the constraints.
            new, old = (p.lagrangian_gradient(multipliers) for p in (trial, self.point))
            # This is the update (58) and (59), from H0 = I in scaled units.
            hessian = self.hessian.updated(trial.x - self.point.x, new - old, 1 / scaling.objective)
        eigenpairs = spaces.curvatures(scaling.objective * hessian.matrix)
        return type(self)(trial, multipliers, hessian, scaling, spaces, *eigenpairs), rescaled

    def tested(
        self, problem: Program, monitor: MinimumMonitor, stats: Stats, failure: Array
    ) -> MinimumMonitor:
        hessian = self.hessian if problem.exact_hessian else None
        return monitor.observe(problem, self.point, self.multipliers, hessian, stats, failure)
