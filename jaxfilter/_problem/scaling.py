"""Units in which a program's slopes are moderate, so that a method's constants suit it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import finite_or_zero, joined, select
from jaxfilter._linalg.hessian import Hessian
from jaxfilter._problem.program import Point, Program

_MOST_SLOPE = 100  # g_max of Wächter and Biegler (2006), Section 3.8
_LEAST_VARIATION = 0.1  # a function that varies by less is scaled up to this; a heuristic of ours


class Scaling(NamedTuple):
    """Factors for the objective and for each row. Those of the unknowns are 1."""

    objective: Float[Array, ""]
    rows: Float[Array, " n+m"]

    @classmethod
    def none(cls, problem: Program) -> Self:
        ones = jnp.ones_like(problem.limits.lower)
        return cls(ones[0], ones)

    @classmethod
    def at(cls, problem: Program, point: Point, hessian: Hessian) -> Self:
        """Scale down functions with large gradients, and scale up those in tiny units.

        A small gradient alone is no sign of tiny units, since the start may be near a stationary
        point. So the variation includes the objective's curvature, and a row's distance to a limit.
        """
        n, x_scale = point.x.size, jnp.maximum(jnp.abs(point.x), 1)
        slope = jnp.abs(point.gradient)
        variation = (x_scale * (slope + hessian.absolute_products(x_scale)[0])).max()
        distance = jnp.minimum(*(jnp.abs(point.rows - side) for side in problem.limits))
        variations = point.terms(x_scale) + finite_or_zero(distance)
        rows = _factor(abs(point.jacobian).max(1), variations[n:])
        return cls(_factor(slope.max(), variation), joined([jnp.ones_like(x_scale), rows]))

    def relaxed(self, fresh: Self, threshold: float) -> tuple[Self, Bool[Array, ""]]:
        """Move the factors towards 1 as far as `fresh`, if one changes by over `threshold` times.

        Also say whether they moved. Gradients at a distant start can be far from those later on.
        """
        milder = jax.tree.map(
            lambda old, new: jnp.clip(new, jnp.minimum(old, 1), jnp.maximum(old, 1)), self, fresh
        )
        ratios = jnp.append(milder.rows / self.rows, milder.objective / self.objective)
        changed = ((ratios > threshold) | (ratios < 1 / threshold)).any()
        return select(changed, milder, self), changed

    def of(self, point: Point) -> Point:
        rows = self.rows[point.x.size :]
        return Point(
            point.x,
            self.objective * point.objective,
            rows * point.values,
            self.objective * point.gradient,
            point.jacobian * rows[:, None],
        )

    def original_multipliers(self, multipliers: Float[Array, " n+m"]) -> Float[Array, " n+m"]:
        return multipliers * self.rows / self.objective


def _factor(slope: Array, variation: Array) -> Array:
    # A variation near underflow is taken for a constant function, which has no scale.
    least = float(jnp.finfo(slope.dtype).tiny) ** 0.5
    is_tiny = (variation < _LEAST_VARIATION) & (variation > least)
    scaled_down = _MOST_SLOPE / jnp.fmax(slope, _MOST_SLOPE)
    return jnp.where(is_tiny, _LEAST_VARIATION / variation, scaled_down)
