"""Derivatives without the NaN of 0 · inf, where the function itself is smooth.

At a zero dose, (dose / c)ⁿ is zero for every c, yet the chain rule multiplies a zero tangent by an
infinite slope. The slope of an operation is taken as zero wherever its result cannot move:

- its operand is at a singular point, and stays there when the inputs are displaced; or
- its operand or its result is not finite, so that later operations must discard or saturate it.

A singular point that the inputs can leave, such as that of √x at 0, keeps its infinite slope, so it
never looks stationary. No tangent is inspected, so this holds in both modes and to any order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params
from jaxtyping import Array, Bool

from jaxfilter._arrays import irregular
from jaxfilter._jaxprs import (
    ARRAY_OPERATIONS,
    CUSTOM_CALLS,
    JIT_ONLY,
    bind,
    evaluate,
    has_bodies,
    operations,
    scan_operands,
    while_operands,
)

# Where each operation has an infinite slope.
_IS_SINGULAR: dict[str, Callable[..., Bool[Array, "..."]]] = {
    **dict.fromkeys(["sqrt", "cbrt", "rsqrt", "log", "pow", "integer_pow"], lambda a, *_: a == 0),
    **dict.fromkeys(["acos", "asin", "acosh", "atanh"], lambda a: a * a == 1),
    "log1p": lambda a: a == -1,
    "div": lambda _, b: b == 0,
    "atan2": lambda a, b: (a == 0) & (b == 0),
}
_STEEP = {"sqrt", "cbrt", "pow", "acos", "asin", "acosh", "atan2"}  # their value is finite there
_UNBOUNDED = {"exp", "exp2", "expm1", "sinh", "cosh", "pow", "log", "log1p", "atanh", "rsqrt"}
_SATURATING = {"exp", "exp2", "expm1", "pow", "logistic", "tanh", "erf", "erfc", "atan"}
_DISCARDING = {"select_n", "gather", "max", "min"}
_NONLINEAR = {*_IS_SINGULAR, *_UNBOUNDED, *_SATURATING, "mul", "square", "sin", "cos", "tan"}

# These call no Python and raise no error, so nothing can tell at which point they were evaluated.
_PURE = ARRAY_OPERATIONS | {
    value.name
    for module in (lax, lax.linalg)
    for value in vars(module).values()
    if isinstance(value, Primitive)
}
_CHECKPOINTS = {"checkpoint", "remat2"}
_DISPLACEMENT = 2**-6  # far beyond the rounding of float32, even when it is squared


class _Value(NamedTuple):
    array: Any
    displaced: Any = None  # its value for displaced inputs; `None` if it depends on none of them

    @property
    def elsewhere(self) -> Any:
        return self.array if self.displaced is None else self.displaced


def without_false_nans(closed: Any, varied: Sequence[bool]) -> Any:
    """The jaxpr, with the rules above for its derivatives in the `varied` inputs."""
    flat = inlined(closed)
    if not _guarded_equations(flat.jaxpr, varied):
        return closed

    def run(*arrays: Array) -> list[Array]:
        pairs = enumerate(zip(arrays, varied, strict=True))
        inputs = [_Value(a, _displaced(a, place) if v else None) for place, (a, v) in pairs]
        return [out.array for out in _run(flat, inputs)]

    return _without_unused(jax.make_jaxpr(run)(*closed.in_avals))


def may_be_singular(closed: Any) -> bool:
    """Whether a derivative may fail to be finite where the value is. Library loops are left out."""
    if has_library_loop(closed):
        return False
    names = {eqn.primitive.name for eqn in operations(closed.jaxpr, CUSTOM_CALLS)}
    has_poles = names & {*_IS_SINGULAR} - {"integer_pow"}
    return bool(names & {*_STEEP, *CUSTOM_CALLS} or (has_poles and names & _DISCARDING))


def has_library_loop(closed: Any) -> bool:
    """Whether a loop holds more than operations on arrays, as those of diffrax's solves do."""
    loops = operations(closed.jaxpr, ("while", "scan"))
    bodies = (body for eqn in loops for body in jaxprs_in_params(eqn.params))
    return any(eqn.primitive.name not in _PURE for body in bodies for eqn in operations(body, ()))


def inlined(closed: Any) -> Any:
    """The jaxpr without `jit`, so that each of its equations is applied only once."""

    def run(*arrays: Array) -> list[Array]:
        return evaluate(closed, arrays, lambda v: v, lambda e, own: bind(e, *own), JIT_ONLY)

    has_calls = any(eqn.primitive.name in JIT_ONLY for eqn in closed.jaxpr.eqns)
    return jax.make_jaxpr(run)(*closed.in_avals) if has_calls else closed


def dependents(jaxpr: Any, varied: Sequence[bool]) -> set:
    """The variables that have a derivative in the `varied` inputs."""
    found = {var for var, is_varied in zip(jaxpr.invars, varied, strict=True) if is_varied}
    for eqn in jaxpr.eqns:
        if eqn.primitive.name != "stop_gradient" and not found.isdisjoint(
            variables_among(eqn.invars)
        ):
            found.update(var for var in eqn.outvars if _is_inexact(var.aval))
    return found


