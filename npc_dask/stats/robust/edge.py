"""Where the noise ends in a whitened spectrum, judged from the eigenvalues below each candidate."""

from dataclasses import dataclass

import numpy as np

# Thresholds in Tracy–Widom units. They exceed that law's quantiles because the candidate is left
# out of the moments: simulated noise passes the first in 0.2% of runs, the second in about 10%.
SIGNIFICANT = 3.7
PLAUSIBLE = 1.0
# A clear component lies this far above the edge, and this far above the next eigenvalue.
CLEAR, CLEAR_GAP = 10.0, 8.0
# Unequal or correlated features skew the noise spectrum. Skew beyond this is put down to signal.
MAX_EXTRA_SKEW = 0.5
MIN_NOISE_VALUES = 3


@dataclass(frozen=True)
class Edge:
    count: int
    """The eigenvalues that stand above the noise."""
    clear: int
    """The eigenvalues above the last wide gap."""
    position: float
    """The largest eigenvalue expected of the noise."""


def find_edge(values: np.ndarray, dimension: int, fitted: int) -> Edge:
    """Test each eigenvalue, largest first, against a noise spectrum fitted to those below it.

    The noise spectrum is Marchenko–Pastur's, shifted to match three moments, and no narrower
    than `dimension` independent features allow. `fitted` noise parameters were spent on it.
    """
    if len(values) <= MIN_NOISE_VALUES:
        return Edge(0, 0, float(values.max(initial=1.0)))
    top, size = values[:-1], np.arange(len(values) - 1, 0, -1.0)
    mean, measured, third = _tail_moments(values)
    entries = size * (size + 1) / 2
    freedom = np.maximum(entries - 1 - fitted, 2)
    narrowest = mean * np.sqrt(size / dimension * freedom / (freedom + fitted))
    width = np.maximum(measured, narrowest)
    ideal_skew = width / mean
    extra_skew = np.clip(third / width**3 - ideal_skew, 0, MAX_EXTRA_SKEW)
    edge = 2 + ideal_skew + extra_skew
    unit = (edge - 1) ** (4 / 3) / size ** (2 / 3)

    # A width read from few values may be too small: allow for that as Student's t does.
    cautious = np.maximum(measured * np.exp(6 / freedom), narrowest)
    height = (top - mean) / cautious
    testable = (size >= MIN_NOISE_VALUES) & (entries - 1 - fitted >= 2)
    testable &= _could_be_noise(values, measured / mean)
    # Three moments place the edge of a long-tailed spectrum a little too low.
    count = _last(testable & (height > edge + extra_skew / 2 + SIGNIFICANT * unit))
    # Where one component barely clears the edge, the next is likely to be as faint.
    plausible = testable & (height > edge + PLAUSIBLE * unit)
    faint = values[:-2] - mean[1:] < 1.5 * (edge * cautious)[1:]
    while 0 < count < len(top) and plausible[count] and faint[count - 1]:
        count += 1

    excess = ((top - mean) / width - edge) / unit
    gap = excess - np.append(excess[1:], -np.inf)
    clear = _last(testable & (excess > CLEAR) & (gap > CLEAR_GAP))
    below = max(count - 1, 0)
    return Edge(count, clear, float(mean[below] + edge[below] * width[below]))


def _tail_moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, standard deviation and third central moment of values[k:], for k = 1, 2, …"""
    rising = values[:0:-1] - values[-1]
    size = np.arange(1, len(values))
    first, second, third = ((np.cumsum(rising**power) / size)[::-1] for power in (1, 2, 3))
    deviation = np.sqrt(np.maximum(second - first**2, 0))
    return first + values[-1], deviation, third - 3 * first * second + 2 * first**3


def _could_be_noise(values: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """In a spectrum that falls steeply all the way, only a step can mark the end of the signal."""
    step = values[:-1] / values[1:]
    upper_half = np.arange(len(step)) < len(step) / 2
    return np.where(upper_half, (spread < 1.1) | (step > 1.5), (spread < 0.5) | (step > 4))


def _last(passed: np.ndarray) -> int:
    return int(np.flatnonzero(passed).max(initial=-1)) + 1
