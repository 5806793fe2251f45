"""The part of a message that says which derivative is not finite."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


def singular_derivative(solution: Any) -> str:
    """A paragraph on the first solve that such a derivative blocked; empty if there is none."""
    if solution._singular_entry is None:
        return ""
    entries = np.asarray(solution._singular_entry)
    lanes = np.argwhere((entries >= 0).all(-1))
    if len(lanes) == 0:
        return ""
    lane = tuple(lanes[0].tolist())
    row, column = entries[lane]
    values = {"fn(x)": solution.fun}
    if solution.multipliers is not None:
        values["constraints"] = solution.multipliers.constraints
    value, unknown = _name(values, row, len(lane)), _name({"x": solution.x}, column, len(lane))
    return (
        f"\n{f'In solve {list(lane)}, the' if lane else 'The'} value of `{value}` is finite, but "
        f"its derivative with respect to `{unknown}` is not. Look for a root, a power or a "
        "logarithm at zero, or for a custom derivative rule. Keep that argument away from zero, "
        "with a bound or as in `jnp.sqrt(jnp.where(u > 0, u, 1)) * (u > 0)`."
    )


def _name(trees: dict[str, Any], index: int, batch_axes: int) -> str:
    """An entry of the flat vector of these trees, as the user would index it."""
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_inexact_array)):
            shape = leaf.shape[batch_axes:]
            count = int(np.prod(shape))
            size = count * (2 if jnp.iscomplexobj(leaf) else 1)
            if index < size:
                place = [int(i) for i in np.unravel_index(index % count, shape)]
                return name + jax.tree_util.keystr(path) + (str(place) if place else "")
            index -= size
    raise IndexError(index)
