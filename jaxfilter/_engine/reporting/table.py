"""Trials as lines of text, for `progress` and for printing a `History`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jax import debug
from jaxtyping import Array, Int

from jaxfilter._engine.reporting.log import Row
from jaxfilter._engine.reporting.report import Kind, Reason
from jaxfilter._result import RUNNING, Status

# The columns of real numbers, each with its width and format.
FIGURES = {
    "objective": (14, ".7e"),
    "violation": (9, ".2e"),
    "optimality": (10, ".2e"),
    "distance": (8, ".2e"),
    "step_length": (11, ".3g"),
    "radius": (8, ".3g"),
}


def header(solver: str, figures: Iterable[str]) -> str:
    titles = "  ".join(name.rjust(FIGURES[name][0]) for name in figures)
    return f"{solver}\ntrial  step  {'kind':11}  {titles}  outcome"


def line(row: Mapping[str, Any], figures: Iterable[str]) -> str:
    cells = [f"{int(row['trial']):5}", f"{int(row['step']):4}", _word(Kind, row["kind"]).ljust(11)]
    for name in figures:
        (width, style), value = FIGURES[name], float(row[name])
        cells.append(("-" if np.isnan(value) else format(value, style)).rjust(width))
    outcome = "accepted" if row["accepted"] else "rejected"
    if int(row["reason"]) != Reason.UNTESTED:
        outcome += f": {_word(Reason, row['reason'])}"
    return "  ".join([*cells, outcome])


def print_trial(solver: str, row: Row, status: Int[Array, ""]) -> None:
    """Print a trial as the solve runs, with a header before the first and the status at the end."""
    figures = [name for name in FIGURES if name in row]

    def on_host(row: Row, status: Array) -> None:
        lines = [header(solver, figures)] if int(row["trial"]) == 0 else []
        lines.append(line(row, figures))
        if int(status) != RUNNING:
            lines.append(Status(int(status)).name)
        print("\n".join(lines), flush=True)

    scalars = {name: value for name, value in row.items() if value.ndim == 0}
    debug.callback(on_host, scalars, status, ordered=True)


def print_status(status: Int[Array, ""]) -> None:
    debug.callback(lambda code: print(Status(int(code)).name, flush=True), status, ordered=True)


def _word(names: type[Kind | Reason], code: Any) -> str:
    return names(int(code)).name.lower().replace("_", " ")
