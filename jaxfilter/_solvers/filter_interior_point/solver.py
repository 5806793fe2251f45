"""The interior-point method of IPOPT.

A. Wächter and L. T. Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming", Mathematical Programming 106 (2006), 25-57.
Steps such as A-5.2, equations and sections in this folder are those of the paper.

The nested loops of Algorithm A are flattened into one, so that a batch can run it. Each pass
evaluates one point, and the state's phase says what kind of point that is. barrier.py defines the
notation. We depart from the paper by a quadratic penalty in place of relaxed bounds, a finish by
Newton steps on the active set, Levenberg-Marquardt restoration, restarts, and having no watchdog.
docs/filter-interior-point.md lists the departures.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfilter._checks import check_count, check_flag, check_real
from jaxfilter._engine.protocol import Solver
from jaxfilter._engine.reporting.report import Describe
from jaxfilter._linalg.choice import Dense, Sparse
from jaxfilter._problem.program import Program
from jaxfilter._solvers.filter_interior_point.decision import decide
from jaxfilter._solvers.filter_interior_point.description import describe
from jaxfilter._solvers.filter_interior_point.direction import next_direction
from jaxfilter._solvers.filter_interior_point.state import State
from jaxfilter._solvers.filter_interior_point.trial import try_point


class FilterInteriorPoint(Solver):
    """A primal-dual barrier method with a filter line search, for any bounds and constraints.

    Wächter and Biegler (2006), the method of IPOPT. It ends with Newton steps on the active set,
    so that active limits are met exactly and the multipliers of the others are zero.

    Attributes:
        initial_barrier: The first barrier parameter (μ0). A smaller one keeps the iterates
            nearer to a good start.
        filter_size: How many corners the filter holds. When it is full, a new one merges with its
            nearest neighbour.
        sparse: Whether to use sparse matrices, whose patterns are found from the functions. `None`
            chooses by their cost. See docs/sparse.md.
    """

    initial_barrier: float = eqx.field(default=0.1, kw_only=True)
    filter_size: int = eqx.field(default=6, static=True, kw_only=True)
    sparse: bool | None = eqx.field(default=None, static=True, kw_only=True)

    _default_max_steps = 500
    _measure_names = ("θ, the scaled violation", "φ, the scaled barrier objective")

    def __check_init__(self) -> None:
        check_real("initial_barrier", self.initial_barrier)
        check_count("filter_size", self.filter_size, 1)
        if self.sparse is not None:
            check_flag("sparse", self.sparse)

    @property
    def _algebra(self) -> Dense | Sparse:
        return Sparse() if self.sparse else Dense()

    @property
    def _sparse(self) -> bool | None:
        return self.sparse

    def _specialised(self, problem: Program, unknowns: Any, args: tuple) -> Self:
        is_sparse = self.sparse is not False and problem.prefers_sparse
        return dataclasses.replace(self, sparse=is_sparse)

    @property
    def _handles(self) -> set[str]:
        return {"minimize", "bounds", "equality constraints", "inequality constraints"}

    def _init(self, problem: Program, x0: Float[Array, " n"]) -> State:
        mu = jnp.asarray(self.initial_barrier)
        return State.before_start(problem.using(self._algebra), x0, mu, self.filter_size)

    def _corners(self, state: State) -> Float[Array, "slots 2"]:
        return state.search.filter.corners

    def _attempt(self, problem: Program, state: State) -> tuple[State, Describe]:
        problem = problem.using(self._algebra)
        # evaluate the trial point, and accept or reject it.
        tried, outcome = try_point(problem, state)
        # test for convergence, update μ, and enter or leave restoration.
        decided = decide(problem, tried, outcome, jnp.asarray(self.initial_barrier))
        # compute the next direction, and the step length to try along it.
        after = next_direction(problem, decided, outcome)
        return after, lambda: describe(problem, state, after, outcome)
