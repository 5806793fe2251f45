"""The certificate of a minimum, where G is the KKT conditions on the active set.

Small slopes bound the error in x only by the condition number times their size. So a correction
that is larger than the tolerance and its own noise is applied, and the next one is judged. This is
iterative refinement, and gives all the digits that the user's gradient holds.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import epsilon, joined, norm, select
from jaxfilter._linalg.choice import Dense
from jaxfilter._linalg.linear_map import random_weights
from jaxfilter._problem.program import Program
from jaxfilter._result import RUNNING, Result, Status, first_status
from jaxfilter._termination.certificate.kkt import Linearised
from jaxfilter._termination.noise import MARGIN, MOST_UNCERTAINTY

# These are heuristics of ours.
_SAMPLES = 3
_MOST_CORRECTIONS = 100
_NEGLIGIBLE = 1e-4  # along a flat direction, as at the minimum of x⁶, corrections shrink no further


class _Refinement(NamedTuple):
    result: Result
    x: Float[Array, " n"]  # the point to be judged next
    multipliers: Float[Array, " n+m"]
    last: Float[Array, " n"]  # the correction that led to it
    corrections: Int[Array, ""]


def certified_minimum(problem: Program, result: Result) -> Result:
    """The verdict on a point that has passed the quick test, and that point refined."""
    sizes, tol = result.doubt, problem.tolerance
    problem = problem.with_units(sizes)

    def refine(state: _Refinement) -> _Refinement:
        system = Linearised.at(problem, state.x, state.multipliers, sizes)
        found = _Corrections.of(system, state.last)
        error, noise = jnp.abs(found.step).max(), jnp.abs(found.noise).max()

        # Until a correction has removed the slopes, their shift makes a weak direction look flat.
        is_first = state.corrections == 0
        has_settled = (error <= tol) | (error <= MARGIN * noise)
        has_settled |= (error <= _NEGLIGIBLE) & system.is_flat(found.step) & ~is_first
        has_settled &= is_first | system.is_stationary
        has_digits = jnp.maximum(error, noise) <= MOST_UNCERTAINTY
        is_undetermined = (noise > 0) & system.is_flat(found.noise)
        is_last = (state.corrections == _MOST_CORRECTIONS) | ~(error < jnp.inf)
        status = first_status(
            (has_settled & _levels_off(system, found.weakest), Status.DIVERGED),
            (has_settled & (has_digits | is_undetermined), Status.CONVERGED),
            ((has_settled & (noise > MOST_UNCERTAINTY)) | is_last, Status.ILL_CONDITIONED),
        )

        here = result._replace(
            x=state.x,
            value=system.point.objective[None],
            violation=jnp.abs(problem.excess(system.point.rows)).max(),
            optimality=system.optimality,
            multipliers=system.multipliers,
        )
        best = select(system.is_stationary & ~is_first, here, state.result)
        ahead = system.corrected(found.step, found.multiplier_step)
        return _Refinement(best._replace(status=status), *ahead, found.step, state.corrections + 1)

    assert result.multipliers is not None
    running = result._replace(status=jnp.int32(RUNNING))
    start = _Refinement(running, result.x, result.multipliers, 0 * sizes, jnp.int32(0))
    return lax.while_loop(lambda state: state.result.running, refine, start).result


class _Corrections(NamedTuple):
    """What G_z⁻¹ makes of G and of its noise. The last two are zeros unless they are needed."""

    step: Float[Array, " n"]  # δ
    multiplier_step: Float[Array, " m"]
    noise: Float[Array, " n"]  # the largest of its samples
    weakest: Float[Array, " n"]  # x after one inverse iteration: its part in the flat directions

    @classmethod
    def of(cls, system: Linearised, last: Float[Array, " n"]) -> Self:
        """`last` is the correction before, or zeros."""
        problem, solve, eps = system.problem, system.solver(), epsilon(last)
        zeros, no_rows = jnp.zeros_like(last), jnp.zeros_like(system.point.values)

        def needs_samples(step: Array) -> Bool[Array, ""]:
            """Not while the corrections keep their direction, which noise would not.

            In a large problem, nor if δ is so small that a large noise would rarely give it.
            """
            error, is_flat = jnp.abs(step).max(), system.is_flat(step)
            is_steady = jnp.where(last.any(), step @ last > 0, ~is_flat)
            is_steady &= error > jnp.where(is_flat, _NEGLIGIBLE, problem.tolerance)
            is_tiny = ~is_flat & (error <= jnp.minimum(problem.tolerance, MOST_UNCERTAINTY**2))
            return ~is_steady & (~is_tiny | isinstance(problem.algebra, Dense))

        # A loop, so that the solve is compiled once. It takes G, then the samples, and then x.
        def next_solve(state: tuple) -> tuple:
            k, at_x, found, _ = state
            weights = jnp.where(k == 0, 0, random_weights(last, k))
            remainder = system.remainder(eps ** (2 / 3) * weights)
            # The data's own rounding tilts a level face, and no sample shows that.
            sample = remainder - at_x + joined([eps * system.gradient_terms * weights, no_rows])
            is_last, shifted_x = k > _SAMPLES, joined([system.shift * system.point.x, no_rows])
            step, multiplier_step = solve(jnp.where(is_last, shifted_x, sample))

            is_larger = ~is_last & (norm(step) > norm(found.noise))
            noise, weakest = jnp.where(is_larger, step, found.noise), jnp.where(is_last, step, 0)
            first = remainder, cls(step, multiplier_step, zeros, zeros), needs_samples(step)
            later = at_x, found._replace(noise=noise, weakest=weakest), ~is_last
            return k + 1, *select(k == 0, first, later)

        start = jnp.int32(0), joined([zeros, no_rows]), cls(zeros, no_rows, zeros, zeros), True
        return lax.while_loop(lambda state: state[-1], next_solve, start)[2]


def _levels_off(system: Linearised, step: Float[Array, " n"]) -> Bool[Array, ""]:
    """Whether f is level for a long way to one side along a step, and steep to the other.

    A smooth function that is so has no minimum there, but a tail whose slope rounding has hidden.
    """
    problem, (x, objective, values, *_), sizes = system.problem, system.point, system.sizes
    if not all(function.is_smooth for function in problem.functions):
        return jnp.array(False)
    direction, eps = sizes * (step / jnp.abs(step).max()), epsilon(x)
    variation = jnp.abs(objective) + system.terms @ jnp.abs(direction)

    def along(length: Array) -> tuple[Array, Array]:
        """The rise of the Lagrangian as far as the bounds allow, and whether the way is open."""
        move = length * direction
        ahead = jnp.where(move > 0, problem.bounds.upper, problem.bounds.lower)
        room = jnp.where(MARGIN * jnp.abs(move) > sizes, (ahead - x) / move, jnp.inf).min()
        there = problem.bounds.project(x + jnp.minimum(room, 1) * move)
        rows = joined([there, problem.values(there)])
        rise = problem.objective(there)[0] - objective
        rise += system.multipliers[x.size :] @ (rows[x.size :] - values)
        return rise, jnp.isinf(room) & (system.held | (problem.excess(rows) == 0)).all()

    def compared() -> Bool[Array, ""]:
        rises, is_open = lax.map(along, jnp.array([MARGIN, -MARGIN], x.dtype))
        is_level = is_open & (jnp.abs(rises) <= eps**0.5 * variation)
        return (is_level & (rises[::-1] > MARGIN**3 * (jnp.abs(rises) + eps * variation))).any()

    return lax.cond(step.any(), compared, lambda: jnp.array(False))
