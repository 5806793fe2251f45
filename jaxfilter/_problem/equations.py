"""A system of equations, as solvers see it."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import all_finite, epsilon, finite_or_zero, norm, positive_or_one
from jaxfilter._linalg.choice import Dense, Krylov, LinearAlgebra, Size
from jaxfilter._linalg.operators import Jacobian
from jaxfilter._problem.bounds import Box
from jaxfilter._problem.function import Function
from jaxfilter._problem.layout import Layout
from jaxfilter._result import Result

_FLOOR = 4  # roundings of each term, which no solver can be asked to beat; a heuristic of ours


class StoredPoint(NamedTuple):
    """A `Point` as a solver's state keeps it, in arrays alone."""

    x: Float[Array, " n"]
    residual: Float[Array, " m"]
    norm: Float[Array, ""]
    derivatives: Array  # `Jacobian.stored`


@dataclasses.dataclass(frozen=True)
class Point:
    """A point and the linear model of the residual there. It lasts for one step.

    A cached property must first be read outside any `lax.cond`, or its value would escape from it.
    """

    x: Float[Array, " n"]
    residual: Float[Array, " m"]
    norm: Float[Array, ""]
    jacobian: Jacobian

    @property
    def stored(self) -> StoredPoint:
        """Slopes that are not finite become zeros, so that a solver can still move from here."""
        return StoredPoint(self.x, self.residual, self.norm, finite_or_zero(self.jacobian.stored))

    def weighted(self, weights: Float[Array, " m"] | None) -> "Point":
        """The point for the residuals times these weights, if there are any."""
        if weights is None:
            return self
        residual = self.residual * weights
        return Point(self.x, residual, norm(residual), self.jacobian.with_rows_scaled(weights))

    @property
    def is_finite(self) -> Bool[Array, ""]:
        """At a root the Jacobian does not matter."""
        return all_finite(self.x, self.norm) & (self.jacobian.is_finite | (self.norm == 0))

    @functools.cached_property
    def downhill(self) -> Float[Array, " n"]:
        """Minus the gradient of ‖F‖."""
        return -self.jacobian.transposed_times(self.residual / positive_or_one(self.norm))

    @functools.cached_property
    def columns(self) -> Float[Array, " n"]:
        """The norms of the columns of the Jacobian."""
        return self.jacobian.column_norms()

    @functools.cached_property
    def terms(self) -> Float[Array, " m"]:
        """|J| |x|: the size of the terms that cancel in each residual."""
        return self.jacobian.terms(jnp.abs(self.x))

    @property
    def excess(self) -> Float[Array, ""]:
        """‖F‖ without the residuals that are only rounding error."""
        is_rounding = jnp.abs(self.residual) <= _FLOOR * epsilon(self.x) * self.terms
        return norm(jnp.where(is_rounding, 0, self.residual))


class Equations(eqx.Module):
    """Find x in `box` with `residual(x) = 0`. `tol=None` asks for the default stopping test."""

    residual: Function
    tol: Float[Array, ""] | None
    unknowns: Layout = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    box: Box | None = None
    algebra: LinearAlgebra = eqx.field(default_factory=Dense)

    is_fit: ClassVar[bool] = False

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.residual,)

    @property
    def is_square_system(self) -> bool:
        return not self.is_fit and self.residual.size == self.unknowns.size

    @property
    def size(self) -> Size:
        itemsize = self.unknowns.widest_dtype.itemsize
        return Size(self.unknowns.size, self.residual.size, itemsize, is_program=False)

    @property
    def values_layout(self) -> Layout:
        """Of the vectors that a preconditioner takes."""
        return self.residual.layout

    def require_products(self, x: Float[Array, " n"]) -> None:
        """Raise a `TypeError` unless JAX can give what a matrix-free solve needs."""
        Krylov().jacobian(self, x)

    def using(self, algebra: LinearAlgebra) -> Self:
        return dataclasses.replace(self, algebra=algebra)

    def free(self, point: Point) -> Bool[Array, " n"]:
        """The unknowns that are neither fixed, nor pressed against a bound by the gradient."""
        if self.box is None:
            return jnp.ones(point.x.shape, bool)
        return ~self.box.blocks(point.x, point.downhill)

    def project(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return x if self.box is None else self.box.project(x)

    def rounding_floor(self, point: Point, sizes: Float[Array, " n"]) -> Float[Array, " m"]:
        """The error in each residual that comes from rounding unknowns of these sizes."""
        each = self.unknowns.spacing
        # Use a scalar if possible, because XLA is slow to fold long constants.
        spacing = jnp.asarray(each[0] if (each == each[0]).all() else each, sizes.dtype)
        return finite_or_zero(point.jacobian.terms(_FLOOR * spacing * sizes))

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

    def linearise(self, x: Array, residual: Array, needed: Array | None = None) -> Point:
        """The point x with its Jacobian, which is arbitrary unless it is `needed`."""
        stored = self.algebra.differentiate(self, x, needed)
        if self.box is not None:  # Slopes that are infinite on a bound, as of √x, are taken nearby.
            stored = lax.cond(
                self.box.touches(x).any() & ~self.algebra.jacobian(self, stored).is_finite,
                lambda: self.algebra.differentiate(self, self.just_inside(x)),
                lambda: stored,
            )
        return self.restore(StoredPoint(x, residual, norm(residual), stored))

    def restore(self, point: StoredPoint) -> Point:
        return Point(*point[:3], self.algebra.jacobian(self, point.derivatives))

    def unevaluated(self, x: Float[Array, " n"]) -> StoredPoint:
        residual = jnp.zeros(self.residual.size, x.dtype)
        return StoredPoint(x, residual, residual[0], self.algebra.placeholder(residual, x))


class LeastSquares(Equations):
    """Minimise ‖residual(x)‖ in `box`."""

    is_fit: ClassVar[bool] = True
