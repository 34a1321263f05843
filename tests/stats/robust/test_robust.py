import dataclasses
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.fft import idct
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import npc_dask
from npc_dask.records.tridiagonal import LARGE
from npc_dask.stats.methods import Counter
from npc_dask.stats.rank import check_rank
from npc_dask.stats.recommending import recommend
from npc_dask.stats.robust import fit as fitting
from npc_dask.stats.robust.edge import find_edge
from npc_dask.stats.robust.screen import find_repeats

N, D = 60, 2000
robust_fit = partial(fitting.robust_fit, recount=False)


def white(rng, n=N, d=D):
    return rng.standard_normal((n, d))


def signal(rng, m, n=N, d=D, strength=0.6):
    return strength * rng.standard_normal((n, m)) @ rng.standard_normal((m, d))


def linger(noise, share):
    return lfilter([1], [1, -share], noise, axis=0)


def uneven(rng, noise, sigma=0.4):
    return noise * rng.lognormal(0, sigma, (len(noise), 1))


NOISES = {
    "white": white,
    "uneven samples": lambda rng: uneven(rng, white(rng)),
    "uneven features": lambda rng: white(rng) * rng.lognormal(0, 0.6, D),
    "lingering": lambda rng: linger(white(rng), 0.5),
    "lingering, uneven after": lambda rng: uneven(rng, linger(white(rng), 0.5), 0.3),
    "lingering, uneven before": lambda rng: linger(uneven(rng, white(rng), 0.3), 0.5),
    "lingering long": lambda rng: linger(white(rng, 100), 0.9) / 3,
    "blurred": lambda rng: 3 * gaussian_filter1d(white(rng), 3, axis=1, mode="wrap"),
    "heavy tails": lambda rng: rng.standard_t(3, (N, D)) / 2,
    "n above d": lambda rng: uneven(rng, white(rng, 120, 60), 0.2),
    "n equal to d": lambda rng: white(rng, 80, 80),
    "twelve samples": lambda rng: uneven(rng, white(rng, 12), 0.2) / 2,
}


@pytest.mark.parametrize("m", [0, 3])
@pytest.mark.parametrize("kind", NOISES)
def test_count_is_right_in_every_kind_of_noise(kind, m, evidence_of):
    counts = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        noise = NOISES[kind](rng)
        counts.append(robust_fit(evidence_of(noise + signal(rng, m, *noise.shape))).count)
    assert counts.count(m) >= 11, counts


def test_pure_noise_gives_a_component_in_at_most_two_percent_of_runs(evidence_of):
    rng = np.random.default_rng(0)
    draws = (uneven(rng, white(rng, n, 400)) for n in [8, 12, 20, 40] * 75)
    assert np.mean([robust_fit(evidence_of(x)).count > 0 for x in draws]) <= 0.02


def test_components_may_be_most_of_the_rank(evidence_of):
    rng = np.random.default_rng(0)
    assert robust_fit(evidence_of(signal(rng, 40) + uneven(rng, white(rng), 0.2))).count == 40


@pytest.mark.parametrize("strength", [1, 1e4])
def test_the_last_component_may_dwarf_the_noise(strength, evidence_of):
    rng = np.random.default_rng(0)
    x = signal(rng, 2, 20, strength=strength) + white(rng, 20)
    assert robust_fit(evidence_of(x)).count == 2


def test_components_at_two_and_a_half_times_the_detection_limit_are_mostly_found(evidence_of):
    rng, counts = np.random.default_rng(0), []
    for _ in range(20):
        x = white(rng, 100)
        x[:, :2] *= np.sqrt(1 + 2.5 * np.sqrt(D / 100))
        counts.append(robust_fit(evidence_of(idct(x, type=4, norm="ortho", axis=1))).count)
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
def test_ordered_signal_is_told_from_lingering_noise(scores, m, share, evidence_of):
    rng = np.random.default_rng(0)
    x = 0.7 * scores @ white(rng, scores.shape[1]) + linger(white(rng), share)
    fit = robust_fit(evidence_of(x))
    assert fit.count == m
    assert fit.lingering == pytest.approx(share, abs=0.03)


def test_noise_levels_are_recovered(evidence_of):
    rng = np.random.default_rng(0)
    level = rng.lognormal(0, 0.5, N)
    fit = robust_fit(evidence_of(signal(rng, 5) + level[:, None] * white(rng)))
    np.testing.assert_allclose(fit.noise, level**2 / np.median(level**2), rtol=0.2)


@pytest.mark.parametrize("difference", [0, 0.2])
def test_repeats_are_found_and_not_counted(difference, evidence_of):
    rng = np.random.default_rng(0)
    x = signal(rng, 3) + white(rng)
    fit = robust_fit(evidence_of(np.vstack([x, x[[4, 9, 9]] + difference * white(rng, 3)])))
    assert fit.count == 3
    assert fit.original.tolist() == [*range(N), 4, 9, 9]


@pytest.mark.parametrize("difference", [0, 0.3])
def test_every_sample_may_come_twice(difference, evidence_of):
    rng = np.random.default_rng(0)
    x = np.repeat(signal(rng, 3) + white(rng), 2, axis=0)
    assert robust_fit(evidence_of(x + difference * white(rng, 2 * N))).count == 3


