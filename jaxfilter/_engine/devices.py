"""Solve on several devices, each of which runs its own queue inside a `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree


def map_over_mesh(fn: Callable[[PyTree], PyTree], batch: PyTree, mesh: Mesh) -> PyTree:
    """`jax.vmap(fn)(batch)`, for any number of jobs. Nothing is communicated until the end."""
    count = len(jax.tree.leaves(batch)[0])
    padding = -count % mesh.size
    batch = jax.tree.map(lambda a: jnp.concatenate([a, jnp.repeat(a[-1:], padding, 0)]), batch)
    # With automatic axes, the caller's arrays need no sharding of their own.
    mesh = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    split = PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(
        jax.vmap(fn), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    results = jax.tree.map(lambda a: a[:count], sharded(batch))
    if mesh.is_multi_process:  # a process can read only what is on its own devices
        return lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return results


def tracks_sharding(arrays: list[Array]) -> bool:
    return any(any(jax.typeof(array).sharding.spec) or _varying_axes(array) for array in arrays)


def check_sharding(arrays: list[Array]) -> None:
    """Refuse types that track sharding, since a solver's state and the queue do not keep them."""
    if any(any(jax.typeof(array).sharding.spec) for array in arrays):
        raise ValueError(
            "A solve cannot take arrays that are sharded over explicit mesh axes. Use "
            "`jf.multistart(..., mesh=mesh)`, or `jax.shard_map`."
        )
    if any(map(_varying_axes, arrays)):
        raise ValueError(
            "Inside `jax.shard_map`, the function closes over a value that differs between "
            "devices. Pass that value through `args`, or give `shard_map` `check_vma=False`."
        )


def on_each_device(fn: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    """`fn(arrays)`, whose outputs vary over every mesh axis that some input varies over.

    Inside the user's `shard_map`, types say which values differ between devices. A solver's loops
    and branches mix such values with constants, which those types forbid. A solve never
    communicates, so the types are removed from its inputs and put back on its outputs.
    """
    leaves, structure = jax.tree.flatten(arrays)
    axes = frozenset().union(*map(_varying_axes, leaves))
    if not axes:
        return fn(arrays)

    def untyped(array: Array) -> Array:
        # In reverse mode this cast sums a shared value's gradient over the devices.
        shared = tuple(axes - _varying_axes(array))
        return _retype.bind(lax.pcast(array, shared, to="varying"), axes=frozenset())

    leaves = [untyped(leaf) for leaf in leaves]
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(jax.tree.unflatten(structure, leaves))
    outputs = jax.core.eval_jaxpr(traced.jaxpr, [untyped(c) for c in traced.consts], *leaves)
    typed = map(functools.partial(_retype.bind, axes=axes), outputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), typed)


def _varying_axes(array: Any) -> frozenset:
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
