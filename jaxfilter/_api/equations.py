"""What `root` and `least_squares` share: the way from a checked call to its `Solution`."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from jaxfilter._api.compiled import as_tree, call_compiled, spread
from jaxfilter._api.options import Options
from jaxfilter._api.solution import Solution
from jaxfilter._arrays import constant
from jaxfilter._derivatives.equations import conditions_of
from jaxfilter._derivatives.implicit import Conditions, with_derivatives
from jaxfilter._derivatives.matrix_free_equations import matrix_free_conditions
from jaxfilter._engine.loop import run
from jaxfilter._engine.protocol import Method
from jaxfilter._problem.arguments import Unknowns, as_start
from jaxfilter._problem.bounds import Box, LeafLimits, parse_bounds
from jaxfilter._problem.equations import Equations
from jaxfilter._problem.size import can_be_dense, is_moderate, require_dense
from jaxfilter._solvers.line_search_filter import LineSearchFilter
from jaxfilter._solvers.matrix_free.choice import MatrixFreeSolver, TwoFormSolver


def solve(
    kind: type[Equations], fn: Callable, x0: PyTree, args: Any, bounds: Any, options: Options
) -> Solution:
    needs = {"least_squares" if kind.is_fit else "root"}
    options.require(needs if bounds is None else needs | {"bounds"}, "TrustRegionFilter")
    x0 = as_start(x0)
    limits = parse_bounds(bounds, x0)
    solution = call_compiled(_solve, kind, as_tree(fn), x0, spread(args), limits, options)
    return solution._with_static_parts(x0)


def _solve(
    kind: type[Equations],
    fn: Callable,
    x0: PyTree,
    args: tuple,
    limits: LeafLimits | None,
    options: Options,
) -> Solution:
    unknowns = Unknowns.of(x0)
    residual = unknowns.trace(fn, args, options.has_aux)
    solver, tol = options.in_precision_of(unknowns.start)
    box = None if limits is None else Box.of(limits, unknowns)
    problem = kind(residual, tol, unknowns.layout, options.max_steps, box)
    solver = solver._specialised(problem, unknowns, args)
    for dense in filter(_forms_jacobian, solver._members):
        require_dense(problem, type(dense).__name__)
    result = run(*constant((solver, problem, unknowns.start)))

    found = result.x, result.value, constant(residual).with_aux(result.x)[1]
    x, value, aux = with_derivatives(
        *_derivative_rule(solver, problem), unknowns.start, result.x, found, result.success
    )
    x, fun = unknowns.layout.unflatten(x), residual.layout.unflatten(value)
    solution = Solution._of(result, x, fun, aux)
    return solution._raising_on_failure() if options.throw else solution


def _forms_jacobian(solver: Method) -> bool:
    return isinstance(solver, TwoFormSolver | LineSearchFilter)


def _derivative_rule(solver: Method, problem: Equations) -> tuple[Conditions, PyTree]:
    """The conditions and their data. They form a matrix if the solve may, or if that is cheap."""
    free = [member for member in solver._members if isinstance(member, MatrixFreeSolver)]
    given = [member.preconditioner for member in free if member.preconditioner is not None]
    is_dense = any(map(_forms_jacobian, solver._members)) or (not free and is_moderate(problem))
    if not problem.is_fit:  # the dense rule for a root inverts against an m × m identity
        is_dense &= can_be_dense(problem, columns=problem.residual.size)
    if is_dense and not given:
        return conditions_of(problem), problem
    return matrix_free_conditions(problem), (problem, constant(given[0]) if given else None)
