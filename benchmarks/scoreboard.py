"""Simulated scenarios for accuracy.py. Each returns (samples × features, true count).

The first eight are the simulation of Jung, Lee & Ahn (2018). The rest are things that real data
does and their model leaves out. A scenario's place seeds its draws, so add new ones at the end.
"""

from functools import partial

import numpy as np
from scipy.fft import idct
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter


def rotated(x):
    """Spread each coordinate over all features; the Gram matrix stays as it was."""
    return idct(x, type=4, norm="ortho", axis=1)


def spiked(rng, m, s=0.2, g=1.0, beta=0.0, heavy=False, n=100, d=10_000):
    tail = np.arange(m + 1, d + 1) ** -float(beta)
    spikes = s**2 * (1 + g * (m - np.arange(1, m + 1))) * d
    z = rng.standard_t(3, (n, d)) / np.sqrt(3) if heavy else rng.standard_normal((n, d))
    return rotated(z * np.sqrt(np.concatenate([spikes, tail / tail.mean()]))), m


def factors(rng, m, n=100, d=10_000, s=0.2):
    strength = s * np.sqrt(np.arange(m, 0, -1))
    return (rng.standard_normal((n, m)) * strength) @ rng.standard_normal((m, d))


def populations(rng, count, n=120, d=10_000, fst=0.05):
    """Equal-sized populations under the Balding-Nichols model: they span count - 1 components."""
    ancestral = rng.uniform(0.1, 0.9, d)
    shape = (1 - fst) / fst
    frequency = rng.beta(ancestral * shape, (1 - ancestral) * shape, (count, d))
    return rng.binomial(2, frequency[np.arange(n) % count]).astype(np.int8), count - 1


def unequal_noise(rng):
    level = rng.lognormal(0, 0.15, (100, 1))
    return factors(rng, 3) + level * rng.standard_normal((100, 10_000)), 3


def noisy_samples(rng):
    level = np.where(np.arange(100) < 3, 1.5, 1.0)[:, None]
    return factors(rng, 3) + level * rng.standard_normal((100, 10_000)), 3


def smooth_noise(rng):
    noise = gaussian_filter(rng.standard_normal((100, 128, 128)), (0, 1.5, 1.5), mode="wrap")
    return factors(rng, 3, d=128 * 128) + noise.reshape(100, -1) / noise.std(), 3


def log_counts(rng):
    rate = np.exp(rng.normal(3, 1, 10_000) + factors(rng, 3, s=0.1))
    return np.log1p(rng.poisson(rate)), 3


def faint(rng, n=100, d=10_000):
    """Three components of variance 2.5, 2 and 1.8 times the detection limit sqrt(d / n)."""
    x = rng.standard_normal((n, d))
    x[:, :3] *= np.sqrt(1 + np.array([2.5, 2.0, 1.8]) * np.sqrt(d / n))
    return rotated(x), 3


def repeated_samples(rng):
    x = factors(rng, 3) + rng.standard_normal((100, 10_000))
    return np.concatenate([x, x[:4]]), 3


def unequal_features(rng):
    return factors(rng, 3) + rng.standard_normal((100, 10_000)) * rng.lognormal(0, 0.6, 10_000), 3


def autocorrelated_noise(rng):
    """Each frame of a film keeps part of the noise of the frame before."""
    noise = lfilter([1], [1, -0.3], rng.standard_normal((100, 10_000)), axis=0)
    return factors(rng, 3) + noise, 3


def more_samples_than_features(rng):
    return factors(rng, 3, n=300, d=150, s=0.5) + rng.standard_normal((300, 150)), 3


def many_components(rng):
    return factors(rng, 60, s=0.1) + rng.standard_normal((100, 10_000)), 60


CASES = {
    "I": {},
    "II": {"beta": 0.3},
    "III": {"beta": 0.3, "heavy": True},
    "IV": {"beta": 0.3, "heavy": True, "s": 0.1, "g": 0.5},
}
SCENARIOS = {
    **{f"case {c}, m={m}": partial(spiked, m=m, **o) for c, o in CASES.items() for m in (3, 10)},
    "noise only": partial(spiked, m=0),
    "30 samples": partial(spiked, m=3, n=30),
    "2 populations": partial(populations, count=2),
    "4 populations": partial(populations, count=4),
    "unequal noise": unequal_noise,
    "3 noisy samples": noisy_samples,
    "smooth noise": smooth_noise,
    "log counts": log_counts,
    "faint components": faint,
    "repeated samples": repeated_samples,
    "unequal features": unequal_features,
    "autocorrelated noise": autocorrelated_noise,
    "n above d": more_samples_than_features,
    "60 components": many_components,
}
