import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.fft import idct
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import npc_dask
from npc_dask.stats.methods import Estimators
from npc_dask.stats.rank import check_rank
from npc_dask.stats.recommending import recommend
from npc_dask.stats.robust.edge import EdgeTest
from npc_dask.stats.robust.fit import fit_model
from npc_dask.support.eigen import LARGE

N, D = 60, 2000


def white(rng, n=N, d=D):
    return rng.standard_normal((n, d))


def signal(rng, m, n=N, d=D, strength=0.6):
    return strength * rng.standard_normal((n, m)) @ rng.standard_normal((m, d))


def autocorrelate(noise, share):
    return lfilter([1], [1, -share], noise, axis=0)


def unequal(rng, noise, sigma=0.4):
    return noise * rng.lognormal(0, sigma, (len(noise), 1))


NOISES = {
    "white": white,
    "unequal samples": lambda rng: unequal(rng, white(rng)),
    "unequal features": lambda rng: white(rng) * rng.lognormal(0, 0.6, D),
    "autocorrelated": lambda rng: autocorrelate(white(rng), 0.5),
    "autocorrelated, unequal after": lambda rng: unequal(rng, autocorrelate(white(rng), 0.5), 0.3),
    "autocorrelated, unequal before": lambda rng: autocorrelate(unequal(rng, white(rng), 0.3), 0.5),
    "autocorrelated long": lambda rng: autocorrelate(white(rng, 100), 0.9) / 3,
    "blurred": lambda rng: 3 * gaussian_filter1d(white(rng), 3, axis=1, mode="wrap"),
    "heavy tails": lambda rng: rng.standard_t(3, (N, D)) / 2,
    "n above d": lambda rng: unequal(rng, white(rng, 120, 60), 0.2),
    "n equal to d": lambda rng: white(rng, 80, 80),
    "twelve samples": lambda rng: unequal(rng, white(rng, 12), 0.2) / 2,
}


@pytest.mark.parametrize("m", [0, 3])
@pytest.mark.parametrize("kind", NOISES)
def test_count_is_right_in_every_kind_of_noise(kind, m, covariance_of):
    counts = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        noise = NOISES[kind](rng)
        counts.append(fit_model(covariance_of(noise + signal(rng, m, *noise.shape))).count)
    assert counts.count(m) >= 11, counts


def test_pure_noise_gives_a_component_in_at_most_two_percent_of_runs(covariance_of):
    rng = np.random.default_rng(0)
    draws = (unequal(rng, white(rng, n, 400)) for n in [8, 12, 20, 40] * 75)
    assert np.mean([fit_model(covariance_of(x)).count > 0 for x in draws]) <= 0.02


def test_components_may_be_most_of_the_rank(covariance_of):
    rng = np.random.default_rng(0)
    assert fit_model(covariance_of(signal(rng, 40) + unequal(rng, white(rng), 0.2))).count == 40


@pytest.mark.parametrize("strength", [1, 1e4])
def test_the_last_component_may_dwarf_the_noise(strength, covariance_of):
    rng = np.random.default_rng(0)
    x = signal(rng, 2, 20, strength=strength) + white(rng, 20)
    assert fit_model(covariance_of(x)).count == 2


def test_components_at_two_and_a_half_times_the_detection_limit_are_mostly_found(covariance_of):
    rng, counts = np.random.default_rng(0), []
    for _ in range(20):
        x = white(rng, 100)
        x[:, :2] *= np.sqrt(1 + 2.5 * np.sqrt(D / 100))
        counts.append(fit_model(covariance_of(idct(x, type=4, norm="ortho", axis=1))).count)
    assert counts.count(2) >= 15


