"""Compile a solve once for each structure of its arguments, whatever their numbers."""

import functools
import inspect
import operator
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfilter._engine.devices import on_each_device
from jaxfilter._jaxprs import is_traced
from jaxfilter._problem.array_likes import readings

_MOST_PROGRAMS = 256
_programs: dict[tuple, Callable[[PyTree], PyTree]] = {}  # the most recently used last


def spread(args: Any) -> tuple:
    """The arguments that follow x. Their Python floats become arrays, and so are traced."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float | complex) else leaf,
        args if type(args) is tuple else (args,),
    )


def as_tree(fn: Any) -> Any:
    """Open a `functools.partial`, so that its arrays are traced and a new one compiles nothing."""
    if type(fn) is functools.partial:
        return eqx.Partial(as_tree(fn.func), *fn.args, **fn.keywords)
    return fn


@jax.tree_util.register_static
class _Context:
    """Stands for JAX's present settings: `jit` makes a new one whenever it would trace anew."""


@jax.jit
def _context() -> tuple[_Context, Array]:
    return _Context(), jnp.zeros((), bool)


def eager_context() -> Hashable | None:
    """A key for what is traced now; `None` unless a jitted call would be compiled by itself."""
    context, array = _context()
    return None if is_traced(array) or jax.config.values["jax_disable_jit"] else context


def call_compiled(
    fn: Callable[..., PyTree], *arguments: PyTree, run: Callable[..., PyTree] = operator.call
) -> PyTree:
    """`fn(*arguments)` under `jax.jit`, with arrays traced and all else static.

    Functions among the arguments are held weakly, so that a program, and all that its function
    closed over, is freed with that function. `run(program, arrays)` makes the call.
    """
    each = [_prepared(fn, reading) for reading in readings(arguments)]
    *earlier, last = sorted(each, key=lambda prepared: prepared[0] not in _programs)
    errors = []
    for prepared in earlier:
        try:
            return run(*_program(*prepared))
        except (TypeError, ValueError, LookupError, AttributeError, NotImplementedError) as error:
            _programs.pop(prepared[0], None)
            errors.append(f"{type(error).__name__}: {error}".partition("\n")[0])
    try:
        return run(*_program(*last))
    except Exception as error:
        for text in dict.fromkeys(errors):
            error.add_note(f"With the array-likes in `args` read another way: {text}")
        raise


def _prepared(fn: Callable[..., PyTree], arguments: tuple) -> tuple[tuple, Callable, PyTree]:
    """The key of the program, which is empty if it cannot be kept; its function; its arrays."""
    arrays, static = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(static)

    def forget(_: _Weak) -> None:
        _programs.pop(key, None)

    leaves = [_Weak(leaf, forget) if inspect.isfunction(leaf) else leaf for leaf in leaves]

    def call(arrays: PyTree) -> PyTree:
        alive = [leaf() if isinstance(leaf, _Weak) else leaf for leaf in leaves]
        rest = jax.tree.unflatten(structure, alive)
        return on_each_device(lambda arrays: fn(*eqx.combine(arrays, rest)), arrays)

    key: tuple = fn, structure, *((type(leaf), leaf, _attributes(leaf)) for leaf in leaves)
    try:
        hash(key)
    except TypeError:  # an argument that cannot be hashed may have been changed
        key = ()
    return key, call, arrays


def _program(key: tuple, call: Callable, arrays: PyTree) -> tuple[Callable, PyTree]:
    if not key:
        return jax.jit(call), arrays
    program = _programs[key] = _programs.pop(key) if key in _programs else jax.jit(call)
    if len(_programs) > _MOST_PROGRAMS:
        del _programs[next(iter(_programs))]
    return program, arrays


class _Weak(weakref.ref):
    """Tells our references from any that a user passes."""


class _Identity:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _attributes(leaf: Any) -> Hashable:
    """The present attributes of a plain object, or of a method's, which its hash ignores."""
    if inspect.ismethod(leaf):
        leaf = leaf.__self__
    elif callable(leaf):
        return None
    if type(leaf).__hash__ not in (object.__hash__, None) or isinstance(leaf, type):
        return None
    values = getattr(leaf, "__dict__", {}).values()
    return tuple(_Identity(part) for part in jax.tree.leaves(list(values)))
