"""The sizes of a program's unknowns, and units in which a method's constants suit it.

An unknown's own magnitude is its size, unless it is at or near zero. Then its size comes from the
derivatives: it is the move that changes the functions as much as their other terms do.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import epsilon, finite_or_zero, joined, positive_or_one, select
from jaxfilter._linalg.hessian import Hessian
from jaxfilter._problem.bounds import Box
from jaxfilter._problem.program import Point, Program

_MOST_SLOPE = 100  # g_max of Wächter and Biegler (2006), Section 3.8

# Heuristics of ours.
_LEAST_VARIATION, _VARIATION = 0.1, 10  # a function that varies by less than one is given the other
_MOST_VARIATION = 1e6  # and an objective that varies by more is scaled down to this
_MISFIT = 16  # an unknown keeps the user's unit if its size is within this factor of it
ZERO = 1e-16  # an unknown below this fraction of the largest that it has been is zero


def start_sizes(bounds: Box, x0: Float[Array, " n"]) -> Float[Array, " n"]:
    """The sizes that are known before any evaluation."""
    sizes = jnp.ones_like(x0)
    for limit in map(jnp.abs, bounds):
        sizes = jnp.where((limit > 0) & (limit < sizes), limit, sizes)
    within = bounds.project(x0)
    return jnp.where(x0 == 0, sizes, jnp.abs(jnp.where(within == 0, x0, within)))


class Sizes(NamedTuple):
    """The length against which a move of each unknown is large or small."""

    first: Float[Array, " n"]  # at most this, unless the unknown itself is larger
    largest: Float[Array, " n"]  # that the unknown has been
    current: Float[Array, " n"]

    @classmethod
    def start(cls, problem: Program, x0: Float[Array, " n"]) -> Self:
        x = jnp.abs(problem.bounds.project(x0))
        return cls(x, x, problem.sizes(x0))

    def at(
        self, problem: Program, point: Point, curvatures: Float[Array, " n"], is_first: Array
    ) -> Self:
        """Updated for a point, given the magnitudes on the Hessian's diagonal, or zeros."""
        x, slopes = jnp.abs(point.x), jnp.abs(point.gradient)
        variation = jnp.abs(point.objective) + x @ (slopes + curvatures * x)
        natural = variation / jnp.maximum(slopes, jnp.sqrt(variation) * jnp.sqrt(curvatures))
        natural = jnp.minimum(
            _positive_or_inf(natural), _positive_or_inf(problem.bounds.upper - problem.bounds.lower)
        )

        first = natural
        if problem.constraints:
            magnitudes = abs(point.jacobian)
            rows = (
                magnitudes @ x
                + (jnp.abs(problem.excess(point.rows)) + jnp.abs(point.rows))[x.size :]
            )
            first = jnp.minimum(first, 1 / ((1 / _positive_or_inf(rows)) @ magnitudes))
        # A start at zero has no size, so Newton's step in that unknown alone stands in. A small
        # start may only stand for zero, so it counts only as far as the derivatives confirm it.
        step = finite_or_zero(jnp.fmin(slopes / curvatures, first))
        of_start = jnp.maximum(self.first, jnp.minimum(first / _MISFIT, 1))
        first = jnp.where(self.first > 0, of_start, jnp.maximum(step, jnp.minimum(first, 1)))
        first = jnp.where(is_first, positive_or_one(first), self.first)
        largest = jnp.fmax(self.largest, x)
        current = jnp.fmax(x, jnp.clip(natural, ZERO * largest, first))
        return type(self)(first, largest, current)

    @property
    def own(self) -> Float[Array, " n"]:
        """The current sizes, but hardly above what each unknown itself has been."""
        least = epsilon(self.current) ** 0.25 * self.current
        return jnp.minimum(self.current, jnp.maximum(self.largest, least))


