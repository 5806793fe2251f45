"""Scalar equations with brackets, as (function, its parameters, lower, upper).

From T. R. Chandrupatla, Adv. Eng. Softw. 28 (1997), 145-149; and G. E. Alefeld, F. A. Potra and
Y. Shi, "Algorithm 748: enclosing zeros of continuous functions", ACM TOMS 21 (1995), 327-344.
"""

import jax.numpy as jnp
import numpy as np


def _flat(x):
    """x exp(−1/x²), which underflows to zero around its root."""
    return x * jnp.exp(-1 / x**2)


def _dissociation(x, k=0.61489):
    return -3062 * (1 - k) * jnp.exp(-x) / (k + (1 - k) * jnp.exp(-x)) - 1013 + 1628 / x


_WIDENING = [(-10, 100), (-1e4, 1e4), (-1e6, 1e6), (-1e10, 1e10)]
_AROUND_ZERO = [(-1, 4), (-2, 5), (-1, 10), (-5, 50), (-10, 100)]
_FROM_NEAR_ZERO = [(2e-4, 3), (2e-4, 9), (2e-4, 27), (2e-4, 81)]

CHANDRUPATLA = [
    (fn, (), *bracket)
    for fn, brackets in [
        (lambda x: x**3 - 2 * x - 5, [(2, 3), (1, 10), (1, 100), (-1e4, 1e4), (-1e10, 1e10)]),
        (lambda x: 1 - 1 / x**2, [(0.5, 1.51), *((10.0**-k, 10.0**k) for k in (4, 6, 10, 12))]),
        (lambda x: (x - 3) ** 3, [(0, 5), (-10, 10), *_WIDENING[1:]]),
        (lambda x: 6 * (x - 2) ** 5, [(0, 5), (-10, 10), *_WIDENING[1:]]),
        (lambda x: x**9, _AROUND_ZERO),
        (lambda x: x**19, _AROUND_ZERO),
        (lambda x: jnp.where(abs(x) < 3.8e-4, 0, _flat(x)), _AROUND_ZERO),
        (_dissociation, [(2e-4, 2), *_FROM_NEAR_ZERO]),
        (lambda x: jnp.exp(x) - 2 - 0.01 / x**2 + 2e-6 / x**3, [(2e-4, 1), *_FROM_NEAR_ZERO]),
    ]
    for bracket in brackets
]


def _poles(x):
    i = np.arange(1, 21)
    return -2 * ((2 * i - 5) ** 2 / (x - i**2) ** 3).sum()


def _step_and_slope(x, n):
    return jnp.where(x <= 0, -n / 20, n / 20 * (x / 1.5 + jnp.sin(x) - 1))


def _steep_ramp(x, n):
    return jnp.exp(jnp.clip(500 * (n + 1) * x, 0, 1)) - 1.859


def _family(fn, parameters, lower, upper):
    return [(fn, tuple(map(float, np.atleast_1d(p))), lower, upper) for p in parameters]


def _power(x, n, a):
    return x**n - a


ALEFELD_POTRA_SHI = [
    (lambda x: jnp.sin(x) - x / 2, (), np.pi / 2, np.pi),
    *((_poles, (), n**2 + 1e-9, (n + 1) ** 2 - 1e-9) for n in range(1, 11)),
    *_family(lambda x, a, b: a * x * jnp.exp(b * x), [(-40, -1), (-100, -2), (-200, -3)], -9, 31),
    *_family(_power, [(n, a) for a in (0.2, 1) for n in range(4, 13, 2)], 0, 5),
    *_family(_power, [(n, 1) for n in range(8, 15, 2)], -0.95, 4.05),
    (lambda x: jnp.sin(x) - 0.5, (), 0, 1.5),
    *_family(
        lambda x, n: 2 * x * jnp.exp(-n) - 2 * jnp.exp(-n * x) + 1,
        [*range(1, 6), *range(20, 101, 20)], 0, 1,
    ),
    *_family(lambda x, n: (1 + (1 - n) ** 2) * x - (1 - n * x) ** 2, [5, 10, 20], 0, 1),
    *_family(lambda x, n: x**2 - (1 - x) ** n, [2, 5, 10, 15, 20], 0, 1),
    *_family(lambda x, n: (1 + (1 - n) ** 4) * x - (1 - n * x) ** 4, [1, 2, 4, 5, 8, 15, 20], 0, 1),
    *_family(lambda x, n: jnp.exp(-n * x) * (x - 1) + x**n, [1, 5, 10, 15, 20], 0, 1),
    *_family(lambda x, n: (n * x - 1) / ((n - 1) * x), [2, 5, 15, 20], 0.01, 1),
    *_family(lambda x, n: x ** (1 / n) - n ** (1 / n), [2, 3, 4, 5, 6, *range(7, 34, 2)], 1, 100),
    (_flat, (), -1, 4),
    *_family(_step_and_slope, range(1, 41), -1e4, np.pi / 2),
    *_family(_steep_ramp, [*range(20, 41), *range(100, 1001, 100)], -1e4, 1e-4),
]  # fmt: skip
