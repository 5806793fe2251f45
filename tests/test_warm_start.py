"""The interior-point method, started from the multipliers and the μ of an earlier solve."""

import jax
import jax.numpy as jnp
from numpy.testing import assert_allclose

import jaxfilter as jf
from benchmarks.problems import hs71
from jaxfilter._api.minimize import minimize_call
from jaxfilter._api.options import Options
from jaxfilter._solvers.filter_interior_point.state import Warm


@jax.jit
def final_state(least_product, x0, warm):
    constraints = [jf.Equality(hs71.sphere), jf.Inequality(hs71.product, lower=least_product)]
    options = Options(None, None, None, False, False, False, False)
    posed = minimize_call(hs71.objective, x0, (), (1, 5), options, constraints).pose()
    return jax.lax.while_loop(
        lambda state: state.result.running,
        lambda state: posed.solver._attempt(posed.problem, state)[0],
        posed.solver._init(posed.problem, posed.start, warm),
    )


def test_a_good_guess_saves_steps_and_a_poor_one_does_no_harm():
    cold = Warm(jnp.zeros(6), jnp.float64(0.1))
    before = final_state(25.0, jnp.array([1.0, 5, 5, 1]), cold)
    x, multipliers = before.result.x, before.result.multipliers
    guesses = [
        cold,
        *(Warm(y, before.mu) for y in (multipliers, -1e6 * multipliers, jnp.nan * cold[0])),
    ]
    results = [final_state(25.5, x, guess).result for guess in guesses]
    for result in results:
        assert result.success
        assert_allclose(result.x, results[0].x, atol=1e-7)
    assert results[1].stats.steps < results[0].stats.steps
