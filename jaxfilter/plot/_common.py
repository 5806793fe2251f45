"""What the pictures share."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxfilter._api.history import History
from jaxfilter._api.solution import Solution
from jaxfilter._tracing.walker import is_traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00")


def axes_or_new(ax: Axes | None) -> Axes:
    try:
        import matplotlib.axes
    except ImportError as error:
        raise ImportError(
            "`jaxfilter.plot` needs matplotlib. Install it: `pip install matplotlib`."
        ) from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib.axes.Axes):
        raise TypeError(f"`ax` must be one matplotlib `Axes`, but is a {type(ax).__name__}.")
    return ax


def on_host(solution: Any) -> Solution:
    if not isinstance(solution, Solution):
        raise TypeError(f"Pass the `Solution` of a solve, not a {type(solution).__name__}.")
    if is_traced(solution):
        raise TypeError("Nothing can be drawn under jit or vmap. Return the solution first.")
    return jax.device_get(solution)


def history_of(solution: Any) -> History:
    history = on_host(solution).history
    if history is None:
        raise ValueError("The solution has no history. Solve with `history=True`.")
    check_one_solve(np.shape(history.count))
    return history


def check_one_solve(shape: tuple[int, ...]) -> None:
    if shape:
        raise ValueError(
            f"This is a batch of shape {shape}. "
            "Pick one solve: `jax.tree.map(lambda a: a[0], sol)`."
        )


def path(history: History, rows: np.ndarray, *columns: Any) -> list[np.ndarray]:
    """The columns at some rows, with NaN to break the line at a gap or a change of solver."""
    lost = history.trial - np.arange(rows.size)
    breaks = 1 + np.flatnonzero((np.diff(lost[rows]) > 0) | (np.diff(history.member[rows]) > 0))
    return [np.insert(column[rows].astype(float), breaks, np.nan) for column in columns]
