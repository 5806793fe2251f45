"""Generated programs with one known answer, or none, in random units.

Each is posed in unknowns u of order one. The solver sees x = units · u, and the objective and each
constraint times a unit of its own.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxfilter as jf
from benchmarks.problems.scaled import Outcome, drawn

SIZE, SAMPLES = 4, 60


class Program(NamedTuple):
    name: str
    objective: Callable  # of (u, data), like the constraints
    draw: Callable  # a NumPy generator -> the answer, the start, any bounds, and other data
    equality: Callable | None = None
    inequality: Callable | None = None  # at most zero
    has_answer: bool = True

    def solve(self, data, units, weights):
        def in_units(fn, weight):
            return lambda x: weight * fn(x / units, data)

        constraints = []
        if self.equality:
            constraints.append(jf.Equality(in_units(self.equality, weights[1])))
        if self.inequality:
            constraints.append(jf.Inequality(in_units(self.inequality, weights[2]), upper=0))
        sides = {side: data[side] * units for side in ("lower", "upper") if side in data}
        return jf.minimize(
            in_units(self.objective, weights[0]),
            data["start"] * units,
            bounds=jf.Bounds(**sides) if sides else None,
            constraints=constraints,
        )


def solver_of(program):
    """(count, dtype, decades) -> the `Outcome` of so many programs, in units up to 10^±decades."""
    in_turn = jax.jit(lambda *jobs: jax.lax.map(lambda job: program.solve(*job), jobs))

    def outcome(count, dtype, decades):
        data, units, weights = drawn(program.draw, count, 3, decades)
        solution = in_turn(*jax.tree.map(lambda a: a.astype(dtype), (data, units, weights)))
        return Outcome.of(solution, solution.x / units, data["answer"], program.has_answer)

    return outcome


# Convex programs, tilted so that the KKT conditions hold at the answer.


def _convex(has_bounds, has_equality, has_inequality, rng):
    answer = rng.choice([-1, 1], SIZE) * rng.uniform(0.5, 2.5, SIZE)
    start, some = answer + rng.uniform(-1, 1, SIZE), rng.permutation(SIZE) < 2
    factor, normals = rng.normal(size=(SIZE, SIZE)), rng.normal(size=(3, SIZE))
    matrix, weights = factor @ factor.T / SIZE + np.eye(SIZE) / 2, np.ones(SIZE)
    match rng.choice(["plain", "some zeros", "all zeros", "zero answers", "far", "weak"]):
        case "some zeros":
            start[some] = 0
        case "all zeros":
            start[:] = 0
        case "zero answers":
            answer[some] = 0
        case "far":
            start *= 10 ** rng.uniform(0, 2, SIZE)
        case "weak":
            weights[-1], normals[:, -1] = 10 ** rng.uniform(-8, -3), 0
            matrix[-1, :-1] = matrix[:-1, -1] = 0

    # The first unknown is on its lower bound. The other bounds are idle, or absent.
    lower, upper = (
        np.where(rng.random(SIZE) < 0.6, answer + side * rng.uniform(0.5, 5, SIZE), side * np.inf)
        for side in (-1, 1)
    )
    lower[0] = answer[0]
    multipliers = rng.uniform(0.3, 1.5, 3) * [has_equality, has_inequality, has_bounds]
    tilt = multipliers[2] * np.eye(SIZE)[0] - multipliers[:2] @ normals[:2]
    data = {"answer": answer, "start": start, "matrix": matrix, "weights": weights}
    data |= {"tilt": tilt, "normals": normals}
    return data | ({"lower": lower, "upper": upper} if has_bounds else {})


def _bowl(u, data):
    d = u - data["answer"]
    return data["weights"] @ (d * (data["matrix"] @ d) / 2 + d**4) + data["tilt"] @ d


def _plane(u, data):
    return data["normals"][0] @ (u - data["answer"])


def _balls(u, data):
    """The first is active at the answer, and the second is not."""
    d = u - data["answer"]
    return data["normals"][1:] @ d + d @ d / 5 - jnp.arange(2, dtype=d.dtype)


def _convex_program(name, has_bounds, equality=None, inequality=None):
    draw = functools.partial(_convex, has_bounds, bool(equality), bool(inequality))
    return Program(name, _bowl, draw, equality, inequality)


# Likelihoods.


def _counts(rng):
    """The residuals are orthogonal to the design, so the answer is the maximum."""
    design = np.c_[np.ones(SAMPLES), rng.normal(0, 0.5, (SAMPLES, 3))]
    answer = np.r_[rng.uniform(2, 4), rng.choice([-1, 1], 3) * rng.uniform(0.2, 1, 3)]
    means, basis = np.exp(design @ answer), np.linalg.qr(design)[0]
    noise = rng.poisson(means) - means
    counts = means + noise - basis @ (basis.T @ noise)
    return {"answer": answer, "start": np.zeros(4), "design": design, "y": counts}


def _poisson(u, data):
    return jnp.sum(jnp.exp(data["design"] @ u) - data["y"] * (data["design"] @ u))


def _measurements(rng):
    y = rng.normal(rng.uniform(1, 3), 10 ** rng.uniform(-2, 0), SAMPLES)
    answer, lower = np.array([y.mean(), y.std()]), np.array([-np.inf, 0])
    return {"answer": answer, "start": np.ones(2), "lower": lower, "y": y}


def _normal(u, data):
    return jnp.sum(jnp.log(u[1]) + ((data["y"] - u[0]) / u[1]) ** 2 / 2)


def _lifetimes(rng):
    y = rng.uniform(0.5, 5) * rng.weibull(rng.uniform(0.6, 4), SAMPLES)
    shape = brentq(
        lambda k: np.average(np.log(y), weights=y**k) - 1 / k - np.log(y).mean(), 0.1, 20
    )
    answer = np.array([shape, np.mean(y**shape) ** (1 / shape)])
    return {"answer": answer, "start": np.ones(2), "lower": np.zeros(2), "y": y}


def _weibull(u, data):
    z = u[0] * jnp.log(data["y"] / u[1])
    return jnp.sum(jnp.exp(z) - z - jnp.log(u[0]))


def _empty_cell(rng):
    """One group has no counts, so its coefficient falls without limit."""
    data, is_marked = _counts(rng), np.arange(SAMPLES) < 8
    data["design"][:, 3], data["y"] = is_marked, np.abs(data["y"]).round() * ~is_marked
    return data


# Economics, chemistry and design.


def _consumer(rng):
    shares, prices = rng.dirichlet(np.full(SIZE, 3)), rng.uniform(0.2, 2, SIZE)
    data = {"answer": shares / prices, "start": np.ones(SIZE), "lower": np.zeros(SIZE)}
    return data | {"shares": shares, "prices": prices}


def _species(rng):
    energies = rng.uniform(0, 12, SIZE)
    answer = np.exp(-energies) / np.exp(-energies).sum()
    data = {"answer": answer, "start": np.full(SIZE, 1 / SIZE), "lower": np.zeros(SIZE)}
    return data | {"energies": energies}


def _production(rng):
    """A linear program. Two of four goods are made, and two of three resources run out."""
    use = rng.uniform(0.1, 0.6, (3, SIZE)) + np.eye(3, SIZE)
    answer = np.r_[rng.uniform(0.5, 3, 2), 0, 0]
    profits = rng.uniform(0.5, 2, 2) @ use[:2] * np.r_[1, 1, rng.uniform(0.3, 0.9, 2)]
    data = {"answer": answer, "start": np.zeros(SIZE), "lower": np.zeros(SIZE)}
    return data | {"use": use, "stock": use @ answer + [0, 0, 1], "profits": profits}


def _diet(rng):
    """Its dual, whose start at zero is not feasible."""
    data = _production(rng)
    answer = np.r_[np.linalg.solve(data["use"][:2, :2].T, data["profits"][:2]), 0]
    return data | {"answer": answer, "start": np.zeros(3), "lower": np.zeros(3)}


def _crate(rng):
    prices = rng.uniform(0.3, 3, 3)
    answer = prices / np.cbrt(prices.prod())
    return {
        "answer": answer,
        "start": rng.uniform(0.3, 3, 3),
        "lower": np.zeros(3),
        "prices": prices,
    }


def _bonds(rng):
    lengths = rng.uniform(1, 1.5, SIZE)
    start = np.cumsum(lengths * rng.uniform(0.85, 1.15, SIZE))
    return {"answer": np.cumsum(lengths), "start": start, "lengths": lengths}


def _morse(u, data):
    decay = jnp.exp(-2 * (jnp.diff(u, prepend=0) - data["lengths"]))
    return jnp.sum(decay**2 - 2 * decay)


def _spending(u, data):
    return data["prices"] @ u - 1


def _disutility(u, data):
    return -data["shares"] @ jnp.log(u)


PROGRAMS = [
    _convex_program("convex", False),
    _convex_program("convex, an equality", False, _plane),
    _convex_program("convex, bounds", True),
    _convex_program("convex, all limits", True, _plane, _balls),
    Program("Poisson regression", _poisson, _counts),
    Program("normal mean and width", _normal, _measurements),
    Program("Weibull", _weibull, _lifetimes),
    Program("empty cell", _poisson, _empty_cell, has_answer=False),
    Program("consumer", _disutility, _consumer, inequality=_spending),
    Program("no budget", _disutility, _consumer, has_answer=False),
    Program(
        "overspent",
        _disutility,
        _consumer,
        equality=lambda u, d: u.sum() - 6,
        inequality=_spending,
        has_answer=False,
    ),
    Program(
        "Gibbs energy",
        lambda u, d: u @ (d["energies"] + jnp.log(u)),
        _species,
        equality=lambda u, d: u.sum() - 1,
    ),
    Program(
        "production",
        lambda u, d: -d["profits"] @ u,
        _production,
        inequality=lambda u, d: d["use"] @ u - d["stock"],
    ),
    Program(
        "diet",
        lambda u, d: d["stock"] @ u,
        _diet,
        inequality=lambda u, d: d["profits"] - u @ d["use"],
    ),
    Program(
        "crate",
        lambda u, d: d["prices"] @ (jnp.roll(u, 1) * jnp.roll(u, 2)),
        _crate,
        equality=lambda u, d: u.prod() - 1,
    ),
    Program("Morse chain", _morse, _bonds),
]
