"""Mehrotra's predictor-corrector, for the sparse form, where a second solve reuses the factors.

S. Mehrotra, "On the implementation of a primal-dual interior point method", SIAM J. Optim. 2
(1992), 575-601.

The predictor is the affine-scaling step, which is Newton's step with μ = 0. How far it can go says
how far μ may fall. The corrector aims at that μ, and allows for the product of the predictor's
primal and dual steps, which the linearised complementarity leaves out. For nonconvex problems we
never let μ rise, and give up the second-order term as soon as the line search rejects a trial.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import select
from jaxfilter._solvers.filter_interior_point.barrier import Barrier, Direction, Iterate

_CENTRING = 0.01, 0.5  # the limits of σ; a heuristic of ours


class Corrector(NamedTuple):
    least_mu: Float[Array, ""]  # below which the next predictor may not take μ
    second_order: Float[Array, "2 n+m"]  # of the present direction
    is_used: Bool[Array, ""]  # whether that may be other than zero


def corrected(barrier: Barrier, iterate: Iterate, affine: Direction, least_mu: Array) -> tuple[Array, Array]:
    """The μ and the second-order term that the predictor gives."""
    limit = barrier.at_zero
    d_gaps = limit.gap_steps(affine.primal)
    d_duals = limit.dual_steps(iterate, d_gaps)
    d_gaps *= limit.fraction_to_boundary(iterate.gaps, d_gaps)
    d_duals *= limit.fraction_to_boundary(iterate.duals, d_duals)

    now = (iterate.gaps * iterate.duals).sum(0).sum()
    ahead = ((iterate.gaps + d_gaps) * (iterate.duals + d_duals)).sum(0).sum()
    centring = jnp.clip((ahead / now) ** 3, *_CENTRING)
    mu = jnp.clip(centring * now / barrier.present.sum(dtype=now.dtype), least_mu, barrier.mu)
    # Mehrotra takes the product of the full steps, which misleads where they are far too long.
    second_order = d_gaps * d_duals
    return select(jnp.isfinite(centring), (mu, second_order), (barrier.mu, 0 * iterate.gaps))
