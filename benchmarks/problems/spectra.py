"""Noisy spectra with one peak on a background, and spikes such as cosmic rays leave."""

import jax.numpy as jnp
import numpy as np

CHANNELS = np.linspace(-5, 5, 100)
NOISE, SPIKE_RATE = 0.1, 0.05
START = np.array([2.0, 0.0, 1.0, 0.0])


def peak(p, xp=jnp):
    height, centre, width, background = p
    return height * xp.exp(-(((CHANNELS - centre) / width) ** 2) / 2) + background


def slopes(p):
    height, centre, width, _ = p
    u = (CHANNELS - centre) / width
    bell = np.exp(-u * u / 2)
    return np.stack([bell, height * bell * u / width, height * bell * u * u / width, u**0], 1)


def draw(generator, count):
    """The true parameters and the spectra."""
    truth = generator.uniform([1.5, -1, 0.7, 0], [3, 1, 1.3, 0.5], (count, 4))
    shape = count, len(CHANNELS)
    spikes = (generator.random(shape) < SPIKE_RATE) * generator.uniform(1, 5, shape)
    return truth, peak(truth.T[..., None], np) + generator.normal(0, NOISE, shape) + spikes
