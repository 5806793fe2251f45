"""A fitted curve, with its data, its uncertainty and its residuals."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfilter._api.solution import Solution
from jaxfilter._problem.arguments import Unknowns
from jaxfilter._tracing.walker import can_trace
from jaxfilter.plot._common import COLOURS, Axes, axes_or_new, check_one_solve, on_host

_POINTS = 400
_DEVIATIONS = 1.96  # of a normal variable, for 95%


def fit(
    solution: Solution,
    model: Callable[[PyTree, Array], Array],
    t: ArrayLike,
    y: ArrayLike,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data and the fitted curve, with the residuals y − model in a panel below.

    If the solution has a finite `covariance`, a band shows the 95% confidence interval of each
    point of the curve, to first order.

    Args:
        solution: One solve of `least_squares`.
        model: A JAX function `model(x, t)`, which gives one real value for each of any points t.
        t: Where the data were measured, a vector.
        y: The data, a vector as long as `t`. It may hold NaN.
        ax: Where to draw. The default is a new figure.
    """
    solution = on_host(solution)
    check_one_solve(np.shape(solution.status))
    places, data = np.asarray(t), np.asarray(y)
    if places.ndim != 1 or places.shape != data.shape or np.iscomplexobj(data):
        raise ValueError(
            f"`t` and `y` must be real vectors of one length, but have the shapes {places.shape} "
            f"and {data.shape}."
        )
    unknowns = Unknowns.of(
        jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, solution.x)
    )

    def values(vector: Array, at: np.ndarray) -> Array:
        found = jnp.asarray(model(unknowns.unflatten(vector), jnp.asarray(at, vector.dtype)))
        if found.shape not in (at.shape, ()):
            raise ValueError(
                f"`model(x, t)` has the shape {found.shape} for t of shape {at.shape}. It must "
                "give one value for each point of the t that it is passed."
            )
        return jnp.broadcast_to(found, at.shape)

    grid = np.union1d(np.linspace(np.nanmin(places), np.nanmax(places), _POINTS), places)
    curve = np.asarray(values(unknowns.start, grid))
    residuals = data - np.asarray(values(unknowns.start, places))

    ax = axes_or_new(ax)
    dots: dict = {"color": "0.35", "markersize": 3}
    ax.plot(places, data, "o", label="data", **dots)
    ax.plot(grid, curve, color=COLOURS[-1], label="fit" if solution.success else "fit (failed)")
    if solution.covariance is not None and np.isfinite(solution.covariance).all():
        error = _DEVIATIONS * _errors(
            lambda v: values(v, grid), unknowns.start, solution.covariance
        )
        style: dict = {"color": COLOURS[-1], "alpha": 0.3, "linewidth": 0}
        ax.fill_between(grid, curve - error, curve + error, label="95% confidence", **style)
    ax.set_ylabel("y")
    ax.tick_params(labelbottom=False)
    ax.legend()

    from mpl_toolkits.axes_grid1 import make_axes_locatable

    below = make_axes_locatable(ax).append_axes("bottom", "30%", pad=0.1, sharex=ax)
    below.axhline(0, color=COLOURS[-1], linewidth=1)
    below.plot(places, residuals, "o", **dots)
    below.set(xlabel="t", ylabel="residual")
    return ax


def _errors(curve: Callable, x: Float[Array, " n"], covariance: ArrayLike) -> np.ndarray:
    """The standard error of each value, by the delta method."""
    differentiate = jax.jacfwd if can_trace(jax.jacfwd(curve), x) else jax.jacrev
    slopes = np.asarray(differentiate(curve)(x), float)
    return np.sqrt(np.maximum((slopes @ np.asarray(covariance, float) * slopes).sum(1), 0))
