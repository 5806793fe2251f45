"""Newton's method with full steps, exact or inexact (Dembo, Eisenstat and Steihaug, 1982)."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfilter._arrays import all_finite, positive_or_one
from jaxfilter._checks import check_count
from jaxfilter._engine.reporting.report import Describe, full_step_report
from jaxfilter._globalization.forcing import forcing_term
from jaxfilter._linalg.operators import Subproblem
from jaxfilter._problem.equations import Equations
from jaxfilter._result import Result, Status, count, first_status
from jaxfilter._solvers.with_algebra import SolverWithAlgebra
from jaxfilter._termination.root import RootMonitor

# These are heuristics of ours.
_MOST_HALVINGS = 64  # of a step that meets NaN or inf
_QUARTER_TOLERANCE = 0.05  # relative
_BESIDE = 0.01  # a longer relative step may quarter ‖F‖ far from any root
_OVERRELAXATION = 1.96  # 2 would land on the points where J is singular


class _State(NamedTuple):
    monitor: RootMonitor
    x: Float[Array, " n"]
    excess: Float[Array, ""]  # `Point.excess` at x
    trial: Float[Array, " n"]
    halvings: Int[Array, ""]
    setbacks: Int[Array, ""]

    @property
    def result(self) -> Result:
        return self.monitor.result


class Newton(SolverWithAlgebra):
    """Full Newton steps, shortened only to stay finite and inside the bounds.

    The cheapest method for each step, and one that no local minimum of ‖F‖ can trap; but it may
    wander, or land on a root far from the start.

    Attributes:
        patience: Give up after this many steps that fail to reduce ‖F‖.
        matrix_free: Whether to solve for each step by a Krylov method, and never form the Jacobian.
            `None` chooses by the size of the problem. See docs/large.md.
        sparse: Whether to use sparse matrices, whose patterns are found from the function. `None`
            chooses by their cost. See docs/sparse.md.
        preconditioner: A function `preconditioner(v, x, *args)`, linear in v, that approximates
            J(x)⁻¹ v. It implies `matrix_free`.
    """

    patience: int = eqx.field(default=50, static=True, kw_only=True)

    _handles: ClassVar[set[str]] = {"root", "bounds"}
    _matrix_free_name = "MatrixFreeNewton"

    def __check_init__(self) -> None:
        check_count("patience", self.patience, 1)

    def _init(self, problem: Equations, x0: Float[Array, " n"]) -> _State:
        x0, zero = problem.project(x0), jnp.int32(0)
        return _State(
            RootMonitor.start(problem, x0), x0, jnp.full_like(x0[0], jnp.inf), x0, zero, zero
        )

    def _attempt(self, problem: Equations, state: _State) -> tuple[_State, Describe]:
        problem = problem.using(self._algebra)
        x, first = state.trial, state.result.stats.fn_evals == 0
        point = problem.linearise(x)

        # Solve F + J δ = 0.
        contraction = jnp.where(first, 1, point.excess / state.excess)
        correction = point.jacobian.solve(
            Subproblem(
                point.residual,
                positive_or_one(jnp.abs(x)),
                None if problem.box is None else ~problem.box.is_fixed,
                forcing_term(problem, point, contraction),
                is_consistent=True,
            )
        )

        # Beside a double root each step only halves the error, and so quarters ‖F‖. One of nearly
        # twice the length does far better (Kelley and Suresh, 1983).
        is_halving = jnp.abs(4 * contraction - 1) < _QUARTER_TOLERANCE
        is_beside = is_halving & (jnp.abs(correction) <= _BESIDE * jnp.abs(x)).all()
        ahead = x + jnp.where(is_beside, _OVERRELAXATION * correction, correction)

        # A point with NaN or inf in its residual, Jacobian or step is rejected.
        moved = point.is_finite & all_finite(ahead)
        trial = problem.project(jnp.where(moved, ahead, state.x / 2 + x / 2))
        halvings = jnp.where(moved, 0, state.halvings + 1)
        setbacks = state.setbacks + jnp.int32(moved & (point.excess >= state.excess))
        failure = first_status(
            ((~moved & first) | (halvings > _MOST_HALVINGS), Status.NONFINITE),
            ((setbacks >= self.patience) | (moved & (trial == x).all()), Status.STALLED),
        )
        stats = count(
            state.result.stats, steps=moved & ~first, fn_evals=1, jac_evals=jnp.isfinite(point.norm)
        )
        monitor = state.monitor.observe(problem, point, correction, stats, failure)

        accepted = moved | monitor.result.success
        return _State(
            monitor=monitor,
            x=jnp.where(moved, x, state.x),
            excess=jnp.where(moved, point.excess, state.excess),
            trial=trial,
            halvings=halvings,
            setbacks=setbacks,
        ), lambda: full_step_report(x, first, accepted, state.halvings, point.norm)
