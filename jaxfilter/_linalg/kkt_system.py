"""The linear system of Newton's method on the KKT conditions, and its inertia correction."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

# Algorithm IC of Wächter and Biegler (2006).
_FIRST_SHIFT = 1e-4  # δw_0
_LEAST_SHIFT = 1e-20  # δw_min
_MOST_SHIFT = 1e30  # δw_max; their 1e40 does not fit float32
_SHIFT_DECREASE = 3  # 1 / κw⁻
_SHIFT_INCREASE, _FIRST_SHIFT_INCREASE = 8, 100  # κw⁺, and its value until a shift has been needed


class KKTTerms(NamedTuple):
    """The system [wH + P, Jᵀ; J, −D] (dx, dλ) = (top, bottom), less its Hessian and Jacobian.

    It holds no matrix, so a method can select among several and factorise only one system.
    """

    weight: Float[Array, ""]  # w
    primal_diagonal: Float[Array, " n"]  # P
    dual_diagonal: Float[Array, " m"]  # D
    pinned: Bool[Array, " n"]  # the unknowns whose dx is zero
    included: Bool[Array, " m"]  # the rows of J to use; the others count as zero
    top: Float[Array, " n"]
    bottom: Float[Array, " m"]


class KKTSystem(Protocol):
    """The system that some `KKTTerms` describe, in a form that can be factorised."""

    def shifted(self, diagonal: Float[Array, " n"]) -> Self:
        """The system with this added to P."""

    def has_right_inertia(self) -> Bool[Array, ""]:
        """Whether it has m negative eigenvalues, and the others are positive."""

    def solve(self) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        """(dx, dλ), even if the constraints are dependent."""


def inertia_correction(
    system: KKTSystem, weights: Float[Array, " n"], last: Float[Array, ""], wanted: Bool[Array, ""]
) -> Float[Array, ""]:
    """δw, the multiple of `weights` to add to H's diagonal: Wächter and Biegler's Algorithm IC.

    `last` is the latest shift that was not zero, or zero. The result is zero unless `wanted`.
    Past δw_max the shift is returned as it is, where IC-6 would begin restoration.
    """

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, _ = state
        # IC-1 and IC-4 test the inertia, first with no shift. The system supplies IC-2's δc.
        done = system.shifted(shift * weights).has_right_inertia() | (shift > _MOST_SHIFT)
        # IC-3 chooses the first shift, and IC-5 increases it.
        reduced = jnp.maximum(last / _SHIFT_DECREASE, _LEAST_SHIFT)
        first = jnp.where(last > 0, reduced, _FIRST_SHIFT)
        increased = shift * jnp.where(last > 0, _SHIFT_INCREASE, _FIRST_SHIFT_INCREASE)
        return jnp.where(done, shift, jnp.where(shift > 0, increased, first)), ~done

    return lax.while_loop(lambda state: state[1], attempt, (jnp.zeros_like(last), wanted))[0]
