"""Minimise ½‖F(x)‖²."""

from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, PyTree

from jaxfilter._api.call import Call
from jaxfilter._api.equations import equations_call
from jaxfilter._api.options import Options
from jaxfilter._api.solution import Solution
from jaxfilter._engine.protocol import Method
from jaxfilter._problem.bounds import Bounds
from jaxfilter._problem.equations import LeastSquares
from jaxfilter._solvers.trust_region_filter.solver import TrustRegionFilter

# On fits, a filter accepts too many steps that send a parameter off to where it has no effect.
_DEFAULT = TrustRegionFilter(use_filter=False)
_MAX_STEPS = 1000


def least_squares(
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
    """Find a local minimum of ½‖`fn(x, *args)`‖².

    The arguments are those of `root`, but for these three.

    >>> import jaxfilter as jf
    >>> sol = jf.least_squares(lambda x: [x - 1, x - 4], 0.0, bounds=(0, None))
    >>> print(sol.success, round(float(sol.x), 5))
    True 2.5

    Args:
        solver: The method. The default is `TrustRegionFilter(use_filter=False)`, and may improve
            between releases.
        tol: Succeed if ‖F‖₂ ≤ tol, or if the cosine between the residual and each free column of
            the Jacobian is at most tol. The default test also allows for units and for rounding.
        max_steps: The most accepted steps; 1000 by default, for any solver.
    """
    options = Options(solver, tol, max_steps, has_aux, history, progress, throw)
    return least_squares_call(fn, x0, args, bounds, options).solve()


def least_squares_call(fn: Callable, x0: PyTree, args: Any, bounds: Any, options: Options) -> Call:
    return equations_call(LeastSquares, fn, x0, args, bounds, options.checked(_DEFAULT, _MAX_STEPS))
