"""The work of the sparse benchmark: each problem with its solvers and a check of their answers."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import jaxfilter as jf
from benchmarks import sparse_peers as peers
from benchmarks.problems import pose_graphs, power, structured
from benchmarks.problems.large import bratu
from benchmarks.report import compile_timed
from benchmarks.sparse_peers import TOL, Answer

OURS = "jaxfilter"
LANES, PDE_LANES = 128, 8
MOST_DENSE_GRID = 30
PATHS = {
    "dense": {"sparse": False, "matrix_free": False},
    "sparse": {"sparse": True},
    "matrix-free": {"matrix_free": True},
}


class NoData(Exception):
    """The problem is in a file, and no folder was given."""


class Case(NamedTuple):
    """`solve(p)` gives our `Answer`, and `check(answer, p)` the share of an answer that is right.

    Each of `solvers` does its set-up when it is called, and returns a function like `solve`.
    """

    solve: Callable
    p: np.ndarray
    check: Callable
    solvers: dict
    program: structured.Program | None = None


def _case(solve, p, is_right, others, program=None):
    def answer(p, *start, **options):
        sol = solve(p, *start, **options)
        return Answer(sol.x, sol.success, sol.stats.steps, sol.multipliers)

    def check(answer, p):
        return bool(answer.success and is_right(np.asarray(answer.x), p))

    return Case(answer, p, check, {OURS: _compiling(answer, p), **others}, program)


def _compiling(fn, p):
    return lambda: compile_timed(fn, p)[0]


def _program(build, argument, **others):
    """Any feasible KKT point is right, since the cart-pole has several local minima."""
    program, ipopt = build(argument), functools.partial(peers.ipopt, build, argument)
    kkt_error = peers.kkt_error(build, argument)

    def is_right(x, p):
        return program.violation(x, p) <= 1e-6 and kkt_error(x, p) <= 1e-5

    return _case(program.solve, program.p, is_right, {"IPOPT": ipopt, **others}, program)


def _folder(data, name):
    if data is None:
        raise NoData
    return Path(data, name)


def optimal_power_flow(name, data):
    return _program(power.optimal_power_flow, power.load(_folder(data, "pglib"), name))


def cart_pole(stages, _):
    return _program(structured.cart_pole, stages, fatrop=functools.partial(peers.fatrop, stages))


def power_flow(name, data):
    network = power.load(_folder(data, "pglib"), name)
    residual, x0, p = power.power_flow(network)
    return _case(
        lambda p: jf.root(residual, x0, (p,)),
        p,
        lambda x, p: np.linalg.norm(residual(x, p)) <= TOL,
        {"Newton, splu": functools.partial(peers.newton, network)},
    )


def pose_graph(name, data):
    graph = pose_graphs.load(_folder(data, "posegraph"), name)
    residual, x0, p = pose_graphs.pose_graph(graph)
    return _case(
        lambda p: jf.least_squares(residual, x0, (p,)),
        p,
        lambda x, p: abs(np.sum(residual(x, p) ** 2) / pose_graphs.CHI_SQUARED[name] - 1) <= 1e-6,
        {"Gauss-Newton, splu": functools.partial(peers.gauss_newton, graph)},
    )


def pde(size, _):
    return _case(
        lambda lam, solver=None: jf.root(bratu, jnp.zeros((size, size)), lam, solver=solver),
        np.array(6.0),
        lambda u, lam: np.linalg.norm(bratu(u, lam, np)) <= TOL,
        {},
    )


def _lanes(check):
    def share(answers, ps):
        answers = jax.device_get(answers)
        lanes = (jax.tree.map(lambda a, i=i: a[i], answers) for i in range(len(ps)))
        return np.mean([check(lane, p) for lane, p in zip(lanes, ps, strict=True)])

    return share


def batch(name, spread, data):
    """The named case with each entry of p moved by up to `spread`: `vmap` against a loop."""
    case = get(name, data)
    ps = case.p + spread * np.random.default_rng(0).uniform(-1, 1, (LANES, case.p.size))

    def loop():
        solve = case.solvers["IPOPT"]()
        return lambda ps: jax.tree.map(lambda *lanes: np.stack(lanes), *map(solve, ps))

    solve = jax.vmap(case.solve)
    solvers = {OURS: _compiling(solve, ps), "IPOPT in a loop": loop}
    return Case(solve, ps, _lanes(case.check), solvers)


def pde_paths(size, _):
    """A batch of λ with d mean(u) / dλ, by the default and by Newton's method on each path."""
    case, lams = pde(size, None), np.linspace(1, 6, PDE_LANES)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))

    def with_slope(lam, path=None):
        def mean(lam):
            answer = case.solve(lam, solver=None if path is None else jf.Newton(**PATHS[path]))
            return answer.x.mean(), answer

        slope, answer = jax.grad(mean, has_aux=True)(lam)
        return answer._replace(slope=slope)

    def check(answer, lam):
        source = np.exp(answer.x).ravel() / (size + 1) ** 2
        jacobian = sp.csc_array(sp.kronsum(line, line) - sp.diags_array(lam * source))
        exact = spsolve(jacobian, source).mean()
        return case.check(answer, lam) and abs(answer.slope / exact - 1) <= 1e-5

    solvers = {OURS: _compiling(jax.vmap(with_slope), lams)}
    for path in PATHS:
        if path != "dense" or size <= MOST_DENSE_GRID:
            solvers[path] = _compiling(jax.vmap(functools.partial(with_slope, path=path)), lams)
    return Case(jax.vmap(with_slope), lams, _lanes(check), solvers)


CASES = {
    **{f"OPF {name}": (optimal_power_flow, name) for name in power.COSTS},
    **{f"Cart-pole {stages:,}": (cart_pole, stages) for stages in (100, 1000, 10_000)},
    f"{LANES} loads of 57 buses": (batch, "OPF 57_ieee", 0.05),
    f"{LANES} first states of the cart-pole": (batch, "Cart-pole 100", 0.1),
    "INTEL": (pose_graph, "input_INTEL"),
    "M3500": (pose_graph, "input_M3500_g2o"),
    "Power flow 1354_pegase": (power_flow, "1354_pegase"),
    "Bratu 50 × 50": (pde, 50),
    **{f"{PDE_LANES} of Bratu {k} × {k}": (pde_paths, k) for k in (20, 30, 50, 100)},
}


def named(build):
    return [name for name, case in CASES.items() if case[0] is build]


@functools.cache
def get(name, data):
    build, *arguments = CASES[name]
    return build(*arguments, data)
