"""How much of a residual is noise, measured along a short line through the point.

The method is that of J. J. Moré and S. M. Wild, "Estimating computational noise", SIAM J. Sci.
Comput. 33 (2011), 1292-1314. As there, differences of high order cancel the smooth part. Here
the spacing is uneven, because rounding errors can repeat exactly at an even one.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import finite_or_zero, norm
from jaxfilter._linalg.linear_map import random_weights
from jaxfilter._problem.equations import Equations, Point
from jaxfilter._tracing.rounding import inner_error

# These are heuristics of ours.
MARGIN = 8  # a quantity stands out from another if it is this many times larger
_DEVIATIONS = (
    16  # the noise in standard deviations: many, since twelve samples estimate them poorly
)

_POSITIONS = np.sort(np.sin(np.arange(1, 13) * 2.4))  # in (−1, 1)
_WINDOW = 5  # positions, for a fourth difference


def _difference_weights() -> Float[np.ndarray, "positions window"]:
    """For each position, unit weights on the window that ends there. They cancel any cubic."""
    windows = np.lib.stride_tricks.sliding_window_view(_POSITIONS, _WINDOW)
    weights = 1 / (windows[:, :, None] - windows[:, None] + np.eye(_WINDOW)).prod(2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True) * len(windows) ** 0.5
    return np.pad(weights, ((_WINDOW - 1, 0), (0, 0)))


def default_tolerance(x: Array) -> float:
    """τ."""
    return 1e-8 if x.dtype == jnp.float64 else 1e-5


class Samples(NamedTuple):
    """What each residual does on the line from x − h to x + h."""

    inner: Float[Array, " m"]  # the rounding error of the function's operations
    deviation: Float[Array, " m"]  # from a smooth curve, in the root mean square
    change: Float[Array, " m"]  # the largest, from its value at x
    slope_error: Float[Array, " m"]  # of J h, against the slope of a fitted cubic
    predicted: Float[Array, " m"]  # |J h|
    terms: Float[Array, " m"]  # |J| |h|

    @classmethod
    def around(cls, problem: Equations, point: Point, correction: Float[Array, " n"]) -> Self:
        """|h| is √τ |x|, unless it must be longer for the change in F to clear the inner error."""
        x, inner = point.x, inner_error(problem.residual, point.x)
        lengths = default_tolerance(x) ** 0.5 * jnp.abs(x)

        def shortfall(lengths: Array) -> Array:
            needed, terms = MARGIN**3 * inner, point.jacobian.terms(lengths)
            if problem.is_fit:
                return norm(needed) / norm(terms)
            return jnp.where(needed > terms, needed / terms, 0).max()

        is_short = shortfall(lengths) > 1
        longer = jnp.where(lengths == 0, jnp.abs(correction), lengths)
        lengths = jnp.where(is_short, longer * finite_or_zero(shortfall(longer)).clip(1), lengths)
        centre = x
        if problem.box is not None:
            lower, upper = problem.box
            lengths = jnp.minimum(lengths, (upper - lower) / 2)
            centre = jnp.clip(x, lower + lengths, upper - lengths)
        h = lengths * random_weights(x)

        def sample(carry: tuple, row: tuple[Array, ...]) -> tuple[tuple, None]:
            (earlier, deviation, largest, slope), (position, weights, slope_weight) = carry, row
            change = problem.residual(problem.project(centre + position * h)) - point.residual
            window = (*earlier, change)
            difference = sum(weights[k] * values for k, values in enumerate(window))
            deviation, largest = jnp.hypot(deviation, difference), jnp.fmax(largest, abs(change))
            return (window[1:], deviation, largest, slope + slope_weight * change), None

        slope_weights = np.linalg.pinv(np.vander(_POSITIONS, _WINDOW - 1))[-2]
        rows = (_POSITIONS, _difference_weights(), slope_weights)
        zero, predicted = jnp.zeros_like(inner), point.jacobian @ h
        (_, deviation, largest, slope), _ = lax.scan(
            sample,
            ((zero,) * (_WINDOW - 1), zero, zero, zero),
            tuple(jnp.asarray(array, x.dtype) for array in rows),
        )
        return cls(
            inner,
            # On a longer line, the function's true shape could pass for noise.
            jnp.where(is_short, 0, finite_or_zero(deviation)),
            largest,
            finite_or_zero(jnp.abs(slope - predicted)),
            jnp.abs(predicted),
            point.jacobian.terms(jnp.abs(h)),
        )

    @property
    def noise(self) -> Float[Array, " m"]:
        """A generous bound on the error of F, beyond that from the rounding of x."""
        return jnp.maximum(MARGIN * self.inner, _DEVIATIONS * self.deviation)

    def stand_out_from(self, level: Float[Array, " m"]) -> Bool[Array, " m"]:
        """Whether each residual changes by much more than `level`, unless its terms cancel on h.

        One that does not has no accuracy to speak of: at a pole, or sin x at x = 1e17.
        """
        least = MARGIN * level
        cancels = (self.predicted < MARGIN * least) & (MARGIN * least < self.terms)
        return (self.change >= least) | cancels
