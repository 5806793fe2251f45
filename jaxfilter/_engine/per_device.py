"""Solve inside the user's `shard_map`, whose types say which values differ between devices.

A solver's loops and branches mix such values with constants, which those types forbid. A solve
never communicates, so it can run without them: they come off its inputs, and go onto its outputs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree


def on_each_device(fn: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    """`fn(arrays)`, whose outputs vary over every mesh axis that some input varies over."""
    leaves, structure = jax.tree.flatten(arrays)
    axes = frozenset().union(*map(varying_axes, leaves))
    if not axes:
        return fn(arrays)

    def untyped(array: Array) -> Array:
        # In reverse mode this cast sums a shared value's gradient over the devices.
        shared = tuple(axes - varying_axes(array))
        return _retype.bind(lax.pcast(array, shared, to="varying"), axes=frozenset())

    leaves = [untyped(leaf) for leaf in leaves]
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(jax.tree.unflatten(structure, leaves))
    outputs = jax.core.eval_jaxpr(traced.jaxpr, [untyped(c) for c in traced.consts], *leaves)
    typed = map(functools.partial(_retype.bind, axes=axes), outputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), typed)


def varying_axes(array: Any) -> frozenset:
    return jax.typeof(array).manual_axis_type.varying


def _retyped(aval: Any, *, axes: frozenset) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def _transposed(cotangent: Array, operand: Any, *, axes: frozenset) -> list[Array]:
    return [_retype.bind(cotangent, axes=operand.aval.manual_axis_type.varying)]


_retype = Primitive("retype")
_retype.def_impl(lambda array, *, axes: array)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda _, value, *, axes: [value])
ad.deflinear2(_retype, _transposed)
batching.defvectorized(_retype)
