"""How a solver describes the point that it has just tried."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfilter._result import first_of


class Kind(enum.IntEnum):
    """How a trial point was chosen. The codes never change, but more may be added."""

    START = 0
    """The solver's first point."""
    SEARCH = 1
    """Along a Newton or quasi-Newton direction."""
    REGION = 2
    """Inside the trust region."""
    BOLD = 3
    """An undamped step that may leave the trust region."""
    CORRECTION = 4
    """A rejected step again, with a second-order correction."""
    RESTORATION = 5
    """A step that only reduces the violation."""
    PROBE = 6
    """A perturbation, to leave a point where the model predicts no decrease."""
    JUMP = 7
    """A fresh start: from the same point, from the best one, or from elsewhere."""
    FINISH = 8
    """A Newton step on the active set."""
    BISECTION = 9
    """Near the middle of a bracket."""
    INTERPOLATION = 10
    """Where a model through earlier points has its root."""
    PLAIN = 11
    """The map's own value, or a point on the way there."""


class Reason(enum.IntEnum):
    """Why a trial was accepted or rejected. The codes never change, but more may be added."""

    UNTESTED = 0
    """Accepted, as any finite point of its kind is."""
    DECREASE = 1
    """Accepted, for a sufficient decrease. A nonmonotone method measures it from past iterates,
    and `FilterInteriorPoint` may find it in the Lagrangian."""
    FILTER = 2
    """Accepted by the filter."""
    NO_DECREASE = 3
    """Rejected: it gained too little."""
    FORBIDDEN = 4
    """Rejected: it lies in the region that the filter forbids."""
    NONFINITE = 5
    """Rejected: the function or its derivative is NaN or inf there."""
    TOO_FAR = 6
    """Rejected: the step is too long for a `FINISH`."""


def reason_for(
    accepted: ArrayLike,
    finite: ArrayLike,
    *,
    untested: ArrayLike = False,
    by_filter: ArrayLike = False,
    forbidden: ArrayLike = False,
    too_far: ArrayLike = False,
) -> Int[Array, ""]:
    """The first two keywords concern an accepted trial, and the other two a rejected one."""
    why = first_of(Reason.DECREASE, (untested, Reason.UNTESTED), (by_filter, Reason.FILTER))
    why_not = first_of(Reason.NO_DECREASE, (forbidden, Reason.FORBIDDEN), (too_far, Reason.TOO_FAR))
    return jnp.where(accepted, why, jnp.where(finite, why_not, jnp.int32(Reason.NONFINITE)))


class Report(NamedTuple):
    """One trial. `History` explains the fields; a solver leaves out those that it lacks."""

    x: Float[Array, " n"]
    kind: Int[Array, ""]
    accepted: Array
    reason: Int[Array, ""]
    violation: Float[Array, ""]
    objective: Float[Array, ""] | None = None
    optimality: Float[Array, ""] | None = None  # needed only where the trial is not the best point
    step_length: Float[Array, ""] | None = None
    radius: Float[Array, ""] | None = None
    measures: Float[Array, " k"] | None = None


Describe = Callable[[], Report]


def full_step_report(
    x: Float[Array, " n"],
    first: Array,
    finite: Array,
    halvings: Array,
    violation: Array,
    objective: Array | None = None,
) -> Report:
    """For a solver that takes any finite point, and else halves its step."""
    kind = first_of(Kind.SEARCH, (first, Kind.START))
    length = jnp.where(first, jnp.nan, 0.5 ** halvings.astype(x.dtype))
    reason = reason_for(finite, finite, untested=True)
    return Report(x, kind, finite, reason, violation, objective, step_length=length)
