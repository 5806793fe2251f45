"""NIST's 54 regression runs: those with every parameter right to six digits"""

from collections import Counter

import jax
import numpy as np
import optimistix as optx
import scipy.optimize

import jaxfilter as jf
from benchmarks import peers
from benchmarks.problems import nist
from benchmarks.report import print_table

SOLVERS = {
    "jaxfilter default (no filter)": peers.ours(jf.least_squares, None),
    "jaxfilter with the filter": peers.ours(jf.least_squares, jf.TrustRegionFilter()),
    "SciPy, default tolerances": peers.scipy_solver(scipy.optimize.least_squares),
    **{f"SciPy {method}, tight": peers.scipy_least_squares(method) for method in ("lm", "trf")},
    "optimistix LevenbergMarquardt": peers.optimistix_solver(
        optx.least_squares, optx.LevenbergMarquardt(1e-12, 1e-12), 10_000
    ),
}


def main(options):
    if options.nist is None:
        print("Skipped: give the folder of NIST's .dat files with --nist.")
        return
    solvers, tally = peers.chosen(SOLVERS, options), Counter()
    for _, fn, starts, certified, _ in nist.load(options.nist):
        for name, prepare in solvers.items():
            solve = prepare(fn)
            for x0 in starts:
                x, claimed = solve(x0)
                is_right = bool(np.abs(x / certified - 1).max() <= 1e-6)
                tally[name] += is_right and (bool(claimed) or "jaxfilter" not in name)
        jax.clear_caches()
    print_table(["Solver", "Runs right"], [[name, tally[name]] for name in solvers])
