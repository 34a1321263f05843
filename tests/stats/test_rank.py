import numpy as np
import pytest
from scipy import signal, stats

import npc_dask
from npc_dask.stats.rank import check_rank


def low_rank(rank, n=40, d=600, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, rank)) @ rng.normal(size=(rank, d))


def noise(n=40, d=600):
    return np.random.default_rng(1).normal(size=(n, d))


@pytest.mark.parametrize("shape", [(40, 600), (200, 30), (60, 60)])
@pytest.mark.parametrize("rank", [1, 3, 20])
@pytest.mark.parametrize(
    ("dtype", "offset"),
    [("f8", 0), ("f8", 1e6), ("f8", 1e12), *(("f4", size) for size in (0, 100, 1024, 3e3, 3e4))],
)
def test_rounding_is_not_noise(covariance_of, shape, rank, dtype, offset):
    for offsets in (offset, np.linspace(0, offset, shape[1])):
        found = check_rank(covariance_of((low_rank(rank, *shape) + offsets).astype(dtype)))
        assert found.exact == rank
        assert f"rank {rank} and no noise" in found.warning


NOISY = {
    "faint noise": low_rank(3) + 1e-4 * noise(),
    "faint noise in float32": (low_rank(3) + 1e-3 * noise() + 1000).astype("f4"),
    "noise on a large offset": low_rank(3) + noise() + 1e9,
    "16-bit images with a count of noise": np.rint(1000 * low_rank(3) + noise()),
    "genotypes": (low_rank(1) + noise() > 0) + (noise()[::-1] > 0) * 1.0,
    "repeated samples": np.tile(noise(10), (4, 1)),
    "more samples than features": noise(100, 12),
    "as many samples as features": noise(60, 60),
    "constant features": np.hstack([noise(40, 12), np.zeros((40, 500))]),
    "blank samples": np.vstack([noise(10), np.zeros((10, 600))]),
    "centred beforehand": noise(9) - noise(9).mean(axis=0),
}


@pytest.mark.parametrize("name", NOISY)
def test_an_explained_rank_passes(covariance_of, name):
    for center in {True, "offset" in name or "float32" in name}:
        found = check_rank(covariance_of(NOISY[name], center=center))
        assert (found.exact, found.warning, found.note, found.covariance.removed) == (None,) * 4


def test_copies_of_a_few_patterns_have_no_noise(covariance_of):
    assert check_rank(covariance_of(np.tile(noise(3), (10, 1)))).exact == 2


def test_an_offset_that_hides_everything_is_named(covariance_of):
    assert "center=True" in check_rank(covariance_of(noise() + 1e8, center=False)).warning


@pytest.mark.parametrize(("n", "rank"), [(40, 30), (60, 48), (200, 20), (12, 6)])
def test_many_components_without_noise_are_not_taken_for_residual_noise(covariance_of, n, rank):
    assert check_rank(covariance_of(low_rank(rank, n))).exact == rank


def film(n, d=1500):
    return low_rank(3, n, d) + noise(n, d)


def residuals(x, design):
    design = np.column_stack([np.ones(len(x)), design])
    return x - design @ np.linalg.lstsq(design, x)[0]


def anomalies(n):
    return residuals(film(n), np.eye(12)[np.arange(n) % 12])


def in_band(x, gain):
    waves = np.fft.rfft(x, axis=0)
    return np.fft.irfft(waves * gain(np.fft.rfftfreq(len(x)))[:, None], axis=0)


BAND = signal.butter(4, [0.04, 0.4], "band", output="sos")
RESIDUALS = {
    "five years of anomalies": lambda: anomalies(60),
    "two years of anomalies": lambda: anomalies(24),
    "anomalies rounded": lambda: anomalies(60).round(2),
    "anomalies in float32 on an offset": lambda: (anomalies(60) + 300).astype("f4"),
    "many confounds": lambda: residuals(film(60), noise(30, 60).T),
    "confounds and copies": lambda: residuals(film(60), noise(9, 60).T)[np.r_[:60, 3, 9]],
    "a sharp band": lambda: in_band(film(150), lambda f: (f > 0.02) & (f < 0.15)),
    "a soft band": lambda: in_band(film(150), lambda f: np.exp(-((f / 0.12) ** 4))),
    "a running filter": lambda: signal.sosfilt(BAND, film(150), axis=0),
}


@pytest.mark.parametrize("name", RESIDUALS)
def test_residuals_are_tested_in_the_space_that_is_left(name):
    result = npc_dask.estimate(RESIDUALS[name]())
    assert (result.recommended, result.interval, result.is_noise_free) == (3, (3, 3), False)
    assert max(result.estimates.values()) < 8
    assert "were tested in" in result.notes[0]
    others = npc_dask.compare(result.gram).n_components[["kritchman_nadler", "gavish_donoho"]]
    assert others.max() < 12


def test_what_a_filter_makes_at_the_ends_widens_the_range():
    result = npc_dask.estimate(signal.sosfiltfilt(BAND, film(150), axis=0))
    assert result.interval[0] == 3 < result.interval[1]
    assert "ends of the series" in result.recommendation.reason


@pytest.mark.parametrize(("n", "base"), [(120, slice(24, 84)), (240, slice(0, 72))])
def test_what_a_base_period_makes_elsewhere_widens_the_range(n, base):
    x = film(n)
    monthly_means = x[base].reshape(-1, 12, x.shape[1]).mean(axis=0)
    result = npc_dask.estimate(x - np.tile(monthly_means, (n // 12, 1)))
    assert result.interval == (3, 14)
    assert "base period" in result.recommendation.reason
    assert npc_dask.estimate(result.gram, deseason=12).interval == (3, 3)


@pytest.mark.parametrize("by_hand", [True, False])
def test_the_tests_and_the_noise_allow_for_each_samples_leverage(by_hand):
    design = np.random.default_rng(5).standard_t(2, (80, 12))
    x = residuals(film(80), design)
    result = npc_dask.estimate(x) if by_hand else npc_dask.estimate(film(80), covariates=design)
    u, s, _ = np.linalg.svd(x, full_matrices=False)
    lengths = ((u * s)[:, 3:] ** 2).sum(axis=1) / residuals(np.eye(80), design).diagonal()
    expected = stats.skewtest(lengths, alternative="greater").pvalue
    assert result.p_values["dagostino"][3] == pytest.approx(expected, rel=1e-6)
    assert result.noise_variance == pytest.approx(1, abs=0.03)
    assert result.count_by_alpha([0.1])["dagostino"][0.1] == result.n_components


def test_features_that_follow_from_others_leave_the_papers_test_as_it_is():
    x = film(120, 50)
    result = npc_dask.estimate(x - x.mean(axis=1, keepdims=True))
    expected = stats.skewtest(result.residual_lengths(3), alternative="greater").pvalue
    assert result.p_values["dagostino"][3] == pytest.approx(expected)
    assert result.recommended == 3
