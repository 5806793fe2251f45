"""Solve f(x) = x."""

from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, PyTree

from jaxfilter._api.call import Call
from jaxfilter._api.equations import equations_call
from jaxfilter._api.options import Options
from jaxfilter._api.plan import default_for_fixed_point
from jaxfilter._api.solution import Solution
from jaxfilter._engine.protocol import Method
from jaxfilter._problem.bounds import Bounds
from jaxfilter._problem.equations import FixedPoint


def fixed_point(
    fn: Callable[..., PyTree],
    x0: PyTree,
    args: Any = (),
    *,
    bounds: Bounds | tuple | None = None,
    solver: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    has_aux: bool = False,
    history: bool | int = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Find x with `fn(x, *args) = x`. `Solution.fun` is the difference of the two sides.

    The arguments are those of `root`, but for these. See docs/fixed-points.md.

    >>> import jax.numpy as jnp, jaxfilter as jf
    >>> sol = jf.fixed_point(jnp.cos, 1.0)
    >>> print(sol.success, round(float(sol.x), 5))
    True 0.73909

    Args:
        fn: A pure JAX function whose value has the structure and the shapes of `x0`.
        solver: `Anderson`, or any solver of `root`. The default is `Anderson()`, which converges
            on every contraction. It may improve between releases.
    """
    options = Options(solver, tol, max_steps, has_aux, history, progress, throw)
    return fixed_point_call(fn, x0, args, bounds, options).solve()


def fixed_point_call(fn: Callable, x0: PyTree, args: Any, bounds: Any, options: Options) -> Call:
    options = options.checked(default_for_fixed_point())
    return equations_call(FixedPoint, fn, x0, args, bounds, options)
