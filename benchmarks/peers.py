"""SciPy's and optimistix's solvers, with exact Jacobians, in the form `solve(fn)(x0)`.

Each gives the point and whether it claims success.
"""

import warnings

import jax
import numpy as np
import optimistix as optx
import scipy.optimize

from benchmarks.report import is_wanted

TIGHT = 1e-15


def ours(entry, solver, **options):
    def prepare(fn):
        def solve(x0):
            sol = entry(fn, x0, solver=solver, **options)
            return sol.x, sol.success

        return solve

    return prepare


def scipy_solver(entry, **options):
    def prepare(fn):
        residual, jacobian = jax.jit(fn), jax.jit(jax.jacfwd(fn))

        def solve(x0):
            with warnings.catch_warnings(action="ignore"):
                try:
                    result = entry(
                        lambda x: np.array(residual(x)),
                        x0,
                        jac=lambda x: np.array(jacobian(x)),
                        **options,
                    )
                except ValueError:  # NaN or inf
                    return x0, False
            return result.x, result.success

        return solve

    return prepare


def scipy_least_squares(method):
    tolerances = {"xtol": TIGHT, "ftol": TIGHT, "gtol": TIGHT}
    return scipy_solver(scipy.optimize.least_squares, method=method, max_nfev=5000, **tolerances)


def optimistix_solver(entry, solver, max_steps):
    def prepare(fn):
        @jax.jit
        def solve(x0):
            sol = entry(lambda x, _: fn(x), solver, x0, max_steps=max_steps, throw=False)
            return sol.value, sol.result == optx.RESULTS.successful

        return solve

    return prepare


def optimistix_with_restarts(tol, newton_steps, dogleg_steps):
    """The recipe of jaxfilter's default: Newton, dogleg, and dogleg again near the best point.

    The four restarts are as far from that point as jaxfilter's. The recipe ends at ‖F‖ ≤ tol.
    """
    first = optimistix_solver(optx.root_find, optx.Newton(1e-12, 1e-12), newton_steps)
    then = optimistix_solver(optx.root_find, optx.Dogleg(1e-12, 1e-12), dogleg_steps)

    def prepare(fn):
        newton, dogleg, residual = first(fn), then(fn), jax.jit(fn)

        def size(x):
            return np.nan_to_num(jax.numpy.linalg.norm(residual(x)), nan=np.inf)

        def solve(x0):
            generator, best = np.random.default_rng(0), min(x0, newton(x0)[0], key=size)
            for distance in (0, -2, 2, -8, 8):
                if size(best) <= tol:
                    break
                offset = generator.uniform(0.5, 1, len(x0)) * np.where(best == 0, 1, np.abs(best))
                start = np.asarray(best + distance * offset) if distance else x0
                best = min(best, dogleg(start)[0], key=size)
            return best, size(best) <= tol

        return solve

    return prepare


def chosen(solvers, options):
    """The solvers whose names hold a text of `--only`."""
    return {name: solver for name, solver in solvers.items() if is_wanted(name, options)}
