"""Find the sparse structure of a problem, if its solvers ask for that or may gain from it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import scipy.sparse as sp
from jaxtyping import Array, Float

from jaxfilter._jaxprs import can_trace, is_traced
from jaxfilter._linalg.choice import Budget
from jaxfilter._linalg.patterns.detect import Detected, TooDense, jacobian_pattern
from jaxfilter._linalg.sparse.colouring import Colouring
from jaxfilter._linalg.sparse.saddle_point import SaddleStructure
from jaxfilter._linalg.sparse.square import SquareStructure
from jaxfilter._linalg.sparse.structure import Structure
from jaxfilter._problem.equations import Equations
from jaxfilter._problem.program import Program

Problem = TypeVar("Problem", Equations, Program)

_PRODUCTS_PER_ENTRY = 8  # the coloured products may hold this many times the budget's entries


def with_structure(
    problem: Problem, x: Float[Array, " n"], wishes: Sequence[bool | None]
) -> Problem:
    """The problem with its `Structure` if the sparse form is to be used.

    Each solver's wish is its `sparse` option, where `None` leaves the choice to us.
    """
    size = problem.size
    is_required = any(wishes) or (None in wishes and size.has_only_sparse_form)
    budget = size.sparse_budget(is_required)
    if budget is None or not (is_required or None in wishes):
        return problem
    try:
        structure = _structure(problem, jax.ShapeDtypeStruct(x.shape, x.dtype), budget)
    except _Unsuitable as error:
        if not is_required:
            return problem
        raise ValueError(_refusal(problem, any(wishes), str(error))) from None
    if is_required or size.prefers_sparse(
        structure, isinstance(problem, Equations) and problem.is_fit
    ):
        return dataclasses.replace(problem, structure=structure)
    return problem


class _Unsuitable(Exception):
    """Says why the sparse form cannot serve."""


def _structure(problem: Equations | Program, x: Any, budget: Budget) -> Structure:
    if not all(function.forward_in_x for function in problem.functions):
        raise _Unsuitable(
            "it needs forward-mode derivatives, which a `custom_vjp` bars. For a diffrax solve, "
            "pass `adjoint=diffrax.DirectAdjoint()`"
        )
    # Only what the functions close over is known here, and may shape the patterns.
    traced, known = eqx.partition(problem, is_traced)

    def detect(name: str, fn: Callable, *extras: Any) -> Detected:
        def whole(x: Array, traced: Any, *extras: Array) -> Array:
            return fn(eqx.combine(traced, known), x, *extras)

        try:
            return jacobian_pattern(whole, x, traced, *extras, most_entries=budget.entries)
        except TooDense as error:
            raise _too_dense(f"the {name}", error.entries, error.cause) from None

    def values(problem: Equations | Program, x: Array) -> Array:
        return problem.values(x) if isinstance(problem, Program) else problem.residual(x)

    jacobian, hessian = (
        detect("Jacobian", values),
        Detected(sp.csr_array((x.size, x.size), dtype=bool), ""),
    )
    if isinstance(problem, Program):
        multipliers = jax.ShapeDtypeStruct((problem.constraint_count,), x.dtype)
        found, cause = detect("Hessian", Program.lagrangian_gradient, multipliers)
        hessian = Detected(found + found.T + sp.eye_array(x.size, dtype=bool), cause)
    cause = max(jacobian, hessian, key=lambda detected: detected.pattern.nnz).cause

    can_transpose = can_trace(jax.grad(lambda x: values(problem, x).sum()), x)
    colourings = (
        Colouring.of(jacobian.pattern, can_transpose),
        Colouring.of(hessian.pattern, True, True),
    )
    products = max(each.count * max(each.pattern.shape) for each in colourings)
    if products > _PRODUCTS_PER_ENTRY * budget.entries:
        raise _too_dense("the products that give its derivatives", products, cause)
    try:
        saddle = SaddleStructure.of(colourings[1].pattern, colourings[0].pattern, budget.work)
        is_equations = isinstance(problem, Equations)
        square = SquareStructure.of(colourings[0].pattern, budget.work) if is_equations else None
    except TooDense as error:
        raise _too_dense(
            "the factors", error.entries, f"{error.cause}. Most entries come from {cause}"
        ) from None
    return Structure(*colourings, saddle, square)


def _too_dense(what: str, entries: int, cause: str) -> _Unsuitable:
    return _Unsuitable(
        f"{what} would have at least {entries:,} entries ({8 * entries / 1e9:.2g} GB for each "
        f"copy), because of {cause}"
    )


def _refusal(problem: Equations | Program, is_asked_for: bool, reason: str) -> str:
    size = problem.size
    if is_asked_for:
        return f"`sparse=True` does not suit this problem: {reason}. Or leave `sparse` out."
    return (
        f"The problem has {size.unknowns:,} unknowns and {size.rows:,} constraints. Dense matrices "
        f"would need about {size.dense_bytes / 1e9:,.1f} GB, and sparse ones will not do: {reason}."
    )
