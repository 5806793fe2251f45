"""Whether samples of the functions themselves show a descent from a point that has passed its test.

The test of a minimum trusts JAX's derivatives, which at a kink describe one piece or none. Samples
need no analysis, so they see a kink however it is written. docs/nonsmooth.md states the rules.

Along a line through a smooth minimum, the Lagrangian is a parabola. Only if it is not do we look
for a descent, in an exact penalty function, by the direction-finding iteration of P. Wolfe, "A
method of conjugate subgradients for minimizing nondifferentiable functions" (1975).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfilter._arrays import epsilon, finite_or_zero, irregular, joined, norm, positive_or_one
from jaxfilter._problem.bounds import Box
from jaxfilter._problem.equations import Equations
from jaxfilter._problem.program import Program
from jaxfilter._result import Result
from jaxfilter._tracing.walker import gradient_of, has_library_loop

# These are heuristics of ours.
_POWERS = np.array([3 / 4, 1 / 2, 1 / 4])  # of eps: the distances of the samples, in units of size
_PATTERNS = 8  # of signs; as many axes are tried too
_TURNS = 6  # of each direction
_MARGIN = 8


class Descent(NamedTuple):
    x: Float[Array, " n"]  # a lower point, if one was found
    is_found: Bool[Array, ""]
    slope_jumps: Bool[Array, ""]  # whether the point lies on a kink, to within rounding


def sampled_descent(problem: Equations | Program, result: Result, size: Array) -> Descent:
    """`size` is the scale of each unknown."""
    x, n, eps = result.x, size.size, epsilon(size)
    box = problem.bounds if isinstance(problem, Program) else problem.box
    box = box or Box(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
    distances = jnp.asarray(eps**_POWERS, x.dtype)
    multipliers = x[:0] if result.multipliers is None else result.multipliers[n:]
    weights = joined([jnp.ones(1, x.dtype), multipliers])  # of the values in the Lagrangian

    def point(step: Array) -> Array:
        return problem.off_bounds(box.project(x + size * step))

    def values(y: Array) -> Float[Array, " 1+m"]:
        if isinstance(problem, Program):
            return joined([problem.objective(y), problem.values(y)])
        return jnp.square(problem.residual(y) / positive_or_one(result.violation)).sum()[None]

    def is_near_bound(distance: Array) -> tuple[Array, Array]:
        return x - size * distance < box.lower, x + size * distance > box.upper

    # An ODE solve is so dear that it gets a single line, which still crosses every kink through x.
    is_dear = any(has_library_loop(function.jaxpr) for function in problem.functions)
    patterns = 1 if is_dear else min(2 ** (n - 1), _PATTERNS)
    lines = patterns + (n if 1 < n <= _PATTERNS and not is_dear else 0)
    is_cut = jnp.logical_or(*is_near_bound(distances[-1]))

    def along_line(number: Array) -> tuple[Array, Array]:
        """The values at t = 1 and t = −½; and whether a bound is in the way."""
        line = _direction(number // 2, patterns, x)
        line = jnp.where(is_cut & (number // 2 < patterns) & ~is_cut.all(), 0, line)
        t = jnp.where(number % 2 == 0, 1, jnp.where(number < 0, 0, -0.5)) * distances[-1]
        return values(point(t * line)), (is_cut & (line != 0)).any()

    found, is_bent = lax.map(along_line, jnp.arange(-1, 2 * lines, dtype=jnp.int32))
    here, changes = found[0], found[1:] - found[:1]
    ahead, behind = (changes @ weights).reshape(lines, 2).T
    rounding = _MARGIN * eps * jnp.abs(here) @ jnp.abs(weights)
    is_parabola = jnp.abs(ahead - 4 * behind) <= ahead / _MARGIN + rounding
    is_plain = jnp.where(is_bent[1::2], jnp.minimum(ahead, behind) >= -rounding, is_parabola)

    def search() -> Descent:
        # A multiplier comes from JAX's slopes too, so the penalties also outweigh the slopes seen.
        spread = finite_or_zero(jnp.abs(changes)).max(0)
        penalties = 2 * (jnp.abs(multipliers) + spread[0] / positive_or_one(spread[1:]))
        limits = Box(x[:0], x[:0])
        if isinstance(problem, Program):
            lower, upper = (side[n:] for side in problem.limits)
            limits = Box(jnp.minimum(lower, here[1:]), jnp.maximum(upper, here[1:]))

        def merit(y: Array, is_nearest: Array) -> tuple[Array, Array]:
            """Also the function to differentiate. A penalty would make the slope jump."""
            found = values(y)
            merit = found[0] + penalties @ jnp.abs(found[1:] - limits.project(found[1:]))
            return jnp.where(is_nearest, found @ weights, merit), merit - here[0]

        differentiate = gradient_of(merit, x, True)

        def sample(direction: Array) -> _Ray:
            points = jax.vmap(lambda t: point(t * direction))(distances)
            pairs = points, distances == distances[0]
            slopes, changes = lax.map(lambda pair: differentiate(*pair), pairs)
            return _Ray(points, changes, finite_or_zero(slopes))

        least_jump = eps ** (1 / 3) * jnp.maximum(jnp.abs(here[0]), spread[0])
        noise = rounding + _MARGIN * eps * penalties @ jnp.abs(here[1:])
        at_lower, at_upper = is_near_bound(distances[1])

        def turn(state: _Search) -> _Search:
            """Sample one ray. The first has no length, and gives the slopes at x."""
            start, turns = jnp.divmod(state.rays, _TURNS)
            fresh = jnp.where(start % 2 == 0, 1, -1) * _direction(start // 2, patterns, x)
            direction = jnp.where(turns == 0, fresh, -state.least)
            direction /= positive_or_one(jnp.abs(direction).max())
            ray = sample(jnp.where(state.rays < 0, 0, direction))
            base = jax.tree.map(lambda *both: jnp.where(state.rays < 0, *both), ray, state.base)

            # The error in x explains some descent. On a kink JAX's slope is no measure of that.
            steps, error = ray.points - base.points, jnp.abs(base.slopes[0])
            error = jnp.where(result.kinks.is_on_kink, 0, error)
            explained = jnp.maximum(-steps @ base.slopes[1], 0) + jnp.abs(steps) @ error
            falls = -ray.changes - 2 * explained - noise
            # Noise is not borne out by the slope at the sample, nor as large as a jump must be.
            is_borne_out = _MARGIN * (ray.slopes * steps).sum(1) < ray.changes
            is_lower = (falls > 0) & is_borne_out.at[0].set(falls[0] > least_jump)
            lowest = ray.points[jnp.where(is_lower, ray.changes, 0).argmin()]

            nearest, _, farthest = (jnp.abs(ray.slopes - base.slopes) * size[None]).max(1)
            jumps = state.found.slope_jumps | (_MARGIN * nearest > farthest + noise / distances[-1])
            slope = ray.slopes[1] * size
            slope = jnp.where((at_lower & (slope > 0)) | (at_upper & (slope < 0)), 0, slope)
            least = jnp.where(turns == 0, slope, _shortest_between(state.least, slope))
            return _Search(state.rays + 1, base, least, Descent(lowest, is_lower.any(), jumps))

        rows = jnp.zeros((distances.size, n), x.dtype)
        return lax.while_loop(
            lambda state: ~state.found.is_found & (state.rays < 2 * lines * _TURNS),
            turn,
            _Search(jnp.int32(-1), _Ray(rows, distances, rows), x, nothing),
        ).found

    nothing = Descent(x, jnp.array(False), jnp.array(False))
    return lax.cond(is_plain.all(), lambda: nothing, search)


class _Ray(NamedTuple):
    """Samples at each distance in one direction."""

    points: Float[Array, "3 n"]
    changes: Float[Array, " 3"]  # of the penalty function
    slopes: Float[Array, "3 n"]  # its gradients; at the nearest point, that of the Lagrangian


class _Search(NamedTuple):
    rays: Int[Array, ""]
    base: _Ray
    least: Float[Array, " n"]  # the shortest combination of the gradients since the last start
    found: Descent


def _direction(number: Any, patterns: int, like: Array) -> Float[Array, " n"]:
    """First Walsh's patterns of signs, which reach every orthant of four unknowns; then axes."""
    index = jnp.arange(like.size, dtype=jnp.int32)
    codes = jnp.asarray(np.resize(np.int32([0, 1, 2, 4, 3, 5, 6, 7]), like.size))
    signs = jnp.where(lax.population_count(number & codes) % 2 == 0, 1, -1)
    return jnp.where(number < patterns, signs * irregular(like), index == number - patterns)


def _shortest_between(a: Float[Array, " n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    length = positive_or_one(norm(a - b))
    return a + jnp.clip((a / length) @ ((a - b) / length), 0, 1) * (b - a)
