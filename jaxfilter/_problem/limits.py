"""Lower and upper limits as users give them, on the unknowns or on the value of a constraint."""

import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfilter._tracing.array_likes import as_array, is_array_like
from jaxfilter._tracing.walker import is_traced


class Limited(NamedTuple):
    """What the limits apply to, in the words of the errors, and how they may be written."""

    whole: str
    leaf: str
    nested_lists: bool  # whether a list may stand for an array inside a tree, too

    def spread(self, limit: PyTree, like: PyTree, absent: float, name: str) -> list[Any]:
        """Walk a prefix of `like`, and repeat each of its entries for the float leaves below it."""

        def walk(limit: PyTree, part: PyTree, name: str) -> list[Any]:
            leaves = [leaf for leaf in jax.tree.leaves(part) if _is_float_leaf(leaf)]
            if not leaves:
                return []
            may_be_list = _is_float_leaf(part) and (self.nested_lists or part is like)
            if is_leaf_limit(limit) or (may_be_list and isinstance(limit, list | tuple)):
                array = as_limit(limit, absent, name)
                for leaf in leaves:
                    self._check_fit(array, leaf, limit is not None, name)
                return [array] * len(leaves)

            (limits, structure), (parts, expected) = _children(limit), _children(part)
            if structure != expected or _is_float_leaf(part):
                raise ValueError(
                    f"`{name}` does not match {self.whole}: it has shape {_shapes(limit)}, where "
                    f"{self.whole} has {_shapes(part)}. Give it that structure, with an array or a "
                    "number for each array, and None where there is no limit."
                )
            return [
                entry
                for (key, child), (_, below) in zip(limits, parts, strict=True)
                for entry in walk(child, below, name + jax.tree_util.keystr(key))
            ]

        return walk(limit, like, name)

    def _check_fit(self, limit: Any, leaf: Any, is_given: bool, name: str) -> None:
        if is_given and jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            raise TypeError(
                f"`{name}` limits complex {self.leaf}. Give None there, or use real parts."
            )
        trailing = zip(limit.shape[::-1], leaf.shape[::-1], strict=False)
        if limit.ndim > leaf.ndim or any(given not in (1, needed) for given, needed in trailing):
            raise ValueError(
                f"`{name}` has shape {limit.shape}, but limits {self.leaf} of shape {leaf.shape}. "
                "Give a scalar, or an array of that shape."
            )


def is_leaf_limit(limit: Any) -> bool:
    is_array = eqx.is_array(limit) or is_array_like(limit)
    return limit is None or isinstance(limit, numbers.Number) or is_array


def as_limit(limit: Any, absent: float, name: str) -> Any:
    """A number, an array or a nest of lists as a float array, with `absent` for each `None`."""
    limit = jax.tree.map(lambda leaf: as_array(leaf, name), limit)
    filled = jax.tree.map(lambda v: absent if v is None else v, limit, is_leaf=lambda v: v is None)
    try:
        array = jnp.asarray(filled) if is_traced(filled) else np.asarray(filled)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` is not a rectangular array of numbers.") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"`{name}` must hold real numbers, but is {limit!r}.")
    if not is_traced(array) and np.isnan(array).any():
        raise ValueError(f"`{name}` holds NaN. Use None or an infinity where there is no limit.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def no_room(name: str, lower: Any, upper: Any) -> ValueError:
    return ValueError(
        f"{name} leave no room: lower is {lower}, and upper is {upper}. Are they swapped?"
    )


def check_named(unnamed: tuple, usage: str) -> None:
    if unnamed:
        raise TypeError(f"Limits must be given by name. Write `{usage}`, or only one of the two.")


def _is_float_leaf(node: Any) -> bool:
    return eqx.is_inexact_array(node) or isinstance(node, jax.ShapeDtypeStruct)


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(np.shape, tree)
