"""Power flow and optimal power flow, on networks in MATPOWER's tables with a base of 100 MVA.

`load` reads PGLib-OPF v23.07 of the IEEE PES task force, CC BY 4.0. Each file's header credits its
authors, and the costs are its published baseline, to five digits. The files are not in the project.
"""

import re
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from benchmarks.problems.structured import JAX, Program

COSTS = {
    "14_ieee": 2178.1,
    "30_ieee": 8208.5,
    "57_ieee": 37589,
    "118_ieee": 97214,
    "300_ieee": 565220,
    "1354_pegase": 1258800,
}


class Network(NamedTuple):
    """Four tables, then the row in `bus` of each generator and of each line's two ends."""

    bus: np.ndarray
    gen: np.ndarray
    cost: np.ndarray
    branch: np.ndarray
    at: np.ndarray
    a: np.ndarray
    b: np.ndarray

    def line_ends(self):
        """For each end of a line: its bus, the far bus, and its own and mutual admittances."""
        resistance, reactance, charging, tap, shift = self.branch[:, [2, 3, 4, 8, 9]].T
        y, tap = 1 / (resistance + 1j * reactance), np.where(tap == 0, 1, tap)
        own, turn = y + 0.5j * charging, tap * np.exp(1j * np.radians(shift))
        own, mutual = np.r_[own / tap**2, own], np.r_[-y / turn.conj(), -y / turn]
        return np.r_[self.a, self.b], np.r_[self.b, self.a], own, mutual

    def admittance(self):
        """The sparse matrix that takes the buses' complex voltages to their currents."""
        here, there, own, mutual = self.line_ends()
        buses, shunts = np.arange(len(self.bus)), self.bus[:, 4:6] @ [1, 1j] / 100
        places = np.r_[here, here, buses], np.r_[here, there, buses]
        return sp.csr_array((np.r_[own, mutual, shunts], places))

    def supply(self):
        """The real power made at each bus, with the set points scaled to meet the load."""
        share = np.bincount(self.at, self.gen[:, 1], len(self.bus)) / self.gen[:, 1].sum()
        return share * self.bus[:, 2].sum() / 100


def load(folder, case):
    """A case named in `COSTS`, from the folder of PGLib's .m files."""
    text = re.sub(r"%.*|;", "", Path(folder, f"pglib_opf_case{case}.m").read_text())
    bus, gen, cost, branch = (
        np.loadtxt(re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.S)[1].splitlines())
        for name in ("bus", "gen", "gencost", "branch")
    )
    gen, cost, branch = gen[gen[:, 7] > 0], cost[gen[:, 7] > 0], branch[branch[:, 10] > 0]
    index = np.vectorize({number: i for i, number in enumerate(bus[:, 0])}.get)
    return Network(bus, gen, cost, branch, *map(index, (gen[:, 0], branch[:, 0], branch[:, 1])))


def synthetic(buses, seed=0):
    """A lattice of two or more buses with lines missing, and a generator at every fourth bus.

    The loads and limits are fitted to a known state, so that both problems are feasible.
    """
    rng, every, width = np.random.default_rng(seed), np.arange(buses), max(2, int(buses**0.5))
    chords = np.flatnonzero(rng.random(buses - width) < 0.5)
    a, b, at = np.r_[every[:-1], chords], np.r_[every[1:], chords + width], every[::4]
    bus, gen, cost = np.zeros((buses, 13)), np.zeros((len(at), 10)), np.zeros((len(at), 7))
    branch, reactance = np.zeros((len(a), 13)), rng.uniform(0.03, 0.08, len(a))
    branch[:, :4] = np.c_[a + 1, b + 1, reactance / 10, reactance]
    branch[:, [4, 10, 11, 12]] = 0.02, 1, -30, 30
    bus[:, 0], bus[:, [1, 7, 11, 12]] = every + 1, (1, 1, 1.06, 0.94)
    bus[at, 1], bus[0, 1] = 2, 3
    network = Network(bus, gen, cost, branch, at, a, b)

    # With each generator at 1 and each load an impedance, the state solves a linear system.
    demand = rng.uniform(0.1, 0.3, buses) + 1j * rng.uniform(0.02, 0.08, buses)
    y, free = network.admittance() + sp.diags_array(demand.conj()), every[every % 4 > 0]
    v = np.ones(buses, complex)
    v[free] -= spsolve(y[free][:, free], (y @ v)[free])
    demand, made = 100 * demand * abs(v) ** 2, 100 * (y @ v)[at].conj()
    here, there, own, mutual = network.line_ends()
    flows = 100 * abs(v[here] * (own * v[here] + mutual * v[there])).reshape(2, -1)

    bus[:, 2], bus[:, 3], branch[:, 5] = demand.real, demand.imag, 1.3 * flows.max(0) + 10
    gen[:, 0], gen[:, [5, 6, 7]], gen[:, 8] = at + 1, (1, 100, 1), 1.5 * made.real + 20
    gen[:, 1], gen[:, 3], gen[:, 4] = made.real, made.imag + 30, made.imag - 30
    gen[0, 1] -= made.real.sum() - demand.real.sum()  # `supply` then leaves the others as they are.
    cost[:, [0, 3]], cost[:, 4:6] = (2, 3), rng.uniform((0.02, 15), (0.1, 30), (len(at), 2))
    return network


