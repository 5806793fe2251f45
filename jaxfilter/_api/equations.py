"""Pose the problem of `root` or `least_squares`, and give its result derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

from jaxtyping import Array, Float, PyTree

from jaxfilter._api.call import Call, Posed, aux_at
from jaxfilter._api.compiled import shared, spread
from jaxfilter._api.fits import Fit, FitOptions
from jaxfilter._api.kinks import with_kinks, with_samples
from jaxfilter._api.options import Options
from jaxfilter._api.solution import Solution
from jaxfilter._arrays import constant
from jaxfilter._derivatives.equations import equations_conditions
from jaxfilter._derivatives.kinks import with_derivatives_on_kinks
from jaxfilter._engine.blocks import in_blocks
from jaxfilter._engine.chain import Chain
from jaxfilter._engine.protocol import Method
from jaxfilter._linalg.choice import Dense, Krylov, LinearAlgebra, require_memory
from jaxfilter._problem.arguments import Unknowns, as_start
from jaxfilter._problem.bounds import Box, LeafLimits, parse_bounds
from jaxfilter._problem.equations import Equations, FixedPoint
from jaxfilter._problem.sparsity import with_structure
from jaxfilter._result import Result
from jaxfilter._solvers.chandrupatla import Chandrupatla, can_bracket, changes_sign
from jaxfilter._solvers.gauss_newton import GaussNewton


def equations_call(
    kind: type[Equations],
    fn: Callable,
    x0: PyTree,
    args: Any,
    bounds: Any,
    options: Options,
    fit: FitOptions | None = None,
) -> Call:
    needs = {"least_squares" if kind.is_fit else "root"}
    options.require(needs if bounds is None else needs | {"bounds"}, "TrustRegionFilter")
    x0 = as_start(x0)
    limits = parse_bounds(bounds, x0)
    for member in options.solver._members:
        member._check_bounds(limits)
    args = spread(args)
    parts = kind, shared(fn, x0, args, options.solver), args, limits, fit
    return Call(_PosedEquations, x0, options, parts)


class _PosedEquations(Posed):
    @classmethod
    def of(
        cls,
        unknowns: Unknowns,
        options: Options,
        kind: type[Equations],
        fn: Callable,
        args: tuple,
        limits: LeafLimits | None,
        fit_options: FitOptions | None,
    ) -> Self:
        residual = unknowns.trace(fn, args, options.has_aux, is_map=kind is FixedPoint)
        fit, residual = Fit.of(fit_options, residual, unknowns.start, as_objective=False)
        solver, tol = options.in_precision_of(unknowns.start)
        box = None if limits is None else Box.of(limits, unknowns)
        problem = kind(residual, tol, unknowns.layout, options.max_steps, box)
        problem = with_structure(problem, unknowns.start, [m._sparse for m in solver._members])
        solver = solver._specialised(problem, unknowns, args)
        if kind.is_fit and options.has_default_solver and problem.structure and box is None:
            solver = Chain(GaussNewton(), solver)
        if options.has_default_solver and kind is Equations and can_bracket(problem):
            first, *others = solver._members
            solver = Chain(first, Chandrupatla(), *others)
            is_bracketed = in_blocks(changes_sign, constant(problem))
            problem = dataclasses.replace(problem, is_bracketed=is_bracketed)
        problem = problem.using(_algebra_for(solver, problem))
        if kind.is_fit:
            problem = with_samples(problem, unknowns.start)
            solver = with_kinks(solver, problem, unknowns.start, options.has_default_solver)
        return cls(options.watching(solver), problem, unknowns.start, fit)

    def value_at(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.problem.residual(x)

    def solved(self, result: Result) -> Solution:
        residual = self.problem.residual
        found = result.x, result.value, aux_at(residual, result.x)
        x, value, aux = with_derivatives_on_kinks(
            equations_conditions(self.problem),
            self.problem,
            self.start,
            result.x,
            found,
            result,
        )
        x, fun = self.problem.unknowns.unflatten(x), residual.layout.unflatten(value)
        return Solution._of(result, x, fun, aux)


def _algebra_for(solver: Method, problem: Equations) -> LinearAlgebra:
    """Refuse a Jacobian that cannot fit in memory, and choose the form for the derivatives."""
    size = problem.size
    for member in solver._members:
        if member._forms_jacobian:
            name = type(member).__name__
            require_memory(
                size.dense_bytes,
                f"{name} would form the {size.rows:,} × {size.unknowns:,} Jacobian",
                "Use `solver=jf.TrustRegionFilter(matrix_free=True)`, or leave `solver` out.",
            )
    algebra = size.form_after([member._algebra for member in solver._members])
    # The dense rule for a root inverts against an m × m identity.
    fits = problem.is_fit or size._replace(unknowns=max(size.rows, size.unknowns)).can_be_dense
    return constant(algebra) if fits or not isinstance(algebra, Dense) else Krylov()
