"""Solve A x = b from products with A, by the cheapest method that works."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfilter._arrays import epsilon, norm, positive_or_one, select
from jaxfilter._linalg.krylov.estimates import balancing, row_norms
from jaxfilter._linalg.krylov.recurrences import bicgstab, cgls, conjugate_residuals
from jaxfilter._linalg.linear_map import LinearMap, Product, random_weights

_SYMMETRIC, _SQUARE, _GENERAL, _NONE_LEFT = range(4)

# These are heuristics of ours.
_MOST_ROUNDS = 8  # of iterative refinement
_SAFETY = 0.9  # of the tolerance: the target for a recurrence's own residual
_GRADIENT_POWER = 0.75  # CGLS stops when its gradient has fallen by eps to this power
_RESIDUAL_NOISE, _SYMMETRY_NOISE = 8, 64  # rounding errors, in multiples of eps
_MOST_NOISE = 0.03  # a larger relative residual is never put down to rounding
_TARGET_POWER, _ACCEPTABLE_POWER = 0.75, 0.6  # of eps: the relative residual for a derivative
_LEAST_SPREAD = 30  # scaling factors are used only if they differ by more than this ratio


class LinearSolution(NamedTuple):
    x: Float[Array, " n"]  # finite, and no worse than zero
    error: Float[Array, ""]  # the true ‖b − A x‖ / ‖b‖
    converged: Bool[Array, ""]  # to the tolerance, or as far as rounding allows


class _Round(NamedTuple):
    solution: LinearSolution
    residual: Float[Array, " n"]
    method: Int[Array, ""]
    number: Int[Array, ""]


def krylov_solve(
    matrix: LinearMap,
    b: Float[Array, " n"],
    tolerance: ArrayLike,
    preconditioner: Product | None = None,
) -> LinearSolution:
    """Reduce ‖b − A x‖ to `tolerance` ‖b‖, for a square A. A tolerance of 1 skips the work.

    Each round of iterative refinement corrects x from its true residual. A method that fails to
    halve that is replaced by the next: conjugate residuals if A is symmetric, then BiCGStab, then
    CGLS. The last does without the preconditioner, which may be what failed.
    """
    size, eps = norm(b), epsilon(b)
    b = b / positive_or_one(size)

    method, approximation = _first_method(matrix, b, preconditioner)

    def unfinished(state: _Round) -> Bool[Array, ""]:
        has_tries = (state.method < _NONE_LEFT) & (state.number < _MOST_ROUNDS)
        return ~state.solution.converged & has_tries & jnp.isfinite(size)

    def refine(state: _Round) -> _Round:
        old = state.solution
        rhs = state.residual / old.error

        # An infinite target skips a method. Under `vmap`, a `cond` would run each one in full.
        def target(method: int) -> Array:
            is_chosen = unfinished(state) & (state.method == method)
            return jnp.where(is_chosen, jnp.maximum(_SAFETY * tolerance / old.error, eps), jnp.inf)

        change = bicgstab(matrix.apply, rhs, target(_SQUARE), approximation).x
        if preconditioner is None:
            change += conjugate_residuals(matrix.apply, rhs, target(_SYMMETRIC)).x
        if matrix.transposed is not None:
            change += cgls(matrix, rhs, target(_GENERAL), eps**_GRADIENT_POWER).x
        x = old.x + old.error * change
        residual = b - matrix @ x
        error = norm(residual)
        rounding = _RESIDUAL_NOISE * eps * norm(matrix @ (random_weights(x) * x))
        converged = error <= jnp.fmax(tolerance, jnp.minimum(rounding, _MOST_NOISE))
        new = LinearSolution(x, error, converged)
        kept = select(error < old.error, (new, residual), (old, state.residual))
        return _Round(*kept, state.method + jnp.int32(~(error < old.error / 2)), state.number + 1)

    error = jnp.where(size == 0, 0, jnp.ones_like(size))
    start = _Round(
        LinearSolution(jnp.zeros_like(b), error, error <= tolerance), b, method, 0 * method
    )
    solution = lax.while_loop(unfinished, refine, start).solution
    return solution._replace(x=jnp.where(solution.x == 0, 0, size * solution.x))


def solve_or_nan(
    matrix: LinearMap, b: Float[Array, " n"], preconditioner: Product | None = None
) -> Float[Array, " n"]:
    """A⁻¹ b as accurately as a derivative needs it, or NaN. For b = 0 it is exactly zero."""
    solution = krylov_solve(matrix, b, epsilon(b) ** _TARGET_POWER, preconditioner)
    is_accurate = solution.converged | (solution.error <= epsilon(b) ** _ACCEPTABLE_POWER)
    return jnp.where(is_accurate, solution.x, jnp.nan)


def with_even_rows(
    matrix: LinearMap, b: Float[Array, " n"], preconditioner: Product | None
) -> tuple[LinearMap, Float[Array, " n"], Product | None]:
    """The same system, scaled so that its small rows count in the norm of the residual."""
    rows = _equilibration(row_norms(matrix.apply, b))
    scaled = preconditioner and (lambda r: preconditioner(r / rows))
    return matrix.with_rows_scaled(rows), rows * b, scaled


def _first_method(
    matrix: LinearMap, like: Array, preconditioner: Product | None
) -> tuple[Int[Array, ""], Product]:
    """The first method, and BiCGStab's preconditioner: the user's, or one for uneven scales."""
    if preconditioner is not None:
        return jnp.int32(_SQUARE), preconditioner
    diagonal = row_norms(matrix.apply, like)
    if matrix.transposed is not None:  # Both norms bound the diagonal entry.
        diagonal = jnp.minimum(diagonal, row_norms(matrix.transposed, like))
    factors = _equilibration(diagonal)
    method = jnp.where((factors == 1).all() & _is_symmetric(matrix, like), _SYMMETRIC, _SQUARE)
    return method.astype(jnp.int32), lambda v: factors * v


def _equilibration(norms: Float[Array, " n"]) -> Float[Array, " n"]:
    """Factors that balance these norms; all ones if there is little to gain, to keep a symmetry."""
    factors = balancing(norms)
    return jnp.where(factors.max() <= _LEAST_SPREAD * factors.min(), 1, factors)


def _is_symmetric(matrix: LinearMap, like: Array) -> Bool[Array, ""]:
    """Whether u·Av = v·Au for two random vectors, to within rounding error."""
    u, v = random_weights(like, 1), random_weights(like, 2)
    au, av = matrix @ u, matrix @ v
    return jnp.abs((u * av - v * au).sum()) <= _SYMMETRY_NOISE * epsilon(like) * norm(au)
