"""Generated problems with one known answer, or none, in random units.

Each family is a function of unknowns u of order one. The solver sees x = units · u, and the
residuals times their own units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf

TIMES = np.linspace(0, 4, 24)


class Family(NamedTuple):
    name: str
    entry: Callable
    residual: (
        Callable  # (u, data) -> F, which is zero at `data["answer"]` if there is one; or the map
    )
    draw: Callable  # a NumPy generator -> the answer, the start, and any other data
    has_answer: bool = True


def _coupled(rng):
    """A matrix whose symmetric part is positive definite, so the systems below have one root."""
    skew, factor = rng.normal(size=(2, 4, 4))
    answer = rng.choice([-1, 1], 4) * rng.uniform(0.3, 2, 4)
    matrix = factor @ factor.T / 4 + np.eye(4) / 4 + (skew - skew.T) / 2
    return {"answer": answer, "start": rng.uniform(-3, 3, 4), "matrix": matrix}


def _with_zeros(rng):
    data = _coupled(rng)
    return data | {"answer": data["answer"] * (rng.random(4) < 0.5)}


def _monotone(shape):
    def residual(u, data):
        return data["matrix"] @ (u - data["answer"]) + shape(u) - shape(data["answer"])

    return residual


def _last_replaced(equation):
    def residual(u, data):
        return _monotone(jnp.sinh)(u, data).at[3].set(equation(u[3] - data["answer"][3]))

    return residual


def _equilibrium(u, data):
    """An acid in water. The root with positive concentrations is the only one in their range."""
    small, large = data["answer"]
    return jnp.stack([jnp.abs(u[0]) * u[1] - small * large, u[1] - u[0] - (large - small)])


def _dilute(rng):
    answer = np.array([10 ** rng.uniform(-12, -4), 10 ** rng.uniform(-2, 0)])
    return {"answer": answer, "start": rng.uniform(0.5, 2, 2)}


def _heat(u):
    """One implicit step of diffusion with a reaction, on a periodic grid."""
    u = u.reshape(6, 6)
    around = sum(u[np.roll(np.arange(6), k)] + u[:, np.roll(np.arange(6), k)] for k in (1, -1))
    return (u - 0.7 * (around - 4 * u) + u**3 / 3).ravel()


def _standing_wave(rng):
    """Its nodal lines cross, and the start is the field of one step before."""
    rows, columns = (np.roll(np.sin(np.arange(6) * np.pi / 3), k) for k in rng.integers(6, size=2))
    field = rng.uniform(0.3, 2) * np.outer(rows, columns).ravel()
    return {"answer": field * (np.abs(field) > 1e-9), "start": _heat(field)}


def _noisy(u, data):
    """As from an adaptive integrator, whose error the derivative does not see."""
    eps = float(jnp.finfo(u.dtype).eps)
    noise = jax.lax.stop_gradient(jnp.sin(u @ data["matrix"] / eps))
    return _monotone(jnp.arcsinh)(u, data) + eps**0.75 * noise


@jax.checkpoint
def _cancelling(u, data):
    """Nearly u − answer, with a third of its digits lost to a sum with 1."""
    small = float(jnp.finfo(u.dtype).eps) ** 0.3
    return (jnp.exp(small * u) - 1 - jnp.expm1(small * data["answer"])) / small


def _chain(rng):
    """Transition probabilities that floats hold exactly, so that each row sums to 1."""
    moves = (rng.multinomial(60, np.full(4, 0.25), 4) + 1) / 64
    return {"answer": rng.uniform(1, 3, 4), "start": rng.uniform(0, 1, 4), "moves": moves}


def _layer(u, data):
    weights = 0.8 * data["matrix"] / jnp.linalg.norm(data["matrix"])
    return data["answer"] + jnp.tanh(weights @ u) - jnp.tanh(weights @ data["answer"])


def _recruitment(u, data):
    """Ricker's map with migration. Extinction is a fixed point too, which repels."""
    stock = data["moves"] @ (u / data["answer"])
    return data["answer"] * stock * jnp.exp(0.4 * (1 - stock))


def fit_family(name, model, answers, errors):
    """The noise is orthogonal to the Jacobian at the answer, which is therefore the minimum."""

    def draw(rng):
        answer = rng.uniform(*np.transpose(answers))
        jacobian = np.imag([model(answer + 1e-30j * e, TIMES, np) for e in np.eye(answer.size)]).T
        basis, noise = np.linalg.qr(jacobian)[0], rng.normal(size=TIMES.size)
        noise = (noise - basis @ (basis.T @ noise)) * rng.choice([0, 1e-6, 1e-3, 0.03])
        start = answer + np.array(errors) * rng.uniform(-1, 1, answer.size)
        return {"answer": answer, "start": start, "y": model(answer, TIMES, np) + noise}

    return Family(
        name, jf.least_squares, lambda u, d: model(u, TIMES.astype(u.dtype), jnp) - d["y"], draw
    )


