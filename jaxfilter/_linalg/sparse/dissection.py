"""Nested dissection, with separators from level structures (A. George and J. W. H. Liu, 1978).

Minimum degree eliminates a chain from its ends, one link after another. Dissection cuts it in the
middle, and eliminates the halves independently. That takes more work, but only log n steps on a
device that does many operations at once.
"""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import connected_components, dijkstra


def nested_dissection(graph: sp.csr_array) -> Int[np.ndarray, " n"]:
    """The nodes, with each separator after all that it separates."""
    left, separators = np.arange(graph.shape[0]), []
    while left.size:
        is_cut = _separators(graph)
        separators.append(left[is_cut])
        left, graph = left[~is_cut], graph[~is_cut][:, ~is_cut]
    return np.concatenate([left, *reversed(separators)])


def _separators(graph: sp.csr_array) -> Bool[np.ndarray, " n"]:
    """In each component, the nodes at the median distance from one of its far ends."""
    _, components = connected_components(graph, directed=False)
    sizes = np.bincount(components)
    ends, distances = np.cumsum(sizes), np.zeros(components.size)
    for _ in range(2):  # the farthest node from any start is nearly peripheral
        farthest = np.lexsort((distances, components))[ends - 1]
        distances = dijkstra(graph, indices=farthest, unweighted=True, min_only=True)
    ranked = distances[np.lexsort((distances, components))]
    middle, last = (ranked[places][components] for places in (ends - 1 - sizes // 2, ends - 1))
    leads_on = graph @ (distances > middle)
    return (distances == middle) & (leads_on | (middle == last))
