"""A check of the first-order conditions that uses nothing from the solver but its point."""

import jax
import numpy as np
from scipy.optimize import nnls


def kkt_checker(objective, constraints, lower, upper):
    """x -> the larger of the violation and the relative KKT residual with the best multipliers.

    `lower` and `upper` limit the rows (x, constraints(x)).
    """

    @jax.jit
    def model(x):
        return jax.grad(objective)(x), constraints(x), jax.jacrev(constraints)(x)

    def error(x):
        gradient, values, jacobian = map(np.asarray, model(x))
        rows, normals = np.concatenate([x, values]), np.vstack([np.eye(len(x)), jacobian])
        if not all(np.isfinite(part).all() for part in (gradient, rows, normals)):
            return np.inf
        gaps, normals = np.concatenate([rows - lower, upper - rows]), np.vstack([-normals, normals])
        finite = np.isfinite(gaps)
        if not finite.any():
            return np.abs(gradient).max()
        # Stationarity and complementarity together, as non-negative least squares.
        matrix = np.vstack([normals[finite].T, np.diag(np.maximum(gaps[finite], 0))])
        matrix /= np.maximum(np.abs(matrix).max(0), 1e-300)
        target = np.concatenate([-gradient, np.zeros(finite.sum())])
        residual = matrix @ nnls(matrix, target, maxiter=100 * len(target))[0] - target
        return max(-gaps.min(), np.abs(residual).max() / max(1, np.abs(gradient).max()))

    return error


def error_with_multipliers(problem, x, multipliers):
    """The same for a large problem, where any multipliers of the rows may serve as the proof."""
    objective, constraints, _, lower, upper = problem
    values, pull_back = jax.vjp(constraints, x)
    gradient, rows, n = np.asarray(jax.grad(objective)(x)), np.concatenate([x, values]), len(x)
    # A multiplier counts only against a limit that exists. That of a fixed unknown is free.
    limits = np.where(multipliers > 0, upper, lower)
    multipliers = np.where(np.isfinite(limits), multipliers, 0)
    slopes = gradient + multipliers[:n] + pull_back(multipliers[n:])[0]
    slopes = np.where((lower == upper)[:n], 0, slopes)
    gaps = np.maximum(np.sign(multipliers) * np.where(np.isfinite(limits), limits - rows, 0), 0)
    nearest = np.clip(rows, lower, upper)
    violation = np.abs(rows - nearest) / np.maximum(1, np.abs(nearest))
    residual = np.r_[slopes, np.where(lower == upper, 0, gaps * multipliers)]
    return np.max(np.r_[violation, np.abs(residual) / max(1, np.abs(gradient).max())])