FAMILIES = [
    Family("cubic", jf.root, _monotone(lambda u: u**3), _coupled),
    Family("saturating", jf.root, _monotone(lambda u: 3 * jnp.tanh(u)), _coupled),
    Family("zeros in the root", jf.root, _monotone(jnp.sinh), _with_zeros),
    Family("double root", jf.root, _last_replaced(jnp.square), _coupled),
    Family("dilute equilibrium", jf.root, _equilibrium, _dilute),
    Family("no root", jf.root, _last_replaced(lambda e: e**2 + 0.01), _coupled, has_answer=False),
    Family("nodal lines", jf.root, lambda u, data: _heat(u) - data["start"], _standing_wave),
    Family("noisy", jf.root, _noisy, _coupled),
    Family("hidden rounding", jf.root, _cancelling, _coupled),
    Family(
        "jump",
        jf.root,
        _last_replaced(lambda e: e + jnp.where(e > 0, 1e-3, -1e-3)),
        _coupled,
        has_answer=False,
    ),
    Family("pole", jf.root, _last_replaced(lambda e: e + 1 / e), _coupled, has_answer=False),
    Family("layer", jf.fixed_point, _layer, _coupled),
    Family(
        "discounting",
        jf.fixed_point,
        lambda u, d: d["answer"] + 0.99 * d["moves"] @ (u - d["answer"]),
        _chain,
    ),
    Family("recruitment", jf.fixed_point, _recruitment, _chain),
    Family(
        "drift", jf.fixed_point, lambda u, d: d["answer"] + d["moves"] @ u, _chain, has_answer=False
    ),
    fit_family(
        "decay",
        lambda p, t, xp: p[0] * xp.exp(-p[1] * t) + p[2],
        [(1, 5), (0.5, 2), (0.5, 1)],
        [0.9, 0.4, 2],
    ),
    fit_family(
        "peak far from zero",
        lambda p, t, xp: p[0] * xp.exp(-(((t + 300 - p[1]) / p[2]) ** 2)),
        [(1, 5), (301.5, 302.5), (0.5, 1)],
        [0.5, 0.3, 0.2],
    ),
    fit_family(
        "odd polynomial",
        lambda p, t, xp: p[0] * (t - 2) + p[1] * (t - 2) ** 2 + p[2] * (t - 2) ** 3,
        [(1, 2), (0, 0), (0.5, 1)],
        [3, 3, 3],
    ),
    fit_family(
        "saturation",
        lambda p, t, xp: p[0] * t / (p[1] + t),
        [(1, 5), (0.5, 2)],
        [0.9, 0.4],
    ),
]


class Outcome(NamedTuple):
    success: np.ndarray
    is_right: np.ndarray
    u: np.ndarray
    status: np.ndarray

    @classmethod
    def of(cls, solution, u, answer, has_answer):
        # A zero can be found only relative to its unit.
        u, digits = np.asarray(u, float), 1e-6 if solution.x.dtype == "float64" else 1e-3
        is_right = (np.abs(u - answer) <= digits * np.where(answer == 0, 1, np.abs(answer))).all(1)
        success, status = np.asarray(solution.success), np.asarray(solution.status)
        return cls(success, is_right & has_answer, u, status)


def drawn(draw, count, rows, decades):
    """The data of so many problems, and the units of their unknowns and `rows` functions."""
    rng = np.random.default_rng(0)
    data = jax.tree.map(lambda *a: np.stack(a), *(draw(rng) for _ in range(count)))
    size = data["answer"].shape[1]
    return data, *(10 ** rng.uniform(-decades, decades, (count, k)) for k in (size, rows or size))


def solver_of(family):
    """(count, dtype, decades) -> the `Outcome` of so many problems, in units up to 10^±decades."""

    @jax.jit
    @jax.vmap
    def solve(data, units, weights):
        weights = units if family.entry is jf.fixed_point else weights
        return family.entry(
            lambda x: weights * family.residual(x / units, data), data["start"] * units
        )

    def outcome(count, dtype, decades):
        rows = 1 if family.entry is jf.least_squares else None
        data, units, weights = drawn(family.draw, count, rows, decades)
        solution = solve(*jax.tree.map(lambda a: a.astype(dtype), (data, units, weights)))
        u = np.abs(solution.x) if family.residual is _equilibrium else solution.x
        return Outcome.of(solution, u / units, data["answer"], family.has_answer)

    return outcome
