"""Constraints as users give them, and their limits as flat vectors."""

from collections.abc import Callable
from typing import Any, Never

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfilter._problem.bounds import Bounds, Box
from jaxfilter._problem.limits import Limited, as_limit, check_named, no_room
from jaxfilter._tracing.layout import Layout

_VALUE = Limited("the constraint's value", "values", nested_lists=False)


class Equality(eqx.Module):
    """The constraint `fn(x, *args) = 0`, where `fn` returns a pytree of any size."""

    fn: Callable[..., PyTree]

    def __check_init__(self) -> None:
        _check_function(self)


class Inequality(eqx.Module):
    """The constraint `lower <= fn(x, *args) <= upper`. Give at least one of the limits.

    Attributes:
        fn: Returns a pytree of real numbers, of any size.
        lower: `None` for no limit, a number for all entries, or a prefix of the value whose leaves
            are `None`, numbers or arrays. It may be traced, and differentiated.
        upper: Likewise. Equal limits make an equality.
    """

    fn: Callable[..., PyTree]
    lower: PyTree = eqx.field(default=None, kw_only=True)
    upper: PyTree = eqx.field(default=None, kw_only=True)

    def __init__(
        self, fn: Callable[..., PyTree], *_: Never, lower: PyTree = None, upper: PyTree = None
    ) -> None:
        check_named(_, "jf.Inequality(fn, lower=..., upper=...)")
        self.fn, self.lower, self.upper = fn, lower, upper

    def __check_init__(self) -> None:
        _check_function(self)
        if not jax.tree.leaves(given_limits(self)):
            raise ValueError(
                "An `Inequality` needs a limit: `lower=0` for fn(x) >= 0, `upper=0` for fn(x) <= 0."
            )
        if _are_swapped(self.lower, self.upper):
            raise no_room("The limits of an `Inequality`", self.lower, self.upper)


Constraint = Equality | Inequality


def parse_constraints(constraints: PyTree) -> tuple[dict[str, Constraint], Any]:
    """The constraints by the names that errors give them, and the structure of the user's tree."""

    def is_leaf(node: Any) -> bool:
        is_scipy_dict = isinstance(node, dict) and isinstance(node.get("type"), str)
        return is_scipy_dict or isinstance(node, Constraint | Bounds)

    leaves, structure = jax.tree.flatten_with_path(constraints, is_leaf=is_leaf)
    named = {"constraints" + jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    for name, leaf in named.items():
        if not isinstance(leaf, Constraint):
            raise TypeError(f"`{name}` is {_diagnosis(leaf)}")
    return named, structure


def given_limits(constraint: Constraint) -> tuple[PyTree, PyTree] | None:
    """The limits with their numbers as arrays, so that new values compile nothing."""
    if isinstance(constraint, Equality):
        return None
    return (
        jax.tree.map(lambda limit: as_limit(limit, -np.inf, "Inequality.lower"), constraint.lower),
        jax.tree.map(lambda limit: as_limit(limit, np.inf, "Inequality.upper"), constraint.upper),
    )


def flat_limits(
    limits: tuple[PyTree, PyTree] | None, value: Layout, dtype: np.dtype, name: str
) -> Box:
    """The `given_limits` of a constraint, for each entry of its value."""
    if limits is None:
        return Box(jnp.zeros(value.size, dtype), jnp.zeros(value.size, dtype))
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in value.leaves):
        raise TypeError(f"`{name}` is an inequality with a complex value. Limit a real quantity.")
    shapes = jax.tree.unflatten(value.structure, value.leaves)

    def flatten(limit: PyTree, absent: float, side: str) -> Array:
        parts = _VALUE.spread(limit, shapes, absent, f"{name}.{side}")
        pairs = zip(parts, value.leaves, strict=True)
        return value.flatten([jnp.broadcast_to(part, leaf.shape) for part, leaf in pairs], dtype)

    return Box(flatten(limits[0], -np.inf, "lower"), flatten(limits[1], np.inf, "upper"))


def _diagnosis(mistake: Any) -> str:
    """What was passed in place of a constraint, and what to write."""
    kind = type(mistake).__name__
    if fn := {"LinearConstraint": "lambda x: c.A @ x", "NonlinearConstraint": "c.fun"}.get(kind):
        return f"a SciPy-style {kind}, c. Write `jf.Inequality({fn}, lower=c.lb, upper=c.ub)`."
    if kind == "Bounds":
        return "a Bounds. Pass limits on the unknowns as `bounds=jf.Bounds(lower=..., upper=...)`."
    return (
        f"a {'SciPy-style dict' if isinstance(mistake, dict) else kind}. Write `jf.Equality(fun)` "
        "for fun(x) = 0 (SciPy's 'eq'), and `jf.Inequality(fun, lower=0)` for fun(x) >= 0 "
        "(SciPy's 'ineq')."
    )


def _check_function(constraint: Constraint) -> None:
    if not callable(constraint.fn):
        raise TypeError(
            f"`{type(constraint).__name__}` takes a function of x, but was given a "
            f"{type(constraint.fn).__name__}. Pass the function itself, not its value."
        )


def _are_swapped(lower: PyTree, upper: PyTree) -> bool:
    try:
        return bool((np.asarray(lower, float) > np.asarray(upper, float)).any())
    except (TypeError, ValueError):
        return False  # traced, or trees: if they leave no room, the solve ends as `INFEASIBLE`
