"""Fly a quadrotor round two pillars, as a user would write it: a pytree of unknowns, and RK4."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf

STAGES, STEP, GRAVITY = 50, 0.05, 9.81
GOAL, HOVER = np.array([3, 3, 1.5]), np.array([GRAVITY, 0, 0, 0])
PILLARS, RADII = np.array([[1, 1.1], [2.2, 1.9]]), np.array([0.4, 0.35])
# The place, the speed and a quaternion. The controls are the thrust and three rates of turn.
STATE = np.array([0, 0, 1.0, 0, 0, 0, 1, 0, 0, 0])
GUESS = {"x": np.tile(STATE, (STAGES + 1, 1)), "u": np.tile(HOVER, (STAGES, 1))}


def rate(x, u):
    speed, (w, a, b, c), (p, q, r) = x[3:6], x[6:], u[1:]
    up = jnp.array([2 * (a * c + w * b), 2 * (b * c - w * a), 1 - 2 * (a * a + b * b)])
    turn = jnp.array(
        [
            -a * p - b * q - c * r,
            w * p + b * r - c * q,
            w * q - a * r + c * p,
            w * r + a * q - b * p,
        ]
    )
    return jnp.concatenate([speed, u[0] * up - np.array([0, 0, GRAVITY]) - 0.1 * speed, turn / 2])


def advance(x, u):
    k1 = rate(x, u)
    k2 = rate(x + STEP / 2 * k1, u)
    k3 = rate(x + STEP / 2 * k2, u)
    return x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + STEP * k3, u))


def cost(z, state, effort):
    miss = ((z["x"][:, :3] - GOAL) ** 2).sum(1)
    rest = 0.1 * (z["x"][:, 3:6] ** 2).sum() + (z["x"][:, 7:] ** 2).sum()
    return STEP * (miss.sum() + rest + effort * ((z["u"] - HOVER) ** 2).sum()) + 10 * miss[-1]


def defects(z, state, effort):
    return z["x"][0] - state, z["x"][1:] - jax.vmap(advance)(z["x"][:-1], z["u"])


def clearances(z, state, effort):
    return ((z["x"][1:, None, :2] - PILLARS) ** 2).sum(-1)


def solve(state, effort, guess=GUESS):
    bounds = jf.Bounds(
        lower={"x": None, "u": np.array([2.0, -3, -3, -3])},
        upper={"x": None, "u": np.array([18.0, 3, 3, 3])},
    )
    constraints = jf.Equality(defects), jf.Inequality(clearances, lower=RADII**2)
    return jf.minimize(cost, guess, (state, effort), bounds=bounds, constraints=constraints)


def closed_loop(effort):
    """The squared controls of three steps of model-predictive control."""

    def step(plan, _):
        plan = solve(plan["x"][1], effort, plan).x
        return plan, plan["u"][0]

    return (jax.lax.scan(step, GUESS, length=3)[1] ** 2).sum()
