import numpy as np
import pandas as pd
import pytest

import npc_dask


def draw(seed=0, n=100, d=3000, m=3):
    """Skewed scores, which the default test sees well, and the noise beside them."""
    rng = np.random.default_rng(seed)
    scores = rng.laplace(size=(n, m)) * 0.4 * np.arange(m, 0, -1)
    return scores @ rng.standard_normal((m, d)), rng.standard_normal((n, d))


def warned(data, **options):
    return npc_dask.estimate(data, **options).warnings


def only(found, words):
    matching = [warning for warning in found if words in warning]
    assert len(matching) == 1, found
    return matching[0]


def named(x):
    return pd.DataFrame(x, index=[f"s{i}" for i in range(len(x))])


def test_a_right_count_on_ideal_data_seldom_carries_a_warning_and_a_wrong_one_always():
    results = [npc_dask.estimate(sum(draw(seed))) for seed in range(20)]
    right = [bool(result.warnings) for result in results if result.n_components == 3]
    assert len(right) >= 12
    assert np.mean(right) <= 0.2
    assert all(result.warnings for result in results if result.n_components != 3)


def test_groups_of_equal_size_remain():
    rng = np.random.default_rng(0)
    x = 0.4 * rng.standard_normal((3, 3000))[np.arange(90) % 3] + rng.standard_normal((90, 3000))
    result = npc_dask.estimate(x)
    assert result.n_components < 2
    assert result.warnings[0].startswith(f"{2 - result.n_components} clear component")
    assert 'method="auto", which finds 2' in result.warnings[0]
    assert warned(x, method="robust") == []


def test_three_continents_remain(shared):
    population = pd.read_csv(shared / "hapmap3" / "populations.tsv", sep="\t").iloc[:, -1]
    first = population.groupby(population).cumcount() < 30
    chosen = (first & population.isin(["CEU", "YRI", "CHB"])).to_numpy()
    gram = npc_dask.compute_gram(shared / "hapmap3" / "hapmap3.bed").sel(chosen)
    assert warned(gram)[0].startswith("2 clear components remain")


def test_outlying_samples_are_named():
    signal, noise = draw()
    noise[[7, 42]] *= [[2.0], [1.7]]
    assert "2 outlying samples ('s7', 's42')" in only(warned(named(signal + noise)), "outlying")


def test_unequal_noise_is_blamed():
    signal, noise = draw()
    level = np.random.default_rng(1).permutation(1 + np.linspace(0, 1, 100) ** 2)
    found = only(warned(named(signal + level[:, None] * noise)), "unequal noise")
    assert "finds 3" in found


@pytest.mark.parametrize("strength", [0.2, 1])
def test_unequal_shares_of_missing_values_are_blamed_and_equal_ones_are_not(strength):
    signal, noise = draw()
    x, chance = strength * signal + noise, np.random.default_rng(1).random((100, 3000))
    share = np.where(np.arange(100) < 75, 0.4, 0.0)
    share[5] = 0.5
    found = only(warned(named(np.where(chance < share[:, None], np.nan, x))), "missing values")
    assert "(most in 's5'" in found
    assert not any("missing values" in each for each in warned(np.where(chance < 0.2, np.nan, x)))


@pytest.mark.parametrize("method", ["dagostino", "triples", "variance"])
def test_one_doubt_is_one_warning_and_it_points_to_the_recommendation(golub, method):
    (found,) = warned(golub, method=method)
    assert 'method="auto", which finds 4 (range 3 to 6)' in found


@pytest.mark.parametrize("method", ["dagostino", "robust", "gavish_donoho"])
def test_duplicates_are_named_for_every_method(method):
    x = sum(draw())
    found = only(warned(named(np.vstack([x, x[[8]]])), method=method), "repeated")
    assert "('s100' of 's8')" in found


def test_the_skewness_tests_assumptions_concern_them_alone():
    gram = npc_dask.compute_gram(sum(draw(d=60)), sample_dim=0)
    only(warned(gram), "not swapped")
    assert warned(gram, method="auto") == []


def test_few_samples_are_a_doubt_even_where_the_counts_agree():
    only(warned(sum(draw(n=12)), method="auto"), "n is too small")


@pytest.mark.parametrize("method", ["dagostino", "robust"])
def test_a_bound_that_was_hit_comes_first(method):
    found = warned(sum(draw()), method=method, max_components=1)
    assert found[0].endswith("lower bound: raise max_components.")


def test_a_search_that_accepts_nothing_is_not_told_to_raise_its_bound():
    found = warned(sum(draw(n=30)), method=lambda lengths: 0.0)
    assert "accepted no k" in found[0]
    assert "max_components" not in found[0]


def test_an_outlying_feature_is_a_note():
    signal, noise = draw()
    noise[:, 0] *= 100
    result = npc_dask.estimate(signal + noise, method="auto")
    assert (result.n_components, result.warnings) == (3, [])
    assert "1 feature" in only(result.to_dict()["notes"], "scale=True")


@pytest.mark.parametrize(("pairs", "where"), [(2, "notes"), (25, "warnings")])
def test_samples_set_aside_are_said_and_many_are_a_warning(pairs, where):
    signal, noise = draw()
    noise[50 : 50 + pairs] = 0.6 * noise[:pairs] + 0.8 * noise[50 : 50 + pairs]
    result = npc_dask.estimate(signal + noise, method="auto")
    assert result.n_components == 3
    only(getattr(result, where), f"sets aside {pairs} of 100 samples")
