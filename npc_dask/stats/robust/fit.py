"""The robust estimator: make the noise white, then count the eigenvalues that stand above it.

The noise can only be measured beside the components, and the components only be counted above
the noise, so the two are found in turns. docs/accuracy.md has the reasoning.
"""

from dataclasses import dataclass, field

import numpy as np

from npc_dask.records.spectrum import ZERO_EIGENVALUE, Evidence
from npc_dask.stats.robust.edge import MIN_NOISE_VALUES, Edge, find_edge
from npc_dask.stats.robust.noise import Noise, refit
from npc_dask.stats.robust.screen import Screened, find_repeats, screen

# With this many samples, each weighs so little in a component that a few turns are enough.
MANY_SAMPLES = 1500


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustFit:
    """The robust count, and what was learnt about the noise on the way."""

    count: int = 0
    clear: int = 0
    """How many of those components lie above a wide gap in the spectrum."""
    strengths: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Each component's whitened eigenvalue over the largest that the noise would give."""
    noise: np.ndarray
    """Each sample's noise variance over the median; NaN for a sample that was set aside."""
    spread: float = 0.0
    """The standard deviation of the whitened noise eigenvalues over their mean."""
    lingering: float = 0.0
    """The correlation of neighbouring samples' noise, or 0 if none was found."""
    original: np.ndarray
    """For each sample, the first one that it repeats or nearly repeats, else itself."""
    n_lone_features: int = 0
    """Features that would each be a component on their own, and were not counted."""


def robust_fit(evidence: Evidence) -> RobustFit:
    """Count the components that stand above the noise."""
    original = find_repeats(evidence.matrix)
    levels = np.full(evidence.n_samples, np.nan)
    start = screen(evidence, original)
    if start is None:
        return RobustFit(noise=levels, original=original)
    data, noise, n_lone_features = start
    edge, values, data, noise = _settle(data, noise)
    levels[data.rows] = noise.levels / np.median(noise.levels)
    clear = min(edge.clear, edge.count)
    strengths = values[: edge.count] / edge.position
    if noise.cut_short:  # What the model could not follow would pass for faint components.
        strengths = strengths[: max(clear, int(np.count_nonzero(strengths > 1.5)))]
    count = len(strengths)
    return RobustFit(
        count=count,
        clear=clear,
        strengths=strengths,
        noise=levels,
        spread=float(values[count:].std() / values[count:].mean()),
        lingering=noise.lingering,
        original=original,
        n_lone_features=n_lone_features,
    )


def _settle(data: Screened, noise: Noise) -> tuple[Edge, np.ndarray, Screened, Noise]:
    """Count and refit the noise in turns. Returns the last of each, and what they rest on."""
    many = len(data.rows) >= MANY_SAMPLES
    turns, previous = 3 if many else 10, None
    for turn in range(turns):
        n = len(data.rows)
        dimension = max(n, data.evidence.n_varying)
        values, vectors = data.decompose(noise)
        top = values[::-1][: data.rank]
        top = top[top > ZERO_EIGENVALUE / 10 * top.max(initial=0)]
        fitted = (n - 1) * (noise.order + 1) if data.wide else len(top)
        edge = find_edge(top, dimension, fitted)
        if turn == turns - 1 or len(top) <= MIN_NOISE_VALUES:
            break
        # Only clear components are hidden from the fit: it would open a gap below doubtful ones.
        split = len(values) - edge.clear
        alone = _standing_alone(vectors, len(values), edge.count)
        if turn == 0 and not many:
            noise = _level_out(noise, values[:split], vectors[:, :split], top, dimension)
        elif turn < turns // 2 and alone.any():
            data, noise, previous = data.only(~alone), Noise.independent(noise.levels[~alone]), None
        else:
            tail = top[edge.clear :]
            spread = float(np.clip(tail.std() / tail.mean(), 1e-6, 1))
            vectors = noise.restore(vectors)
            vectors[:, :split] *= np.sqrt(values[:split] / values[:split].mean())
            steps = 3 if many and edge.clear > n / 20 else 10
            before = noise
            noise = refit(noise, vectors[:, split:], vectors[:, :split], spread, steps)
            if before.distance(noise) < spread * (0.5 if edge.count == previous else 0.1):
                break
            previous = edge.count
        del vectors
    return edge, top, data, noise


def _level_out(
    noise: Noise, values: np.ndarray, vectors: np.ndarray, nonzero: np.ndarray, dimension: int
) -> Noise:
    """Correct the first levels from the low end of the spectrum, which is noise at any count.

    They are too high for samples that weigh much in the components, and with many components
    that can hide the gap below them.
    """
    width = np.sqrt(len(nonzero) / dimension)
    lower_quartile = nonzero[-max(1, (len(nonzero) - len(vectors) + len(values)) // 4)]
    edge = lower_quartile * (1 + width) ** 2 / (1 - 0.8 * width + 0.1 * width**2)
    weights = (edge / np.maximum(values, edge)) ** 2
    misfit = weights * (values / np.average(values, weights=weights) - 1)
    squares = vectors**2
    correction = squares @ misfit / np.maximum(squares @ weights, 0.05)
    return Noise.independent(noise.levels * (1 + np.clip(correction, -0.9, 9)))


def _standing_alone(vectors: np.ndarray, n_values: int, count: int) -> np.ndarray:
    """Samples that carry much of a component by themselves, which may be their noise."""
    components = vectors[:, n_values - count : n_values]
    leverage = np.einsum("ij,ij->i", components, components)
    return leverage > max(0.4, 4 * (count + 1) / len(vectors))
