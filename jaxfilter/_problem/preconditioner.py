"""The user's approximation to the inverse of the Jacobian."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfilter._linalg.linear_map import LinearMap, Product, transpose
from jaxfilter._problem.arguments import Unknowns, call_explained
from jaxfilter._tracing.function import Function
from jaxfilter._tracing.layout import Layout

_CALL = "`preconditioner(v, x, *args)`"


class Preconditioner(eqx.Module):
    """M(x), from residuals to unknowns, traced as a function of v followed by x."""

    function: Function

    @classmethod
    def trace(cls, fn: Callable, unknowns: Unknowns, residuals: Layout, args: tuple) -> Self:
        m, dtype = residuals.size, unknowns.start.dtype

        def call(joined: Array) -> tuple[PyTree, None]:
            v, x = residuals.unflatten(joined[:m]), unknowns.unflatten(joined[m:])
            try:
                out = call_explained("preconditioner", fn, v, x, *args)
            except (TypeError, ValueError) as error:
                error.add_note(f"In {_CALL}, with v like the residual and {len(args)} in `args`.")
                raise
            _check_like(out, unknowns.layout)
            return unknowns.layout.flatten(out, dtype), None

        return cls(Function.trace(call, jnp.zeros(m + unknowns.layout.size, dtype), is_smooth=True))

    def __call__(self, v: Float[Array, " m"], x: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.function(jnp.concatenate([v, x]))

    def at(self, x: Float[Array, " n"], like: Float[Array, " m"]) -> LinearMap:
        apply = functools.partial(self, x=x)
        return LinearMap(apply, transpose(apply, like, x))

    def normal_at(self, x: Float[Array, " n"], like: Float[Array, " m"]) -> Product:
        """M Mᵀ, which approximates (JᵀJ)⁻¹ if M approximates the pseudo-inverse of J."""
        matrix = self.at(x, like)
        if matrix.transposed is None:
            raise TypeError(
                f"For a fit or a system that is not square, {_CALL} must be linear in v in a way "
                "that JAX can transpose: with no `while_loop` and no callback."
            )
        return lambda gradient: matrix @ (matrix.T @ gradient)


def _check_like(out: Any, unknowns: Layout) -> None:
    def described(layout: Layout) -> PyTree:
        names = [
            f"{'complex' if size > leaf.size else 'real'}{list(leaf.shape)}"
            for leaf, size in zip(layout.leaves, layout.sizes, strict=True)
        ]
        return jax.tree.unflatten(layout.structure, names)

    found, expected = described(Layout.of(out)), described(unknowns)
    if jax.tree.flatten(found) != jax.tree.flatten(expected):
        raise ValueError(
            f"{_CALL} returned {found}, but the unknowns are {expected}. It must map v, which is "
            "like the residual, to float arrays with the structure and the shapes of `x0`."
        )
