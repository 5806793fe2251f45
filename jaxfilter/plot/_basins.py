"""Which solution each start reached."""

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxfilter._api.multistart import Multistart, as_rows, group, units_of
from jaxfilter._api.solution import Solution
from jaxfilter._checks import check_real
from jaxfilter._problem.arguments import as_start
from jaxfilter.plot._common import COLOURS, Axes, axes_or_new, on_host

_MOST_BASINS = 64
_GREY = 0.6


def basins(
    starts: PyTree,
    solutions: Solution | Multistart,
    ax: Axes | None = None,
    *,
    tol: ArrayLike = 0.01,
) -> Axes:
    """Colour each start by the solution that it reached: darker for more steps, white for none.

    Starts that form a grid, in any order, fill the picture; others are dots. The solutions are
    circled if they lie in the same plane. Those after the first 64 are all grey.

    Args:
        starts: Two real numbers, or one complex number, for each solve, with the batch's axes in
            front. With more unknowns, give any two coordinates of the starts.
        solutions: A batch of solutions, or what `multistart` returned.
        ax: Where to draw. The default is a new figure.
        tol: Two solutions are one if each unknown agrees to this, relative to the larger of its
            value and its unit: the size of the starts, or 1 if that is less.
    """
    check_real("tol", tol, closed=True)
    batch = on_host(solutions.solutions if isinstance(solutions, Multistart) else solutions)
    shape = np.shape(batch.success)
    if not shape or 0 in shape:
        raise ValueError("`basins` needs a batch of solves. Use `jax.vmap` or `jf.multistart`.")
    places, points = _rows(as_start(starts), shape), _rows(batch.x, shape)
    if places.shape[1] != 2:
        raise ValueError(f"`starts` has {places.shape[1]} numbers for each solve. Give two.")
    ax = axes_or_new(ax)

    is_planar, success = points.shape[1] == 2, np.ravel(batch.success)
    units = np.asarray(units_of(places)) if is_planar else np.ones(points.shape[1])
    found, which = _classify(points, success, units, float(np.asarray(tol)))
    shade = _shade(np.ravel(batch.stats.steps), success)
    _paint(ax, places, np.where(success[:, None], _palette(len(found))[which] * shade[:, None], 1))
    if is_planar:
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.scatter(*found.T, color="white", edgecolor="black", zorder=3)
        ax.set(**limits)
    return ax


def _rows(tree: PyTree, shape: tuple[int, ...]) -> np.ndarray:
    """A row of real numbers for each solve."""

    def flatten(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, jax.Array | np.ndarray):
            return None
        if leaf.shape[: len(shape)] != shape:
            raise ValueError(
                f"`starts` has shape {leaf.shape}, but must begin with the batch's, {shape}."
            )
        return leaf.reshape(-1, *leaf.shape[len(shape) :])

    return np.asarray(as_rows(jax.tree.map(flatten, tree)))


def _classify(
    points: np.ndarray, success: np.ndarray, units: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct solutions, and the number of each solve's; −1 if it is none of them."""
    rank = np.where(success, 0, np.inf)
    leaders, counts, which = group(points, rank, units, np.asarray(tol), _MOST_BASINS)
    found = points[leaders[counts > 0]]
    # Sorted, so that two pictures of one problem agree in their colours.
    order = np.lexsort(np.round(found / (units * max(tol, 1e-12))).T[::-1])
    return found[order], np.pad(np.argsort(order), (0, 1), constant_values=-1)[np.asarray(which)]


def _palette(count: int) -> np.ndarray:
    """A colour for each basin, and grey at the end."""
    from matplotlib.colors import hsv_to_rgb, to_rgb

    hues = [hsv_to_rgb((0.618 * i % 1, 0.4 + 0.15 * (i % 3), 0.95)) for i in range(count)]
    return np.array([*(map(to_rgb, COLOURS) if count <= len(COLOURS) else hues), [_GREY] * 3])


def _shade(steps: np.ndarray, success: np.ndarray) -> np.ndarray:
    """From 1 for the quickest solves to 0.6 for the slowest, on a logarithmic scale."""
    effort = np.log1p(steps)
    least, most = np.percentile(effort[success], [1, 99.5]) if success.any() else (0, 0)
    return 1 - 0.4 * np.clip((effort - least) / max(most - least, 1), 0, 1) ** 1.5


def _paint(ax: Axes, places: np.ndarray, colours: np.ndarray) -> None:
    (xs, column), (ys, row) = (np.unique(side, return_inverse=True) for side in places.T)
    is_grid = xs.size * ys.size == len(places) == np.unique(row * xs.size + column).size
    if is_grid and min(xs.size, ys.size) > 1 and np.isfinite(places).all():
        image = np.empty((ys.size, xs.size, 3))
        image[row, column] = colours
        ax.pcolormesh(xs, ys, image, shading="nearest", rasterized=True)
    else:
        size = np.clip(4e4 / len(places), 1, 30)
        edges = np.where((colours == 1).all(1)[:, None], _GREY, colours)
        ax.scatter(
            places[:, 0], places[:, 1], size, colours, edgecolors=edges.tolist(), linewidths=0.4
        )
