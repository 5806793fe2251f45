"""Large systems, solved to ‖F‖ ≤ 1e-8 without a Jacobian"""

import functools
import itertools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import scipy.optimize

import jaxfilter as jf
from benchmarks.problems.large import bratu, broyden_tridiagonal, inverse_laplacian
from benchmarks.report import compile_timed, print_table, race

TOL = 1e-8
ROUNDS = 12  # on shared cores a threaded solve can take twice its time for many rounds together
PRECONDITIONED = jf.TrustRegionFilter(preconditioner=inverse_laplacian)


def main(_):
    broyden_sizes([100_000, 1_000_000])
    bratu_beside_peers(256)
    bratu_grids([32, 64, 128, 256, 512])


def is_root(fn, x):
    return bool(np.linalg.norm(fn(x)) <= TOL)


def broyden_sizes(sizes):
    """Each size in a process of its own, whose peak memory includes JAX and the compiler."""
    command = [sys.executable, "-m", __name__]
    rows = [subprocess.check_output([*command, str(n)], text=True).split() for n in sizes]
    print_table(["Broyden, n", "Root", "Steps", "Compile, s", "Solve, s", "Peak, MiB"], rows)


def broyden_row(n):
    x0 = -jnp.ones(n)
    solve, compiling = compile_timed(lambda x0: jf.root(broyden_tridiagonal, x0), x0)
    sol, seconds = race({"ours": solve}, x0, rounds=ROUNDS)["ours"]
    solved = bool(sol.success) and is_root(broyden_tridiagonal, sol.x)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])  # Linux only
    figures = f"{compiling:.1f} {seconds:.3f} {peak / 1024:.0f}"
    return f"{n:,} {solved} {sol.stats.steps} {figures}"


def newton_krylov(u0, inner):
    options = {"f_tol": TOL, "tol_norm": np.linalg.norm, "inner_maxiter": inner, "maxiter": 1000}
    return scipy.optimize.newton_krylov(functools.partial(bratu, xp=np), np.asarray(u0), **options)


def optimistix_newton(linear_solver, u0):
    """It is told that the Jacobian is positive definite, and stops on the residual's norm."""
    solver = _StoppingOnResidual(0, TOL, linear_solver=linear_solver)
    tags = frozenset({lx.positive_semidefinite_tag})
    return optx.root_find(bratu, solver, u0, 6.0, max_steps=30, tags=tags, throw=False).value


class _StoppingOnResidual(optx.Newton):
    def terminate(self, fn, y, args, options, state, tags):
        return optx.two_norm(fn(y, args)[0]) <= self.atol, optx.RESULTS.successful


def bratu_beside_peers(size):
    """Each peer is shown at the best of several settings."""
    u0 = jnp.zeros((size, size))
    contenders = {
        ("jaxfilter", "default"): jax.jit(lambda u0: jf.root(bratu, u0).x),
        ("jaxfilter", "sine transforms"): jax.jit(
            lambda u0: jf.root(bratu, u0, solver=PRECONDITIONED).x
        ),
    }
    for inner in (20, 40, 80):
        name = "SciPy newton_krylov", f"LGMRES({inner})"
        contenders[name] = functools.partial(newton_krylov, inner=inner)
    for kind, rtol in itertools.product((lx.CG, lx.BiCGStab), (1e-1, 1e-2, 1e-4)):
        linear_solver = kind(rtol, TOL / size, max_steps=20 * size)
        name = "optimistix Newton", f"{kind.__name__}, rtol {rtol:g}"
        contenders[name] = jax.jit(functools.partial(optimistix_newton, linear_solver))

    best = {}
    for (solver, setting), (u, seconds) in race(contenders, u0, rounds=ROUNDS).items():
        key = (solver, setting) if solver == "jaxfilter" else solver
        entry = (seconds if is_root(bratu, u) else np.inf, solver, setting)
        best[key] = min(entry, best.get(key, entry))
    rows = [[solver, setting, f"{seconds:.3f}"] for seconds, solver, setting in best.values()]
    print_table([f"Bratu, {size} × {size}", "Setting", "Solve, s"], rows)


def bratu_grids(sizes):
    def mean(lam, u0, solver):
        sol = jf.root(bratu, u0, lam, solver=solver)
        return sol.x.mean(), sol

    rows = []
    for size, solver in [*itertools.product(sizes, [PRECONDITIONED]), (sizes[-2], None)]:
        of_lambda = functools.partial(mean, u0=jnp.zeros((size, size)), solver=solver)
        slope, sol = jax.grad(of_lambda, has_aux=True)(6.0)
        difference = (of_lambda(6.001)[0] - of_lambda(5.999)[0]) / 0.002
        solved = bool(sol.success) and is_root(bratu, sol.x)
        figures = [sol.stats.steps, f"{slope:.6f}", f"{difference:.6f}"]
        rows.append([size, solver is not None, solved, *figures])
    header = ["Grid", "Preconditioned", "Root", "Steps", "d mean(u) / dλ", "Central difference"]
    print_table(header, rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(broyden_row(int(sys.argv[1])))
