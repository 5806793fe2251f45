"""`vmap` for the queue: the mapped axis stays last in every intermediate array.

`jax.vmap` moves that axis to the front at the first broadcast, which leaves the CPU's vector units
an innermost axis of two or three entries. It also turns `cond` into `select`, running both branches
and copying their shared data to every lane. So this module maps a jaxpr itself, with rules of its
own for the operations where that matters and `jax.vmap` for each of the others.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from jaxfilter._jaxprs import REDUCTIONS, bind, evaluate, output_types, rescan, scan_operands

# XLA fuses a short reduction with its neighbours only if it is written out.
_MOST_UNROLLED = 16
_MOST_SUMMED = 256

# Operations on an n × n matrix, in units of n³, and how many jaxlib does without sharing them out.
_LAPACK_WORK = {"cholesky": 1, "lu": 1, "triangular_solve": 1, "qr": 2, "eigh": 20, "svd": 20}
_WORK_OF_ONE_THREAD = 200_000


class _Value(NamedTuple):
    array: Any
    in_lanes: bool = False  # whether the array has a last axis of lanes

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that one lane sees."""
        return np.shape(self.array)[: -1 if self.in_lanes else None]

    def spread(self, shape: tuple[int, ...], lanes: int) -> Array:
        """The array broadcast to `shape` in each lane."""
        if self.in_lanes and self.shape == shape:
            return self.array
        axes = [*range(len(self.shape)), *([len(shape)] if self.in_lanes else [])]
        return lax.broadcast_in_dim(self.array, (*shape, lanes), axes)


def map_lanes(fn: Callable[..., PyTree], args: tuple, in_lanes: tuple, lanes: int) -> PyTree:
    """Apply `fn` in each lane. `in_lanes`, a prefix of `args`, marks the arrays that have lanes."""
    leaves, structure = jax.tree.flatten(args)
    flags = jax.tree.leaves(jax.tree.broadcast(in_lanes, args))
    values = [_Value(*pair) for pair in zip(leaves, flags, strict=True)]
    one_lane = [jax.typeof(v.array).update(shape=v.shape) for v in values]
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*jax.tree.unflatten(structure, one_lane))
    return jax.tree.unflatten(jax.tree.structure(shapes), _map(traced, values, lanes))


def where_lanes(mask: Array, chosen: Array, otherwise: Array) -> Array:
    return lax.select(jnp.broadcast_to(mask, chosen.shape), chosen, otherwise)