@pytest.mark.parametrize("siblings", [1, 2])
def test_many_families_are_not_components(siblings, evidence_of):
    rng = np.random.default_rng(0)
    frequency = np.clip(rng.uniform(0.2, 0.8, 4000) + rng.normal(0, 0.1, (2, 4000)), 0.02, 0.98)
    parents = rng.binomial(2, frequency[np.arange(80) // 40])
    couples = parents.reshape(40, 2, -1)[::3].repeat(siblings, axis=0)
    children = (rng.random(couples.shape) < couples / 2).sum(axis=1)
    fit = robust_fit(evidence_of(np.vstack([parents, children])))
    assert fit.count == 1
    assert np.flatnonzero(np.isnan(fit.noise)).tolist() == list(range(80, 80 + len(children)))


def test_quiet_samples_are_not_repeats(evidence_of):
    x = white(np.random.default_rng(0))
    x[:2] *= 0.2
    assert find_repeats(evidence_of(x).matrix).tolist() == list(range(N))


@pytest.mark.parametrize(("members", "count"), [(1, 0), (2, 0), (4, 1)])
def test_a_component_needs_more_than_a_pair_of_samples(members, count, evidence_of):
    rng = np.random.default_rng(0)
    x = white(rng)
    x[10 : 10 + members] += white(rng, 1)
    assert robust_fit(evidence_of(x)).count == count


@pytest.mark.parametrize(("features", "count", "lone"), [(1, 0, 1), (10, 1, 0)])
def test_a_component_needs_more_than_one_feature(features, count, lone, evidence_of):
    rng = np.random.default_rng(0)
    x = white(rng)
    x[:, :features] += 20 * white(rng, d=1)
    fit = robust_fit(evidence_of(x))
    assert (fit.count, min(fit.n_lone_features, 1)) == (count, lone)


def test_without_centring_an_offset_is_one_more_component(evidence_of):
    rng = np.random.default_rng(0)
    x = signal(rng, 3) + uneven(rng, white(rng))
    versions = (x, x - x.mean(axis=0), x + 100)
    assert [robust_fit(evidence_of(each, center=False)).count for each in versions] == [3, 3, 4]


def test_directions_removed_by_regression_are_not_taken_for_quiet_noise(evidence_of):
    rng = np.random.default_rng(0)
    x = (signal(rng, 3) + uneven(rng, white(rng), 0.2)).reshape(6, 10, D)
    x -= x.mean(axis=1, keepdims=True)
    assert robust_fit(check_rank(evidence_of(x.reshape(N, D))).evidence).count == 3


def test_units_and_an_unknown_number_of_features_do_not_matter(evidence_of):
    rng = np.random.default_rng(0)
    x = signal(rng, 4) + uneven(rng, white(rng))
    unknown = dataclasses.replace(evidence_of(x), n_features=10**9, loudest=np.empty((0, 0)))
    for evidence in (evidence_of(x * 1e-60), evidence_of(x * 1e60), unknown):
        assert robust_fit(evidence).count == 4


def test_many_samples_are_counted_in_place_and_the_evidence_is_left_alone(evidence_of):
    rng, n = np.random.default_rng(0), LARGE + 10
    noise = uneven(rng, linger(white(rng, n, 1500), 0.3), 0.2)
    evidence = evidence_of(signal(rng, 4, n, 1500) + noise)
    matrix, vectors = evidence.matrix.copy(), evidence.spectrum.vectors.copy()
    assert robust_fit(evidence).count == 4
    assert np.array_equal(evidence.matrix, matrix)
    assert np.array_equal(evidence.spectrum.vectors, vectors)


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
def test_degenerate_data_give_a_count_below_the_rank_and_no_numpy_warning(change, evidence_of):
    rng = np.random.default_rng(0)
    for n, d in [(8, 1), (8, 5), (8, 300), (12, 12), (30, 8), (30, 300)]:
        for center in (True, False):
            evidence = evidence_of(change(white(rng, n, d)), center)
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                assert 0 <= fitting.robust_fit(evidence).count < evidence.spectrum.rank
                if n > 8:
                    found = recommend(Counter(evidence.spectrum, evidence))
                    assert found.low <= found.count <= found.high == len(found.repeats)


@pytest.mark.parametrize("size", [5, 10, 40])
def test_the_edge_holds_its_level_on_wishart_spectra(size):
    x = np.random.default_rng(0).standard_normal((1000, size, 200))
    spectra = np.linalg.eigvalsh(x @ x.transpose(0, 2, 1))[:, ::-1]
    assert np.mean([find_edge(values, 200, 0).count > 0 for values in spectra]) <= 0.01


def test_hapmap_has_one_component_fewer_than_continents(shared):
    path = shared / "hapmap3" / "hapmap3.bed"
    population = pd.read_csv(shared / "hapmap3" / "populations.tsv", sep="\t").iloc[:, -1]
    everyone, chosen = npc_dask.compute_gram(path), np.zeros(len(population), dtype=bool)
    for count, name in enumerate(["CEU", "YRI", "CHB"]):
        chosen[np.flatnonzero(population == name)[:30]] = True
        own = npc_dask.compute_gram(path, samples=list(everyone.samples[chosen]))
        assert robust_fit(own.evidence).count == count
        assert robust_fit(everyone.sel(chosen).evidence).count == count
