"""The kinks of a function, found in its jaxpr.

Each `abs`, `maximum`, `where` and the like chooses between two smooth pieces a and b by the sign of
a switching variable z. Its value is (a + b)/2 + σ (a − b)/2, where σ = sign z is its signature.
This is the abs-normal form of Griewank (2013). Other values of σ give a smooth function.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from jaxfilter._arrays import joined
from jaxfilter._jaxprs import bind, evaluate, input_types, operations
from jaxfilter._problem.function import Function
from jaxfilter._problem.singularities import dependents, inlined, variables_among

_EXTREMES = {"max": 1, "min": -1, "reduce_max": 1, "reduce_min": -1}
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_RESHAPINGS = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice"}

Signature = Callable[[Array, slice], Array]
"""(z, where these switches lie among all) -> the σ to use."""


class Switches(NamedTuple):
    """One entry for each choice between two pieces, in the order of evaluation."""

    z: Float[Array, " s"]  # infinite if either piece is not finite
    gap: Float[Array, " s"]  # a − b
    magnitude: Float[Array, " s"]  # |a| + |b|
    signature: Float[Array, " s"]  # sign z; at z = 0, the σ of JAX's own derivative


class _Value(NamedTuple):
    array: Any
    z: Any = None  # if the array is the outcome of a comparison, what is positive where it is true


def switch_count(functions: tuple[Function, ...], x: Float[Array, " n"]) -> int:
    """Only choices that depend on x count, and none inside a loop or a `cond`."""
    if not any(_switching_equations(function.guarded)[1] for function in functions):
        return 0
    return jax.eval_shape(lambda own, x: switched(own, x)[1].z, functions, x).size


def switched(
    functions: tuple[Function, ...],
    x: Float[Array, " n"],
    signature: Signature | None = None,
    shifts: Float[Array, " s"] | None = None,
) -> tuple[list[Array], Switches]:
    """The functions' values with the given σ, and with `shifts` added to each switch's outcome."""
    found = [Switches(*[x[:0]] * 4)]

    def choose(z: Array, a: Array, b: Array, at_tie: Any) -> Array:
        z, a, b = jnp.broadcast_arrays(z, a, b)
        start = sum(earlier.z.size for earlier in found)
        place, side = (
            slice(start, start + z.size),
            jnp.where(z > 0, 1, jnp.where(z < 0, -1, at_tie)),
        )
        takes_a, is_finite = side >= 0, jnp.isfinite(z) & jnp.isfinite(a - b)
        gap, z = jnp.where(is_finite, a - b, 0), jnp.where(is_finite, z, jnp.inf)
        found.append(
            Switches(*(v.ravel().astype(x.dtype) for v in (z, gap, abs(a) + abs(b), side)))
        )
        sigma = side.ravel()
        if signature is not None:
            sigma = signature(jnp.where(is_finite.ravel(), found[-1].z, 0), place)
        change = jnp.where(is_finite, sigma.reshape(z.shape) - jnp.where(takes_a, 1, -1), 0) * gap
        if shifts is not None:
            change += 2 * shifts[place].reshape(z.shape)
        return jnp.where(takes_a, a, b) + (change / 2).astype(a.dtype)

    values = []
    for function in functions:
        closed, chosen, tests = _switching_equations(function.guarded)
        inputs = [_Value(array) for array in (*function.data, x)]
        apply = functools.partial(_apply, choose, chosen, tests)
        values.append(jnp.asarray(evaluate(closed, inputs, _Value, apply, {})[0].array))
    return values, Switches(*map(joined, zip(*found, strict=True)))


def _apply(
    choose: Callable, chosen: set[int], tests: set, eqn: JaxprEqn, inputs: list[_Value]
) -> list[_Value]:
    name, arrays = eqn.primitive.name, [value.array for value in inputs]
    if id(eqn) not in chosen:
        outputs, z = bind(eqn, *arrays), None
        if not tests.isdisjoint(eqn.outvars):
            z = (
                _COMPARISONS[name] * (arrays[0] - arrays[1])
                if name in _COMPARISONS
                else inputs[0].z
            )
            z = bind(eqn, z)[0] if name in _RESHAPINGS else -z if name == "not" else z
        return [_Value(out, z) for out in outputs]

    def extreme(kind: str, a: Array, b: Array, at_tie: int = 0) -> Array:
        # As in JAX, the result is NaN if either piece is.
        return choose(
            _EXTREMES[kind] * (a - b), a, b, jnp.where(b != b, -1, jnp.where(a != a, 1, at_tie))
        )

    def as_relu(own: JaxprEqn, operands: list[Array]) -> list[Array]:
        kind = own.primitive.name  # the rule of `relu` takes the flat piece at its kink
        return (
            [extreme(kind, operands[0], operands[1], -1)]
            if kind in _EXTREMES
            else bind(own, *operands)
        )

    if name == "abs":
        out = choose(arrays[0], arrays[0], -arrays[0], 1)
    elif name == "clamp":
        out = extreme("min", extreme("max", arrays[1], arrays[0], -1), arrays[2], -1)
    elif name in ("max", "min"):
        out = extreme(name, *arrays)
    elif name in _EXTREMES:
        out = _in_pairs(functools.partial(extreme, name), arrays[0], eqn.params["axes"])
    elif name == "custom_jvp_call":
        (out,) = evaluate(eqn.params["call_jaxpr"], arrays, lambda v: v, as_relu)
    else:  # `where(test, a, b)`, or `test * a`
        test, *others = sorted(inputs, key=lambda value: value.z is None)
        a = others[-1].array
        b = others[0].array if name == "select_n" else jnp.zeros_like(a)
        out = choose(test.z, a, b, jnp.where(test.array, 1, -1))
    return [_Value(out)]


def _in_pairs(extreme: Callable, array: Array, axes: tuple[int, ...]) -> Array:
    """A reduction as a tournament, so that each of its choices is between two."""
    rest = [size for axis, size in enumerate(array.shape) if axis not in axes]
    array = jnp.moveaxis(array, axes, range(len(axes))).reshape(-1, *rest)
    while half := len(array) // 2:
        array = joined([extreme(array[:half], array[half : 2 * half]), array[2 * half :]])
    return array[0]


def _switching_equations(closed: Any) -> tuple[Any, set[int], set]:
    """The jaxpr without `jit`; the ids of the choices between x and its value; their tests."""
    closed = inlined(closed)
    jaxpr = closed.jaxpr
    moving = dependents(jaxpr, [var is jaxpr.invars[-1] for var in jaxpr.invars])
    tests: set = set()  # the outcomes of comparisons that depend on x
    positive: set = set()  # `logsumexp`, which is smooth, takes `abs` of a sum of exponentials
    for eqn in jaxpr.eqns:
        operands = variables_among(eqn.invars)
        keeps_sign = eqn.primitive.name in ("reduce_sum", "abs", *_RESHAPINGS)
        if _within_rule(eqn) == {"exp"} or (keeps_sign and not positive.isdisjoint(operands)):
            positive.update(eqn.outvars)
        compares = eqn.primitive.name in _COMPARISONS and not moving.isdisjoint(operands)
        if (compares and _is_real(eqn.invars[0])) or (
            _keeps_comparison(eqn) and not tests.isdisjoint(operands)
        ):
            tests.update(eqn.outvars)

    chosen, needed = set(), set(variables_among(jaxpr.outvars[:1]))
    for eqn in reversed(jaxpr.eqns):
        if needed.isdisjoint(eqn.outvars) or eqn.primitive.name == "stop_gradient":
            continue
        needed.update(variables_among(eqn.invars))
        out = eqn.outvars[0]
        if out in moving and out not in positive and _is_real(out) and _is_choice(eqn, tests):
            chosen.add(id(eqn))
    return closed, chosen, tests


def _is_choice(eqn: JaxprEqn, tests: set) -> bool:
    name = eqn.primitive.name
    if name in ("select_n", "mul"):
        return not tests.isdisjoint(variables_among(eqn.invars[: 1 if name == "select_n" else 2]))
    if name == "custom_jvp_call":  # such as `relu`; a rule around anything more says it is smooth
        return len(eqn.outvars) == 1 and _within_rule(eqn) in ({"max"}, {"min"}, {"max", "min"})
    has_kink = name in ("abs", "clamp", *_EXTREMES)
    return has_kink and _is_real(eqn.invars[0]) and input_types(eqn)[0].size > 0


def _within_rule(eqn: JaxprEqn) -> set[str]:
    """The names of the operations under a custom derivative rule, or else the equation's own."""
    if eqn.primitive.name != "custom_jvp_call":
        return {eqn.primitive.name}
    return {own.primitive.name for own in operations(eqn.params["call_jaxpr"].jaxpr, ())}


def _keeps_comparison(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in (*_RESHAPINGS, "convert_element_type", "not")


def _is_real(atom: Any) -> bool:
    return jax.dtypes.issubdtype(atom.aval.dtype, jnp.floating)
