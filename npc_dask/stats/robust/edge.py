"""Where the noise ends in a whitened spectrum, judged from the eigenvalues below each candidate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Thresholds in Tracy–Widom units. They exceed that law's quantiles because the candidate is left
# out of the moments: simulated noise passes the first in 0.2% of runs, the second in about 10%.
SIGNIFICANT = 3.7
PLAUSIBLE = 1.0
# An eigenvalue that passes this one is not counted, but widens the range.
POSSIBLE = 2.2
# A clear component lies this far above the edge, and this far above the next eigenvalue.
CLEAR, CLEAR_GAP = 10.0, 8.0
# Unequal or correlated features skew the noise spectrum. Skew beyond this is put down to signal.
MAX_EXTRA_SKEW = 0.5
# A strong component lies this many times as far from the noise's mean as the edge does.
STRONG = 2.0
MIN_NOISE_VALUES = 3


@dataclass(frozen=True)
class Edge:
    count: int = 0
    """The eigenvalues that stand above the noise."""
    possible: int = 0
    """Those that would at a laxer level."""
    clear: int = 0
    """The eigenvalues above the last wide gap."""
    strong: int = 0
    """Those that are clear, or so far above the noise that they need no gap."""
    position: float = 1.0
    """The largest eigenvalue expected of the noise."""
    spread: float = 0.0
    """The standard deviation of the noise eigenvalues over their mean."""
    least_spread: float = 1.0
    """What `spread` would be if all features were alike and independent."""
    extra_skew: float = 0.0
    """Their skew beyond that of any Marchenko–Pastur law of this spread."""
    ends_in_noise: bool = True
    """False if only leading eigenvalues were given, and components may follow them."""


class Rest(NamedTuple):
    """The eigenvalues after the leading ones: their number, and sums of powers about `center`."""

    size: int
    center: float
    sums: tuple[float, float, float] = (0.0, 0.0, 0.0)


def find_edge(values: np.ndarray, dimension: int, fitted: float, rest: Rest | None = None) -> Edge:
    """Test each eigenvalue, largest first, against a noise spectrum fitted to those below it.

    The noise spectrum is Marchenko–Pastur's, shifted to match three moments, and no narrower
    than `dimension` independent features allow. `fitted` noise parameters were spent on it.
    """
    if len(values) <= MIN_NOISE_VALUES:
        return Edge(position=float(values.max(initial=1.0)))
    rest = rest or Rest(0, values[-1])
    top, size = values[:-1], np.arange(len(values) - 1, 0, -1.0) + rest.size
    mean, measured, third = _tail_moments(values, rest)
    entries = size * (size + 1) / 2
    freedom = np.maximum(entries - 1 - fitted, 2)
    narrowest = mean * np.sqrt(size / dimension * freedom / (freedom + fitted))
    width = np.maximum(measured, narrowest)
    ideal_skew = width / mean
    skew = third / width**3 - ideal_skew
    extra_skew = np.clip(skew, 0, MAX_EXTRA_SKEW)
    edge = 2 + ideal_skew + extra_skew
    unit = (edge - 1) ** (4 / 3) / size ** (2 / 3)

    # A width read from few values may be too small: allow for that as Student's t does.
    cautious = np.maximum(measured * np.exp(6 / freedom), narrowest)
    height = (top - mean) / cautious
    testable = (size >= MIN_NOISE_VALUES) & (entries - 1 - fitted >= 2)
    testable &= _could_be_noise(values, measured / mean, rest.size)
    # Three moments place the edge of a long-tailed spectrum a little too low.
    margin = np.where(testable, (height - edge - extra_skew / 2) / unit, -np.inf)
    count = _last(margin > SIGNIFICANT)
    # Where one component barely clears the edge, the next is likely to be as faint.
    plausible = testable & (height > edge + PLAUSIBLE * unit)
    faint = values[:-2] - mean[1:] < 1.5 * (edge * cautious)[1:]
    while 0 < count < len(top) and plausible[count] and faint[count - 1]:
        count += 1

    excess = ((top - mean) / width - edge) / unit
    gap = excess - np.append(excess[1:], excess[-1] if rest.size else -np.inf)
    clear = _last(testable & (excess > CLEAR) & (gap > CLEAR_GAP))
    below = max(count - 1, 0)
    reach = edge[below] * width[below]
    far = max(STRONG * reach, reach + CLEAR * unit[below] * width[below])
    strong = int(np.count_nonzero(values[:count] - mean[below] > far))
    # Many equal components among the rest would skew or widen it, or end it short of its edge.
    is_plain = skew[-1] < 2 * MAX_EXTRA_SKEW and height[-1] > 0.75 * edge[-1]
    is_plain &= ideal_skew[-1] < 1.25
    possible = max(count, _last(margin > POSSIBLE))
    return Edge(
        count=count,
        possible=possible,
        clear=clear,
        strong=max(clear, strong),
        position=float(mean[below] + reach),
        spread=float(measured[below] / mean[below]),
        least_spread=float(np.sqrt(size[below] / dimension)),
        extra_skew=float(skew[below]),
        ends_in_noise=not rest.size or bool(is_plain and possible + 4 < len(values)),
    )


def _tail_moments(values: np.ndarray, rest: Rest) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, standard deviation and third central moment of values[k:], for k = 1, 2, …"""
    rising = values[:0:-1] - rest.center
    size = np.arange(1, len(values)) + rest.size
    first, second, third = (
        ((np.cumsum(rising**power) + total) / size)[::-1]
        for power, total in enumerate(rest.sums, 1)
    )
    deviation = np.sqrt(np.maximum(second - first**2, 0))
    return first + rest.center, deviation, third - 3 * first * second + 2 * first**3


def _could_be_noise(values: np.ndarray, spread: np.ndarray, unseen: int) -> np.ndarray:
    """In a spectrum that falls steeply all the way, only a step can mark the end of the signal."""
    step = values[:-1] / values[1:]
    upper_half = np.arange(len(step)) < (len(step) + unseen) / 2
    return np.where(upper_half, (spread < 1.1) | (step > 1.5), (spread < 0.5) | (step > 4))


def _last(passed: np.ndarray) -> int:
    return int(np.flatnonzero(passed).max(initial=-1)) + 1
