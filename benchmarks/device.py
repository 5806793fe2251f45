"""Batches beside optimistix on JAX's default device, which may be a GPU"""

import jax

from benchmarks.report import is_wanted, print_table, rounded
from benchmarks.speed import jobs
from benchmarks.speed.measure import OURS, compare, speed_up, warm_up

LIMITS = (100, 30)  # of optimistix's steps

# Each job, and how many times smaller than `--starts` its batch is.
WORK = [
    *((job, 1) for job in (*jobs.SYSTEMS, jobs.FIT)),
    (jobs.broyden(64), 16),
    *((job, 16) for job in jobs.ODE_FITS),
]


def row(job, count, dtype):
    with jax.enable_x64(dtype == "float64"):  # optimistix's LM cannot mix the two
        figures = compare(job, count, dtype, LIMITS, only_jax=True)
    ours = figures[OURS]
    ratios = [speed_up(figures, limit) for limit in LIMITS]
    shares = " / ".join(f"{figures[key].solved:.1%}" for key in (OURS, *LIMITS))
    jax.clear_caches()
    return [
        job.label,
        f"{count:,}",
        *map(rounded, [ours.rate, *ratios, ours.compile_seconds]),
        shares,
    ]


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
            print_table([title, "Solves", "Per second", *ratios, "Compile, s", "Verified"], rows)
