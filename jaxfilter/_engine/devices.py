"""Share a batch between devices, each of which runs its own queue."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxfilter._engine.per_device import varying_axes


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
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return results


def check_sharding(arrays: list[Array]) -> None:
    """Refuse types that track sharding, since a solver's state and the queue do not keep them."""
    if any(any(jax.typeof(array).sharding.spec) for array in arrays):
        raise ValueError(
            "A solve cannot take arrays that are sharded over explicit mesh axes. Use "
            "`jf.multistart(..., mesh=mesh)`, or `jax.shard_map`."
        )
    if any(map(varying_axes, arrays)):
        raise ValueError(
            "Inside `jax.shard_map`, the function closes over a value that differs between "
            "devices. Pass that value through `args`, or give `shard_map` `check_vma=False`."
        )
