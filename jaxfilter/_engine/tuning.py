"""Put off tuning a solve until it is lowered, when its platform and devices are known."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from jaxfilter._engine import kernels
from jaxfilter._engine.fusion import fused


def tuned(fn: Callable[[list[Array]], PyTree], operands: list[Array], small: bool = True) -> PyTree:
    """`fn(operands)`, which must close over no tracer. It has no derivative and no `vmap`.

    Only `small` problems get kernels. On long vectors XLA's own fusion and threads do better.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(operands)
    outputs = _tuned.bind(*operands, jaxpr=traced, small=small)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _as_written(*arrays: Array, jaxpr: Any, small: bool) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*arrays)


def _lower_for_cpu(context: Any, *values: Any, jaxpr: Any, small: bool) -> Any:
    make_kernels = small and kernels.AVAILABLE and _is_local(context.module_context.axis_context)
    rewritten = functools.partial(fused, jaxpr, make_kernels=make_kernels)
    return mlir.lower_fun(rewritten)(context, *values)


def _is_local(axes: Any) -> bool:
    """Whether XLA will leave the program on one device. A kernel cannot hold a collective."""
    if isinstance(axes, mlir.SPMDAxisContext):
        return axes.manual_axes >= set(axes.mesh.axis_names)
    return isinstance(axes, mlir.ShardingContext) and axes.num_devices == 1


class _Tuned(Primitive):
    def is_high(self, *_: Any, **__: Any) -> bool:
        """JAX need not expand operations like `einsum` in our jaxpr beforehand: lowering does."""
        return False


_tuned = _Tuned("tuned_solve")
_tuned.multiple_results = True
_tuned.def_impl(_as_written)
_tuned.def_effectful_abstract_eval(lambda *_, jaxpr, small: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_tuned, mlir.lower_fun(_as_written))
mlir.register_lowering(_tuned, _lower_for_cpu, platform="cpu")
