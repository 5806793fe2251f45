"""Generated problems from applications, in the forms of scaled.py and programs.py."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, expit

import jaxfilter as jf
from benchmarks.problems.programs import Program
from benchmarks.problems.scaled import Family, fit_family


def _around(rng, answer, **data):
    """Each unknown starts within a factor of two of its answer."""
    return {"answer": answer, "start": answer * 2 ** rng.uniform(-1, 1, answer.size), **data}


# Roots and fixed points.


def _diodes(rng):
    volts, resistances = rng.uniform(0.5, 0.7, 3), 10 ** rng.uniform(2, 4, 3)
    data = {"answer": volts, "start": np.full(3, 0.6), "resistances": resistances}
    return data | {"sources": np.asarray(_currents(volts, resistances))}


def _currents(volts, resistances):
    """Each node leaks through a diode, and is joined to the next by a resistor."""
    flows = (volts - jnp.roll(volts, 1)) / resistances
    return 1e-13 * jnp.expm1(volts / 0.026) + flows - jnp.roll(flows, -1)


def _firms(rng):
    outputs = rng.uniform(1, 3, 4)
    return _around(rng, outputs, costs=_marginal_revenue(outputs))


def _marginal_revenue(outputs):
    return 10 * outputs.sum() ** -0.7 * (1 - 0.7 * outputs / outputs.sum())


def _runaway(rng):
    """Semenov's heat balance, beyond the critical value 1/e."""
    return _around(rng, rng.uniform(0.2, 2, 2), heating=rng.uniform(0.4, 1, 2))


def _links(rng):
    links = rng.dirichlet(np.full(6, 0.5), 6).T
    ranks = np.linalg.solve(np.eye(6) - 0.85 * links, np.full(6, 0.025))
    return {"answer": ranks, "start": np.full(6, 1 / 6), "links": links}


def _spins(rng):
    means, couplings = rng.uniform(0.2, 0.8, 5), rng.uniform(-0.18, 0.18, (5, 5))
    field = np.arctanh(means) - couplings @ means
    return {"answer": means, "start": np.zeros(5), "couplings": couplings, "field": field}


FAMILIES = [
    Family("diodes", jf.root, lambda u, d: _currents(u, d["resistances"]) - d["sources"], _diodes),
    Family("Cournot", jf.root, lambda u, d: _marginal_revenue(u) - d["costs"], _firms),
    Family(
        "thermal runaway",
        jf.root,
        lambda u, d: d["heating"] * jnp.exp(u) - u,
        _runaway,
        has_answer=False,
    ),
    Family("PageRank", jf.fixed_point, lambda u, d: 0.025 + 0.85 * d["links"] @ u, _links),
    Family(
        "mean field", jf.fixed_point, lambda u, d: jnp.tanh(d["field"] + d["couplings"] @ u), _spins
    ),
    fit_family(
        "Lorentzian",
        lambda p, t, xp: p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3],
        [(1, 5), (1.5, 2.5), (0.4, 1), (0.5, 1)],
        [0.5, 0.3, 0.2, 0.4],
    ),
    fit_family(
        "dose and response",
        lambda p, t, xp: p[0] + p[1] / (1 + xp.exp(-p[2] * (t - p[3]))),
        [(0.5, 1), (1, 4), (2, 4), (1.5, 2.5)],
        [0.4, 0.8, 1, 0.5],
    ),
    fit_family(
        "ringing",
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3]),
        [(1, 3), (0.3, 0.8), (2, 4), (0.5, 1)],
        [0.5, 0.2, 0.4, 0.4],
    ),
    fit_family(
        "Arrhenius",
        lambda p, t, xp: xp.exp(p[0] - p[1] / (3 + t / 4)),
        [(3, 5), (10, 14)],
        [1, 3],
    ),
]


# Programs.


def _assets(rng):
    """One market factor explains up to 99% of each return."""
    weights, betas = rng.dirichlet(np.full(5, 8)), rng.uniform(0.7, 1.3, 5)
    covariance = np.outer(betas, betas) + np.diag(10 ** rng.uniform(-2, 0, 5))
    data = {"covariance": covariance, "returns": covariance @ weights + 0.3, "lower": np.zeros(5)}
    return data | {"answer": weights, "start": np.full(5, 0.2)}


def _trend(rng):
    times = np.linspace(0, 1, 25) + rng.uniform(0, 1)
    design, coefficients = np.vander(times, 3), rng.uniform(1, 2, 3)
    noise = 0.01 * rng.normal(size=25)
    noise -= design @ np.linalg.lstsq(design, noise)[0]
    data = {"design": design, "y": design @ coefficients + noise}
    return data | {"answer": coefficients, "start": np.zeros(3)}


def _die(rng):
    chances = np.exp(rng.uniform(-0.8, 0.8) * np.arange(6))
    chances /= chances.sum()
    data = {"mean": chances @ np.arange(6), "lower": np.zeros(6)}
    return data | {"answer": chances, "start": np.full(6, 1 / 6)}


