"""Problem 71 of Hock and Schittkowski. The functions also accept CasADi's symbols."""

import jax.numpy as jnp
import numpy as np

import jaxfilter as jf

# The limits on x, and then on `constraints`.
LOWER, UPPER = np.array([1, 1, 1, 1, 0, 25.0]), np.array([5, 5, 5, 5, 0, np.inf])


def objective(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def sphere(x):
    return x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2 - 40


def product(x):
    return x[0] * x[1] * x[2] * x[3]


def constraints(x):
    return jnp.stack([sphere(x), product(x)])


def starts(count):
    return np.random.default_rng(0).uniform(1, 5, (count, 4))


def solve(x0):
    limits = [jf.Equality(sphere), jf.Inequality(product, lower=25)]
    return jf.minimize(objective, x0, bounds=(1, 5), constraints=limits)