def _map(closed: Any, inputs: Sequence[_Value], lanes: int) -> list[Array]:
    def apply(eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        arrays = [value.array for value in inputs]
        if not any(value.in_lanes for value in inputs):
            return [_Value(out) for out in bind(eqn, *arrays)]
        rule = _RULES.get(eqn.primitive.name)
        outputs = rule(eqn, inputs, lanes) if rule else None
        if outputs is None:
            axes = [-1 if value.in_lanes else None for value in inputs]
            outputs = jax.vmap(functools.partial(bind, eqn), axes, -1)(*arrays)
        return [_Value(out, in_lanes=True) for out in outputs]

    return [out.spread(out.shape, lanes) for out in evaluate(closed, inputs, _Value, apply)]


def _out_shape(eqn: JaxprEqn) -> tuple[int, ...]:
    return output_types(eqn)[0].shape


# A rule returns its outputs with lanes last, or `None` to leave the operation to `jax.vmap`.


def _elementwise(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array]:
    shape = _out_shape(eqn)
    return bind(
        eqn, *(v.spread(shape, lanes) if v.in_lanes or v.shape else v.array for v in inputs)
    )


def _same_shapes(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array]:
    """As `_elementwise`, for the operations that do not broadcast scalars."""
    return bind(eqn, *(value.spread(_out_shape(eqn), lanes) for value in inputs))


def _leading_axes(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array]:
    """Operations whose axes count from the front, so that one more at the back changes nothing."""
    return bind(eqn, *(value.spread(value.shape, lanes) for value in inputs))


def _broadcast(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array]:
    shape = _out_shape(eqn)
    axes = (*eqn.params["broadcast_dimensions"], len(shape))
    return [lax.broadcast_in_dim(inputs[0].array, (*shape, lanes), axes)]


def _reshape(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array] | None:
    if eqn.params["dimensions"] is not None:
        return None
    return [lax.reshape(inputs[0].array, (*_out_shape(eqn), lanes))]


def _transpose(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array]:
    order = eqn.params["permutation"]
    return [lax.transpose(inputs[0].array, (*order, len(order)))]


def _slice(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array]:
    start, limit, strides = (eqn.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return [lax.slice(inputs[0].array, (*start, 0), (*limit, lanes), strides and (*strides, 1))]


def _pad(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array] | None:
    array, filling = inputs
    if filling.in_lanes:
        return None
    return [lax.pad(array.array, filling.array, (*eqn.params["padding_config"], (0, 0, 0)))]


def _reduce(
    combine: Callable[[Array, Array], Array], eqn: JaxprEqn, inputs: list[_Value], lanes: int
) -> list[Array]:
    array, axes = inputs[0].array, eqn.params["axes"]
    if not all(0 < array.shape[axis] <= _MOST_UNROLLED for axis in axes):
        return bind(eqn, array)
    for axis in sorted(axes, reverse=True):
        array = _fold(combine, array, axis)
    return [array]


def _fold(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    parts = [lax.slice_in_dim(array, i, i + 1, axis=axis) for i in range(array.shape[axis])]
    return lax.squeeze(functools.reduce(combine, parts), [axis])


def _dot(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array] | None:
    """A short product as a sum of outer products: a batch of tiny matrix products is slow."""
    (left_sum, right_sum), (batch, _) = eqn.params["dimension_numbers"]
    left, right = inputs
    dtypes = {left.array.dtype, right.array.dtype, output_types(eqn)[0].dtype}
    if (
        batch
        or len(left_sum) != 1
        or len(dtypes) > 1
        or not jnp.issubdtype(dtypes.pop(), jnp.inexact)
    ):
        return None
    length, out = left.shape[left_sum[0]], _out_shape(eqn)
    longest = _MOST_SUMMED if left.in_lanes and right.in_lanes else _MOST_UNROLLED
    if not 0 < length <= longest or length * math.prod(out) > _MOST_UNROLLED**3:
        return None

    def aligned(value: _Value, summed: int, first_free: int) -> Array:
        array = jnp.moveaxis(value.array, summed, 0)
        free = range(first_free, first_free + len(value.shape) - 1)
        axes = [0, *free, *([len(out) + 1] if value.in_lanes else [])]
        return lax.broadcast_in_dim(array, (length, *out, lanes), axes)

    products = aligned(left, left_sum[0], 1) * aligned(right, right_sum[0], len(left.shape))
    return [_fold(lax.add, products, 0) if length <= _MOST_UNROLLED else products.sum(0)]


def _cond(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array] | None:
    """Run a branch only if some lane takes it."""
    index, *operands = inputs
    if eqn.params.get("branches_platforms") is not None:
        return None
    outputs = [jnp.zeros((*out.shape, lanes), out.dtype) for out in output_types(eqn)]
    for number, branch in enumerate(eqn.params["branches"]):
        taken = index.spread((), lanes) == number

        def run(outputs: list[Array], branch: Any = branch, taken: Array = taken) -> list[Array]:
            pairs = zip(_map(branch, operands, lanes), outputs, strict=True)
            return [where_lanes(taken, new, old) for new, old in pairs]

        outputs = lax.cond(taken.any(), run, list, outputs) if branch.jaxpr.eqns else run(outputs)
    return outputs


def _scan(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array]:
    consts, carry, sliced = scan_operands(eqn, inputs)
    inputs = [*consts, *(_Value(v.spread(v.shape, lanes), in_lanes=True) for v in carry), *sliced]

    def body(*arrays: Array) -> list[Array]:
        values = [_Value(array, v.in_lanes) for array, v in zip(arrays, inputs, strict=True)]
        return _map(eqn.params["jaxpr"], values, lanes)

    return rescan(eqn, [value.array for value in inputs], body)


def _lapack(eqn: JaxprEqn, inputs: list[_Value], lanes: int) -> list[Array] | None:
    """Give LAPACK so few matrices at a time that jaxlib keeps them on one thread.

    To share out more, it blocks a thread of XLA's pool until the others have helped. As many such
    calls at once as there are cores wait for ever.
    """
    cube = max(math.prod(value.shape) * min(value.shape[-2:]) for value in inputs)
    room = max(_WORK_OF_ONE_THREAD // max(_LAPACK_WORK[eqn.primitive.name] * cube, 1), 1)
    if lanes <= room or jax.default_backend() != "cpu":
        return None

    def one_lane(own: list[Array | None]) -> list[Array]:
        return bind(eqn, *(v.array if a is None else a for a, v in zip(own, inputs, strict=True)))

    mapped = [jnp.moveaxis(value.array, -1, 0) if value.in_lanes else None for value in inputs]
    at_once = max(count for count in range(1, room + 1) if lanes % count == 0)
    return [jnp.moveaxis(out, 0, -1) for out in lax.map(one_lane, mapped, batch_size=at_once)]


_BINARY = "add sub mul div rem pow atan2 max min and or xor eq ne lt le gt ge complex"

_RULES: dict[str, Callable[[JaxprEqn, list[_Value], int], list[Array] | None]] = {
    **dict.fromkeys(_BINARY.split(), _elementwise),
    **dict.fromkeys(["add_any", "select_n"], _same_shapes),
    **dict.fromkeys(["concatenate", "split", "squeeze", "stack", "unstack"], _leading_axes),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    **{name: functools.partial(_reduce, combine) for name, combine in REDUCTIONS.items()},
    **dict.fromkeys(_LAPACK_WORK, _lapack),
    "dot_general": _dot,
    "cond": _cond,
    "scan": _scan,
}
