"""Small functions with kinks and singular points, each of which can be spelled in many ways.

A formula is a random tree of operations on two affine forms u and v, and is summed over several
terms. Its coefficients are small whole numbers and halves, with many zeros, so that starts and
minima lie exactly on kinks. The answers are judged by NumPy, from values alone.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxfilter as jf


@jax.custom_jvp
def _ramp_with_a_rule(u):
    return jnp.where(u > 0, u, 0)


_ramp_with_a_rule.defjvps(lambda tangent, _, u: jnp.where(u > 0, tangent, 0))

# Each is max(u, 0).
RAMPS = {
    "where": lambda u: jnp.where(u > 0, u, 0),
    "select": lambda u: lax.select(u <= 0, jnp.zeros_like(u), u),
    "maximum": lambda u: jnp.maximum(u, 0),
    "product": lambda u: (u > 0) * u,
    "relu": jax.nn.relu,
    "two tests": lambda u: jnp.where((u > 0) & (u < 1e9), u, 0),
    "sign": lambda u: (1 + jnp.sign(u)) * u / 2,
    "sort": lambda u: jnp.sort(jnp.stack([u, 0 * u]), 0)[1],
    "custom rule": _ramp_with_a_rule,
    "cond": jnp.vectorize(lambda u: lax.cond(u > 0, lambda: u, lambda: 0 * u)),
}
# Each applies term(u, v, dose) to the rows of its arguments.
LOOPS = {
    "array": lambda term, *rows: term(*rows),
    "Python loop": lambda term, *rows: jnp.stack([term(*row) for row in zip(*rows, strict=True)]),
    "jit": lambda term, *rows: jax.jit(term)(*rows),
    "checkpoint": lambda term, *rows: jax.checkpoint(term)(*rows),
    "scan": lambda term, *rows: lax.scan(lambda _, row: (None, term(*row)), None, rows)[1],
}
# They take the ramp, a dose that may be zero, and two operands.
OPERATIONS = {
    "ramp": lambda ramp, dose, a, b: ramp(a),
    "abs": lambda ramp, dose, a, b: ramp(a) + ramp(-a),
    "min": lambda ramp, dose, a, b: a - ramp(a - b),
    "gap": lambda ramp, dose, a, b: ramp(a) - 2 * ramp(b),
    "gate": lambda ramp, dose, a, b: ramp(a) * b / (1 + b * b),
    "misfit": lambda ramp, dose, a, b: (ramp(a) - 1) ** 2 / (1 + b * b),
    "root": lambda ramp, dose, a, b: ramp(a) + (dose * (1 + b * b)) ** 0.5,
}
# By precision: a distance, and the fall that the default tolerance allows for.
_DISTANCES = {True: [(1e-2, 1e-7), (1e-3, 2e-8)], False: [(4e-2, 5e-4)]}
KINDS = "free", "fit", "bounds", "equality", "inequality"


class Data(NamedTuple):
    slopes: np.ndarray  # of u and v, for each term
    offsets: np.ndarray
    doses: np.ndarray
    weights: np.ndarray
    centre: np.ndarray  # of a smooth bowl, which is added
    start: np.ndarray


class Formula(NamedTuple):
    tree: tuple
    kind: str
    unknowns: int
    terms: int

    @classmethod
    def of(cls, seed):
        generator, names = np.random.default_rng(seed), list(OPERATIONS)

        def tree(depth):
            if depth == 0:
                return int(generator.integers(2))
            branches = tree(depth - 1), tree(int(generator.integers(depth)))
            return names[generator.integers(len(names))], *branches

        kind = KINDS[seed % len(KINDS)]
        unknowns = int(generator.integers(1 + ("equality" in kind), 4))
        return cls(tree(1 + seed % 2), kind, unknowns, int(generator.choice([2, 3, 12])))

    def draw(self, seed, count):
        generator, n, k = np.random.default_rng(seed), self.unknowns, self.terms

        def among(values, *shape):
            return generator.choice(np.array(values, float), (count, *shape))

        weights = among([-1, -0.5, 0.5, 1, 2], k) * (generator.random((count, k)) < 2 / k)
        slopes, offsets = among([-2, -1, 0, 1, 1, 2], 2, k, n), among([0, 0, 0, 1, -1], 2, k)
        points = among([0, 0, 0, 1], n), among([0, 0, 0, 0, -1, 2], n)
        return Data(slopes, offsets, among([0, 1], k), weights, *points)

    def parts(self, x, data, ramp, loop):
        """The weighted terms, and the bowl's residuals. The last axis of x holds the unknowns."""

        def term(u, v, dose):
            def value(node):
                if isinstance(node, int):
                    return (u, v)[node]
                return OPERATIONS[node[0]](ramp, dose, *map(value, node[1:]))

            return value(self.tree)

        u, v = (x @ data.slopes[i].T - data.offsets[i] for i in (0, 1))
        return data.weights * loop(term, u, v, data.doses), x - data.centre

    def function(self, ramp, loop):
        """The residuals of a fit, or else the objective."""

        def fn(x, data):
            terms, bowl = self.parts(x, data, RAMPS[ramp], LOOPS[loop])
            if self.kind == "fit":
                return jnp.concatenate([terms - data.weights**2, bowl])
            return terms.sum() + (bowl**2 + bowl**4 / 4).sum()

        return fn

    def solve(self, data, ramp, loop, dtype="float64"):
        """The answers for a batch of data, and whether each is a success."""
        options = {
            "bounds": {"bounds": (0, 3)},
            "equality": {"constraints": jf.Equality(lambda x, _: x.sum())},
            "inequality": {"constraints": jf.Inequality(lambda x, _: x.sum(), upper=0)},
        }.get(self.kind, {})
        solve = jf.least_squares if self.kind == "fit" else jf.minimize

        def one(data):
            sol = solve(self.function(ramp, loop), data.start, data, **options)
            return sol.x, sol.success

        with jax.enable_x64(dtype == "float64"):
            data = Data(*(part.astype(dtype) for part in data))
            return tuple(map(np.asarray, jax.jit(lambda data: lax.map(one, data))(data)))

    def cost(self, x, data):
        terms, bowl = self.parts(x, data, lambda u: np.maximum(u, 0), LOOPS["array"])
        if self.kind == "fit":
            return (((terms - data.weights**2) ** 2).sum(-1) + (bowl**2).sum(-1)) / 2
        return terms.sum(-1) + (bowl**2 + bowl**4 / 4).sum(-1)

    def is_minimum(self, x, data):
        """Whether none of thousands of feasible directions descends, at each of two distances."""
        is_double = x.dtype == np.float64
        return all(self._has_no_descent(x, data, *case) for case in _DISTANCES[is_double])

    def _has_no_descent(self, x, data, far, error):
        x, n = x.astype(float), self.unknowns
        lattice = list(itertools.product(range(-4, 5), repeat=n))  # these run along the kinks
        steps = np.concatenate([np.random.default_rng(0).normal(size=(4000, n)), lattice])
        if "equality" in self.kind:
            is_free = (self.kind == "inequality") & (x.sum() + 4 * far * steps.sum(1) < 0)
            steps -= np.where(is_free, 0, steps.mean(1))[:, None]
        steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-9)
        falls = []
        for distance in far, far / 4:
            points = x + distance * steps
            points = points.clip(0, 3) if self.kind == "bounds" else points
            fall = self.cost(x, data) - self.cost(points, data)
            falls.append(fall > error + 0.02 * distance**2)
        return not np.all(falls, 0).any()

    def false_successes(self, data, x, success):
        rows = (Data(*row) for row in zip(*data, strict=True))
        return np.array(
            [ok and not self.is_minimum(*pair) for ok, *pair in zip(success, x, rows, strict=True)]
        )
