"""Problems whose feasible sets have no interior, so that their multipliers are not bounded."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import jaxfilter as jf

# Complementarity: the point (u, v) ≥ 0 nearest to a target, with u ∘ v = 0.


def _distance(x, target, weights):
    return jnp.sum((x - target) ** 2)


def _products(x, target, weights):
    return weights @ (x[0] * x[1])


def nearest_complementary(x0, target, weights, lower=0.0):
    """`weights` sums the products, or keeps them apart. With `lower=-inf` they need only be ≤ 0."""
    products = jf.Inequality(_products, lower=lower, upper=0.0)
    return jf.minimize(_distance, x0, (target, weights), bounds=(0, None), constraints=products)


def is_local_minimum(x, target, atol):
    """Whether one of each pair is zero and the other at its target, which is positive if one is."""
    best = np.maximum(target, 0)
    on_branch = (np.abs(x - best) <= atol) & (np.abs(x[::-1]) <= atol)
    return bool((on_branch & ((best > 0) | (best[::-1] == 0))).any(0).all())


# Transport from three sources to four sinks, of which one or two want nothing.

_SUMS = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])


def transport_problems(count):
    """Pairs of the costs, and the supplies followed by the demands."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        flows = rng.integers(1, 6, (3, 4)) * 10.0 ** rng.integers(3)
        flows[:, rng.integers(4, size=2)] = 0
        yield 10.0 * rng.integers(1, 20, 12), _SUMS @ flows.ravel()


def _cost(x, costs, totals):
    return costs @ x


def _imbalance(x, costs, totals):
    flows = x.reshape(3, 4)
    return jnp.concatenate([flows.sum(1), flows.sum(0)]) - totals


def transport(costs, totals, dtype):
    x0, args = np.ones(12, dtype), (costs.astype(dtype), totals.astype(dtype))
    return jf.minimize(_cost, x0, args, bounds=(0, None), constraints=jf.Equality(_imbalance))


def least_cost(costs, totals):
    return linprog(costs, A_eq=_SUMS, b_eq=totals).fun
