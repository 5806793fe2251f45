"""Batches beside optimistix on JAX's default device, which may be a GPU"""

import jax
import numpy as np

from benchmarks.kkt import error_with_multipliers
from benchmarks.problems.structured import cart_pole
from benchmarks.report import compile_timed, is_wanted, print_table, race, rounded
from benchmarks.speed import jobs
from benchmarks.speed.measure import IN_GRAPH, LOOPS_IN_GRAPHS, OURS, compare, speed_up, warm_up

LIMITS = (100, 30)  # of optimistix's steps

# Each job, and how many times smaller than `--starts` its batch is.
WORK = [
    *((job, 1) for job in (*jobs.SYSTEMS, jobs.FIT)),
    (jobs.broyden(64), 16),
    *((job, 16) for job in jobs.ODE_FITS),
]
SPARSE, SPARSE_IS_SMALLER = "Sparse cart-pole, 100 stages", 256


def row(job, count, dtype):
    with jax.enable_x64(dtype == "float64"):  # optimistix's LM cannot mix the two
        figures = compare(job, count, dtype, LIMITS, only_jax=True, in_graph=True)
    ours = figures[OURS]
    ratios = [speed_up(figures, key) for key in (*LIMITS, IN_GRAPH)]
    shares = " / ".join(f"{figures[key].solved:.1%}" for key in (OURS, *LIMITS))
    jax.clear_caches()
    return [
        job.label,
        f"{count:,}",
        *map(rounded, [ours.rate, *ratios, ours.compile_seconds]),
        shares,
    ]


def sparse_row(count, dtype):
    """From first states near rest. An answer is verified by its multipliers, in float64."""
    program, tol = cart_pole(100), 100 * jobs.TOLERANCES[dtype]
    states = np.random.default_rng(0).uniform(-0.1, 0.1, (count, 4))

    def solve(state):
        sol = program.solve(state, program.x0.astype(dtype))
        return sol.x, sol.multipliers.upper - sol.multipliers.lower, sol.multipliers.constraints

    with jax.enable_x64(dtype == "float64"):
        placed = jax.device_put(states.astype(dtype))
        usual, compiling = compile_timed(jax.vmap(solve), placed)
        in_graph, _ = compile_timed(jax.vmap(solve), placed, xla_options=LOOPS_IN_GRAPHS)
        results = race({OURS: usual, IN_GRAPH: in_graph}, placed, rounds=2)
    rates, shares = [], []
    for answers, seconds in results.values():
        lanes = zip(states, *(np.asarray(part, float) for part in answers), strict=True)
        errors = [error_with_multipliers(program.at(p), x, np.r_[z, y]) for p, x, z, y in lanes]
        shares.append(np.mean(np.array(errors) <= tol))
        rates.append(count * shares[-1] / seconds)
    figures = rates[0], *[None] * len(LIMITS), rates[0] / rates[1] if rates[1] else None, compiling
    return [SPARSE, f"{count:,}", *map(rounded, figures), f"{shares[0]:.1%}"]


def main(options):
    # The peer gets the same precision, so that its float32 answers can pass the same check.
    with jax.default_matmul_precision("highest"):
        warm_up()
        for dtype in ("float32", "float64"):
            rows = [
                row(job, max(options.starts // smaller, 1), dtype)
                for job, smaller in WORK
                if is_wanted(job.label, options)
            ]
            title = f"{jax.devices()[0].device_kind}, {dtype}"
            ratios = [f"Over optimistix, {limit} steps" for limit in LIMITS]
            ratios.append("Over loops in CUDA graphs")
            if is_wanted(SPARSE, options):
                rows.append(sparse_row(max(options.starts // SPARSE_IS_SMALLER, 1), dtype))
            print_table([title, "Solves", "Per second", *ratios, "Compile, s", "Verified"], rows)
