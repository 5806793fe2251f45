"""Objects with `__array__`, such as those of pandas and xarray, and NumPy's masked arrays."""

import contextlib
import operator
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

# pandas divides a variance by n − 1, skips NaN, and reduces a table column by column.
_STATISTICS = "std", "var", "sum", "prod", "mean", "min", "max", "cumsum", "argmin", "argmax"


def is_array_like(leaf: Any) -> bool:
    """Whether NumPy can make an array of the leaf, though JAX does not take it as it is."""
    is_foreign = hasattr(type(leaf), "__array__") and not eqx.is_array(leaf)
    return is_foreign or np.ma.isMaskedArray(leaf)


def as_array(leaf: Any, name: str) -> Any:
    """An array-like as a NumPy array, without its labels. Any other leaf is returned as it is."""
    if not is_array_like(leaf):
        return leaf
    if np.ma.is_masked(leaf):
        raise ValueError(
            f"`{name}` has masked entries, and JAX has no masked arrays. Leave them out with "
            "`.compressed()`, or give them a value with `.filled(value)`. To ignore missing data, "
            "also pass the mask, and return `jnp.where(mask, 0, residual)`."
        )
    try:
        return np.asarray(leaf)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` is a {type(leaf).__name__} that holds traced values. Convert the data with "
            "`jnp.asarray` before they meet the unknowns, or pass them through `args`."
        ) from error
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}`, a {type(leaf).__name__}, gives no array: {error}") from error


def readings(arguments: PyTree) -> list[PyTree]:
    """The ways to pass the array-likes in `arguments` to a function, in the order to try them.

    An array has no labels, and its `std` is not that of pandas. So a function that can be traced
    with the objects themselves gets them. Failing that it gets arrays: first for all but the
    tables, then with each table as a dict of columns, and at last for everything.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if not any(map(is_array_like, leaves)):
        return [arguments]
    unmasked = [as_array(v, "args") if np.ma.isMaskedArray(v) else v for v in leaves]
    each = [unmasked, [v if _is_table(v) else _numbers(v) for v in unmasked]]
    if any(map(_is_table, leaves)):
        each.append([_columns(v) if _is_table(v) else _numbers(v) for v in unmasked])
        each.append([_numbers(v) for v in unmasked])
    return [jax.tree.unflatten(structure, reading) for reading in each]


def _is_table(leaf: Any) -> bool:
    return is_array_like(leaf) and (hasattr(leaf, "columns") or hasattr(leaf, "data_vars"))


def _columns(table: Any) -> Any:
    names = list(table.columns if hasattr(table, "columns") else table.variables)
    if not all(isinstance(name, str) for name in names):
        return table  # `table[0]` could mean a row
    return _Columns({name: _numbers(table[name]) for name in names})


class _Columns(eqx.Module):
    """A table whose columns are arrays. As in pandas, each is both an item and an attribute."""

    _arrays: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self._arrays[name]

    def __getattr__(self, name: str) -> Any:
        # `table.T` is the transpose, even beside a column of temperatures.
        if name not in vars(self).get("_arrays", ()) or hasattr(np.ndarray, name):
            raise AttributeError(f"The table has no column {name!r}.")
        return self[name]


def _numbers(leaf: Any) -> Any:
    """The leaf as an array, if it is an array-like of numbers or booleans."""
    if not is_array_like(leaf) or hasattr(leaf, "data_vars"):
        return leaf
    array = as_array(leaf, "args")
    if array.dtype.kind not in "biufc":
        return leaf
    names = {name for name in _STATISTICS if _differs(leaf, array, name)}
    labels = np.asarray(leaf.index if hasattr(leaf, "iloc") else [])
    if labels.dtype.kind in "iu" and (labels != np.arange(labels.size)).any():
        names.add("__getitem__")
    return _Unlabelled(array, frozenset(names))


def _differs(leaf: Any, array: np.ndarray, method: str) -> bool:
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        own, plain = np.asarray(getattr(leaf, method)()), getattr(array, method)()
        return own.shape != plain.shape or not np.allclose(own, plain, 1e-9, 0, equal_nan=True)
    return False  # the object lacks the method, so it has only one meaning


class _Ambiguous(TypeError):
    """A call would mean one thing for the array, and another for the object."""


class _Unlabelled(eqx.Module):
    """The array of an array-like. It refuses the methods that have another meaning there."""

    _array: Any
    _ambiguous: frozenset[str] = eqx.field(static=True)

    def __jax_array__(self) -> Any:
        return self._array

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_ambiguous", ()):
            call = "y[i]" if name == "__getitem__" else f"y.{name}()"
            raise _Ambiguous(
                f"The function does arithmetic with an array-like y in `args`, so y becomes an "
                f"array, for which `{call}` would have another meaning. Pass `np.asarray(y)` to "
                f"have that of NumPy, or compute `{call}` outside the function."
            )
        return getattr(object.__getattribute__(self, "_array"), name)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int):
            return self.__getattr__("__getitem__")(index)
        return _Unlabelled(self._array[index], self._ambiguous)

    def __len__(self) -> int:
        return len(self._array)


def _arithmetic(name: str, order: int) -> Callable:
    def method(self: _Unlabelled, *others: Any) -> Any:
        operands = [getattr(one, "_array", one) for one in (self, *others)]
        result = getattr(operator, name)(*operands[::order])
        # Beside a traced value the object itself could not be used, so there is only one meaning.
        is_traced = any(isinstance(other, jax.core.Tracer) for other in others)
        return result if is_traced else _Unlabelled(result, self._ambiguous)

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "neg", "lt", "gt"):
    setattr(_Unlabelled, f"__{_name}__", _arithmetic(_name, 1))
    setattr(_Unlabelled, f"__r{_name}__", _arithmetic(_name, -1))


def without_labels(fn: Callable, arguments: tuple) -> tuple:
    """The arguments with plain arrays, once a trial call has shown that `fn` is not ambiguous."""
    leaves, structure = jax.tree.flatten(arguments, lambda node: isinstance(node, _Unlabelled))
    if not any(isinstance(leaf, _Unlabelled) for leaf in leaves):
        return arguments
    try:
        jax.eval_shape(lambda: [fn(*arguments)][:0])
    except _Ambiguous:
        raise
    except Exception:  # It needs a true array; or else the true call will raise this again.
        pass
    arrays = [leaf._array if isinstance(leaf, _Unlabelled) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, arrays)