def _moments(u, data):
    return jnp.stack([u.sum() - 1, u @ jnp.arange(6, dtype=u.dtype) - data["mean"]])


def _channels(rng):
    noises = 1 + rng.choice([-1, 1], 5) * rng.uniform(0.1, 0.9, 5)
    noises[0] = 0.5
    powers = np.maximum(1 - noises, 0)
    data = {"noises": noises, "budget": powers.sum(), "lower": np.zeros(5)}
    return data | {"answer": powers, "start": np.full(5, 0.1)}


def _generators(rng):
    slopes, outputs = rng.uniform(0.5, 2, 4), rng.uniform(1, 2, 4)
    rents = np.array([rng.uniform(0.2, 1), 0, 0, 0])  # the first runs at its capacity
    data = {"slopes": slopes, "prices": 6 - slopes * outputs - rents, "demand": outputs.sum()}
    data |= {"lower": np.full(4, 0.2), "upper": np.where(rents > 0, outputs, 3)}
    return data | {"answer": outputs, "start": np.ones(4)}


def _springs(rng):
    stiffness, loads = 10 ** rng.uniform(0, 3, 5), rng.uniform(0.5, 2, 5)
    answer = np.cumsum(np.cumsum(loads[::-1])[::-1] / stiffness)
    return {"answer": answer, "start": np.zeros(5), "stiffness": stiffness, "loads": loads}


def _elastic_energy(u, data):
    return data["stiffness"] @ jnp.diff(u, prepend=0) ** 2 / 2 - data["loads"] @ u


def _rainfall(rng):
    y = rng.gamma(rng.uniform(0.7, 10), 1, 50)
    gap = np.log(y.mean()) - np.log(y).mean()
    shape = brentq(lambda k: np.log(k) - digamma(k) - gap, 0.01, 1e3, xtol=1e-14)
    answer = np.array([shape, shape / y.mean()])
    return {"answer": answer, "start": np.ones(2), "y": y, "lower": np.zeros(2)}


def _gamma(u, data):
    return -jax.scipy.stats.gamma.logpdf(data["y"], u[0], scale=1 / u[1]).sum()


def _league(rng):
    skills = rng.uniform(0.5, 2.5, 4)
    wins = rng.integers(3, 20) * expit(skills[:, None] - skills)
    return {"answer": skills, "start": np.ones(4), "wins": wins, "total": skills.sum()}


def _unbeaten(rng):
    data = _league(rng)
    data["wins"][:, rng.integers(4)] = 0
    return data


def _bradley_terry(u, data):
    return -(data["wins"] * jax.nn.log_sigmoid(u[:, None] - u[None])).sum()


def _survey(rng):
    """Nobody chose the last option."""
    counts = np.append(rng.integers(1, 30, 3), 0.0)
    return {"answer": np.ones(4), "start": rng.uniform(0.5, 1, 4), "counts": counts}


def _can(rng):
    radius = rng.uniform(0.5, 2)
    return _around(rng, np.array([radius, 2 * radius]), volume=2 * radius**3, lower=np.zeros(2))


def _target(rng):
    point = rng.choice([-1, 1], 4) * rng.uniform(0.2, 0.8, 4)
    return {"answer": point / max(1, np.linalg.norm(point)), "start": -point, "point": point}


def _total(name):
    return lambda u, d: u.sum() - d[name]


PROGRAMS = [
    Program(
        "portfolio",
        lambda u, d: u @ d["covariance"] @ u / 2 - d["returns"] @ u,
        _assets,
        equality=lambda u, d: u.sum() - 1,
    ),
    Program("quadratic trend", lambda u, d: jnp.square(d["design"] @ u - d["y"]).sum(), _trend),
    Program("loaded die", lambda u, d: jax.scipy.special.xlogy(u, u).sum(), _die, _moments),
    Program(
        "water filling",
        lambda u, d: -jnp.log1p(u / d["noises"]).sum(),
        _channels,
        inequality=_total("budget"),
    ),
    Program(
        "dispatch",
        lambda u, d: d["prices"] @ u + d["slopes"] @ u**2 / 2,
        _generators,
        _total("demand"),
    ),
    Program("hanging springs", _elastic_energy, _springs),
    Program("gamma likelihood", _gamma, _rainfall),
    Program("Bradley-Terry", _bradley_terry, _league, _total("total")),
    Program("unbeaten player", _bradley_terry, _unbeaten, _total("total"), has_answer=False),
    Program(
        "option never chosen",
        lambda u, d: -d["counts"] @ jax.nn.log_softmax(u),
        _survey,
        has_answer=False,
    ),
    Program(
        "tin can",
        lambda u, d: u[0] * (u[0] + u[1]),
        _can,
        inequality=lambda u, d: d["volume"] - u[0] ** 2 * u[1],
    ),
    Program(
        "nearest in a ball",
        lambda u, d: jnp.square(u - d["point"]).sum(),
        _target,
        inequality=lambda u, d: u @ u - 1,
    ),
]
