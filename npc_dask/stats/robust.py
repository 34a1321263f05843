"""The robust estimator: even out the noise, then count the eigenvalues that stand above it."""

from dataclasses import dataclass

import numpy as np

from npc_dask.stats.spectrum import Evidence, Spectrum

THRESHOLD = 3.2722


@dataclass(frozen=True, eq=False)
class RobustFit:
    """The robust count, and what was learnt about the noise on the way."""

    count: int
    noise: np.ndarray
    """Each sample's noise variance, relative to the mean."""


def robust_fit(evidence: Evidence) -> RobustFit:
    """Count the components that stand above the noise."""
    spectrum, noise = evidence.spectrum, np.ones(evidence.n_samples)
    for _ in range(2 if spectrum.rank > 2 else 0):
        squares = spectrum.vectors**2
        noise *= (squares.sum(axis=1) + 1e-9) / (squares @ (1 / spectrum.values) + 1e-300)
        noise = np.clip(noise / np.median(noise), 1e-3, 1e3)
        scale = noise**-0.5
        white = evidence.matrix * np.outer(scale, scale)
        if evidence.centered:
            unit = scale / np.linalg.norm(scale)
            white -= np.outer(unit, unit @ white)
            white -= np.outer(white @ unit, unit)
        spectrum = Spectrum.of(white)
    for k in range(spectrum.rank // 2, 0, -1):
        tail = spectrum.values[k - 1 :]
        r, total = len(tail), tail.sum()
        e = (r + 2) * total**2 / max(r * (tail @ tail) - total**2, 1e-12 * total**2)
        a, b = np.sqrt(e - 0.5), np.sqrt(r - 0.5)
        if r * e * tail[0] / total - (a + b) ** 2 > THRESHOLD * (a + b) * np.cbrt(1 / a + 1 / b):
            return RobustFit(k, noise)
    return RobustFit(0, noise)
