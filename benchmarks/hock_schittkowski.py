"""FilterInteriorPoint beside IPOPT on small CUTEst problems, with default options"""

import ipyopt
import jax
import numpy as np

import jaxfilter as jf
from benchmarks.kkt import kkt_checker
from benchmarks.problems import cutest
from benchmarks.report import print_table

SOLVED = 1e-6  # the largest KKT error that counts as a solution


def by_jaxfilter(problem):
    """The point, whether the solver claims success, and its steps."""
    sol = problem.solve(problem.start, solver=jf.FilterInteriorPoint())
    return np.asarray(sol.x), bool(sol.success), int(sol.stats.steps)


def by_ipopt(problem):
    """Likewise, with exact dense derivatives from JAX."""
    f, c, start, lower, upper = problem
    n, m = len(start), len(lower) - len(start)
    triangle = np.tril_indices(n)

    def hessian(x, multipliers, weight):
        return jax.hessian(lambda x: weight * f(x) + multipliers @ c(x))(x)[triangle]

    def in_place(fn):
        compiled = jax.jit(fn)

        def call(*arguments):
            arguments[-1][:] = np.ravel(compiled(*arguments[:-1]))
            return arguments[-1]

        return call

    objective = jax.jit(f)
    solver = ipyopt.Problem(
        *(n, lower[:n], upper[:n], m, lower[n:], upper[n:]),
        *(tuple(np.indices((m, n)).reshape(2, -1)), triangle),
        lambda x: float(objective(x)),
        *map(in_place, [jax.grad(f), c, jax.jacfwd(c), hessian]),
        ipopt_options={"print_level": 0, "sb": "yes"},
    )
    x, _, status = solver.solve(start.copy())
    return x, status in (0, 1), solver.stats["n_iter"]


def compare(title, names):
    runs = {"jaxfilter": [], "IPOPT": []}
    for name in names:
        problem = cutest.load(name)
        error = kkt_checker(problem.objective, problem.constraints, problem.lower, problem.upper)
        for solver, solve in zip(runs, (by_jaxfilter, by_ipopt), strict=True):
            x, claimed, steps = solve(problem)
            runs[solver].append((name, claimed, error(x), steps))
        jax.clear_caches()
    return [[f"{title} ({len(names)})", solver, *summary(runs[solver])] for solver in runs]


def summary(runs):
    steps = [steps for _, claimed, error, steps in runs if claimed and error <= SOLVED]
    inexact = [
        f"{name} ({error:.0e})" for name, claimed, error, _ in runs if claimed and error > SOLVED
    ]
    failed = [name for name, claimed, *_ in runs if not claimed]
    return len(steps), f"{np.median(steps):g}", ", ".join(inexact) or "none", ", ".join(failed)


def main(_):
    rows = compare("Hock-Schittkowski", cutest.hock_schittkowski())
    rows += compare("Others", cutest.OTHERS)
    header = ["Solved", "Median steps", "Claimed, but KKT error above 1e-6", "Reported as failed"]
    print_table(["Problems", "Solver", *header], rows)
