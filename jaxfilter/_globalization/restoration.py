"""Feasibility restoration: reduce ‖c‖ alone, or find that it is at a local minimum.

Before such a minimum ends a solve, the solver restarts from a displaced point.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import epsilon, irregular, select
from jaxfilter._engine.reporting.report import Kind
from jaxfilter._globalization.perturbations import PERTURBATIONS, perturbation_helps
from jaxfilter._problem.bounds import Box
from jaxfilter._result import first_of

# η1 and η2 of Jin and Wang (2012): thresholds on the ratio of actual to predicted decrease.
_POOR_RATIO, _GOOD_RATIO = 0.25, 0.75

# Heuristics of ours.
_FIRST_DAMPING = 0.1
_DAMPING_DECREASE = 0.25  # the factor after a good step
_MOST_TRIALS = 100
_DECREASE_ROUNDING = 8  # in units of eps: a smaller relative decrease may be rounding error
_STATIONARY_POWER = 0.5  # a predicted relative decrease below this power of eps is negligible
MOST_RESTARTS = 2  # one in each direction
_DISTANCE = 2  # the longest displacement, relative to the sizes of the unknowns


class Restoration(NamedTuple):
    """Levenberg-Marquardt steps, and a few perturbations where the model predicts no decrease."""

    damping: Float[Array, ""]  # the step shortens as this grows
    growth: Float[Array, ""]  # its factor at the next poor step, which doubles at each rejection
    perturbation: Int[Array, ""]  # which is being tried, from 1; 0 for a model step
    trials: Int[Array, ""]

    @classmethod
    def start(cls, like: Array) -> Self:
        damping, growth = (jnp.asarray(value, like.dtype) for value in (_FIRST_DAMPING, 2))
        return cls(damping, growth, jnp.int32(0), jnp.int32(0))

    @property
    def at_minimum(self) -> Bool[Array, ""]:
        return self.perturbation > PERTURBATIONS

    @property
    def has_failed(self) -> Bool[Array, ""]:
        return self.at_minimum | (self.trials >= _MOST_TRIALS)

    @property
    def kind(self) -> Int[Array, ""]:
        return first_of(Kind.RESTORATION, (self.perturbation > 0, Kind.PROBE))

    def accepts(self, decrease: Float[Array, ""]) -> Bool[Array, ""]:
        """`decrease` is the fraction of ‖c‖² that the trial removed."""
        exceeds_rounding = decrease > _DECREASE_ROUNDING * epsilon(decrease)
        return jnp.where(self.perturbation > 0, perturbation_helps(decrease), exceeds_rounding)

    def update(self, accepted: Bool[Array, ""], decrease: Array, predicted: Array) -> Self:
        """Shorten the step after a poor ratio, and lengthen it after a good one."""
        good = accepted & (decrease > _GOOD_RATIO * predicted)
        fair = accepted & (decrease > _POOR_RATIO * predicted)
        factor = jnp.where(good, _DAMPING_DECREASE, jnp.where(fair, 1, self.growth))
        is_stationary = ~good & ~(predicted > epsilon(predicted) ** _STATIONARY_POWER)
        after_model_step = self._replace(
            damping=self.damping * factor,
            growth=jnp.where(accepted, 2, 2 * self.growth),
            perturbation=jnp.int32(is_stationary),
        )
        after_perturbation = select(
            accepted, self.start(decrease), self._replace(perturbation=self.perturbation + 1)
        )
        updated = select(self.perturbation > 0, after_perturbation, after_model_step)
        return updated._replace(trials=self.trials + 1)


def displacement_step(
    x: Float[Array, " n"], first_sizes: Float[Array, " n"], bounds: Box, restarts: Int[Array, ""]
) -> Float[Array, " n"]:
    """A step out of the basin around x: forwards the first time, and backwards the second."""
    sizes = jnp.maximum(jnp.abs(x), first_sizes)
    farthest = x + jnp.where(restarts == 0, _DISTANCE, -_DISTANCE) * sizes
    return irregular(x) * (bounds.project(farthest) - x)
