import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from sklearn.decomposition import PCA

from npc_dask import compute_gram, estimate, estimate_from_scores, load_result
from npc_dask.errors import InputError, NpcWarning


def factors(n=60, d=800, noise=1.0):
    rng = np.random.default_rng(2)
    signal = rng.normal(size=(n, 3)) * [3, 2, 1] @ rng.normal(size=(3, d))
    return signal + noise * rng.normal(size=(n, d))


def scores_of(data):
    return PCA(svd_solver="full").fit_transform(data)


@pytest.fixture(scope="module")
def scores():
    return scores_of(factors())


@pytest.mark.parametrize(
    "data",
    [factors(), factors()[[*range(60), 0, 1]], factors(100, 30), factors(noise=0)],
    ids=["plain", "repeated samples", "n above d", "no noise"],
)
def test_all_scores_give_the_answer_of_the_data(data):
    expected = estimate(compute_gram(data))
    result = estimate_from_scores(scores_of(data), n_features=data.shape[1])
    assert result.estimates == expected.estimates
    assert result.noise_variance == pytest.approx(expected.noise_variance)
    np.testing.assert_allclose(result.eigenvalues, expected.eigenvalues)
    for test, p_values in expected.p_values.items():
        np.testing.assert_allclose(result.p_values[test], p_values, 1e-6)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_golub_needs_no_n_features(shared, dtype):
    data = pd.read_csv(shared / "golub.csv", index_col=0).to_numpy()
    result = estimate_from_scores(scores_of(data.astype(dtype)))
    assert (result.n_components, result.estimates["triples"], result.n_features) == (9, 1, None)
    assert abs(result.estimates["robust"] - estimate(data).estimates["robust"]) <= 2
    assert result.p_values["triples"][1] == pytest.approx(0.127307, 1e-2)


def test_leftover_lengths_complete_scores_that_were_cut_short(scores, tmp_path):
    leftover = (scores[:, 6:] ** 2).sum(axis=1)
    whole = estimate_from_scores(scores)
    result = estimate_from_scores(scores[:, :6], leftover=leftover)
    assert result.estimates == {"dagostino": 3, "triples": whole.estimates["triples"]}
    assert result.noise_variance == pytest.approx(whole.noise_variance)
    np.testing.assert_allclose(result.p_values["dagostino"], whole.p_values["dagostino"][:7])
    result.save(tmp_path / "cut.zarr")
    np.testing.assert_allclose(load_result(tmp_path / "cut.zarr").residual_lengths(6), leftover)
    with pytest.raises(InputError, match="needs every eigenvalue"):
        estimate_from_scores(scores[:, :6], leftover=leftover, method="robust")


def test_too_few_components_give_a_lower_bound(scores):
    result = estimate_from_scores(scores[:, :1], leftover=(scores[:, 1:] ** 2).sum(axis=1))
    assert (result.n_components, result.is_lower_bound) == (1, True)
    assert "give more components" in result.warnings[0]


@pytest.mark.parametrize("columns", [5, 57])
def test_cut_scores_without_leftover_are_doubted_not_called_noise_free(scores, columns):
    with pytest.warns(NpcWarning) as raised:
        result = estimate_from_scores(scores[:, :columns])
    assert "cut short" in str(raised[0].message)
    assert not any("no noise" in sentence for sentence in result.warnings)


def test_columns_need_not_be_orthogonal():
    bent = np.random.default_rng(0).gamma(2, size=(30, 29)) * 0.8 ** np.arange(29)
    expected = stats.skewtest((bent[:, 2:] ** 2).sum(axis=1), alternative="greater").pvalue
    assert estimate_from_scores(bent).p_values["dagostino"][2] == pytest.approx(expected)


def test_whitened_or_unsorted_scores_are_doubted(scores):
    whitened = scores[:, :-1] / scores[:, :-1].std(axis=0)
    assert "whitened" in estimate_from_scores(whitened).warnings[0]
    assert "not in order" in estimate_from_scores(scores[:, ::-1]).warnings[0]


def test_labels_are_kept_and_matched(scores):
    names = [f"s{j}" for j in range(60)]
    leftover = pd.Series((scores[:, 6:] ** 2).sum(axis=1), names)
    result = estimate_from_scores(pd.DataFrame(scores[:, :6], names), leftover=leftover[::-1])
    assert result.samples.tolist() == names
    np.testing.assert_allclose(result.residual_lengths(6), leftover)
    labels = {"time": names, "site": ("time", ["a", "b"] * 30)}
    dataset = estimate_from_scores(xr.DataArray(scores.T, labels, ("mode", "time"))).to_dataset()
    assert dataset["sample"].values.tolist() == names
    assert dataset["site"].values.tolist() == ["a", "b"] * 30
    np.testing.assert_allclose(dataset["scores"], scores[:, :59])


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (np.arange(20.0), {}, "samples × components"),
        (np.eye(7), {}, "at least 8 samples"),
        (np.ones((9, 4)), {}, "equal scores"),
        (np.eye(9) * 1j, {}, "real numbers"),
        ("scores.csv", {}, "real numbers"),
        (np.diag([np.nan, *range(8)]), {}, "missing or infinite"),
        (np.ma.masked_equal(np.eye(9), 1), {}, "missing or infinite"),
        (np.eye(9), {"leftover": np.ones(8)}, "each of the 9"),
        (np.eye(9), {"leftover": -np.ones(9)}, "0 or more"),
        (np.eye(9), {"n_features": 2.5}, "whole number"),
        (np.eye(9), {"n_features": 5}, "fewer than the 9 components"),
        (np.eye(9), {"method": "bai_ng"}, "give n_features="),
        (np.eye(9), {"alpha": 2}, "alpha"),
    ],
)
def test_bad_input(given, options, message):
    with pytest.raises(InputError, match=message):
        estimate_from_scores(given, **options)
