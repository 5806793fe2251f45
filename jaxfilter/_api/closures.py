"""Let functions that differ only in the numbers that they close over share one compiled solve.

Outside `jit`, a Python function is traced at once, and its constants are taken out of its jaxpr.
What is left is looked up among the recent functions. The solve gets that one, with the constants
as arguments. Whatever cannot be compared with certainty is left as it is, and compiles anew.
"""

import hashlib
import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxfilter._api.compiled import as_tree, eager_context
from jaxfilter._engine.protocol import Method
from jaxfilter._jaxprs import bind, is_traced
from jaxfilter._linalg.choice import LEAST_SPARSE
from jaxfilter._precision import users_precision
from jaxfilter._problem.array_likes import is_array_like
from jaxfilter._problem.layout import Layout
from jaxfilter._problem.singularities import has_library_loop

_MOST_RECENT = 16  # functions whose programs outlive them
_MOST_SCALARS = 32  # with more, as in a long sum, they would slow the compiler
_ARITHMETIC = {"add", "sub", "mul", "div", "dot_general"}

_shared: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()  # by function, then by call
_recent: dict[Hashable, Callable] = {}  # the most recently used last


def shared(fn: Any, x0: PyTree, args: tuple, solver: Any) -> Any:
    """`fn`, as a pytree whose arrays are traced. It will be called as `fn(x, *args)`."""
    arrays, static = eqx.partition((x0, args), eqx.is_array)
    is_plain = all(type(leaf) in (bool, int, str) for leaf in jax.tree.leaves(static))
    if not (inspect.isfunction(fn) and is_plain and (context := eager_context())):
        return as_tree(fn)
    leaves, structure = jax.tree.flatten(arrays)
    if any(map(is_array_like, leaves)):
        return fn
    layout, rest = Layout.of(x0), _Static.of(static)
    members = solver._members if isinstance(solver, Method) else ()
    may_be_sparse = layout.size >= LEAST_SPARSE or any(member._sparse for member in members)
    outcomes = _shared.setdefault(fn, {})
    key = context, structure, tuple(map(jax.typeof, leaves)), rest, may_be_sparse
    if key not in outcomes:
        x = eqx.combine(layout.structure.unflatten(layout.leaves), arrays[0])
        try:
            closed, out = _traced(fn, (x, arrays[1]), rest)
        except Exception:  # The solve meets it again, and explains it.
            return fn
        outcome = _looked_up(closed, jax.tree.structure(out), may_be_sparse)
        if is_traced(closed.consts):  # these must not outlive their transformation
            return outcome or fn
        outcomes[key] = outcome
    return outcomes[key] or fn


@jax.tree_util.register_static
class _Static(NamedTuple):
    """The parts of a tree that are not arrays."""

    leaves: tuple
    structure: Any

    @classmethod
    def of(cls, tree: PyTree) -> "_Static":
        leaves, structure = jax.tree.flatten(tree)
        return cls(tuple((type(leaf), leaf) for leaf in leaves), structure)

    def joined_with(self, arrays: PyTree) -> PyTree:
        return eqx.combine(arrays, self.structure.unflatten([leaf for _, leaf in self.leaves]))


def _traced(fn: Callable, arrays: PyTree, static: _Static) -> tuple[Any, PyTree]:
    def call(arrays: PyTree) -> tuple[PyTree, _Static]:
        x, args = static.joined_with(arrays)
        out = fn(x, *args)
        if any(map(is_array_like, jax.tree.leaves(out))):
            raise TypeError("Only the solve knows how to read this value.")
        arrays, rest = eqx.partition(out, eqx.is_array)
        return arrays, _Static.of(rest)

    with users_precision():
        return jax.make_jaxpr(call, return_shape=True)(arrays)


class _Datum(NamedTuple):
    """A constant that has become an argument."""

    place: int


class _Program(NamedTuple):
    """A jaxpr. An operand is a `_Datum`, a `_Fixed`, or the number of an input or a result."""

    equations: list[tuple[JaxprEqn, list[Any]]]
    outputs: list[Any]


class _Fixed(NamedTuple):
    value: Any


def _looked_up(closed: Any, structure: Any, may_be_sparse: bool) -> Any:
    """A recent function of the same structure, or else a new one, with this one's constants."""
    if closed.effects or has_library_loop(closed):  # such a loop holds new Python code each time
        return None
    program, data = _opened(closed, may_be_sparse)
    try:
        key = _key(program), _key(closed.in_avals), tuple(map(jax.typeof, data)), structure
        replay = _recent.pop(key, None) or _replay(program, structure)
    except TypeError:  # something cannot be hashed
        return None
    _recent[key] = replay
    if len(_recent) > _MOST_RECENT:
        del _recent[next(iter(_recent))]
    return eqx.Partial(replay, [(datum, is_traced(datum)) for datum in data])


