import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from npc_dask import NpcError
from npc_dask.sklearn import AutoPCA


@pytest.fixture(scope="module")
def golub(shared):
    return pd.read_csv(shared / "golub.csv", index_col=0)


@pytest.fixture(scope="module")
def images():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(30, 2)) * [3, 2] @ rng.normal(size=(2, 400))
    return (signal + rng.normal(5, size=(30, 400))).reshape(30, 20, 20)


@parametrize_with_checks([AutoPCA()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_agrees_with_pca_up_to_sign(golub):
    ours, theirs = AutoPCA(), PCA(9, svd_solver="full")
    scores, expected = ours.fit_transform(golub), theirs.fit_transform(golub)
    signs = np.sign((scores * expected).sum(axis=0))
    np.testing.assert_allclose(scores * signs, expected, atol=1e-9)
    np.testing.assert_allclose(ours.components_ * signs[:, None], theirs.components_, atol=1e-11)
    names = ["explained_variance_", "explained_variance_ratio_", "singular_values_", "mean_"]
    for name in [*names, "noise_variance_", "n_components_", "n_samples_", "n_features_in_"]:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-10)
    new = golub[:1] ** 2
    np.testing.assert_allclose(ours.transform(new) * signs, theirs.transform(new), atol=1e-9)
    np.testing.assert_allclose(
        ours.inverse_transform(scores), theirs.inverse_transform(expected), atol=1e-10
    )


@pytest.mark.parametrize("options", [{}, {"scale": True}, {"center": False}])
def test_all_components_give_the_data_back(images, options):
    data = images.reshape(30, -1).copy()
    data[:, 3], data[:, 4] = 7, np.nan
    model = AutoPCA(min_components=30 - options.get("center", True), **options).fit(data)
    np.testing.assert_allclose(model.inverse_transform(model.transform(data)), data, atol=1e-9)


def test_in_a_pipeline_with_tables(golub):
    diagnosis = list(golub.index.str[:3])
    pipeline = make_pipeline(AutoPCA(), LogisticRegression()).set_output(transform="pandas")
    assert cross_val_score(pipeline, golub, diagnosis, cv=3, error_score="raise").mean() > 0.85
    scores = pipeline.fit(golub, diagnosis)[0].transform(golub)
    assert list(scores) == [f"autopca{i}" for i in range(9)]
    assert scores.index.equals(golub.index)
    with pytest.raises(ValueError, match="same order"):
        pipeline.predict(golub.iloc[:, ::-1])


def test_noise_keeps_the_minimum_and_says_what_was_counted():
    noise = np.random.default_rng(0).normal(size=(30, 500))
    for least in (0, 1, 3):
        model = AutoPCA(method="robust", min_components=least).fit(noise)
        assert (model.result_.n_components, model.transform(noise).shape) == (0, (30, least))


@pytest.mark.parametrize("kind", ["dask", "zarr", "xarray"])
def test_chunked_arrays_are_never_loaded_whole(images, kind, tmp_path, monkeypatch):
    flat = images.reshape(30, -1)
    expected = AutoPCA().fit(flat)
    data = {
        "dask": lambda: da.from_array(images, chunks=(30, 5, 20)),
        "zarr": lambda: zarr.create_array(tmp_path / "a.zarr", data=images, chunks=(30, 5, 20)),
        "xarray": lambda: xr.DataArray(images, dims=("mouse", "time", "x")).chunk(time=5),
    }[kind]()
    convert = type(data).__array__

    def only_parts(array, *args, **options):
        assert array.size < images.size
        return convert(array, *args, **options)

    monkeypatch.setattr(type(data), "__array__", only_parts)
    model = AutoPCA().fit(data)
    assert (model.n_features_in_, model.loadings_.shape) == (400, (2, 20, 20))
    np.testing.assert_allclose(model.components_, expected.components_, atol=1e-10)
    np.testing.assert_allclose(model.transform(data), expected.transform(flat), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "n", "message"),
    [
        ({}, 7, "at least 8 samples"),
        ({"min_components": 30}, 30, "rank 29"),
        ({"min_components": 1.5}, 30, "whole number"),
        ({"min_components": 3, "max_components": 2}, 30, "above max_components"),
        ({"alpha": 2}, 30, "between 0 and 1"),
    ],
)
def test_mistakes_are_named(images, options, n, message):
    with pytest.raises(NpcError, match=message):
        AutoPCA(**options).fit(images[:n].reshape(n, -1))
