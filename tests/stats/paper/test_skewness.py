import math
import tracemalloc
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from npc_dask.stats.paper import skewness
from npc_dask.stats.paper.skewness import TESTS, dagostino, normality, triples, triples_statistic


def by_every_triple(y):
    """The statistic as Hollander and Wolfe define it, in O(n³)."""
    n = len(y)
    total, single, pair = 0, np.zeros(n), np.zeros((n, n))
    for i, j, k in combinations(range(n), 3):
        a, b, c = y[i], y[j], y[k]
        f = np.sign(a + b - 2 * c) + np.sign(a + c - 2 * b) + np.sign(b + c - 2 * a)
        total += f
        single[[i, j, k]] += f
        pair[[i, i, j], [j, k, k]] += f
    variance = (
        (n - 3) * (n - 4) / ((n - 1) * (n - 2)) * (single**2).sum()
        + (n - 3) / (n - 4) * (pair**2).sum()
        + n * (n - 1) * (n - 2) / 6
        - (1 - (n - 3) * (n - 4) * (n - 5) / (n * (n - 1) * (n - 2))) * total**2
    )
    return total / math.sqrt(variance)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([17.4, 17.9, 17.6, 18.1, 17.6], 0.30151134457776),
        ([i**2 for i in range(1, 11)], 1.3672681437505),
        ([i**3 % 101 for i in range(1, 31)], 1.0702517846374),
        ([-(i**2) for i in range(1, 26)], -2.2415182403652),
        ([2**i for i in range(1, 9)], 2.7325202042559),
    ],
)
def test_triples_agrees_with_nsm3(values, expected):
    y = np.array(values, dtype=float)
    assert triples_statistic(y) == pytest.approx(expected, abs=1e-12)
    assert triples(y) == pytest.approx(stats.norm.sf(expected))


@given(st.lists(st.integers(-6, 6) | st.integers(-(10**9), 10**9), min_size=8, max_size=18))
def test_triples_agrees_with_brute_force_on_ties(values):
    assert triples_statistic(np.array(values, float)) == pytest.approx(by_every_triple(values))


@pytest.mark.parametrize("pairs", [1, 100, 10**6])
def test_triples_is_the_same_in_any_row_blocks(pairs, monkeypatch):
    monkeypatch.setattr(skewness, "compiled", None)
    monkeypatch.setattr(skewness, "PAIRS_AT_ONCE", pairs)
    y = np.random.default_rng(0).gamma(2, size=31)
    assert triples_statistic(y) == pytest.approx(by_every_triple(y))


def two_values(low, high):
    """B_s, the sum of B_st² and the statistic, in closed form, for so many zeros and ones."""
    n = low + high
    total = high * math.comb(low, 2) - low * math.comb(high, 2)
    of_low = high * (low - 1) - math.comb(high, 2)
    of_high = math.comb(low, 2) - low * (high - 1)
    pairs = math.comb(low, 2) * high**2 + math.comb(high, 2) * low**2
    pairs += low * high * (low - high) ** 2
    singles = low * of_low**2 + high * of_high**2
    variance = (n - 3) * (n - 4) / ((n - 1) * (n - 2)) * singles + (n - 3) / (n - 4) * pairs
    variance += math.comb(n, 3) - (1 - math.comb(n - 3, 3) / math.comb(n, 3)) * total**2
    return np.repeat([of_low, of_high], [low, high]), pairs, total / math.sqrt(variance)


def test_triples_never_holds_all_pairs():
    y = np.repeat([0.0, 1.0], [2700, 300])
    tracemalloc.start()
    try:
        statistic, (_, peak) = triples_statistic(y), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert statistic == pytest.approx(two_values(2700, 300)[2])
    assert peak < 3000**2 / 4


def test_triples_squares_its_sums_beyond_int64(monkeypatch):
    by_sample, pairs, expected = two_values(27_000, 3000)
    assert (by_sample.astype(float) ** 2).sum() > 2**63
    monkeypatch.setattr(skewness, "_triple_sums", lambda _: (by_sample, pairs))
    assert triples_statistic(np.arange(30_000.0)) == pytest.approx(expected)


@pytest.mark.parametrize("n", [8, 9, 38, 500, 20_000])
def test_dagostino_agrees_with_scipy(n):
    rng = np.random.default_rng(n)
    for y in (rng.normal(size=n), rng.gamma(50, size=n), -rng.gamma(3, size=n)):
        assert dagostino(y) == pytest.approx(stats.skewtest(y, alternative="greater").pvalue, 1e-8)


def test_normality_is_shapiro_wilk_and_quiet_at_large_n(recwarn):
    y = np.random.default_rng(0).normal(size=6000)
    assert normality(y[:50]) == pytest.approx(stats.shapiro(y[:50]).pvalue)
    assert normality(-(y**2)) < 1e-6
    assert not recwarn


@pytest.mark.parametrize("test", TESTS.values())
@pytest.mark.parametrize("unit", [1e-250, 1e250])
def test_units_do_not_matter(test, unit):
    y = np.random.default_rng(1).gamma(4, size=40)
    assert test(y * unit) == pytest.approx(test(y))


@pytest.mark.skipif(skewness.compiled is None, reason="the extension was not built")
def test_the_compiled_triples_are_numpys(monkeypatch):
    rng = np.random.default_rng(0)
    draws = [rng.normal(size=300), rng.lognormal(0, 4, 300), rng.integers(-4, 5, 300) * 1.0]
    draws += [np.r_[rng.normal(size=99), -1e9], np.r_[np.ones(20), -1, -1], 1 + 1e-13 * draws[0]]
    found = list(map(triples_statistic, draws))
    monkeypatch.setattr(skewness, "compiled", None)
    assert found == list(map(triples_statistic, draws))
