"""Tests of residual lengths. Each maps n values to a p-value, small when components remain."""

import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from npc_dask.errors import quietly

try:
    compiled: Any = importlib.import_module("npc_dask.stats.paper._triples")
except ImportError:  # It was not built here, and NumPy does its work.
    compiled = None

Test = Callable[[np.ndarray], float]

MIN_SAMPLES = 8
# Pairs that the triples test holds at once: its arrays then stay in the cache.
PAIRS_AT_ONCE = 1 << 15


def dagostino(values: np.ndarray) -> float:
    """D'Agostino's (1970) test against right skew."""
    n = len(values)
    centered = values - values.mean()
    centered /= np.abs(centered).max()  # so that cubes neither overflow nor vanish
    squares = centered * centered
    skewness = math.sqrt(n) * (squares @ centered) / squares.sum() ** 1.5
    standardized = skewness * math.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    kurtosis = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3)
    kurtosis_ratio = kurtosis / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    shape = math.sqrt(2 * (kurtosis_ratio - 1)) - 1
    z = math.asinh(standardized * math.sqrt((shape - 1) / 2)) / math.sqrt(math.log(shape) / 2)
    return _upper_tail(z)


def triples(values: np.ndarray) -> float:
    """The triples test of Randles et al. (1980) against right skew."""
    return _upper_tail(triples_statistic(values))


def normality(values: np.ndarray) -> float:
    """The Shapiro–Wilk test, which also rejects left skew and heavy tails."""
    from scipy.stats import shapiro

    with quietly(".*N > 5000"):
        return float(shapiro((values - values.mean()) / np.ptp(values)).pvalue)


TESTS: dict[str, Test] = {"triples": triples, "dagostino": dagostino, "normality": normality}


def triples_statistic(values: np.ndarray) -> float:
    """T/√var, in about n² steps and O(n) memory."""
    n = len(values)
    by_sample, pair_squares = _triple_sums(_whole_numbers(values))
    total = int(by_sample.sum()) // 3
    sample_squares = sum(b * b for b in by_sample.tolist())  # beyond int64 near n = 8000
    variance = (
        (n - 3) * (n - 4) * sample_squares / ((n - 1) * (n - 2))
        + (n - 3) * pair_squares / (n - 4)
        + n * (n - 1) * (n - 2) / 6
        - (1 - (n - 3) * (n - 4) * (n - 5) / (n * (n - 1) * (n - 2))) * total**2
    )
    return total / math.sqrt(variance)


def _whole_numbers(values: np.ndarray) -> np.ndarray:
    """Sorted even integers in the values' proportions, so that a + b − 2c has an exact sign."""
    ordered = np.sort(np.asarray(values, dtype=np.float64))
    _, exponent = math.frexp(np.abs(ordered).max())
    return 2 * np.rint(np.ldexp(ordered, 59 - exponent)).astype(np.int64)


def _triple_sums(y: np.ndarray) -> tuple[np.ndarray, int]:
    """B_s for each sample, and the sum of B_st² over the pairs s < t.

    Let C(x) be the number of values below x less the number above. Then B_st is C at the pair's
    midpoint, less C at the mirror image of each of the two in the other.
    """
    n = len(y)
    if compiled is not None:
        sums = np.zeros((2, n), dtype=np.int64)
        compiled.sum_pairs(np.append(y, np.iinfo(np.int64).max), sums)
        return sums[0] // 2, sum(sums[1].tolist())
    # The place of x among these is C(x) + n: one search counts a tie as half.
    place = np.sort(np.concatenate([y, y + 1])).searchsorted
    by_sample, pair_squares = np.zeros(n, dtype=np.int64), 0
    height = max(1, min(PAIRS_AT_ONCE // n, n // 4))
    for start in range(0, n, height):
        s, t = y[start : start + height, None], y[start:]
        pairs = place((s + t) >> 1, "right")
        pairs -= place(2 * t - s, "right")
        pairs -= place(2 * s - t, "right")
        pairs += n
        pairs[:, : len(s)] = np.triu(pairs[:, : len(s)], 1)
        by_sample[start : start + height] += pairs.sum(axis=1)
        by_sample[start:] += pairs.sum(axis=0)
        pair_squares += int(np.vdot(pairs, pairs))
    return by_sample // 2, pair_squares


def _upper_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2