@pytest.mark.parametrize("share", [0, 0.4])
@pytest.mark.parametrize(
    ("scores", "m"),
    [
        (3 * np.eye(10)[np.arange(N) // 6], 9),
        (np.cos(np.pi * np.outer(np.arange(N) + 0.5, np.arange(1, 6)) / N), 5),
    ],
    ids=["sorted groups", "slow waves"],
)
def test_ordered_signal_is_told_from_autocorrelated_noise(scores, m, share, covariance_of):
    rng = np.random.default_rng(0)
    x = 0.7 * scores @ white(rng, scores.shape[1]) + autocorrelate(white(rng), share)
    fit = fit_model(covariance_of(x))
    assert fit.count == m
    assert fit.view.whitening.autocorrelation == pytest.approx(share, abs=0.03)


def test_noise_levels_are_recovered(covariance_of):
    rng = np.random.default_rng(0)
    level = rng.lognormal(0, 0.5, N)
    fit = fit_model(covariance_of(signal(rng, 5) + level[:, None] * white(rng)))
    noise, truth = fit.view.whitening, level[fit.view.rows] ** 2
    np.testing.assert_allclose(noise.levels / noise.typical, truth / np.median(truth), rtol=0.2)


@pytest.mark.parametrize("difference", [0, 0.2])
def test_duplicates_are_found_and_not_counted(difference, covariance_of):
    rng = np.random.default_rng(0)
    x = signal(rng, 3) + white(rng)
    fit = fit_model(covariance_of(np.vstack([x, x[[4, 9, 9]] + difference * white(rng, 3)])))
    assert fit.count == 3
    assert fit.duplicates == {N: 4, N + 1: 9, N + 2: 9}


@pytest.mark.parametrize("difference", [0, 0.3])
def test_every_sample_may_come_twice(difference, covariance_of):
    rng = np.random.default_rng(0)
    x = np.repeat(signal(rng, 3) + white(rng), 2, axis=0)
    assert fit_model(covariance_of(x + difference * white(rng, 2 * N))).count == 3


@pytest.mark.parametrize("siblings", [1, 2])
def test_many_families_are_not_components(siblings, covariance_of):
    rng = np.random.default_rng(0)
    frequency = np.clip(rng.uniform(0.2, 0.8, 4000) + rng.normal(0, 0.1, (2, 4000)), 0.02, 0.98)
    parents = rng.binomial(2, frequency[np.arange(80) // 40])
    couples = parents.reshape(40, 2, -1)[::3].repeat(siblings, axis=0)
    children = (rng.random(couples.shape) < couples / 2).sum(axis=1)
    fit = fit_model(covariance_of(np.vstack([parents, children])))
    assert fit.count == 1
    assert list(fit.set_aside) == list(range(80, 80 + len(children)))


@pytest.mark.parametrize("size", [3, 4, 5])
def test_siblings_without_their_parents_are_set_aside_and_a_small_population_is_not(size):
    rng = np.random.default_rng(size)
    frequency = np.clip(rng.uniform(0.2, 0.8, 5000) + rng.normal(0, 0.15, (3, 5000)), 0.02, 0.98)
    people = rng.binomial(2, frequency[np.repeat([0, 1, 2], [50, 50, size])])
    couples = rng.binomial(2, frequency[0], (3, 2, 5000)).repeat(size, axis=0)
    siblings = (rng.random(couples.shape) < couples / 2).sum(axis=1)
    result = npc_dask.estimate(np.vstack([people, siblings]), method="auto", scale="binomial")
    assert result.interval == (2, 2)
    family = (result.set_aside.index.to_numpy(int) - len(people)) // size
    assert list(family) == list(np.repeat([0, 1, 2], size - 1))


@pytest.mark.parametrize(("subjects", "low"), [(30, 3), (12, 11)])
def test_triplicates_are_doubted_where_enough_subjects_would_remain(subjects, low):
    rng = np.random.default_rng(0)
    x = (signal(rng, 3, subjects, strength=1.5) + white(rng, subjects)).repeat(3, axis=0)
    result = npc_dask.estimate(rng.permutation(x + 0.7 * white(rng, len(x))), method="auto")
    assert (result.recommended, result.interval) == (subjects - 1, (low, subjects - 1))
    assert ("replicates" in result.recommendation.reason) == (low < subjects - 1)


def test_quiet_samples_are_not_duplicates(covariance_of):
    x = white(np.random.default_rng(0))
    x[:2] *= 0.2
    assert fit_model(covariance_of(x)).set_aside == {}


@pytest.mark.parametrize(("members", "count"), [(1, 0), (2, 0), (4, 1)])
def test_a_component_needs_more_than_a_pair_of_samples(members, count, covariance_of):
    rng = np.random.default_rng(0)
    x = white(rng)
    x[10 : 10 + members] += white(rng, 1)
    assert fit_model(covariance_of(x)).count == count


@pytest.mark.parametrize(("features", "count", "outlying"), [(1, 0, 1), (10, 1, 0)])
def test_a_component_needs_more_than_one_feature(features, count, outlying, covariance_of):
    rng = np.random.default_rng(0)
    x = white(rng)
    x[:, :features] += 20 * white(rng, d=1)
    fit = fit_model(covariance_of(x))
    assert (fit.count, min(fit.n_outlying_features, 1)) == (count, outlying)


def test_without_centring_an_offset_is_one_more_component(covariance_of):
    rng = np.random.default_rng(0)
    x = signal(rng, 3) + unequal(rng, white(rng))
    versions = (x, x - x.mean(axis=0), x + 100)
    assert [fit_model(covariance_of(each, center=False)).count for each in versions] == [3, 3, 4]


def test_directions_removed_by_regression_are_not_taken_for_quiet_noise(covariance_of):
    rng = np.random.default_rng(0)
    x = (signal(rng, 3) + unequal(rng, white(rng), 0.2)).reshape(6, 10, D)
    x -= x.mean(axis=1, keepdims=True)
    assert fit_model(check_rank(covariance_of(x.reshape(N, D))).covariance).count == 3


def test_units_and_an_unknown_number_of_features_do_not_matter(covariance_of):
    rng = np.random.default_rng(0)
    x = signal(rng, 4) + unequal(rng, white(rng))
    unknown = dataclasses.replace(
        covariance_of(x), n_features=10**9, highest_variance=np.empty((0, 0))
    )
    for covariance in (covariance_of(x * 1e-60), covariance_of(x * 1e60), unknown):
        assert fit_model(covariance).count == 4


def test_many_samples_are_counted_in_place_and_the_covariance_is_left_alone(covariance_of):
    rng, n = np.random.default_rng(0), LARGE + 10
    noise = unequal(rng, autocorrelate(white(rng, n, 1500), 0.3), 0.2)
    covariance = covariance_of(signal(rng, 4, n, 1500) + noise)
    matrix, vectors = covariance.matrix.copy(), covariance.spectrum.vectors.copy()
    assert fit_model(covariance).count == 4
    assert np.array_equal(covariance.matrix, matrix)
    assert np.array_equal(covariance.spectrum.vectors, vectors)


DEGENERATE = {
    "identity": lambda x: np.eye(*x.shape),
    "two distinct samples": lambda x: x[np.arange(len(x)) % 2],
    "mirrored": lambda x: np.vstack([x, -x]),
    "blank samples": lambda x: x * (np.arange(len(x)) % 3 > 0)[:, None],
    "one huge sample": lambda x: x * np.r_[1e7, np.ones(len(x) - 1)][:, None],
    "interpolated": lambda x: np.vstack([x, (x[1:] + x[:-1]) / 2]),
    "very smooth": lambda x: gaussian_filter1d(x, 4, axis=0),
}


@pytest.mark.parametrize("change", DEGENERATE.values(), ids=DEGENERATE)
def test_degenerate_data_give_a_count_below_the_rank_and_no_numpy_warning(change, covariance_of):
    rng = np.random.default_rng(0)
    for n, d in [(8, 1), (8, 5), (8, 300), (12, 12), (30, 8), (30, 300)]:
        for center in (True, False):
            covariance = covariance_of(change(white(rng, n, d)), center)
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                assert 0 <= fit_model(covariance).count < covariance.spectrum.rank
                if n > 8:
                    found = recommend(Estimators(covariance.spectrum, covariance))
                    assert found.low <= found.count <= found.high == len(found.repeats)


@pytest.mark.parametrize("size", [5, 10, 40])
def test_the_edge_holds_its_level_on_wishart_spectra(size):
    x = np.random.default_rng(0).standard_normal((1000, size, 200))
    spectra = np.linalg.eigvalsh(x @ x.transpose(0, 2, 1))[:, ::-1]
    assert np.mean([EdgeTest(size, 200)(values).count > 0 for values in spectra]) <= 0.01


def test_hapmap_has_one_component_fewer_than_continents(shared):
    path = shared / "hapmap3" / "hapmap3.bed"
    population = pd.read_csv(shared / "hapmap3" / "populations.tsv", sep="\t").iloc[:, -1]
    everyone, chosen = npc_dask.compute_gram(path), np.zeros(len(population), dtype=bool)
    for count, name in enumerate(["CEU", "YRI", "CHB"]):
        chosen[np.flatnonzero(population == name)[:30]] = True
        own = npc_dask.compute_gram(path, samples=list(everyone.samples[chosen]))
        assert fit_model(own.covariance).count == count
        assert fit_model(everyone.sel(chosen).covariance).count == count


def test_a_large_group_of_noisy_samples_keeps_its_component(covariance_of):
    rng = np.random.default_rng(0)
    x = white(rng, 200, 600)
    x[:30] = 5 * x[:30] + signal(rng, 1, 30, 600, strength=4)
    fit = fit_model(covariance_of(x))
    assert (fit.count, fit.set_aside) == (1, {})


def test_mixtures_are_close_but_no_duplicates(covariance_of):
    rng = np.random.default_rng(2)
    x = rng.random((N, 3)) @ rng.random((3, 800)) + 1e-4 * white(rng, N, 800)
    fit = fit_model(covariance_of(np.vstack([x, x[5] + 1e-5 * white(rng, 1, 800)])))
    assert (fit.count, fit.set_aside) == (3, {N: "duplicate of '5'"})


@pytest.mark.parametrize("strength", [0.3, 3])
def test_unequal_features_give_no_component_however_strong_the_signal(strength):
    rng = np.random.default_rng(0)
    x = signal(rng, 3, 550, 400, strength) + white(rng, 550, 400) * rng.lognormal(0, 0.6, 400)
    assert npc_dask.estimate(x, sample_dim=0, max_components=5).recommended == 3


def test_the_range_holds_the_truth_under_drift_and_under_scaling():
    rng = np.random.default_rng(2)
    scaled = rng.standard_normal((240, 3)) * (4, 3, 2) @ white(rng, 3, 150) + white(rng, 240, 150)
    drifting = signal(rng, 3, 200) + white(rng, 200) + 0.05 * white(rng, 200).cumsum(axis=0)
    for x, scale in ((scaled, True), (drifting, False)):
        low, high = npc_dask.estimate(x, sample_dim=0, scale=scale).interval
        assert 0 < low <= 3 <= high


def test_the_noise_is_followed_within_each_member_in_the_order_of_time():
    rng, shape = np.random.default_rng(0), (40, 3, 900)
    x = autocorrelate(rng.standard_normal(shape), 0.8) + signal(rng, 2, 120, 900).reshape(shape)
    field = xr.DataArray(x, {"time": np.arange(40)}, ("time", "member", "cell"))
    assert npc_dask.estimate(field, sample_dim=("time", "member")).recommended == 2


def test_scaling_a_strong_signal_in_few_features_adds_no_components():
    rng = np.random.default_rng(0)
    x = (signal(rng, 3, 400, 60, strength=3) + white(rng, 400, 60)) * rng.lognormal(0, 2, 60)
    assert npc_dask.estimate(x, method="robust", scale=True).interval == (3, 3)


@pytest.mark.parametrize("solver", ["gram", "covariance"])
def test_scaling_a_strong_signal_in_many_features_only_widens_the_range(solver):
    rng = np.random.default_rng(0)
    x = signal(rng, 3, 900, 300, strength=1.5) + white(rng, 900, 300)
    result = npc_dask.estimate(x, method="auto", scale=True, solver=solver)
    assert result.recommended == result.interval[0] == 3 < result.interval[1]


def test_noise_that_was_smoothed_in_time_is_not_taken_for_half_of_all_components():
    rng = np.random.default_rng(0)
    noise = gaussian_filter1d(white(rng, 260), 1.5, axis=0)[30:-30] + 0.05 * white(rng, 200)
    assert npc_dask.estimate(signal(rng, 3, 200, strength=0.3) + noise).recommended == 3


def test_winters_of_three_months_are_no_components():
    rng = np.random.default_rng(1)
    noise = autocorrelate(white(rng, 720), 0.7)[np.arange(720) % 12 >= 9]
    result = npc_dask.estimate(signal(rng, 3, 180) + noise)
    assert result.recommended == result.interval[0] == 3


@pytest.mark.parametrize("d", [10, 15, 20])
def test_a_few_correlated_measurements_never_get_a_firm_count(d):
    tumours = pytest.importorskip("sklearn.datasets").load_breast_cancer().data
    rng = np.random.default_rng(0)
    for _ in range(4):
        x = tumours[:, rng.permutation(30)[:d]]
        low, high = npc_dask.estimate(x, method="robust", scale=True).interval
        assert low < high and high > np.count_nonzero(np.linalg.eigvalsh(np.corrcoef(x.T)) > 1)


def test_four_features_are_too_few_to_rule_out_components():
    rng = np.random.default_rng(0)
    noise = white(rng, 150, 4)
    assert npc_dask.estimate(noise, method="robust", scale=True).interval == (0, 0)
    x = noise * [1, 0.5, 0.2, 0.08] @ np.linalg.qr(white(rng, 4, 4))[0]
    assert npc_dask.estimate(x, method="robust", scale=True).interval[1] >= 2