def _opened(closed: Any, may_be_sparse: bool) -> tuple[_Program, list[Array]]:
    """The program, and the constants that were taken out of it."""
    jaxpr = closed.jaxpr
    data: list[Array] = []
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    numbers = {var: number for number, var in enumerate(jaxpr.invars)}
    moving, places = set(jaxpr.invars), {}
    scalars = sum(isinstance(atom, Literal) for eqn in jaxpr.eqns for atom in eqn.invars)

    def can_take(atom: Any, value: Any, eqn: JaxprEqn | None) -> bool:
        if is_traced(value):
            return True
        is_float = jnp.issubdtype(atom.aval.dtype, jnp.inexact)
        if isinstance(atom, Literal) and not np.ndim(value):  # XLA simplifies a known exponent
            is_exponent = eqn is not None and eqn.primitive.name == "pow" and atom is eqn.invars[1]
            is_converted = eqn is not None and eqn.primitive.name == "convert_element_type"
            if not (is_float or is_converted) or is_exponent or scalars > _MOST_SCALARS:
                return False
        if not may_be_sparse:
            return True
        # Zeros shape a sparsity pattern, and so may any number from which a mask is computed.
        is_term = eqn is not None and eqn.primitive.name in _ARITHMETIC and eqn.outvars[0] in moving
        return is_term and is_float and bool(np.all(value))

    def operand(atom: Any, eqn: JaxprEqn | None) -> Any:
        if not isinstance(atom, Literal) and atom in numbers:
            return numbers[atom]
        value = atom.val if isinstance(atom, Literal) else known[atom]
        if not can_take(atom, value, eqn):
            return _Fixed(value if isinstance(atom, Literal) else _frozen(value, atom))
        name = len(data) if isinstance(atom, Literal) else atom
        if name not in places:
            places[name] = _Datum(len(data))
            data.append(_frozen(value, atom))
        return places[name]

    equations = []
    for eqn in jaxpr.eqns:
        variables = [atom for atom in eqn.invars if not isinstance(atom, Literal)]
        if not moving.isdisjoint(variables):
            moving.update(eqn.outvars)
        viewed = known.get(variables[0]) if eqn.primitive.name in _VIEWS and variables else None
        if _is_numeric(viewed):  # so `data[i]` is the same for every i
            known[eqn.outvars[0]] = _VIEWS[eqn.primitive.name](np.asarray(viewed), eqn)
            continue
        equations.append((eqn, [operand(atom, eqn) for atom in eqn.invars]))
        numbers.update({var: len(numbers) + k for k, var in enumerate(eqn.outvars)})
    return _Program(equations, [operand(atom, None) for atom in jaxpr.outvars]), data


def _is_numeric(value: Any) -> bool:
    """Whether NumPy can hold it, as it cannot a tracer or a PRNG key."""
    return isinstance(getattr(value, "dtype", None), np.dtype) and not is_traced(value)


def _slice(array: np.ndarray, eqn: JaxprEqn) -> np.ndarray:
    start, stop, step = (eqn.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return array[tuple(map(slice, start, stop, step or [1] * array.ndim))]


_VIEWS = {"slice": _slice, "squeeze": lambda array, eqn: array.squeeze(eqn.params["dimensions"])}


def _frozen(value: Any, atom: Any) -> Array:
    """As under `jax.jit`, a later change to a NumPy array is not seen."""
    if isinstance(value, jax.Array):
        return value
    return jax.device_put(np.array(value, atom.aval.dtype))


def _replay(program: _Program, structure: Any) -> Callable[..., PyTree]:
    def fn(data: list[tuple[Array, bool]], x: PyTree, *args: Any) -> PyTree:
        values = jax.tree.leaves(eqx.filter((x, args), eqx.is_array))
        # A constant may go where JAX has no derivative, as the parameters of `betainc` do.
        arrays = [array if varies else lax.stop_gradient(array) for array, varies in data]

        def read(operand: Any) -> Any:
            if isinstance(operand, _Datum):
                return arrays[operand.place]
            return operand.value if isinstance(operand, _Fixed) else values[operand]

        for eqn, operands in program.equations:
            with eqn.ctx.manager:
                values += bind(eqn, *map(read, operands))
        out, static = structure.unflatten([jnp.asarray(read(out)) for out in program.outputs])
        return static.joined_with(out)

    return fn


def _key(part: Any) -> Any:
    """Equal for two parts of programs only if they compute the same."""
    if isinstance(part, ClosedJaxpr) and part.jaxpr is not part:
        return _key(part.consts), _key(part.jaxpr)
    if isinstance(part, Jaxpr):
        defined = [*part.constvars, *part.invars, *(v for eqn in part.eqns for v in eqn.outvars)]
        numbers = {var: number for number, var in enumerate(defined)}

        def named(atoms: list) -> list:
            return [atom.val if isinstance(atom, Literal) else numbers[atom] for atom in atoms]

        equations = [(eqn, named(eqn.invars)) for eqn in part.eqns]
        consts = getattr(part, "consts", ())
        return _key([consts, [var.aval for var in defined], equations, named(part.outvars)])
    if isinstance(part, JaxprEqn):
        types = [atom.aval for atom in part.invars]
        return part.primitive, part.ctx, _key([types, sorted(part.params.items())])
    if isinstance(part, tuple | list):
        return type(part), *map(_key, part)
    if eqx.is_array_like(part) and type(part) not in (bool, int):
        array = np.asarray(part)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    return type(part), part