def _guarded_equations(jaxpr: Any, varied: Sequence[bool]) -> dict[int, bool]:
    """The ids of the equations that may put a NaN into the derivative of a finite output.

    With each goes whether the outputs can be finite while it is at a singular point of its own.
    """
    moving = dependents(jaxpr, varied)
    unbounded: set = set()  # the variables that may be inf while the inputs are not
    for eqn in jaxpr.eqns:
        divides_by_data = not moving.issuperset(_denominators(eqn))
        is_source = eqn.primitive.name in _UNBOUNDED or divides_by_data
        if is_source or not unbounded.isdisjoint(variables_among(eqn.invars)):
            unbounded.update(eqn.outvars)

    guarded: dict[int, bool] = {}
    absorbed: set = set()  # the variables that may be inf or NaN while the outputs are not
    for eqn in reversed(jaxpr.eqns):
        name, operands = eqn.primitive.name, variables_among(eqn.invars)
        if moving.isdisjoint(eqn.outvars):
            continue
        absorbs = name in _SATURATING | _DISCARDING or not unbounded.isdisjoint(_denominators(eqn))
        is_absorbed = not absorbed.isdisjoint(eqn.outvars)
        is_exposed = absorbs or is_absorbed
        if is_exposed and name != "dot_general":
            absorbed.update(operands)
        is_linear = name == "mul" and len(operands) == 1
        if name in _STEEP or (is_exposed and name in _NONLINEAR and not is_linear):
            guarded[id(eqn)] = name in _STEEP or is_absorbed
        if _can_open(eqn) and any(map(_needs_guards, jaxprs_in_params(eqn.params))):
            guarded[id(eqn)] = True
    return guarded


def _needs_guards(jaxpr: Any) -> bool:
    names = {eqn.primitive.name for eqn in operations(jaxpr, CUSTOM_CALLS)}
    return bool(names & (_STEEP | _SATURATING) or (names & _DISCARDING and names & {*_IS_SINGULAR}))


def _can_open(eqn: JaxprEqn) -> bool:
    """Whether it is a plain loop or branch. Those of libraries, such as diffrax's, are not."""
    inner = (own for body in jaxprs_in_params(eqn.params) for own in operations(body, ()))
    is_known = has_bodies(eqn) or eqn.primitive.name in _CHECKPOINTS
    return is_known and all(own.primitive.name in _PURE for own in inner)


def _without_unused(closed: Any) -> Any:
    """Drop the displaced values that no rule reads, which would only slow compilation."""
    used, kept = set(variables_among(closed.jaxpr.outvars)), []
    for eqn in reversed(closed.jaxpr.eqns):
        if eqn.effects or not used.isdisjoint(eqn.outvars):
            used.update(variables_among(eqn.invars))
            kept.append(eqn)
    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=kept[::-1]))


