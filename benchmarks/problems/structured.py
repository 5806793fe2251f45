"""Sparse programs, written as a JAX user would write them: no pattern is declared.

The programs take `xp`, so that CasADi can build the same model for IPOPT. Power networks are in
`power`, pose graphs in `pose_graphs`, and PDEs in `large`.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from benchmarks.problems.cutest import Problem

JAX = SimpleNamespace(
    sin=jnp.sin,
    cos=jnp.cos,
    sum=jnp.sum,
    join=jnp.concatenate,
    add_at=lambda values, places, size: jnp.zeros(size, values.dtype).at[places].add(values),
)
UPRIGHT = np.array([1, np.pi, 0, 0])


class Program(NamedTuple):
    """Minimise objective(x, p) with x in `bounds` and rows(x, p) in `limits`."""

    objective: Callable
    rows: Callable
    limits: tuple
    bounds: tuple
    x0: np.ndarray
    p: np.ndarray

    def solve(self, p, x0=None, **options):
        """`jf.minimize` with these options, from the usual start unless one is given."""
        if np.any(self.limits):
            rows = jf.Inequality(self.rows, lower=self.limits[0], upper=self.limits[1])
        else:
            rows = jf.Equality(self.rows)
        x0 = self.x0 if x0 is None else x0
        return jf.minimize(
            self.objective, x0, (p,), bounds=self.bounds, constraints=rows, **options
        )

    def at(self, p):
        """The same program as a CUTEst problem."""
        limits = map(np.concatenate, zip(self.bounds, self.limits, strict=True))
        return Problem(lambda x: self.objective(x, p), lambda x: self.rows(x, p), self.x0, *limits)

    def violation(self, x, p):
        """The largest excess over a bound or limit, relative to it where it is above 1."""
        values = np.r_[x, self.rows(jnp.asarray(x), p)]
        nearest = np.clip(values, *map(np.concatenate, zip(self.bounds, self.limits, strict=True)))
        return np.max(np.abs(values - nearest) / np.maximum(1, np.abs(nearest)))


def cart_pole_rates(angle, speed, spin, force, xp=JAX):
    """The rates of change of the place, angle, speed and spin."""
    s, c = xp.sin(angle), xp.cos(angle)
    push = (force + 0.3 * s * (0.5 * spin**2 + 9.81 * c)) / (1 + 0.3 * s**2)
    return [speed, spin, push, -(push * c + 9.81 * s) / 0.5]


def cart_pole(stages, xp=JAX):
    """Swing a pole up in two seconds with the least force, by the trapezoidal rule.

    x holds all the places, then the angles, speeds, spins and forces. p is the first state.
    """
    knots, dt = stages + 1, 2 / stages

    def objective(x, p):
        return dt * xp.sum(x[4 * knots :] ** 2)

    def rows(x, p):
        *states, force = (x[i * knots : (i + 1) * knots] for i in range(5))
        pairs = zip(states, cart_pole_rates(*states[1:], force, xp), strict=True)
        defects = [y[1:] - y[:-1] - dt / 2 * (r[1:] + r[:-1]) for y, r in pairs]
        first, last = xp.join([y[:1] for y in states]), xp.join([y[-1:] for y in states])
        return xp.join([*defects, first - p, last - UPRIGHT])

    most, zero = np.repeat([2, np.inf, np.inf, np.inf, 12], knots), np.zeros(4 * stages + 8)
    x0 = np.outer([*UPRIGHT, 0], np.linspace(0, 1, knots)).ravel()
    return Program(objective, rows, (zero, zero), (-most, most), x0, np.zeros(4))
