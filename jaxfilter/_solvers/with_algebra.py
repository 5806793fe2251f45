"""The options by which a solver's linear algebra is chosen."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax

from jaxfilter._checks import check_flag
from jaxfilter._engine.chain import Chain
from jaxfilter._engine.protocol import Method, Solver
from jaxfilter._linalg.choice import Dense, Krylov, LinearAlgebra
from jaxfilter._problem.arguments import Unknowns
from jaxfilter._problem.preconditioner import Preconditioner


class SolverWithAlgebra(Solver):
    """A method that works with any form. Once it is specialised, these two fields name one."""

    matrix_free: bool | None = eqx.field(default=None, static=True, kw_only=True)
    preconditioner: Callable[..., Any] | None = eqx.field(default=None, kw_only=True)

    _matrix_free_name: ClassVar[str]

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

    @property
    def _name(self) -> str:
        return self._matrix_free_name if self._algebra.matrix_free else super()._name

    @property
    def _algebra(self) -> LinearAlgebra:
        is_asked_for = self.matrix_free or self.preconditioner is not None
        return Krylov(self.preconditioner) if is_asked_for else Dense()

    def _specialised(self, problem: Any, unknowns: Unknowns, args: tuple) -> Method:
        is_chosen = self.matrix_free is not None or self.preconditioner is not None
        forms = (self._algebra,) if is_chosen else problem.size.forms()
        if forms[0].matrix_free:
            try:
                jax.eval_shape(problem.require_products, unknowns.start)
            except TypeError:
                if is_chosen or not problem.size.can_be_dense:
                    raise
                forms = (Dense(),)
        traced = None
        if self.preconditioner is not None:
            traced = Preconditioner.trace(
                self.preconditioner, unknowns, problem.values_layout, args
            )
        solvers = [
            dataclasses.replace(self, matrix_free=form.matrix_free, preconditioner=traced)
            for form in forms
        ]
        return Chain(*solvers) if len(solvers) > 1 else solvers[0]
