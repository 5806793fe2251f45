"""Problems of any size, with unknowns on a line or on the interior of the unit square."""

import jax.numpy as jnp


def broyden_tridiagonal(x, p=1.0):
    """Broyden (1965). The usual start is all −1."""
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + p


def _neighbours(u, xp=jnp):
    padded = xp.pad(u, 1)
    return padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]


def bratu(u, lam=6.0, xp=jnp):
    """−Δu = λ eᵘ, zero on the boundary, times h². There is no root beyond λ ≈ 6.81."""
    return 4 * u - sum(_neighbours(u, xp)) - lam * xp.exp(u) / (len(u) + 1) ** 2


def convection_diffusion(u, strength=20.0):
    """−Δu + C u (∂₁u + ∂₂u) = 100, zero on the boundary, by central differences, times h²."""
    h = 1 / (len(u) + 1)
    north, south, west, east = _neighbours(u)
    convection = strength * u * (south - north + east - west) * h / 2
    return 4 * u - north - south - west - east + convection - 100 * h**2


def inverse_laplacian(v, *_):
    """A preconditioner: the inverse of the five-point stencil, by sine transforms."""
    size = len(v) + 1
    waves = 2 - 2 * jnp.cos(jnp.pi * jnp.arange(1, size, dtype=v.dtype) / size)

    def sine_transform(a):
        for _ in range(2):
            a = jnp.fft.rfft(jnp.pad(a, ((0, 0), (1, 0))), 2 * size)[:, 1:size].imag.T
        return a * 2 / size

    return sine_transform(sine_transform(v) / (waves[:, None] + waves[None]))


def denoising(u, image, weight=0.3):
    """A fit to an image, with a penalty on its differences that spares edges."""
    penalties = [weight * jnp.arcsinh(5 * jnp.diff(u, axis=axis)) for axis in range(2)]
    return u - image, penalties
