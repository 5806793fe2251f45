"""Sparse problems with default options, beside IPOPT, fatrop and SciPy's splu"""

import functools
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfilter as jf
from benchmarks import sparse_cases as cases
from benchmarks.problems.power import COSTS
from benchmarks.report import compile_timed, is_wanted, print_table, race, rounded
from benchmarks.sparse_cases import OURS

SECONDS, MOST_ROUNDS = 2, 20  # for the timed rounds of one problem


def main(options):
    jf.root(jnp.sin, 1.0)  # JAX's first compilation is slow, whatever it compiles.
    parts = costs, singles, batches, pose_graphs, power_flow, pdes, warm_starts, gradients, scaling
    for part in parts:
        if is_wanted(part.__name__, options):
            part(options.data)


@functools.cache
def set_up(solver):
    """The solver, ready to run, and the seconds that took. The tables share both."""
    began = time.perf_counter()
    return solver(), time.perf_counter() - began


def ours(case):
    return set_up(case.solvers[OURS])[0]


def timed(contenders, p):
    """A race of as many rounds as fit in `SECONDS`, and at least two after an untimed one."""
    once = sum(seconds for _, seconds in race(contenders, p, rounds=1).values())
    return race(contenders, p, rounds=int(np.clip(SECONDS / once, 2, MOST_ROUNDS)))


def failure(error):
    if isinstance(error, cases.NoData):
        return "Skipped: give the folder with --data."
    text = " ".join(str(error).replace("|", "/").split())
    return f"**Failed.** {type(error).__name__}: {text[:100]}"


def table(header, names, data, rows_of):
    """Print `rows_of(name, case)` for each name. One that raises says so, and the rest go on."""
    rows = []
    for name in names:
        try:
            found = rows_of(name, cases.get(name, data))
        except Exception as error:
            found = [[failure(error)]]
        rows += [[name * (i == 0), *row] for i, row in enumerate(found)]
    print_table(header, [row + [""] * (len(header) - len(row)) for row in rows])


def contest(title, names, data):
    """Print each solver's time for a verified answer over ours, and return those ratios."""
    ratios = {}

    def rows_of(name, case):
        ready, rows = {}, {}
        for who, solver in case.solvers.items():
            try:
                jax.block_until_ready(set_up(solver)[0](case.p))
                ready[who] = set_up(solver)[0]
            except Exception as error:
                rows[who] = [who, failure(error)]
        each = {}
        for who, (answer, seconds) in (timed(ready, case.p) if ready else {}).items():
            if share := case.check(answer, case.p):
                each[who] = seconds / share
            if {who, OURS} <= set(each):
                ratios[name, who] = each[who] / each[OURS]
            figures = np.mean(answer.steps), set_up(case.solvers[who])[1], 1e3 * seconds
            rows[who] = [who, f"{share:.0%}", *map(rounded, [*figures, ratios.get((name, who))])]
        return [rows[who] for who in case.solvers]

    header = [title, "Solver", "Verified", "Steps", "Set-up, s", "Solve, ms", "Time over ours"]
    table(header, names, data, rows_of)
    return ratios


def costs(data):
    def rows_of(name, case):
        answer, published = ours(case)(case.p), COSTS[name.split()[1]]
        cost = float(case.program.objective(answer.x, case.p))
        verified, agrees = case.check(answer, case.p), float(f"{cost:.5g}") == published
        return [[verified, answer.steps, f"{cost:,.2f}", f"{published:,}", verified and agrees]]

    header = ["PGLib", "Verified", "Steps", "Cost", "Published", "Same to five digits"]
    table(header, cases.named(cases.optimal_power_flow), data, rows_of)


def singles(data):
    names = ["OPF 118_ieee", "OPF 1354_pegase", "Cart-pole 100", "Cart-pole 1,000"]
    ratios = contest("One solve", names, data)
    if found := [ratio for (_, who), ratio in ratios.items() if who == "IPOPT"]:
        mean, least = rounded(statistics.geometric_mean(found)), rounded(min(found))
        count = f"{len(found)} of {len(names)} problems"
        print(f"IPOPT's time over ours on {count}: geometric mean {mean}, least {least}.\n")


