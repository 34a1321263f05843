import json
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import xarray as xr
from sklearn.decomposition import PCA

from npc_dask import compute_gram, estimate, estimate_from_scores, load_result
from npc_dask.errors import InputError
from tests.processes import ROOT

STORED = ROOT / "tests" / "stored"


def factors(n=40, d=500):
    rng = np.random.RandomState(3)  # its stream is frozen, which the stored result relies on
    return rng.normal(size=(n, 2)) * [3, 2] @ rng.normal(size=(2, d)) + rng.normal(size=(n, d))


def labelled(n=40, d=500):
    days = np.datetime64("2020-01-01", "ns") + np.arange(n) * np.timedelta64(1, "D")
    coords = {"time": days, "site": ("time", ["Köln", "<b>"] * (n // 2))}
    return xr.DataArray(factors(n, d), coords, ("time", "gene"))


@pytest.fixture(scope="module")
def result():
    return estimate(labelled())


def test_scores_and_variances_are_scikit_learns(result):
    pca = PCA(svd_solver="full")
    scores = pca.fit_transform(factors())[:, :2]
    np.testing.assert_allclose(result.scores, scores * np.sign(scores[0] * result.scores[0]))
    np.testing.assert_allclose(result.explained_variance, pca.explained_variance_[:39])
    np.testing.assert_allclose(result.eigenvalues, pca.singular_values_[:39] ** 2 / 500)


def test_residual_lengths_at_any_k(result):
    pca = PCA(30, svd_solver="full").fit(factors())
    left = factors() - pca.inverse_transform(pca.transform(factors()))
    np.testing.assert_allclose(result.residual_lengths(30), (left**2).mean(axis=1))
    assert not result.residual_lengths(39).any()
    for k in (-1, 40, 1.0, True):
        with pytest.raises(InputError, match="from 0 to the rank, 39"):
            result.residual_lengths(k)


@pytest.mark.parametrize("center", [True, False])
def test_noise_variance_is_unbiased(center):
    result = estimate(3 * factors(40, 5000), center=center, method="bai_ng")
    assert result.noise_variance == pytest.approx(9, rel=0.012)


def test_a_result_cannot_be_changed_by_accident(result):
    with pytest.raises(FrozenInstanceError):
        result.n_components = 5
    result.eigenvalues[:] = 0
    result.to_dataset()["p_value"].values[:] = -1
    assert result.eigenvalues.all()
    assert result.p_values["triples"].min() >= 0


def test_dataset(result, tmp_path):
    dataset = result.to_dataset()
    assert {name: variable.dims for name, variable in dataset.data_vars.items()} == {
        "p_value": ("test", "k"),
        "residual_length": ("k", "sample"),
        "eigenvalue": ("component",),
        "scores": ("sample", "component"),
        "inflation": ("component",),
    }
    assert dataset["component"].values.tolist() == list(range(1, 40))
    assert dataset["site"].sel(sample="2020-01-02") == "<b>"
    assert (dataset.attrs["alpha"], dataset.attrs["sample_dim"]) == (0.1, "time")
    assert dataset["p_value"].sel(test="triples", k=1) == result.p_values["triples"][1]
    np.testing.assert_allclose(dataset["residual_length"].sel(k=2), result.residual_lengths(2))
    dataset.to_netcdf(tmp_path / "plain.nc")
    dataset.to_zarr(tmp_path / "plain.zarr", zarr_format=2)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "plain.nc"), dataset)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "plain.zarr"), dataset)


def test_dict_is_plain_json(result):
    plain = result.to_dict()
    assert json.loads(json.dumps(plain, allow_nan=False)) == plain
    assert (plain["n_components"], plain["n_samples"], plain["n_features"]) == (2, 40, 500)
    flat = estimate(np.eye(20), method="variance", alpha=np.float32(0.5), max_components=np.int8(9))
    assert len(json.loads(json.dumps(flat.to_dict(), allow_nan=False))["inflation"]) == 9


@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
@pytest.mark.parametrize("source", ["data", "scores", "own test"])
def test_save_and_load(result, tmp_path, name, source):
    if source == "scores":
        result = estimate_from_scores(result.to_dataset()["scores"], max_components=1)
    elif source == "own test":
        result = estimate(result.gram, method=lambda _: 0.7)
    result.save(tmp_path / name)
    loaded = load_result(tmp_path / name)
    assert loaded.to_dict() == result.to_dict()
    assert repr(loaded) == repr(result)
    xr.testing.assert_allclose(loaded.to_dataset(), result.to_dataset())
    assert list(loaded.count_by_alpha()) == ["dagostino", "triples"]
    if result.gram is not None:
        xr.testing.assert_identical(loaded.gram.to_dataset(), result.gram.to_dataset())
    with pytest.raises(InputError, match="already exists"):
        result.save(tmp_path / name)


def test_a_gram_matrix_is_not_a_result(tmp_path):
    compute_gram(factors()).save(tmp_path / "gram.zarr")
    with pytest.raises(InputError, match="not a saved result"):
        load_result(tmp_path / "gram.zarr")


def test_version_1_still_loads_and_nothing_is_recomputed(monkeypatch):
    """The file is estimate(labelled(12, 20), method="variance"), saved by version 1."""
    monkeypatch.delattr(np.linalg, "eigh")
    loaded, pca = load_result(STORED / "result-v1.nc"), PCA(0.8, svd_solver="full")
    scores = pca.fit_transform(factors(12, 20))
    assert (loaded.method, loaded.n_components) == ("variance", pca.n_components_)
    assert loaded.annotations["site"][0] == "Köln"
    assert (loaded.gram.n_features, loaded.gram.origin.sample_dim) == (20, "time")
    np.testing.assert_allclose(np.abs(loaded.scores), np.abs(scores))


def test_version_1_gets_a_recommendation_beside_what_it_stored():
    loaded = load_result(STORED / "result-v1.nc")
    assert (loaded.recommended, loaded.interval, len(loaded.components)) == (2, (2, 2), 2)
    assert loaded.estimates["robust"] == 0
    assert json.loads(json.dumps(loaded.to_dict()))["interval"] == [2, 2]


def test_version_2_gives_the_recommendation_that_it_stored(monkeypatch):
    """The file is the same estimate, saved by version 2."""
    monkeypatch.delattr(np.linalg, "eigh")
    loaded = load_result(STORED / "result-v2.nc")
    with xr.open_dataset(STORED / "result-v2.nc") as stored:
        assert loaded.recommended == stored.attrs["recommended"]
        assert loaded.interval == tuple(stored.attrs["interval"])
    advised = loaded.recommendation
    np.testing.assert_allclose(advised.heights, loaded.eigenvalues[: advised.high] / advised.edge)
