"""Solve Example 4.4 of Jin and Wang (2012) from a grid of starts, and draw the basins."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxfilter as jf

jax.config.update("jax_enable_x64", True)

ROOTS = np.array([[1, 1], [-1, 1], [1, -1]])


def equations(v):
    x, y = v
    return [x**2 + x * y + 2 * y**2 - x - y - 2, 2 * x**2 + x * y + 3 * y**2 - x - y - 4]


def draw(starts, sol, path):
    figure = Figure(figsize=(5, 5), layout="constrained")
    axes = jf.plot.basins(starts, sol, figure.subplots())
    axes.set(xlabel="x", ylabel="y", title="The root that each start finds (darker: more steps)")
    figure.savefig(path, dpi=110)


def main():
    line = jnp.linspace(-3, 3, 400)
    starts = jnp.stack(jnp.meshgrid(line, line), axis=-1)
    solve = jax.jit(jax.vmap(jax.vmap(lambda x0: jf.root(equations, x0)))).lower(starts).compile()
    began = time.perf_counter()
    sol = jax.block_until_ready(solve(starts))
    print(f"{sol.success.size:,} solves in {time.perf_counter() - began:.2f} s\n{sol}")

    distances = np.linalg.norm(np.asarray(sol.x)[..., None, :] - ROOTS, axis=-1)
    which = np.where(sol.success & (distances.min(-1) < 1e-3), distances.argmin(-1), -1)
    for number, root in enumerate(ROOTS):
        print(f"{(which == number).sum():7,} starts reached {root}")
    print(f"{(which < 0).sum():7,} reached none of these")
    draw(starts, sol, "basins.png")
    print("Saved basins.png")


if __name__ == "__main__":
    main()
