"""Scenarios for accuracy.py that strain one part of the noise model each.

Each returns the data, the true count and, for some, options. A scenario's name seeds its draws.
"""

from functools import partial

import numpy as np
from fieldboard import autoregressive, cells, plant, spectra
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter


def white(rng, n, d):
    return rng.standard_normal((n, d))


def mixed(rng, n, d, m=3, size=1.0, samples=0.0, features=0.0, options=None):
    """`samples` and `features` are the standard deviations of their log noise levels."""
    levels = rng.lognormal(0, samples, (n, 1)) * rng.lognormal(0, features, d)
    return size * white(rng, n, m) @ white(rng, m, d) + levels * white(rng, n, d), m, options or {}


def filtered(rng, forward, backward=(1,)):
    return plant(rng, lfilter(forward, backward, white(rng, 200, 3000), axis=0)[50:]), 3


def scaled_noise(rng, axis, share, factor):
    """A share of the samples or of the features has noise of another size."""
    levels = np.where(rng.random((100, 1) if axis == 0 else 3000) < share, factor, 1)
    return 0.4 * white(rng, 100, 3) @ white(rng, 3, 3000) + levels * white(rng, 100, 3000), 3


def cosmic_rays(rng):
    return mixed(rng, 100, 3000, size=0.3)[0] + 200 * (rng.random((100, 3000)) < 5e-5), 3


def other_units(rng):
    return mixed(rng, 600, 50)[0] * rng.lognormal(0, 2, 50), 3


def spectrum_image(rng):
    peaks = 20 * np.exp(-((np.arange(150) - np.array([[30], [70], [110]])) ** 2) / 200) + 0.5
    return rng.poisson(rng.dirichlet([1] * 3, 900) @ peaks), 2


def permuted_cells(rng, n, d, transform=np.asarray):
    return rng.permuted(transform(cells(rng, n, d, 0.5)), axis=0), 0


def blurred(rng, heights):
    noise = gaussian_filter(rng.standard_normal((120, 44, 44)), (0, 2, 2)).reshape(120, -1)
    return plant(rng, noise, heights), len(heights)


def local(rng, m, width):
    x = white(rng, 200, 4000)
    x[:, : m * width] += 2 * np.repeat(white(rng, 200, m), width, axis=1)
    return x, m


def strong_and_faint(rng):
    strong = 10 * white(rng, 150, 2) @ white(rng, 2, 3000)
    return strong + mixed(rng, 150, 3000, m=2, size=0.3, features=0.4)[0], 4


SCENARIOS = {
    "moving average": partial(filtered, forward=[1, 0.8]),
    "differences": partial(filtered, forward=[1, -1]),
    "two lags": partial(filtered, forward=[1], backward=[1, -1.2, 0.5]),
    "autocorrelation 0.95": lambda rng: (plant(rng, autoregressive(rng, 200, 3000, 0.95)), 3),
    "tall, autocorrelated": lambda rng: (plant(rng, autoregressive(rng, 800, 60, 0.7)), 3),
    "quiet samples": partial(scaled_noise, axis=0, share=0.3, factor=0.25),
    "bad frames": partial(scaled_noise, axis=0, share=0.05, factor=8),
    "hot pixels": partial(scaled_noise, axis=1, share=0.02, factor=50),
    "cosmic rays": cosmic_rays,
    "10 features": partial(mixed, n=500, d=10, size=2),
    "10 unequal features, no component": partial(mixed, n=500, d=10, m=0, features=1),
    "25 components in 40 features": partial(mixed, n=400, d=40, m=25, size=2),
    "tall, unequal samples": partial(mixed, n=900, d=40, size=0.6, samples=0.5),
    "tall, other units": other_units,
    "tall, scaled": partial(mixed, n=600, d=80, options={"scale": True}),
    "spectrum image": spectrum_image,
    "permuted cells": partial(permuted_cells, n=400, d=2000),
    "permuted cells, tall, log": partial(permuted_cells, n=900, d=500, transform=np.log1p),
    "blurred noise": partial(blurred, heights=(12, 8, 5)),
    "blurred noise, no component": partial(blurred, heights=()),
    "spectra with smooth noise": partial(spectra, smooth=3),
    "components of 8 features": partial(local, m=12, width=8),
    "strong, very unequal features": partial(mixed, n=150, d=3000, size=10, features=0.9),
    "strong and faint, unequal features": strong_and_faint,
}
