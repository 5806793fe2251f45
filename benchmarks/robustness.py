"""Systems solved to ‖F‖ ≤ 1e-8 from poor starts"""

from collections import Counter, defaultdict

import jax
import numpy as np
import optimistix as optx
import scipy.optimize

import jaxfilter as jf
from benchmarks import peers
from benchmarks.problems import roots
from benchmarks.report import print_table

TOL = 1e-8

SETS = {
    "Burkardt's 23": [(fn, x0) for _, fn, x0 in roots.TWENTY_THREE],
    "MINPACK's 54": [(fn, x0) for name, fn, x0 in roots.MINPACK if name not in roots.NO_ROOT],
    "460 far starts": [(fn, x0) for _, fn, starts in roots.FAR for x0 in starts],
    "460 others": [
        (fn, x0)
        for number, (_, fn, centre) in enumerate(roots.TWENTY_THREE)
        for x0 in roots.far_starts(centre, 20, seed=1000 + number)
    ],
}

OURS = {
    "default": None,
    "default, no filter": jf.Chain(
        jf.Newton(patience=8), jf.TrustRegionFilter(use_filter=False, restarts=5)
    ),
    "`TrustRegionFilter`": jf.TrustRegionFilter(),
    "`TrustRegionFilter`, no filter": jf.TrustRegionFilter(use_filter=False),
    "`LineSearchFilter`": jf.LineSearchFilter(),
    "`Newton`": jf.Newton(),
}

SOLVERS = {
    **{f"jaxfilter {name}": peers.ours(jf.root, solver) for name, solver in OURS.items()},
    "jaxfilter default, 1,000 steps": peers.ours(jf.root, None, max_steps=1000),
    "SciPy hybr": peers.scipy_solver(scipy.optimize.root, method="hybr", tol=peers.TIGHT),
    **{f"SciPy {method}": peers.scipy_least_squares(method) for method in ("lm", "trf")},
    **{
        f"optimistix {kind.__name__}": peers.optimistix_solver(
            optx.root_find, kind(1e-12, 1e-12), 1000
        )
        for kind in (optx.Newton, optx.LevenbergMarquardt, optx.Dogleg)
    },
    # Our default has 200 steps for Newton, and 200 for its descents together. The peer has five.
    "optimistix with restarts, equal budget": peers.optimistix_with_restarts(TOL, 200, 200 // 5),
    "optimistix with restarts, 1,000 steps": peers.optimistix_with_restarts(TOL, 1000, 1000),
}


def main(options):
    solvers = peers.chosen(SOLVERS, options)
    by_system = defaultdict(list)
    for label, cases in SETS.items():
        for fn, x0 in cases:
            by_system[fn, len(x0)].append((label, x0))

    tally = Counter()
    for (fn, _), cases in by_system.items():
        residual = jax.jit(fn)
        for name, prepare in solvers.items():
            solve = prepare(fn)
            for label, x0 in cases:
                x, claimed = solve(x0)
                is_root = bool(np.linalg.norm(residual(x)) <= TOL)
                # A peer is credited with any root; ours only with those that they claim.
                tally[name, label] += is_root and (bool(claimed) or "jaxfilter" not in name)
                tally[name, "false"] += bool(claimed) and not is_root
        jax.clear_caches()

    rows = [[name, *(tally[name, key] for key in [*SETS, "false"])] for name in solvers]
    print_table(["Solver", *SETS, "Success with no root"], rows)
