"""CUTEst problems from the `sif2jax` package, loaded one at a time: all of it is slow to import."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxfilter as jf

_PACKAGES = "sif2jax.cutest._constrained_minimisation", "sif2jax.cutest._quadratic_problems"

# A sample of the small problems from other sources. Some of their definitions have no solution.
# fmt: off
OTHERS = [
    "allinita", "avgasa", "bt1", "bt4", "bt7", "bt10", "bt13", "cantilvr", "chaconn1", "cresc4",
    "degenlpa", "demymalo", "expfita", "fletcher", "gigomez2", "himmelbc", "himmelp2", "himmelp5",
    "lootsma", "madsen", "makela3", "minmaxbd", "pentagon", "polak3", "polak6", "s365mod",
    "tenbars1", "tenbars4", "zecevic2",
]
# fmt: on

# From 1,000 to 50,000 unknowns. None is a long Python loop, which the peer could not compile.
LARGE = {
    "Seen in tuning": """
        aug2d bloweyb clnlbeam coshfun drugdis dtoc1nd dtoc2 dtoc4 dtoc5 dtoc6 gouldqp2 hager1
        hager4 hydroell liswet2 lukvle1 lukvle10 lukvli3 lukvli7 manne mosarqp1 optcdeg2 optctrl3
        orthregd qpband reading1 reading9 trainh yao
    """,
    "Added later": """
        dale dtoc1nb dtoc3 gouldqp3 hager2 liswet1 lukvle13 lukvle3 lukvli1 lukvli11
        optcdeg3 orthregc reading2 reading4 table1 trainf
    """,
    "Added last": """
        drugdise dtoc1l hager3 junkturn liswet4 lukvle7 lukvle16 lukvli5 lukvli10 optmass
        orthrdm2 qpnband reading3
    """,
}


class Problem(NamedTuple):
    """Minimise `objective` with `lower <= (x, constraints(x)) <= upper`."""

    objective: Callable
    constraints: Callable
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def solve(self, x0, **options):
        """`jf.minimize`, with no bounds or inequalities unless the problem has some."""
        n, limits = len(self.start), np.stack([self.lower, self.upper])
        bounds = tuple(limits[:, :n]) if np.isfinite(limits[:, :n]).any() else None
        rows = jf.Equality(self.constraints)
        if limits[:, n:].any():
            rows = jf.Inequality(self.constraints, lower=limits[0, n:], upper=limits[1, n:])
        return jf.minimize(self.objective, x0, bounds=bounds, constraints=rows, **options)


def _folders():
    """Register the packages without running their `__init__`, which imports every problem."""
    for name in ("sif2jax", "sif2jax.cutest", *_PACKAGES):
        if name not in sys.modules:
            sys.modules[name] = importlib.util.module_from_spec(importlib.util.find_spec(name))
    return {name: Path(sys.modules[name].__path__[0]) for name in _PACKAGES}


def hock_schittkowski():
    """Without hs105, whose unrolled loop is too slow to compile for the peer."""
    return sorted({path.stem for path in _folders()[_PACKAGES[0]].glob("hs*.py")} - {"hs105"})


def load(name):
    package = next(key for key, folder in _folders().items() if (folder / f"{name}.py").exists())
    module = importlib.import_module(f"{package}.{name}")
    source = next(cls for key, cls in vars(module).items() if key.lower() == name)()
    start = np.asarray(source.y0, float)

    def parts(x):
        return [ravel_pytree(part)[0].astype(x.dtype) for part in source.constraint(x)]

    equalities, inequalities = (part.size for part in jax.eval_shape(parts, start))
    lower, upper = (
        np.broadcast_to(side, start.shape) for side in source.bounds or (-np.inf, np.inf)
    )
    return Problem(
        lambda x: jnp.asarray(source.objective(x, source.args), x.dtype).reshape(()),
        lambda x: jnp.concatenate(parts(x)),
        start,
        np.concatenate([lower, np.zeros(equalities + inequalities)]),
        np.concatenate([upper, np.zeros(equalities), np.full(inequalities, np.inf)]),
    )
