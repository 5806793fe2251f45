"""The units of a fit with constraints, and its KKT conditions in them. See docs/stopping.md."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import epsilon, finite_or_zero, norm, positive_or_one, power_of_two_above
from jaxfilter._linalg.krylov.estimates import row_norms
from jaxfilter._problem.program import Program
from jaxfilter._termination.minimum import gaps, row_floor
from jaxfilter._termination.noise import MARGIN
from jaxfilter._tracing.function import Function


class Units(NamedTuple):
    """In these units the gradient of the cost holds the cosines between F and the columns of J."""

    x: Float[Array, " n"]  # the change in an unknown that would move F as much as the model is
    cost: Float[Array, ""]

    @classmethod
    def at(cls, problem: Program, residual: Function, x: Float[Array, " n"]) -> Self:
        """They are powers of two, so that a point on a bound stays on it."""
        value, pull_back = jax.vjp(lambda x: residual(x), problem.off_bounds(x))
        columns = row_norms(lambda w: pull_back(w)[0], value)
        model = norm(value) + (columns * jnp.abs(x)).max()
        # A residual that vanishes has no direction, and its rounding must pass the test.
        least = MARGIN * epsilon(x) / jnp.maximum(problem.tolerance, epsilon(x)) * model
        exact = model / columns, model * jnp.maximum(norm(value), least)
        return cls(*(power_of_two_above(positive_or_one(finite_or_zero(unit))) for unit in exact))

    def confirm(self, problem: Program, x: Array, multipliers: Array) -> Bool[Array, ""]:
        """Whether stationarity and complementarity hold in these units too."""
        point = problem.evaluate(x)
        slopes = jnp.abs(point.lagrangian_gradient(multipliers)) * self.x
        slack = (gaps(problem, point, multipliers) - row_floor(problem, point)) * abs(multipliers)
        return jnp.maximum(slopes.max(), slack.max()) <= MARGIN * problem.tolerance * self.cost