def _run(closed: Any, inputs: Sequence[_Value], with_guards: bool = True) -> list[_Value]:
    closed = inlined(closed)
    varied = [value.displaced is not None for value in inputs]
    guarded = _guarded_equations(closed.jaxpr, varied) if with_guards else {}

    def apply(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        arrays = [value.array for value in operands]
        if eqn.primitive.name == "stop_gradient" or all(v.displaced is None for v in operands):
            return [_Value(out) for out in bind(eqn, *arrays)]
        if _can_open(eqn):
            return _run_bodies(eqn, operands, id(eqn) in guarded)
        if id(eqn) in guarded:
            elsewhere = [value.elsewhere for value in operands] if guarded[id(eqn)] else []
            outputs = [_guard(eqn, arrays, elsewhere)]
        else:
            outputs = bind(eqn, *arrays)
        return list(map(_paired, outputs, _follow(eqn, operands, outputs)))

    return evaluate(closed, inputs, _Value, apply, {})


def _follow(eqn: JaxprEqn, operands: list[_Value], outputs: list[Array]) -> list[Array]:
    """The outputs for displaced inputs, or NaN if unknown. Choices of piece stay as they were."""
    name, moved = eqn.primitive.name, [value.elsewhere for value in operands]
    if name in ("max", "min") and not jnp.iscomplexobj(outputs[0]):
        first, second = (value.array == outputs[0] for value in operands)
        a, b = moved
        return [jnp.where(first & second, (a + b) / 2, jnp.where(first, a, b))]
    if name in CUSTOM_CALLS:
        return [out.elsewhere for out in _run(eqn.params[CUSTOM_CALLS[name]], operands, False)]
    if name in ("mul", "div"):  # the other operand may be unknown, or outside its domain
        factors = operands if name == "mul" else operands[:1]
        stays_zero = [(value.array == 0) & (value.elsewhere == 0) for value in factors]
        return [jnp.where(stays_zero[0] | stays_zero[-1], 0, bind(eqn, *moved)[0])]
    if name in ARRAY_OPERATIONS or (name in _PURE and not list(jaxprs_in_params(eqn.params))):
        return bind(eqn, *moved)
    return [out * jnp.nan if _is_inexact(jax.typeof(out)) else out for out in outputs]


def _run_bodies(eqn: JaxprEqn, operands: list[_Value], with_guards: bool) -> list[_Value]:
    """A loop or a branch, whose displaced values take the same path as the true ones."""
    params = eqn.params

    def full(values: Sequence[_Value]) -> list[_Value]:
        return [_paired(value.array, value.elsewhere) for value in values]

    def run(body: Any, *values: _Value) -> list[_Value]:
        return full(_run(body, values, with_guards))

    if eqn.primitive.name in _CHECKPOINTS:
        body = functools.partial(run, ClosedJaxpr(params["jaxpr"], ()), *operands)
        return jax.checkpoint(
            body, prevent_cse=bool(params["prevent_cse"]), policy=params["policy"]
        )()
    if eqn.primitive.name == "cond":
        branches = [functools.partial(run, body, *operands[1:]) for body in params["branches"]]
        return lax.switch(operands[0].array, branches)
    if eqn.primitive.name == "scan":
        consts, carry, sliced = scan_operands(eqn, operands)

        def step(carry: list[_Value], slices: list[_Value]) -> tuple[list, list]:
            outputs = run(params["jaxpr"], *consts, *carry, *slices)
            return outputs[: len(carry)], outputs[len(carry) :]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(step, full(carry), sliced, **options)
        return [*carry, *stacked]
    test_consts, consts, carry = while_operands(eqn, operands)
    return lax.while_loop(
        lambda carry: _run(params["cond_jaxpr"], [*test_consts, *carry], False)[0].array,
        lambda carry: run(params["body_jaxpr"], *consts, *carry),
        full(carry),
    )


def _guard(eqn: JaxprEqn, arrays: list[Array], elsewhere: list[Array]) -> Array:
    """Apply an elementwise operation, with a slope of zero wherever its result cannot move."""
    name = eqn.primitive.name
    is_singular = None if name == "integer_pow" and eqn.params["y"] >= 0 else _IS_SINGULAR.get(name)
    variables = [place for place, atom in enumerate(eqn.invars) if _is_float_variable(atom)]

    @jax.custom_jvp
    def operation(arrays: list[Array], elsewhere: list[Array]) -> Array:
        return bind(eqn, *arrays)[0]

    @functools.partial(operation.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        (arrays, elsewhere), out = primals, operation(*primals)
        moves = jnp.isfinite(out)
        if is_singular:
            leaves_it = ~is_singular(*elsewhere) if elsewhere else True
            moves = jnp.where(is_singular(*arrays), leaves_it, moves)
        if is_singular or name in _SATURATING:
            finite = (jnp.isfinite(arrays[place]) for place in variables)
            moves = functools.reduce(jnp.logical_and, finite, moves)
        # Selecting on both sides of a slope keeps NaN out of its own derivatives, in either mode.
        held = [_held(moves, a) if place in variables else a for place, a in enumerate(arrays)]

        def term(place: int, tangent: Array) -> Array:
            def of_one(array: Array) -> Array:
                return bind(eqn, *held[:place], array, *held[place + 1 :])[0]

            slope = jax.jvp(of_one, (held[place],), (jnp.ones_like(held[place]),))[1]
            return lax.select(moves, slope, jnp.zeros_like(slope)) * tangent

        terms = [
            term(*pair) for pair in enumerate(tangents[0]) if type(pair[1]) is not SymbolicZero
        ]
        return out, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(out)

    return operation(arrays, elsewhere if is_singular else [])


def _held(moves: Bool[Array, "..."], array: Array) -> Array:
    """The array, with no derivative except where it `moves`."""
    array = jnp.broadcast_to(array, moves.shape)
    return lax.select(moves, array, lax.stop_gradient(array))


def _displaced(array: Array, place: int) -> Array:
    """The array with each entry moved away from zero, by amounts that no symmetry shares."""
    array = lax.stop_gradient(array)
    if jnp.iscomplexobj(array):
        return lax.complex(_displaced(array.real, place), _displaced(array.imag, place + 1))
    weights = irregular(array).reshape(array.shape) * _DISPLACEMENT / (1 + place) ** 0.125
    return array + weights * (array + jnp.where(array < 0, -1, 1).astype(array.dtype))


def _paired(array: Any, displaced: Any) -> _Value:
    return _Value(array, lax.stop_gradient(displaced) if _is_inexact(jax.typeof(array)) else None)


def _denominators(eqn: JaxprEqn) -> list:
    name = eqn.primitive.name
    is_reciprocal = name == "rsqrt" or (name == "integer_pow" and eqn.params["y"] < 0)
    return variables_among(eqn.invars[-1:]) if name == "div" or is_reciprocal else []


def variables_among(atoms: Sequence[Any]) -> list:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _is_float_variable(atom: Any) -> bool:
    return not isinstance(atom, Literal) and _is_inexact(atom.aval)


def _is_inexact(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jax.dtypes.issubdtype(aval.dtype, jnp.inexact)