def _flows(xp, network, angle, volts):
    """The real and reactive power that each bus sends out, and each line end's squared flow."""
    bus, (here, there, own, mutual) = network.bus, network.line_ends()
    square, product, gap = volts[here] ** 2, volts[here] * volts[there], angle[here] - angle[there]
    p = square * own.real + product * (xp.cos(gap) * mutual.real + xp.sin(gap) * mutual.imag)
    q = -square * own.imag + product * (xp.sin(gap) * mutual.real - xp.cos(gap) * mutual.imag)
    real = xp.add_at(p, here, len(bus)) + volts**2 * (bus[:, 4] / 100)
    reactive = xp.add_at(q, here, len(bus)) - volts**2 * (bus[:, 5] / 100)
    return real, reactive, p**2 + q**2


def optimal_power_flow(network, xp=JAX):
    """AC power flow of least cost, in polar form. p scales the load of each bus."""
    bus, gen, cost, branch, at, a, b = network
    n, k = len(bus), len(gen)

    def objective(x, p):
        power = 100 * x[2 * n : 2 * n + k]
        return xp.sum(power**2 * cost[:, 4] + power * cost[:, 5] + cost[:, 6])

    def rows(x, p):
        real, reactive, flows = _flows(xp, network, x[:n], x[n : 2 * n])
        real += p * (bus[:, 2] / 100) - xp.add_at(x[2 * n : 2 * n + k], at, n)
        reactive += p * (bus[:, 3] / 100) - xp.add_at(x[2 * n + k :], at, n)
        return xp.join([real, reactive, flows, x[a] - x[b]])

    swing, rating = np.where(bus[:, 1] == 3, 0, np.inf), np.tile(branch[:, 5] / 100, 2) ** 2
    limits = (
        np.r_[np.zeros(2 * n), np.full_like(rating, -np.inf), np.radians(branch[:, 11])],
        np.r_[np.zeros(2 * n), rating, np.radians(branch[:, 12])],
    )
    bounds = (
        np.r_[-swing, bus[:, 12], gen[:, 9] / 100, gen[:, 4] / 100],
        np.r_[swing, bus[:, 11], gen[:, 8] / 100, gen[:, 3] / 100],
    )
    x0 = np.r_[np.zeros(n), np.ones(n), np.zeros(2 * k)]
    return Program(objective, rows, limits, bounds, x0, np.ones(n))


def power_flow(network):
    """(residual(x, p), a flat start, p) for the angles and voltages. p scales each bus's load."""
    bus, n, supply = network.bus, len(network.bus), network.supply()

    def residual(x, p):
        real, reactive, _ = _flows(JAX, network, x[:n], x[n:])
        real = jnp.where(bus[:, 1] == 3, x[:n], real + p * bus[:, 2] / 100 - supply)
        reactive = jnp.where(bus[:, 1] > 1, x[n:] - 1, reactive + p * bus[:, 3] / 100)
        return jnp.concatenate([real, reactive])

    return residual, np.r_[np.zeros(n), np.ones(n)], np.ones(n)
