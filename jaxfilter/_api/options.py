"""The options that all entry points share."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfilter._api.compiled import as_tree
from jaxfilter._checks import check_count, check_flag, check_real
from jaxfilter._engine.protocol import Method, map_numbers


class Options(NamedTuple):
    """Checked options. Their real numbers are arrays, so that new values compile nothing."""

    solver: Method
    tol: Array | None
    max_steps: int
    has_aux: bool
    throw: bool

    @classmethod
    def checked(cls, solver: Any, tol: Any, max_steps: Any, has_aux: Any, throw: Any) -> Self:
        if isinstance(solver, type) and issubclass(solver, Method):
            raise TypeError(f"`solver` is a class. Call it: `solver=jf.{solver.__name__}()`.")
        if not isinstance(solver, Method):
            raise TypeError(
                f"`solver` is {solver!r}. Pass a solver such as `jf.LineSearchFilter()`, or None."
            )
        if tol is not None:
            check_real("tol", tol, closed=True)
        if max_steps is None:
            max_steps = solver._default_max_steps
        check_count("max_steps", max_steps, 0)
        check_flag("has_aux", has_aux)
        check_flag("throw", throw)
        solver, tol = map_numbers(
            lambda number: number if eqx.is_array(number) else jnp.asarray(float(number)),
            (jax.tree.map(as_tree, solver), tol),
        )
        return cls(solver, tol, int(max_steps), bool(has_aux), bool(throw))

    def in_precision_of(self, x: Array) -> tuple[Method, Array | None]:
        """The solver and the tolerance, with their numbers in the working precision."""
        return map_numbers(lambda number: jnp.asarray(number, x.dtype), (self.solver, self.tol))

    def require(self, needs: set[str], alternative: str) -> None:
        """Refuse a solver that cannot handle the problem, and name one that can."""
        if missing := sorted(needs - self.solver._handles):
            raise ValueError(
                f"{type(self.solver).__name__} cannot handle {' or '.join(missing)}. "
                f"Use `solver=jf.{alternative}()`, or leave `solver` out."
            )
