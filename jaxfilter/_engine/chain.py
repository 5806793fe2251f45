"""Several solvers, each of which runs if those before it have failed."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Bool

from jaxfilter._arrays import select
from jaxfilter._checks import check_flag
from jaxfilter._engine.protocol import Method, Solver
from jaxfilter._result import Result


class Chain(Method):
    """Try solvers in turn until one succeeds. In a batch, only the failed jobs go on.

    `max_steps` limits each of them, and is by default the largest of their defaults. `stats` adds
    up the work of all that ran. If all fail, the result is the best of their points, with the
    status that its solver gave it; or a pole or a jump, if `Chandrupatla` found one.

    Attributes:
        solvers: The solvers, given as positional arguments.
        from_best: Whether a solver starts from the best point so far, and not from `x0`.
    """

    solvers: tuple[Method, ...]
    from_best: bool = eqx.field(static=True)

    def __init__(self, *solvers: Method, from_best: bool = False) -> None:
        if not solvers or not all(isinstance(solver, Method) for solver in solvers):
            raise TypeError(
                f"`Chain` takes one or more solvers, but got {solvers!r}. "
                "For example: `jf.Chain(jf.Newton(), jf.TrustRegionFilter())`."
            )
        check_flag("from_best", from_best)
        self.solvers, self.from_best = solvers, bool(from_best)

    @property
    def _default_max_steps(self) -> int:  # type: ignore[override]
        return max(solver._default_max_steps for solver in self.solvers)

    @property
    def _handles(self) -> set[str]:
        return set.intersection(*(solver._handles for solver in self.solvers))

    @property
    def _members(self) -> tuple[Method, ...]:
        return tuple(member for solver in self.solvers for member in solver._members)

    def _follows(self, failure: Result) -> ArrayLike:
        return self.solvers[0]._follows(failure)

    def _handed_on(self, number: int, best: Result, x0: Array) -> tuple[Array, Bool[Array, ""]]:
        """The start of a later solver and whether it runs, given the best of those before it."""
        runs = ~best.success & self.solvers[number]._follows(best)
        return best.x if self.from_best else x0, runs


def wrap_members(method: Method, wrap: Callable[[Solver], Method]) -> Method:
    if isinstance(method, Chain):
        members = (wrap_members(member, wrap) for member in method.solvers)
        return Chain(*members, from_best=method.from_best)
    assert isinstance(method, Solver)
    return wrap(method)


def better_of(problem: Any, failure: Result, new: Result) -> Result:
    """The result of a chain whose latest member gave `new`, with the work of all its members."""
    stats = jax.tree.map(operator.add, failure.stats, new.stats)
    return select(new.success | ~problem.prefers(failure, new), new, failure)._replace(stats=stats)
