"""Planar pose graphs: find a robot's poses (x, y, heading) from measurements between pairs.

`load` reads Luca Carlone's collection (Carlone and Censi, 2014; M3500 is from Olson, Leonard and
Teller, 2006). No licence was found for those files, so they must never be copied into the project.
"""

from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

CHI_SQUARED = {"input_INTEL": 215.83023, "input_M3500_g2o": 137.91295}  # by sparse Gauss-Newton


class Graph(NamedTuple):
    """Edge k sees pose b[k] from pose a[k]. `weights` are its information's Cholesky factor."""

    x0: np.ndarray
    a: np.ndarray
    b: np.ndarray
    seen: np.ndarray
    weights: np.ndarray


def load(folder, name):
    """A graph named in `CHI_SQUARED`, from the folder of .g2o files."""
    lines = [line.split() for line in Path(folder, f"{name}.g2o").read_text().splitlines()]
    x0 = np.array([line[2:] for line in lines if line[0] == "VERTEX_SE2"], float)
    edges = np.array([line[1:] for line in lines if line[0] == "EDGE_SE2"], float)
    weights = np.linalg.cholesky(edges[:, 5 + np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])])
    return Graph(x0, *edges[:, :2].astype(int).T, edges[:, 2:5], weights)


def synthetic(poses, seed=0):
    """Laps of a spiral, with half of the poses seen from the lap before. It starts at odometry."""
    rng, every, lap = np.random.default_rng(seed), np.arange(poses), max(3, int(2 * poses**0.5))
    turn = 2 * np.pi * every / lap
    place = (lap + turn / 2) / (2 * np.pi) * np.exp(1j * turn)
    heading, noise = turn + np.pi / 2, np.array([0.02, 0.02, 0.005])
    loops = every[lap::2]
    a, b = np.r_[every[:-1], loops - lap], np.r_[every[1:], loops]
    gap = (place[b] - place[a]) * np.exp(-1j * heading[a])
    seen = np.c_[gap.real, gap.imag, heading[b] - heading[a]] + noise * rng.normal(size=(len(a), 3))

    heading = np.cumsum(np.r_[heading[0], seen[: poses - 1, 2]])
    moves = seen[: poses - 1, :2] @ [1, 1j] * np.exp(1j * heading[:-1])
    place = np.cumsum(np.r_[place[0], moves])
    weights = np.tile(np.diag(1 / noise), (len(a), 1, 1))
    return Graph(np.c_[place.real, place.imag, heading], a, b, seen, weights)


def _in_frame(origin, pose):
    (dx, dy, turn), s, c = (pose - origin).T, jnp.sin(origin[..., 2]), jnp.cos(origin[..., 2])
    turn = jnp.arctan2(jnp.sin(turn), jnp.cos(turn))
    return jnp.stack([c * dx + s * dy, c * dy - s * dx, turn], -1)


def edge_errors(origin, pose, seen, weights):
    """The weighted error of one edge, or of a stack of them."""
    return jnp.einsum("...ij,...i->...j", weights, _in_frame(seen, _in_frame(origin, pose)))


def pose_graph(graph):
    """(residual(poses, p), the start, p). p is an offset that is added to every measurement."""
    x0, a, b, seen, weights = graph

    def residual(poses, p):
        errors = edge_errors(poses[a], poses[b], seen + p[None], weights)
        return jnp.concatenate([errors.ravel(), poses[0] - x0[0]])  # This holds the first pose.

    return residual, x0, np.zeros(3)