class Scaling(NamedTuple):
    """Factors for the objective and for each row. Those of the unknowns are powers of two."""

    objective: Float[Array, ""]
    rows: Float[Array, " n+m"]

    @classmethod
    def of_unknowns(cls, problem: Program, sizes: Float[Array, " n"]) -> Self:
        fits = (sizes < _MISFIT) & (sizes > 1 / _MISFIT)
        factors = jnp.where(fits, 1, 1 / _power_of_two(sizes))
        rows = joined([factors, jnp.ones(problem.constraint_count, sizes.dtype)])
        return cls(jnp.ones((), sizes.dtype), rows)

    @classmethod
    def at(cls, problem: Program, point: Point, hessian: Hessian, sizes: Array) -> Self:
        """Scale down functions with large gradients, and scale up those in tiny units.

        A small gradient alone is no sign of tiny units, since the start may be near a stationary
        point. So the variation includes the objective's curvature, and a row's distance to a limit.
        """
        n = point.x.size
        factors = cls.of_unknowns(problem, sizes).rows[:n]
        slope, sizes = jnp.abs(point.gradient), jnp.maximum(jnp.abs(point.x), 1 / factors)
        variation = (sizes * (slope + hessian.absolute_products(sizes)[0])).max()
        steepest = jnp.maximum((slope / factors).max(), variation * (_MOST_SLOPE / _MOST_VARIATION))
        distance = jnp.minimum(*(jnp.abs(point.rows - side) for side in problem.limits))
        variations = point.terms(sizes) + finite_or_zero(distance)
        rows = _factor((abs(point.jacobian) * (1 / factors)[None]).max(1), variations[n:])
        return cls(_factor(steepest, variation), joined([factors, rows]))

    def relaxed(self, fresh: Self, n: int, threshold: float) -> tuple[Self, Bool[Array, ""]]:
        """Move towards `fresh` if a factor is off by over `threshold` times, and say whether one is.

        Gradients at a distant start can be far from those later on. While the n unknowns keep their
        units, the other factors move only towards 1, so a vanishing gradient is not magnified.
        """

        def is_far(ratios: Array, threshold: float) -> Array:
            return ((ratios > threshold) | (ratios < 1 / threshold)).any()

        milder = jax.tree.map(
            lambda old, new: jnp.clip(new, jnp.minimum(old, 1), jnp.maximum(old, 1)), self, fresh
        )
        milder = milder._replace(rows=joined([self.rows[:n], milder.rows[n:]]))
        new = select(is_far(fresh.rows[:n] / self.rows[:n], _MISFIT), fresh, milder)
        return new, is_far(
            jnp.append(new.rows / self.rows, new.objective / self.objective), threshold
        )

    def units(self, n: int) -> Float[Array, " n"]:
        """Of the unknowns."""
        return 1 / self.rows[:n]

    def of(self, point: Point) -> Point:
        n = point.x.size
        units, rows = self.units(n), self.rows[n:]
        return Point(
            point.x * self.rows[:n],
            self.objective * point.objective,
            rows * point.values,
            self.objective * (point.gradient * units),
            point.jacobian * units[None] * rows[:, None],
        )

    def of_limits(self, limits: Box) -> Box:
        return Box(*(side * self.rows for side in limits))

    def of_hessian(self, hessian: Any) -> Any:
        """A `StoredHessian` in the scaled unknowns. The objective's factor is left to the caller."""
        units = self.units(len(hessian.matrix))
        return eqx.tree_at(
            lambda h: h.matrix, hessian, hessian.matrix * units[None] * units[:, None]
        )

    def original_multipliers(self, multipliers: Float[Array, " n+m"]) -> Float[Array, " n+m"]:
        return multipliers * self.rows / self.objective


def _power_of_two(sizes: Array) -> Array:
    """The nearest, so that a point on a bound stays on it when it is scaled."""
    integer = jnp.dtype(f"int{8 * sizes.dtype.itemsize}")
    exponent = np.array(np.inf, sizes.dtype).view(integer)
    bits = lax.bitcast_convert_type(2**0.5 * sizes, integer) & exponent
    return lax.bitcast_convert_type(bits, sizes.dtype)


def _positive_or_inf(lengths: Array) -> Array:
    return jnp.where(lengths > 0, lengths, jnp.inf)


def _factor(slope: Array, variation: Array) -> Array:
    # A variation near underflow is taken for a constant function, which has no scale.
    least = float(jnp.finfo(slope.dtype).tiny) ** 0.75
    is_tiny = (variation < _LEAST_VARIATION) & (variation > least)
    scaled_down = _MOST_SLOPE / jnp.fmax(slope, _MOST_SLOPE)
    return jnp.where(is_tiny, _VARIATION / variation, scaled_down)
