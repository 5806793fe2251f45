"""The options by which a solver's linear algebra is chosen."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx

from jaxfilter._checks import check_flag
from jaxfilter._engine.protocol import Solver
from jaxfilter._linalg.choice import Dense, Krylov, LinearAlgebra, Sparse


class SolverWithAlgebra(Solver):
    """A method that works with any form. Once the solve is planned, these fields name one."""

    matrix_free: bool | None = eqx.field(default=None, static=True, kw_only=True)
    sparse: bool | None = eqx.field(default=None, static=True, kw_only=True)
    preconditioner: Callable[..., Any] | None = eqx.field(default=None, kw_only=True)

    _matrix_free_name: ClassVar[str]

    def __check_init__(self) -> None:
        for name in ("matrix_free", "sparse"):
            if getattr(self, name) is not None:
                check_flag(name, getattr(self, name))
        if self.sparse and (self.matrix_free or self.preconditioner is not None):
            raise ValueError(
                "`sparse=True` factorises a matrix, so it has no use for `matrix_free=True` or a "
                "`preconditioner`. Drop one."
            )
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
        if self.sparse:
            return Sparse()
        is_asked_for = self.matrix_free or self.preconditioner is not None
        return Krylov(self.preconditioner) if is_asked_for else Dense()

    @property
    def _is_chosen(self) -> bool:
        return self.matrix_free is not None or self.preconditioner is not None

    @property
    def _sparse(self) -> bool | None:
        return bool(self.sparse) if self._is_chosen else self.sparse
