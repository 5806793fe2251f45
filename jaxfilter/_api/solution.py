"""What a solve returns."""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfilter._api.history import History, is_concrete
from jaxfilter._problem.layout import Layout
from jaxfilter._result import Result, Stats, Status

_MESSAGES = {
    Status.CONVERGED: "The solve converged.",
    Status.MAX_STEPS: "The step limit was reached. Raise `max_steps`, or try a better start.",
    Status.STALLED: (
        "No further progress could be made. If the point is nearly right, `tol` is finer than "
        "rounding allows: loosen it, or use float64. Otherwise try another start, and check that "
        "the function is smooth."
    ),
    Status.INFEASIBLE: (
        "The residual or constraint violation has a local minimum above zero here, or the bounds "
        "leave no room. There may be no solution; if there is one, another start may find it."
    ),
    Status.NOT_A_MINIMUM: "The point is stationary, but is no minimum. Try another start.",
    Status.DIVERGED: (
        "The iterates ran off towards infinity. Check that a solution exists, or start nearer it."
    ),
    Status.NONFINITE: (
        "NaN or inf blocked the solve. Check the start and the data, and that the function and "
        "its derivative are finite there."
    ),
}


class Solution(eqx.Module):
    """The outcome of a solve: a pytree of arrays, with the batch's axes in front under `vmap`.

    Attributes:
        x: The solution, in the structure of `x0`. After a failure, the best point found.
        fun: The function's value at `x`.
        success: Whether `x` passed the stopping test.
        status: Why the solve ended. It compares with `Status`.
        violation: ‖F(x)‖₂; for `minimize`, the largest distance of a constraint from its limits.
        optimality: For `root`, the largest residual relative to its terms; for `least_squares`,
            its largest cosine with a free column; for `minimize`, the scaled KKT error.
        stats: The counts `steps`, `fn_evals`, `jac_evals` and `restoration_steps`.
        multipliers: For `minimize`, the fields `constraints`, `lower` and `upper`; else `None`.
        aux: The function's second output at `x` if `has_aux` was set, or else `None`.
        history: The `History` of the trials if `history` was set, or else `None`.
    """

    x: PyTree
    fun: PyTree
    success: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]
    violation: Float[Array, "*batch"]
    optimality: Float[Array, "*batch"]
    stats: Stats
    multipliers: PyTree
    aux: PyTree
    history: History | None = None

    @classmethod
    def _of(
        cls, result: Result, x: PyTree, fun: PyTree, aux: PyTree, multipliers: PyTree = None
    ) -> Self:
        figures = result.success, result.status, result.violation, result.optimality
        history = None if result.history is None else History._of(result.history, Layout.of(x))
        return cls(x, fun, *figures, result.stats, multipliers, aux, history)

    def _raising_on_failure(self) -> Self:
        messages = [f"{status.name}: {_MESSAGES[status]}" for status in Status]
        return eqx.branched_error_if(self, ~self.success, self.status, messages)

    def _with_static_parts(self, x0: PyTree) -> Self:
        """Put back the parts of Equinox modules that are not unknowns."""
        rest = eqx.filter(x0, eqx.is_inexact_array, inverse=True)
        return dataclasses.replace(self, x=eqx.combine(self.x, rest))

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, a line for each status that occurred."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("`message` cannot be read under jit or vmap. Use `status` there.")
        if jnp.ndim(self.status) == 0:
            return _MESSAGES[Status(int(self.status))]
        return "\n".join(
            f"{count} of {self.status.size} {status.name}: {_MESSAGES[status]}"
            for status, count in self._tally().items()
        )

    def _tally(self) -> dict[Status, int]:
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return {Status(int(code)): int(n) for code, n in zip(codes, counts, strict=True)}

    def __repr__(self) -> str:
        is_known = eqx.is_array(self.status) and is_concrete(self)
        if not is_known or not np.isin(self.status, list(Status)).all():
            return eqx.tree_pformat(self)
        if self.status.ndim > 0:
            parts = [f"{count} {status.name}" for status, count in self._tally().items()]
            if self.status.size:
                steps = np.asarray(self.stats.steps)
                parts.append(f"median steps {np.median(steps):g}, most {steps.max()}")
            return f"Solution(batch of shape {self.status.shape}: {', '.join(parts)})"
        return (
            f"Solution({Status(int(self.status)).name}, x={_brief(self.x)}, "
            f"violation={float(self.violation):.2g}, steps={int(self.stats.steps)})"
        )


def _brief(tree: PyTree) -> str:
    if eqx.is_array(tree):
        return np.array2string(np.asarray(tree), threshold=8, separator=", ")
    return eqx.tree_pformat(tree, short_arrays=sum(map(np.size, jax.tree.leaves(tree))) > 8)