def batches(data):
    contest("Batch", cases.named(cases.batch), data)


def pose_graphs(data):
    contest("Pose graph", cases.named(cases.pose_graph), data)


def power_flow(data):
    contest("Root", ["Power flow 1354_pegase"], data)


def pdes(data):
    if ratios := contest("PDE with its gradient", cases.named(cases.pde_paths), data):
        worst = rounded(1 / min(ratios.values()))
        print(f"Where it is verified, the default takes at most {worst} times the best path.\n")


def warm_starts(data):
    def rows_of(_, case):
        before, p = ours(case)(case.p), 1.01 * case.p
        cold = ours(case)(p)
        warm = case.solve(p, before.x, multipliers=before.multipliers)
        verified = case.check(cold, p) and case.check(warm, p)
        ratio = float(warm.steps / cold.steps) if verified else None
        return [[verified, cold.steps, warm.steps, rounded(ratio)]]

    header = ["1% more load", "Verified", "Steps, cold", "Steps, warm", "Ratio"]
    table(header, ["OPF 118_ieee", "OPF 1354_pegase"], data, rows_of)


def gradients(data):
    """The gradient in p of a random sum of the unknowns, checked along a random direction."""

    def rows_of(_, case):
        rng, solve, p = np.random.default_rng(0), ours(case), case.p
        answer = solve(p)
        weights, direction = rng.uniform(size=answer.x.shape), rng.uniform(size=p.shape)
        gradient, _ = compile_timed(jax.grad(lambda p: jnp.vdot(weights, case.solve(p).x)), p)
        (_, alone), (slope, both) = timed({"alone": solve, "both": gradient}, p).values()

        def error(h):
            moved = solve(p + h * direction).x - solve(p - h * direction).x
            return abs(np.vdot(weights, moved) / (2 * h) / np.vdot(slope, direction) - 1)

        # The step that balances truncation against the solver's tolerance differs by problem.
        least = min(map(error, (1e-3, 1e-4, 1e-5, 1e-6)))
        verified = case.check(answer, p) and bool(least <= 1e-3)
        figures = 1e3 * alone, 1e3 * both, both / alone if verified else None
        return [[verified, f"{least:.0e}", *map(rounded, figures)]]

    names = ["OPF 118_ieee", "Cart-pole 100", "INTEL", "Power flow 1354_pegase", "Bratu 50 × 50"]
    header = ["Gradient", "Verified", "Off central differences", "Solve, ms", "With gradient, ms"]
    table([*header, "Ratio"], names, data, rows_of)


def scaling(data):
    """The memory is XLA's count of buffers, which leaves out the program's constants."""
    names, found = cases.named(cases.cart_pole), {}

    @functools.cache
    def together():
        """The sizes take turns, so that a slow spell of the machine affects them all."""
        each = {name: cases.get(name, data) for name in names}
        return race({name: ours(each[name]) for name in names}, each[names[0]].p, rounds=10)

    def rows_of(name, case):
        solve, compiling = set_up(case.solvers[OURS])
        (answer, seconds), memory = together()[name], solve.memory_analysis()
        held = sum(getattr(memory, f"{k}_size_in_bytes") for k in ("temp", "argument", "output"))
        figures, place, growth = np.array([1e3 * seconds, held / 1e6]), names.index(name), []
        if verified := case.check(answer, case.p):
            found[place] = figures
            growth = figures / found[place - 1] if place - 1 in found else []
        return [[verified, answer.steps, *map(rounded, [compiling, *figures, *growth])]]

    header = ["Stages", "Verified", "Steps", "Analyse and compile, s", "Solve, ms", "Memory, MB"]
    table([*header, "Growth in time", "Growth in memory"], names, data, rows_of)
