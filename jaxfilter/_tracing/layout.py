"""Pytrees of real and complex arrays, seen as one real vector."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfilter._arrays import joined
from jaxfilter._tracing.array_likes import as_array

_NUMBERS = (int, float, complex, np.number)


def as_float_arrays(tree: PyTree, name: str, remedy: str) -> PyTree:
    """Turn numbers, lists of numbers and integer arrays into floats. Modules are left alone."""

    def convert(path: Any, leaf: Any) -> Any:
        place = name + jax.tree_util.keystr(path)
        if isinstance(leaf, eqx.Module):
            return jax.tree.map(lambda v: as_array(v, place) if eqx.is_array(v) else v, leaf)
        leaf = as_array(leaf, place)
        if _shape_of_numbers(leaf) is not None:
            leaf = np.asarray(leaf) * 1.0 if isinstance(leaf, list) else leaf * 1.0
            return leaf if eqx.is_array(leaf) else np.asarray(leaf)
        if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer):
            return leaf.astype(float)
        kind = f"an array of {leaf.dtype}" if eqx.is_array(leaf) else f"a {type(leaf).__name__}"
        raise TypeError(f"`{place}` is {kind}, where numbers are needed. {remedy}")

    def is_leaf(node: Any) -> bool:
        return isinstance(node, eqx.Module) or _shape_of_numbers(node) is not None

    return jax.tree.map_with_path(convert, tree, is_leaf=is_leaf)


def _shape_of_numbers(node: Any) -> tuple[int, ...] | None:
    """The shape of a number or of a rectangular nest of lists of numbers; else `None`."""
    if isinstance(node, _NUMBERS) and not isinstance(node, bool):
        return ()
    if type(node) is not list:
        return None
    shapes = {_shape_of_numbers(item) for item in node}
    shape = shapes.pop() if len(shapes) == 1 else None
    return None if shape is None else (len(node), *shape)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each float leaf of a tree lies in a vector. A complex leaf is real, then imaginary."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(eqx.filter(tree, eqx.is_inexact_array))
        return cls(
            structure, tuple(jax.ShapeDtypeStruct(a.shape, jnp.result_type(a)) for a in leaves)
        )

    @property
    def sizes(self) -> list[int]:
        return [math.prod(leaf.shape) * (2 if _is_complex(leaf) else 1) for leaf in self.leaves]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def widest_dtype(self) -> np.dtype:
        return max((jnp.finfo(leaf.dtype) for leaf in self.leaves), key=lambda i: i.bits).dtype

    @property
    def spacing(self) -> Float[np.ndarray, " n"]:
        """The machine epsilon of each entry's own dtype."""
        return np.repeat([float(jnp.finfo(leaf.dtype).eps) for leaf in self.leaves], self.sizes)

    def flatten(self, tree: PyTree, dtype: np.dtype) -> Float[Array, " n"]:
        parts = []
        for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array)):
            parts += [leaf.real, leaf.imag] if _is_complex(leaf) else [leaf]
        return joined([jnp.asarray(part, dtype).ravel() for part in parts])

    def unflatten(self, vector: Float[Array, " n"]) -> PyTree:
        """The tree, each leaf in its own dtype, with `None` for what is not a float array."""
        leaves, start = [], 0
        for leaf, size in zip(self.leaves, self.sizes, strict=True):
            part = vector[start : start + size]
            if _is_complex(leaf):
                part = part.astype(jnp.finfo(leaf.dtype).dtype)
                part = lax.complex(part[: size // 2], part[size // 2 :])
            leaves.append(part.astype(leaf.dtype).reshape(leaf.shape))
            start += size
        return jax.tree.unflatten(self.structure, leaves)


def _is_complex(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.complexfloating))
