"""Units in which a program's slopes are moderate, so that a method's constants suit it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import finite_or_zero, joined, select
from jaxfilter._problem.program import Point, Program

_STEEPEST = 100
_FLATTEST = 0.1


class Scaling(NamedTuple):
    """Factors for the objective and for each row. Those of the unknowns are 1."""

    objective: Float[Array, ""]
    rows: Float[Array, " n+m"]

    @classmethod
    def none(cls, problem: Program) -> Self:
        ones = jnp.ones_like(problem.limits.lower)
        return cls(ones[0], ones)

    @classmethod
    def at(cls, problem: Program, point: Point, hessian: Float[Array, "n n"]) -> Self:
        """Flatten steep functions, as Wächter and Biegler do, and steepen those in tiny units.

        A small slope alone is no sign of tiny units: the start may be near a stationary point.
        """
        n, reach = point.x.size, jnp.maximum(jnp.abs(point.x), 1)
        slope = jnp.abs(point.gradient)
        variation = (reach * (slope + jnp.abs(hessian) @ reach)).max()
        room = jnp.minimum(*(jnp.abs(point.rows - side) for side in problem.limits))
        variations = point.terms(reach) + finite_or_zero(room)
        rows = _factor(jnp.abs(point.jacobian).max(1), variations[n:])
        return cls(_factor(slope.max(), variation), joined([jnp.ones_like(reach), rows]))

    def relaxed(self, fresh: Self, threshold: float) -> tuple[Self, Bool[Array, ""]]:
        """Move towards no scaling, if `fresh` shows a factor to be far too severe; and say so.

        The slopes at a distant start can be wildly unlike those near the solution.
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
            rows[:, None] * point.jacobian,
        )

    def original_multipliers(self, multipliers: Float[Array, " n+m"]) -> Float[Array, " n+m"]:
        return multipliers * self.rows / self.objective


def _factor(slope: Array, variation: Array) -> Array:
    is_tiny = (variation < _FLATTEST) & (variation > float(jnp.finfo(slope.dtype).tiny) ** 0.5)
    return jnp.where(is_tiny, _FLATTEST / variation, _STEEPEST / jnp.fmax(slope, _STEEPEST))
