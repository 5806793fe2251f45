"""The choice between a solver's dense form and its matrix-free one."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from jaxfilter._checks import check_flag
from jaxfilter._engine.chain import Chain
from jaxfilter._engine.protocol import Method, Solver
from jaxfilter._linalg.linear_map import LinearMap
from jaxfilter._problem.arguments import Unknowns
from jaxfilter._problem.equations import Equations
from jaxfilter._problem.preconditioner import Preconditioner
from jaxfilter._problem.size import can_be_dense, is_moderate, is_small


class MatrixFreeSolver(Solver):
    """What a `TwoFormSolver` becomes for a large problem."""

    preconditioner: Preconditioner | None

    @property
    def _handles(self) -> set[str]:
        return set()  # users never pass one


class TwoFormSolver(Solver):
    """A dense solver that gives way to a matrix-free one when asked to, or by size."""

    matrix_free: bool | None = eqx.field(default=None, static=True, kw_only=True)
    preconditioner: Callable[..., Any] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.matrix_free is not None:
            check_flag("matrix_free", self.matrix_free)
        if self.preconditioner is None:
            return
        if not callable(self.preconditioner) or isinstance(self.preconditioner, type):
            raise TypeError(
                "`preconditioner` must be a function `preconditioner(v, x, *args)`, but is a "
                f"{type(self.preconditioner).__name__}. For a matrix M, pass "
                "`lambda v, x, *args: M @ v`."
            )
        if self.matrix_free is not None and not self.matrix_free:
            raise ValueError("`matrix_free=False` has no use for a `preconditioner`. Drop one.")

    @abc.abstractmethod
    def _without_matrix(self, preconditioner: Preconditioner | None) -> MatrixFreeSolver: ...

    def _specialised(self, problem: Equations, unknowns: Unknowns, args: tuple) -> Method:
        preconditioner = None
        if self.preconditioner is not None:
            layout = problem.residual.layout
            preconditioner = Preconditioner.trace(self.preconditioner, unknowns, layout, args)
        is_forced = self.matrix_free or preconditioner is not None
        if not is_forced and (self.matrix_free is not None or is_small(problem)):
            return self
        try:
            jax.eval_shape(lambda x: _require_products(problem, x), unknowns.start)
        except TypeError:
            if is_forced or not can_be_dense(problem):
                raise
            return self
        solver = self._without_matrix(preconditioner)
        return Chain(solver, self) if not is_forced and is_moderate(problem) else solver


def _require_products(problem: Equations, x: jax.Array) -> None:
    jacobian = LinearMap.jacobian(problem.residual, x, problem.residual.forward_in_x)
    if jacobian.transposed is None and not problem.is_square_system:
        raise TypeError(
            "A matrix-free fit, or a system that is not square, needs reverse-mode derivatives of "
            "`fn`, and JAX has none. Replace any `while_loop` by a `scan`, or set "
            "`matrix_free=False`."
        )
