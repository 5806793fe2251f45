"""A fit or a program with kinks, restated as a smooth program."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter._arrays import finite_or_zero, norm, positive_or_one, power_of_two_above
from jaxfilter._problem.bounds import Box
from jaxfilter._problem.equations import Equations
from jaxfilter._problem.program import Program
from jaxfilter._tracing.function import Function
from jaxfilter._tracing.switches import Signature, switched

_MOST_ENTRIES = 2**14  # in the Hessian, and in the Jacobian of the switching variables


def can_restate(unknowns: int, switches: int) -> bool:
    """Whether the problem is small enough for several dense solves to cost little."""
    return unknowns * max(unknowns, switches) <= _MOST_ENTRIES


class Scales(NamedTuple):
    """Units in which a fit's gradient holds its cosines, and an objective's slopes are near 1."""

    x: Float[Array, " n"]  # powers of two, so that a point on a bound stays on it
    value: Float[Array, ""]  # of the residual, or of the objective

    @classmethod
    def of(cls, problem: Equations | Program, x: Float[Array, " n"]) -> Self:
        if isinstance(problem, Program):
            slope = _largest_slope(problem, x) if problem.tol is None else jnp.ones((), x.dtype)
            return cls(jnp.ones_like(x), slope)
        residual = positive_or_one(norm(problem.residual(x)))
        columns = jax.vmap(norm, 1)(problem.residual.jacobian(problem.off_bounds(x)))
        lengths = finite_or_zero(residual / columns)
        lengths = jnp.where(lengths > 0, lengths, positive_or_one(jnp.abs(x)))
        return cls(power_of_two_above(lengths), residual)

    def size_at(self, problem: Equations | Program, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """A change in each unknown that counts as large."""
        return jnp.maximum(jnp.abs(x), 1) if isinstance(problem, Program) else self.x


def restated(problem: Equations | Program, scales: Scales, signature: Signature) -> Program:
    """The program in x / `scales.x`, with the given σ at every switch."""
    is_fit = isinstance(problem, Equations)

    def traced(number: int) -> Function:
        def value(u: Array) -> tuple[Array, None]:
            own = switched(problem.functions[: number + 1], u * scales.x, signature)[0][number]
            own = own / scales.value if number == 0 else own
            return jnp.square(own).sum() / 2 if is_fit else own, None

        return Function.trace(value, scales.x, is_smooth=True)

    objective, *constraints = map(traced, range(len(problem.functions)))
    if isinstance(problem, Program):
        limits, has_bounds = problem.limits, problem.has_bounds
    else:
        limits = Box(*(side / scales.x for side in problem.bounds))
        has_bounds = problem.box is not None
    layout, max_steps = problem.unknowns, problem.max_steps
    return Program(
        objective, tuple(constraints), limits, problem.tol, layout, max_steps, has_bounds
    )


def _largest_slope(problem: Program, x: Float[Array, " n"]) -> Float[Array, ""]:
    """Of the objective, on two opposite pieces: on one alone it may vanish."""

    def objective(x: Array, sign: Array) -> Array:
        return switched((problem.objective,), x, lambda z, _: jnp.full_like(z, sign))[0][0][0]

    signs = jnp.array([-1, 1], x.dtype)
    slopes = jax.vmap(jax.grad(objective), (None, 0))(problem.off_bounds(x), signs)
    return positive_or_one(jnp.abs(finite_or_zero(slopes)).max() / 8)
