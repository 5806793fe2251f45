"""Trajectories with bounded controls, whose limits have multipliers of every size down to zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfilter as jf
from benchmarks.problems import structured
from jaxfilter._linalg.sparse import ldu

slow = pytest.mark.slow


def trapezoidal_defects(y, rate, step):
    return jnp.diff(y) - step * (rate[1:] + rate[:-1]) / 2


@slow
def test_goddards_rocket():
    """The first state is on its bounds, and so is the mass while it coasts. One arc is singular."""
    stages = 800
    time = np.linspace(0, 1, stages + 1)

    def flight(z):
        height, speed, mass, thrust, duration = z
        drag = 310 * speed**2 * jnp.exp(-500 * (height - 1))
        rates = speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust
        defects = [
            trapezoidal_defects(*pair, duration / stages) for pair in zip(z, rates, strict=False)
        ]
        return defects, jnp.array([height[0] - 1, speed[0], mass[0] - 1, mass[-1] - 0.6])

    guess = 1 + 0 * time, time * (1 - time), 1 - 0.4 * time, 1.75 + 0 * time, 1.0
    bounds = jf.Bounds(lower=(1, 0, 0.6, 0, 0), upper=(None, None, 1, 3.5, None))
    sol = jf.minimize(lambda z: -z[0][-1], guess, bounds=bounds, constraints=jf.Equality(flight))
    assert sol.success
    assert sol.stats.steps <= 70
    assert 1.0128341 <= -sol.fun <= 1.01284  # IPOPT stops at the first


@slow
def test_a_singular_arc_of_the_second_order():
    """CUTEst's OPTCDEG2: bring a damped spring to rest, where only its stretch has a cost."""
    stages, step = 1500, 20 / 1500

    def motion(z):
        x, v, force = z
        acceleration = force - 0.02 * x[:-1] - 0.05 * v[:-1] ** 2
        ends = jnp.array([x[0] - 10, v[0], v[-1]])
        return jnp.diff(x) - step * v[:-1], jnp.diff(v) - step * acceleration, ends

    guess = np.zeros(stages + 1), -np.ones(stages + 1), np.zeros(stages)
    bounds = jf.Bounds(lower=(None, -1, -0.2), upper=(None, None, 0.2))
    sol = jf.minimize(
        lambda z: step / 2 * z[0] @ z[0], guess, bounds=bounds, constraints=jf.Equality(motion)
    )
    assert sol.success
    assert_allclose(sol.fun, 227.70232, rtol=1e-7)  # IPOPT's


@slow
def test_the_cart_pole_in_float32():
    program = structured.cart_pole(100)
    with jax.enable_x64(False):
        sol = program.solve(np.float32(program.p), np.float32(program.x0))
    assert sol.success
    assert_allclose(sol.fun, 59.323285, rtol=1e-4)  # IPOPT's, in float64


def test_cuda_gets_a_short_tree_even_from_a_machine_without_it(monkeypatch):
    each_level, counts = ldu._each_level, []

    def counted(schedule, *rest):
        counts.append(schedule.levels.size - 1)
        return each_level(schedule, *rest)

    monkeypatch.setattr(ldu, "_each_level", counted)
    solve = jax.jit(lambda p: structured.cart_pole(500).solve(p).x)
    solve.trace(np.zeros(4)).lower(lowering_platforms=("cuda",))
    assert 0 < max(counts) <= 40


def test_a_rejected_trial_costs_no_derivative():
    slopes = []

    @jax.custom_jvp
    def hyperbola(x):
        return jnp.sqrt(1 + x**2)

    @hyperbola.defjvp
    def _(primals, tangents):
        (x,), (dx,) = primals, tangents
        jax.debug.callback(lambda x: slopes.append(np.array(x)), x)
        return hyperbola(x), x / hyperbola(x) * dx

    start, solver = jnp.full(16, 30.0), jf.FilterInteriorPoint()
    sol = jf.minimize(lambda x: hyperbola(x).sum(), start, solver=solver, history=True)
    jax.effects_barrier()
    assert sol.success
    assert sol.stats.fn_evals >= sol.stats.jac_evals + 8
    # Newton's steps overshoot to thousands of times the start.
    assert np.nanmax(np.abs(sol.history.x)) > 1000
    assert np.abs(slopes).max() <= 31
