"""Speed and memory on many small problems; rewrites the figures of docs/performance.md"""

import statistics

import jax

from benchmarks.report import compile_timed, is_wanted, race, rounded
from benchmarks.speed import contenders, fresh, jobs
from benchmarks.speed.measure import IPOPT, OURS, SCIPY, C, compare, speed_up, warm_up
from benchmarks.speed.page import plot, publish

STARTS = 16384
# optimistix runs every lane as long as its slowest: a low limit makes it faster, and solve fewer.
LIMITS = (100, 30)
DTYPES = ("float64", "float32")


def batches():
    results = {job.label: compare(job, STARTS, limits=LIMITS) for job in jobs.SYSTEMS}
    peers = (*LIMITS, SCIPY, IPOPT, C)
    ratios = {label: [speed_up(f, peer) for peer in peers] for label, f in results.items()}
    ratios["**Geometric mean of these five**"] = [
        statistics.geometric_mean(column) if all(column) else None
        for column in zip(*ratios.values(), strict=True)
    ]
    results[jobs.FIT.label] = compare(jobs.FIT, 10_000, limits=LIMITS)
    results |= {
        job.label: compare(job, 1000, limits=LIMITS, only_jax=True) for job in jobs.ODE_FITS
    }
    results[jobs.HS71.label] = compare(jobs.HS71, 4096, limits=())
    ratios |= {label: [speed_up(f, peer) for peer in peers] for label, f in results.items()}
    header = ["Times as fast as", *(f"optimistix, {k} steps" for k in LIMITS), *peers[2:]]
    publish("ratios", header, [[label, *map(rounded, row)] for label, row in ratios.items()])
    publish(
        "batches",
        ["Work", "Solver", "Verified", "Per second", "Cores", "Compile, s", "Memory, MB"],
        [
            [label * (f.solver == OURS), f.solver, f"{f.solved:.2%}", *map(rounded, f[2:])]
            for label, figures in results.items()
            for f in figures.values()
        ],
    )


def sweep(name, label, places, measure):
    results = {dtype: {place: measure(place, dtype) for place in places} for dtype in DTYPES}
    plot(name, label, results)
    header = [label, "Per second", "Over optimistix", "Over SciPy", "Over C"]
    rows = []
    for place in places:
        double, single = (results[dtype][place] for dtype in DTYPES)
        row = [double[OURS].rate, *(speed_up(double, peer) for peer in (100, SCIPY, C))]
        rows.append([f"{place:,}", *map(rounded, [*row, single[OURS].rate, speed_up(single, 100)])])
    publish(name, [*header, "float32: per second", "float32: over optimistix"], rows)


def batch_sizes():
    def measure(count, dtype):
        return compare(jobs.QUADRICS, count, dtype, peer="Newton")

    sweep("batch-sizes", "Starts", [10**k for k in range(7)], measure)


def unknowns():
    def measure(n, dtype):
        return compare(jobs.broyden(n), STARTS if n <= 8 else 1024, dtype, peer="Newton")

    sweep("unknowns", "Unknowns", [2**k for k in range(7)], measure)


def single_solves():
    usual, inline = (
        fresh.in_new_process(fresh.single_solves, how) for how in ("asynchronous", "synchronous")
    )

    def pair(numbers):
        return " / ".join(map(rounded, numbers))

    rows = [
        [label, *map(pair, (row[:2], inline[label][:2], row[2:]))] for label, row in usual.items()
    ]
    publish("single", ["jaxfilter / optimistix", "µs", "µs, synchronous", "Compile, s"], rows)


def gradients():
    rows = []
    small = jobs.KEPLER, *map(jobs.with_right_side, jobs.SYSTEMS[1::3]), jobs.FIT
    large = jobs.with_right_side(jobs.broyden(64))
    for job, count in [*((job, STARTS) for job in small), (large, 1024)]:
        inputs, solve = jax.device_put(job.inputs(count)), jax.vmap(contenders.ours(job))
        gradient = jax.grad(lambda x0, data, solve=solve: solve(x0, data).sum(), 1)
        programs = {fn: compile_timed(fn, *inputs)[0] for fn in (solve, gradient)}
        alone, both = (1e3 * time for _, time in race(programs, *inputs, rounds=15).values())
        rows.append([job.label, *map(rounded, (alone, both, both / alone))])
    publish("gradients", ["Work", "Solve, ms", "Solve and gradient, ms", "Ratio"], rows)


def devices():
    rates = fresh.in_new_process(fresh.rates_on_devices)
    rows = [[label, *map(rounded, (one, two, two / one))] for label, (one, two) in rates.items()]
    publish("devices", ["Work", "Per second, one device", "Two devices", "Ratio"], rows)


def memory():
    peaks = [fresh.in_new_process(fresh.peak_mebibytes, who) for who in ("jaxfilter", "Newton")]
    publish("memory", ["jaxfilter, MiB", "optimistix Newton, MiB"], [map(rounded, peaks)])


def main(options):
    warm_up()
    for part in (batches, batch_sizes, unknowns, single_solves, gradients, devices, memory):
        if is_wanted(part.__name__, options):
            part()
            jax.clear_caches()
