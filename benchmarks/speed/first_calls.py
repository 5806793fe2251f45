"""The seconds to a first answer, each in a process that has compiled nothing of its own before."""

import inspect
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

import jaxfilter as jf
from benchmarks.problems import cutest, quadrotor
from benchmarks.speed import jobs

SMALL = {
    "root 2": jobs.QUADRICS,
    "root 4": jobs.SYSTEMS[3],
    "root 8": jobs.SYSTEMS[4],
    "fit": jobs.FIT,
}


def small(name, who, count):
    """One solve outside `jit`; or for a `count`, compiling a batch of so many."""
    job, count = SMALL[name], int(count)
    peer = {
        "root": (optx.root_find, optx.Newton(1e-8, 1e-8)),
        "least_squares": (optx.least_squares, optx.LevenbergMarquardt(1e-8, 1e-8)),
    }[job.kind]

    def solve(x0, data):
        if who == "optimistix":
            found = peer[0](job.fn, peer[1], x0, data, throw=False)
            return found.value, found.result == optx.RESULTS.successful
        found = getattr(jf, job.kind)(job.fn, x0, data)
        return found.x, found.success

    starts, data = job.inputs(count or 1)
    if count:
        return lambda: jax.jit(jax.vmap(solve)).lower(starts, data).compile()

    def run():
        x = np.asarray(solve(jnp.asarray(starts[0]), jnp.asarray(data[0]))[0])
        return lambda: job.verified(x[None], data) == 1

    return run


def flight(part):
    def thrust(state):
        return quadrotor.solve(state, 0.1).x["u"][0].sum()

    fn, argument = {
        "solve": (thrust, quadrotor.STATE),
        "gradient": (jax.grad(thrust), quadrotor.STATE),
        "closed loop": (jax.grad(quadrotor.closed_loop), 0.1),
    }[part]

    def run():
        program = jax.jit(fn).lower(argument).compile()
        return lambda: np.isfinite(program(argument)).all()

    return run


def large(name, who):
    """Analysing and compiling a CUTEst problem. IPOPT needs these five functions."""
    import asdex

    problem = cutest.load(name)
    f, c, start, lower, _ = problem
    n = len(start)

    def ours(x0):
        found = problem.solve(x0)
        return found.x, found.success

    def for_ipopt():
        def lagrangian(x, multipliers, weight):
            return weight * f(x) + multipliers @ c(x)

        at = start, np.ones(len(lower) - n), np.ones(())
        jacobian, hessian = asdex.jacobian(c, start), asdex.hessian(lagrangian, *at)
        for fn in (f, jax.grad(f), c, lambda x: jacobian(x).data):
            jax.jit(fn).lower(start).compile()
        jax.jit(lambda *at: hessian(*at).data).lower(*at).compile()

    return for_ipopt if who == "IPOPT" else lambda: jax.jit(ours).lower(start).compile()


def seconds(task, *arguments):
    """A task may return a check of its answer, which is not timed."""
    run = globals()[task](*arguments)
    jax.jit(jnp.sin)(1.0)  # this starts the backend
    began = time.perf_counter()
    check = run()
    elapsed = time.perf_counter() - began
    assert not inspect.isfunction(check) or check()
    return elapsed


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    print(globals()[sys.argv[1]](*sys.argv[2:]))
