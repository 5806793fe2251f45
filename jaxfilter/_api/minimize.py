"""Minimise f(x) subject to bounds and constraints."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxfilter._api.compiled import as_tree, call_compiled, spread
from jaxfilter._api.options import Options
from jaxfilter._api.solution import Solution
from jaxfilter._arrays import constant
from jaxfilter._derivatives.implicit import with_derivatives
from jaxfilter._derivatives.kkt import kkt_conditions
from jaxfilter._derivatives.stationarity import stationarity_conditions
from jaxfilter._engine.loop import run
from jaxfilter._engine.protocol import Method
from jaxfilter._problem.arguments import Unknowns, as_start
from jaxfilter._problem.bounds import Box, LeafLimits, parse_bounds
from jaxfilter._problem.constraints import Equality, flat_limits, given_limits, parse_constraints
from jaxfilter._problem.function import Function
from jaxfilter._problem.layout import Layout
from jaxfilter._problem.program import MOST_ROWS, Program
from jaxfilter._solvers.filter_bfgs import FilterBFGS
from jaxfilter._solvers.filter_interior_point import FilterInteriorPoint
from jaxfilter._solvers.filter_sqp import FilterSQP
from jaxfilter._solvers.matrix_free.newton_cg import NewtonCG


class Multipliers(eqx.Module):
    """The Lagrange multipliers, with ∇f + Σ λ∇c − lower + upper = 0 at a solution.

    Attributes:
        constraints: λ, in the structure of `constraints`, each like its constraint's value. It is
            positive at an upper limit and negative at a lower one.
        lower: Those of the lower bounds, like `x` and not negative.
        upper: Likewise.
    """

    constraints: PyTree
    lower: PyTree
    upper: PyTree


def minimize(
    fn: Callable[..., PyTree],
    x0: PyTree,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: PyTree = (),
    solver: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    has_aux: bool = False,
    throw: bool = False,
) -> Solution:
    """Find a local minimum of `fn(x, *args)` within the bounds and constraints.

    Use `jax.vmap` to solve many problems at once, and `jax.grad` or `jax.jacfwd` for the
    derivatives of the solution with respect to `args`, closed-over values and limits.

    >>> import jaxfilter as jf
    >>> line = jf.Equality(lambda x: x[0] + x[1] - 1)
    >>> sol = jf.minimize(lambda x: x @ x, [3.0, 0.0], constraints=line)
    >>> print(sol.success, sol.x.round(5), sol.multipliers.constraints.round(5))
    True [0.5 0.5] -1.0

    Args:
        fn: A pure JAX function that returns one real number. As under `jax.jit`, it is traced
            once: pass values that change through `args`.
        x0: The start, a pytree. It need not be feasible. Its widest dtype is the working precision.
        args: A tuple of further arguments, for `fn` and for every constraint; anything else is one
            argument. Arrays and floats in it are traced, and all else is static.
        bounds: `Bounds`, or a tuple (lower, upper). No function is evaluated outside them.
        constraints: An `Equality` or `Inequality`, or a pytree of them.
        solver: The method. The default may improve between releases.
        tol: The limit on violation, scaled stationarity and complementarity. The default is 1e-8
            in float64 and 1e-4 in float32, with an allowance for rounding.
        max_steps: The most steps to take. The default depends on the solver.
        has_aux: Whether `fn` returns a pair (objective, aux).
        throw: Whether a failure raises, besides being reported in `status`.
    """
    x0 = as_start(x0)
    limits = parse_bounds(bounds, x0)
    named, structure = parse_constraints(constraints)
    needs = {"minimize"} | ({"bounds"} if limits else set())
    for constraint in named.values():
        needs.add(f"{'equality' if isinstance(constraint, Equality) else 'inequality'} constraints")
    default = FilterSQP if needs <= FilterSQP()._handles else FilterInteriorPoint
    if solver is None and limits and not named and Layout.of(x0).size > MOST_ROWS:
        solver = FilterSQP(matrix_free=True)
    options = Options.checked(
        default() if solver is None else solver, tol, max_steps, has_aux, throw
    )
    options.require(needs, default.__name__)

    parts = [(name, as_tree(c.fn), given_limits(c)) for name, c in named.items()]
    solution = call_compiled(_solve, as_tree(fn), x0, spread(args), limits, parts, options)
    each = solution.multipliers.constraints
    multipliers = dataclasses.replace(solution.multipliers, constraints=structure.unflatten(each))
    return dataclasses.replace(solution, multipliers=multipliers)._with_static_parts(x0)


def _solve(
    fn: Callable[..., PyTree],
    x0: PyTree,
    args: tuple,
    bounds: LeafLimits | None,
    constraints: list[tuple[str, Callable[..., PyTree], PyTree]],
    options: Options,
) -> Solution:
    unknowns = Unknowns.of(x0)
    start = unknowns.start
    objective = unknowns.trace(fn, args, options.has_aux)
    _check_scalar(objective)
    unlimited = jnp.full_like(start, jnp.inf)
    functions, boxes = [], [Box.of(bounds, unknowns) if bounds else Box(-unlimited, unlimited)]
    for name, constraint, limits in constraints:
        functions.append(unknowns.trace(constraint, args, False, f"{name}.fn"))
        boxes.append(flat_limits(limits, functions[-1].layout, start.dtype, name))
    rows = Box(*(jnp.concatenate(sides) for sides in zip(*boxes, strict=True)))
    solver, tol = options.in_precision_of(unknowns.start)
    problem = Program(
        objective, tuple(functions), rows, tol, unknowns.layout, options.max_steps, bool(bounds)
    )
    solver = solver._specialised(problem, unknowns, args)
    problem = _suited_to(solver, problem)
    result = run(*constant((solver, problem, start)))
    assert result.multipliers is not None

    def outputs(problem: Program, x: Array, multipliers: Array) -> PyTree:
        return x, multipliers, *problem.objective.with_aux(x)

    found = result.x, result.multipliers, result.value, constant(objective).with_aux(result.x)[1]
    if problem.matrix_free:
        conditions, z = stationarity_conditions(problem, outputs), result.x
    else:
        conditions, z = kkt_conditions(problem, outputs), jnp.concatenate(found[:2])
    x, multipliers, value, aux = with_derivatives(
        conditions, problem, start, z, found, result.success
    )
    x, fun = unknowns.layout.unflatten(x), objective.layout.unflatten(value)
    solution = Solution._of(result, x, fun, aux, _unflatten_multipliers(problem, multipliers))
    return solution._raising_on_failure() if options.throw else solution


def _suited_to(solver: Method, problem: Program) -> Program:
    """Say whether the stopping test and the derivatives may form matrices."""
    members = solver._members
    dense = any(isinstance(m, FilterSQP | FilterInteriorPoint) for m in members)
    if dense:
        _check_size(problem)
    newton = [m for m in members if isinstance(m, NewtonCG)]
    limited = [m for m in members if isinstance(m, FilterBFGS) and m.limited_memory]
    return dataclasses.replace(
        problem,
        matrix_free=not dense and bool(newton or limited or problem.is_large),
        preconditioner=constant(newton[0].preconditioner) if newton else None,
    )


def _unflatten_multipliers(problem: Program, multipliers: Array) -> Multipliers:
    ends = np.cumsum([problem.unknowns.size, *(c.size for c in problem.constraints)])
    of_bounds, *parts = jnp.split(multipliers, ends[:-1])
    zero = 0 * jnp.abs(of_bounds)  # not a constant: after a failure, its derivative is NaN too
    return Multipliers(
        [c.layout.unflatten(part) for c, part in zip(problem.constraints, parts, strict=True)],
        problem.unknowns.unflatten(jnp.where(of_bounds < 0, -of_bounds, zero)),
        problem.unknowns.unflatten(jnp.where(of_bounds > 0, of_bounds, zero)),
    )


def _check_scalar(objective: Function) -> None:
    layout = objective.layout
    value = jax.tree.unflatten(layout.structure, layout.leaves)
    if not isinstance(value, jax.ShapeDtypeStruct) or value.shape != ():
        raise ValueError(
            f"`fn` must return a scalar, but its value has shape {jax.tree.map(np.shape, value)}. "
            "Sum it, use `jf.least_squares` for residuals, or set `has_aux=True` for extras."
        )
    if layout.size != 1:
        raise TypeError("`fn` returns a complex number. Return its real part, or its modulus.")


def _check_size(problem: Program) -> None:
    n, m = problem.unknowns.size, problem.constraint_count
    if not problem.can_be_dense:
        gigabytes = 12 * (n + m) ** 2 * problem.limits.lower.dtype.itemsize / 1e9
        remedy = "Split it into a batch of smaller problems, or use a sparse solver such as IPOPT."
        if not problem.constraints:
            remedy = "Use `solver=jf.FilterSQP(matrix_free=True)`, or leave `solver` out."
        raise ValueError(
            f"The problem has {n} unknowns and {m} constraints, and the limit is {MOST_ROWS} in "
            f"all: the solver's dense matrices would need about {gigabytes:.1f} GB. {remedy}"
        )
