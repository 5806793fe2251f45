"""The record of a solve's trials."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfilter._engine.reporting import report, table
from jaxfilter._engine.reporting.log import Log
from jaxfilter._tracing.layout import Layout
from jaxfilter._tracing.walker import is_traced


class History(eqx.Module):
    """The points that a solve tried, one to a row. Print it for a table.

    The number of rows is fixed. If there were more trials, the rows hold the first and the last,
    and `dropped` counts those between. Whatever is absent is NaN, −1 or false. Under `vmap` the
    batch's axes come first. A history has no derivative.

    Attributes:
        trial: The number of each trial, from 0.
        step: `stats.steps` after it.
        member: Which of `solvers` tried it.
        kind: How the point was chosen. It compares with `History.Kind`.
        accepted: Whether the solver moved there.
        reason: Why, or why not. It compares with `History.Reason`.
        x: The points, in the structure of `x0`; `None` if there are too many numbers to keep.
        objective: For `minimize`, the objective there; else `None`.
        violation: As in `Solution`.
        optimality: As in `Solution`. It is known at each new best point, and for `FilterSQP` and
            `FilterInteriorPoint` at each accepted one.
        distance: ‖·‖₂ from the last accepted point.
        step_length: The fraction of its direction that a line search tried.
        radius: The trust radius, in the solver's own norm.
        measures: What the filter judges a point by, a column for each measure.
        filter: The corners of the last solver's filter at the end, one to a row. A point is
            forbidden if its measures are all at or above those of some corner.
        count: How many trials there were. `history=int(count)` would keep them all.
        solvers: The name of the solver, or those of a `Chain`'s members.
    """

    Kind: ClassVar = report.Kind
    Reason: ClassVar = report.Reason

    trial: Int[Array, "*batch rows"]
    step: Int[Array, "*batch rows"]
    member: Int[Array, "*batch rows"]
    kind: Int[Array, "*batch rows"]
    accepted: Bool[Array, "*batch rows"]
    reason: Int[Array, "*batch rows"]
    x: PyTree
    objective: Float[Array, "*batch rows"] | None
    violation: Float[Array, "*batch rows"]
    optimality: Float[Array, "*batch rows"]
    distance: Float[Array, "*batch rows"]
    step_length: Float[Array, "*batch rows"]
    radius: Float[Array, "*batch rows"]
    measures: Float[Array, "*batch rows k"]
    filter: Float[Array, "*batch slots k"]
    count: Int[Array, "*batch"]
    solvers: tuple[str, ...] = eqx.field(static=True)
    _measure_names: tuple[tuple[str, str] | None, ...] = eqx.field(static=True, repr=False)

    @classmethod
    def _of(cls, log: Log, unknowns: Layout) -> Self:
        columns = log.in_order()
        return cls(
            x=jax.vmap(unknowns.unflatten)(columns.pop("x")) if "x" in columns else None,
            objective=columns.pop("objective", None),
            filter=log.corners,
            count=log.count,
            solvers=log.solvers,
            _measure_names=log.measure_names,
            **columns,
        )

    @property
    def mask(self) -> Bool[Array, "*batch rows"]:
        """Which rows are filled. They come first."""
        return self.trial >= 0

    @property
    def dropped(self) -> Int[Array, "*batch"]:
        """How many trials found no row."""
        return jnp.maximum(self.count - self.trial.shape[-1], 0)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.count) or self.count.dtype.kind != "i":
            return eqx.tree_pformat(self)
        if self.count.ndim > 0:
            return (
                f"History(batch of shape {self.count.shape}: {self.trial.shape[-1]} rows each, "
                f"most trials {np.max(self.count, initial=0)})"
            )
        return "\n".join(self._lines())

    def _lines(self) -> list[str]:
        names = ["trial", "step", "member", "kind", "accepted", "reason", *table.FIGURES]
        columns = {n: np.asarray(getattr(self, n)) for n in names if getattr(self, n) is not None}
        trial, member = columns["trial"], columns["member"]
        lines: list[str] = []
        for i in np.flatnonzero(trial >= 0):
            if i > 0 and trial[i] > trial[i - 1] + 1:
                lines.append(f"... {self.dropped} dropped; `history={self.count}` keeps them all")
            if i == 0 or member[i] != member[i - 1]:
                own = {name: column[member == member[i]] for name, column in columns.items()}
                figures = [n for n in table.FIGURES if n in own and not np.isnan(own[n]).all()]
                lines.append(table.header(self.solvers[member[i]], figures))
            lines.append(table.line({name: column[i] for name, column in columns.items()}, figures))
        return lines
