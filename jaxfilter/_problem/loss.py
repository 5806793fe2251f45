"""The cost of a fit, ½ Σ s² ρ(|Fᵢ|² / s²), with the losses and the names of SciPy."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfilter._arrays import constant, epsilon
from jaxfilter._problem.arguments import call_explained
from jaxfilter._tracing.layout import Layout

_ROUNDINGS = 8  # of ρ(z) − ρ(0), within which the midpoint rule agrees with it
_SIZES = np.geomspace(1e-3, 8, 256)  # of standard normal noise, as nodes of a quadrature


def _huber(z: Array) -> Array:
    is_inlier = z <= 1
    return jnp.where(is_inlier, z, 2 * jnp.sqrt(jnp.where(is_inlier, 1, z)) - 1)


LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (1 + jnp.sqrt(1 + z)),  # 2 (√(1 + z) − 1), without cancellation
    "huber": _huber,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def check_loss(loss: Any) -> None:
    if not (loss in LOSSES if isinstance(loss, str) else callable(loss)):
        raise (ValueError if isinstance(loss, str) else TypeError)(
            f"`loss` is {loss!r}. Choose one of {', '.join(map(repr, LOSSES))}, or pass a function "
            "rho(z) of the squared, scaled residual."
        )


class Loss(NamedTuple):
    """Its methods take the residual as a flat vector."""

    rho: Callable[[Array], Array]
    scale: Float[Array, ""]
    layout: Layout  # of the residual

    @classmethod
    def of(cls, loss: str | Callable, scale: Array, layout: Layout) -> Self:
        scale = jnp.where(scale > 0, scale, jnp.nan)  # a traced one could not be refused
        if isinstance(loss, str):
            return cls(LOSSES[loss], scale, layout)

        def rho(z: Array) -> Array:
            value = call_explained("loss", loss, z)
            if isinstance(value, tuple | list) or jnp.shape(value) or jnp.iscomplexobj(value):
                raise ValueError(
                    "`loss` must return one real number, ρ(z), for a number z. Leave out its "
                    "derivatives, which SciPy asks for: JAX finds them."
                )
            return jnp.asarray(value, z.dtype)

        def guarded(z: Array) -> Array:
            """The derivatives at zero are taken beside it: an unused branch may hold √z."""
            beside, is_zero = float(jnp.finfo(z.dtype).tiny) ** 0.25, z == 0
            error = constant(rho(jnp.zeros((), z.dtype)) - rho(jnp.asarray(beside, z.dtype)))
            return jax.vmap(rho)(z + jnp.where(is_zero, beside, 0)) + jnp.where(is_zero, error, 0)

        return cls(guarded, scale, layout)

    def cost(self, residual: Float[Array, " m"]) -> Float[Array, ""]:
        terms = jnp.where(imaginary_parts(self.layout), 0, self.rho(self._squares(residual)))
        return self.scale**2 * terms.sum() / 2

    def reweighted(self, residual: Float[Array, " m"]) -> Float[Array, " m"]:
        """Fᵢ √((ρ(zᵢ) − ρ(0)) / zᵢ). Half their sum of squares is the cost, less a constant.

        So a robust fit is a plain one of these residuals, for every solver, test and derivative.
        """
        z = self._squares(residual)
        is_named = self.rho in LOSSES.values()
        return residual * (_named_weights if is_named else _weights)(self.rho, z)

    def mean_square_influence(self) -> Float[Array, ""]:
        """E ψ², for ψ = ρ′(z) F and standard normal noise in each real part of F.

        With d such parts it is the mean of ρ′² over a χ distribution of d + 2 degrees of freedom.
        The trapezoidal rule in log |F| gives that for any scale of the loss.
        """
        in_complex = 2 * imaginary_parts(self.layout).mean()
        real, paired = (_SIZES ** (d + 2) * np.exp(-(_SIZES**2) / 2) for d in (1, 2))
        weights = (1 - in_complex) * real / real.sum() + in_complex * paired / paired.sum()
        z = jnp.square(_SIZES.astype(self.scale.dtype) / self.scale)
        slopes = jax.jvp(self.rho, (z,), (jnp.ones_like(z),))[1]
        return (weights.astype(z.dtype) * jnp.square(slopes)).sum()

    def _squares(self, residual: Float[Array, " m"]) -> Float[Array, " m"]:
        """z. The two parts of a complex residual share theirs."""
        z, is_imaginary = jnp.square(residual / self.scale), imaginary_parts(self.layout)
        if not is_imaginary.any():
            return z
        parts = jnp.split(z, np.cumsum(self.layout.sizes)[:-1])
        return jnp.concatenate(
            [
                part + jnp.roll(part, leaf.size) if part.size > leaf.size else part
                for part, leaf in zip(parts, self.layout.leaves, strict=True)
            ]
        )


def _weights(rho: Callable[[Array], Array], z: Float[Array, " m"]) -> Float[Array, " m"]:
    """Near zero the quotient may cancel, as log(1 + z) / z does. There it is the mean of ρ′."""
    at_zero, is_small = rho(jnp.zeros(1, z.dtype)), constant(z) < epsilon(z) ** (1 / 3)
    rise = rho(z) - at_zero
    slope = jax.jvp(rho, (jnp.where(is_small, z, 1) / 2,), (jnp.ones_like(z),))[1]
    rounding = _ROUNDINGS * epsilon(z) * (jnp.abs(at_zero) + jnp.abs(slope))
    is_small &= constant(jnp.abs(z * slope - rise) - rounding) <= 0
    return jnp.sqrt(jnp.where(is_small, slope, rise / jnp.where(is_small, 1, z)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _named_weights(rho: Callable[[Array], Array], z: Float[Array, " m"]) -> Float[Array, " m"]:
    """These losses are accurate near zero, where they are z."""
    z = jnp.maximum(z, epsilon(z))
    return jnp.sqrt(rho(z) / z)


@_named_weights.defjvp
def _(rho: Callable[[Array], Array], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """One slope serves every column of a Jacobian."""
    z = jnp.maximum(primals[0], epsilon(primals[0]))
    weights, slope = _named_weights(rho, *primals), jax.jvp(rho, (z,), (jnp.ones_like(z),))[1]
    return weights, (slope - weights**2) / (2 * z * weights) * tangents[0]


def imaginary_parts(layout: Layout) -> Bool[np.ndarray, " m"]:
    pairs = zip(layout.sizes, layout.leaves, strict=True)
    return np.concatenate([np.arange(size) >= leaf.size for size, leaf in pairs])
