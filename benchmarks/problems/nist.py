"""The 27 nonlinear regression problems of NIST's Statistical Reference Datasets.

The data files (Misra1a.dat and so on, public domain) are not part of this project: fetch them from
NIST. A residual is the model minus the response, or minus its logarithm for Nelson.
"""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np


def _saturation(b, x):
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _chwirut(b, x):
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _lanczos(b, x):
    return jnp.exp(-x[:, None] * b[1::2]) @ b[0::2]


def _gauss(b, x):
    peaks = jnp.exp(-(((x[:, None] - b[3::3]) / b[4::3]) ** 2))
    return b[0] * jnp.exp(-b[1] * x) + peaks @ b[2::3]


def _rational(b, x):
    """Ratio of two polynomials of one degree; the denominator's constant term is one."""
    degree = b.shape[0] // 2
    powers = x[:, None] ** np.arange(degree + 1)
    return (powers @ b[: degree + 1]) / (1 + powers[:, 1:] @ b[degree + 1 :])


def _enso(b, x):
    phase = 2 * np.pi * x[:, None] / jnp.append(12.0, b[3::3])
    return b[0] + jnp.cos(phase) @ b[1::3] + jnp.sin(phase) @ b[2::3]


_MODELS = {
    "Misra1a": _saturation,
    "Chwirut2": _chwirut,
    "Chwirut1": _chwirut,
    "Lanczos3": _lanczos,
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Misra1b": lambda b, x: b[0] * (1 - 1 / (1 + b[1] * x / 2) ** 2),
    "Kirby2": _rational,
    "Hahn1": _rational,
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * jnp.exp(-b[2] * x2),
    "MGH17": lambda b, x: b[0] + jnp.exp(-x[:, None] * b[3:]) @ b[1:3],
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Gauss3": _gauss,
    "Misra1c": lambda b, x: b[0] * (1 - 1 / jnp.sqrt(1 + 2 * b[1] * x)),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "ENSO": _enso,
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "Thurber": _rational,
    "BoxBOD": _saturation,
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Rat43": lambda b, x: b[0] * (1 + jnp.exp(b[1] - b[2] * x)) ** (-1 / b[3]),
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
}


def _load(folder, name, model):
    text = (Path(folder) / f"{name}.dat").read_text()
    rows = re.findall(r"^\s*b\d+\s*=\s+(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", text, re.MULTILINE)
    *starts, certified, deviations = np.array(rows, dtype=float).T
    y, *predictors = np.loadtxt(text.splitlines()[60:]).T
    y = np.log(y) if name == "Nelson" else y
    return name, lambda b: model(jnp.asarray(b), *predictors) - y, starts, certified, deviations


def load(folder):
    """(name, residual, the two starts, the certified parameters, their deviations) for each."""
    return [_load(folder, name, model) for name, model in _MODELS.items()]
