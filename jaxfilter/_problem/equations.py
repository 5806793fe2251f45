"""A system of equations, as solvers see it."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import all_finite, epsilon, norm
from jaxfilter._problem.bounds import Box
from jaxfilter._problem.function import Function
from jaxfilter._problem.layout import Layout
from jaxfilter._result import Result


class Equations(eqx.Module):
    """Find x in `box` with `residual(x) = 0`. `tol=None` asks for the default stopping test."""

    residual: Function
    tol: Float[Array, ""] | None
    unknowns: Layout = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    box: Box | None = None

    # While it makes progress, a solve goes on to this fraction of the default tolerance.
    target_fraction: ClassVar[float] = 1
    is_fit: ClassVar[bool] = False

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.residual,)

    @property
    def is_square_system(self) -> bool:
        return not self.is_fit and self.residual.size == self.unknowns.size

    def project(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return x if self.box is None else self.box.project(x)

    def prefers(self, first: Result, second: Result) -> Bool[Array, ""]:
        """Whether one failed solve ended clearly nearer a solution than another."""
        return first.violation < (1 - 4 * epsilon(first.x) ** 0.5) * second.violation

    def off_bounds(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """x moved very slightly off its bounds, where the derivatives of a solution are taken."""
        least = float(jnp.finfo(x.dtype).tiny) ** 0.5
        return x if self.box is None else self.box.nudge(x, self.unknowns.spacing, least)

    def just_inside(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """x moved off its bounds by a relative √eps, where an infinite slope is finite again."""
        assert self.box is not None
        sizes = jnp.maximum(jnp.abs(x), jnp.minimum(self.box.upper - self.box.lower, 1))
        return self.box.inward(x, jnp.asarray(self.unknowns.spacing, x.dtype) ** 0.5 * sizes)

    def jacobian(self, x: Float[Array, " n"]) -> Float[Array, "m n"]:
        return self._finite_on_bounds(self.residual.jacobian(x), x)

    def jacobian_if(self, needed: Bool[Array, ""], x: Float[Array, " n"]) -> Float[Array, "m n"]:
        return self._finite_on_bounds(self.residual.jacobian_if(needed, x), x)

    def _finite_on_bounds(self, jacobian: Array, x: Array) -> Array:
        """Slopes that are infinite on a bound, like that of √x, are taken nearby."""
        box = self.box
        if box is None:
            return jacobian

        def repaired() -> Array:
            nearby = self.residual.jacobian(self.just_inside(x))
            return jnp.where(jnp.isfinite(jacobian), jacobian, nearby)

        return lax.cond(box.touches(x).any() & ~all_finite(jacobian), repaired, lambda: jacobian)


class LeastSquares(Equations):
    """Minimise ‖residual(x)‖ in `box`."""

    # Fitted parameters are often far less accurate than the residual. The factor is a heuristic.
    target_fraction: ClassVar[float] = 1e-3
    is_fit: ClassVar[bool] = True


class Point(NamedTuple):
    """A point and the linear model of the residual there."""

    x: Float[Array, " n"]
    residual: Float[Array, " m"]
    norm: Float[Array, ""]
    jacobian: Float[Array, "m n"]

    @classmethod
    def unevaluated(cls, problem: Equations, x: Float[Array, " n"]) -> Self:
        m = problem.residual.size
        return cls(x, *(jnp.zeros(shape, x.dtype) for shape in [(m,), (), (m, x.size)]))

    @property
    def downhill(self) -> Float[Array, " n"]:
        """Minus the gradient of ‖F‖."""
        return -(self.residual / jnp.where(self.norm > 0, self.norm, 1)) @ self.jacobian

    @property
    def columns(self) -> Float[Array, " n"]:
        """The norms of the columns of the Jacobian."""
        return jax.vmap(norm, 1)(self.jacobian)

    def terms(self, magnitudes: Float[Array, "#n"]) -> Float[Array, " m"]:
        """|J| magnitudes: how far each residual can move when the unknowns move by these."""
        return (jnp.abs(self.jacobian) * jnp.broadcast_to(magnitudes, self.jacobian.shape)).sum(1)
