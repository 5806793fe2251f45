"""The sparse `NullSpaceSolver`. Both steps are doglegs (Nocedal and Wright, Section 4.1)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter._arrays import (
    finite_or_zero,
    irregular,
    joined,
    norm,
    positive_or_one,
    zeros_like_result,
)
from jaxfilter._linalg.kkt_system import inertia_correction
from jaxfilter._linalg.krylov.recurrences import dogleg
from jaxfilter._linalg.sparse.hessian import SparseHessian
from jaxfilter._linalg.sparse.matrix import SparseMatrix
from jaxfilter._linalg.sparse.refinement import Factors
from jaxfilter._linalg.sparse.saddle_point import SparseSaddlePoint, least_squares_factors


class SparseNullSpace(NamedTuple):
    jacobian: SparseMatrix
    hessian: SparseHessian
    projection: Factors | None  # of [I Jᵀ; J 0], if there are constraints
    newton: Factors  # of [H + δw I, Jᵀ; J 0], whose inertia is right
    last_shift: Float[Array, ""]  # the latest δw that was not zero

    @classmethod
    def zeros(cls, jacobian: SparseMatrix, hessian: SparseHessian) -> Self:
        factors, _ = zeros_like_result(_system(jacobian, hessian).factorise)
        projection = factors if len(jacobian) else None
        return cls(jacobian, hessian, projection, factors, jnp.zeros((), jacobian.dtype))

    def with_jacobian(self, jacobian: SparseMatrix) -> Self:
        if self.projection is None:
            return self
        system = _system(jacobian, self.hessian.times(0))
        projection, _ = system.shifted(system.x_scale).factorise()
        return self._replace(jacobian=jacobian, projection=projection)

    def with_hessian(self, hessian: SparseHessian, weight: Float[Array, ""]) -> Self:
        system = _system(self.jacobian, hessian.times(weight))
        weights, last = irregular(system.top), self.last_shift
        shift, newton = inertia_correction(system, weights, 0 * last, last, jnp.array(True))
        last = jnp.where(shift > 0, shift, last)
        return self._replace(hessian=hessian.times(weight), newton=newton, last_shift=last)

    @property
    def jacobian_norm(self) -> Float[Array, ""]:
        return jnp.sqrt(abs(self.jacobian).sum(0).max() * abs(self.jacobian).sum(1).max())

    def solve(self, rhs: Float[Array, " m"], damping: Array | None = None) -> Float[Array, " n"]:
        zeros, factors = jnp.zeros(self.jacobian.shape[1], rhs.dtype), self.projection
        if factors is None:
            return zeros
        if damping is not None:
            factors = least_squares_factors(self.hessian.structure, self.jacobian, zeros + damping)
        return factors.solve(joined([zeros, rhs]))[: zeros.size]

    def solve_transposed(self, rhs: Float[Array, " n"]) -> Float[Array, " m"]:
        return self._solved(self.projection, rhs)[rhs.size :]

    def normal_step(self, values: Float[Array, " m"], radius: Array) -> Float[Array, " n"]:
        gradient = values @ self.jacobian
        direction = -gradient / positive_or_one(norm(gradient))
        length = finite_or_zero(norm(gradient) / jnp.square(norm(self.jacobian @ direction)))
        return dogleg(jnp.minimum(length, radius) * direction, -self.solve(values), radius)

    def tangential_step(self, gradient: Float[Array, " n"], radius: Array) -> Float[Array, " n"]:
        projected = self._solved(self.projection, gradient)[: gradient.size]
        direction = -projected / positive_or_one(norm(projected))
        curvature = direction @ self.hessian.operator()(direction)
        length = jnp.where(curvature > 0, jnp.minimum(norm(projected) / curvature, radius), radius)
        newton = -self._solved(self.newton, projected)[: gradient.size]
        # The shift can make Newton's step the worse, and then Cauchy's gives the decrease.
        steps = length * direction, dogleg(length * direction, newton, radius)
        cauchy, bent = (s @ (projected + self.hessian.operator()(s) / 2) for s in steps)
        return jnp.where(bent <= cauchy, steps[1], steps[0])

    def _solved(self, factors: Factors | None, top: Float[Array, " n"]) -> Float[Array, " n+m"]:
        return top if factors is None else factors.solve(jnp.pad(top, (0, len(self.jacobian))))


def _system(jacobian: SparseMatrix, hessian: SparseHessian) -> SparseSaddlePoint:
    m, n = jacobian.shape
    return hessian.held_system(jacobian, jnp.arange(n + m) >= n, jnp.ones(n, jacobian.dtype))
