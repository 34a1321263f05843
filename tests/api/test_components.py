import shutil

import numpy as np
import pytest
import xarray as xr
from sklearn.decomposition import PCA

import npc_dask
from npc_dask import NpcError
from tests.processes import ROOT
from tests.reference import assert_close, prepared, spiked, write_zarr

ALL = np.abs(spiked(35, (20, 30), components=3) + 20)
X, NEW = ALL[:30], ALL[30:]


def labelled(x, first=0):
    coords = {"time": np.arange(len(x)) + first, "y": np.arange(20) * 0.5, "x": np.arange(30) + 100}
    return xr.DataArray(x, coords, ("time", "y", "x")).transpose("y", "time", "x")


def test_scores_loadings_and_variances_agree_with_scikit_learn(tmp_path):
    store = write_zarr(tmp_path / "x", X, (7, 6, 30))
    result = npc_dask.estimate(store, method="robust")
    loadings = npc_dask.loadings(store, result)
    peer = PCA(3, svd_solver="full").fit(X.reshape(30, -1))
    signs = np.sign((loadings.to_numpy().reshape(3, -1) * peer.components_).sum(axis=1))
    assert_close(loadings.to_numpy().reshape(3, -1), signs[:, None] * peer.components_)
    assert_close(result.scores, signs * peer.transform(X.reshape(30, -1)))
    assert_close(result.explained_variance[:3], peer.explained_variance_)
    assert_close(npc_dask.project(NEW, loadings), signs * peer.transform(NEW.reshape(5, -1)))
    assert_close(npc_dask.project(NEW[2], loadings), npc_dask.project(NEW, loadings)[2:3])


@pytest.mark.parametrize(
    "options",
    [
        {"center": False},
        {"scale": True, "weights": np.arange(30.0)},
        {"normalize": "total", "transform": "log1p", "mask": np.arange(30) % 4 > 0},
        {"missing": "drop", "min_std": 3},
    ],
    ids=lambda options: "+".join(options),
)
def test_the_preparation_carries_over_even_through_files(tmp_path, options):
    x = X.copy()
    x[:, :2], x[4, 5, 6] = np.nan, np.nan
    data = labelled(x)
    npc_dask.estimate(data, **options).save(tmp_path / "result.zarr")
    result = npc_dask.load_result(tmp_path / "result.zarr")
    loadings = npc_dask.loadings(data, result, n_components=2)
    assert loadings.dims == ("component", "y", "x")
    assert loadings["x"].equals(data["x"])
    matrix, keep = prepared(x, **options)
    flat = loadings.to_numpy().reshape(2, -1)
    assert np.array_equal(np.isnan(flat), [~keep, ~keep])
    scores = result.to_dataset()["scores"][:, :2]
    assert_close(matrix @ flat[:, keep].T, scores)
    loadings.to_netcdf(tmp_path / "loadings.nc")
    projected = npc_dask.project(data.isel(x=slice(None, None, -1)).T, tmp_path / "loadings.nc")
    assert_close(projected, scores)


def test_selections_carry_over():
    data = labelled(X)
    result = npc_dask.estimate(
        data, select={"y": 2.5, "time": slice(3, None)}, samples=range(20, 5, -1)
    )
    loadings = npc_dask.loadings(data, result, n_components=2)
    scores = result.to_dataset()["scores"][:, :2]
    assert loadings.shape == (2, 30)
    assert_close(npc_dask.project(data, loadings).sel(sample=scores["sample"]), scores)
    assert npc_dask.project(labelled(NEW, 50), loadings)["sample"].values.tolist() == [
        *range(50, 55)
    ]


def test_loadings_of_a_subset_and_of_a_sum():
    left, right = labelled(X)[:8], labelled(X)[8:]
    gram = (npc_dask.compute_gram(left) + npc_dask.compute_gram(right)).drop([0, 7])
    result = npc_dask.estimate(gram)
    parts = [npc_dask.loadings(part, result, n_components=2) for part in (left, right)]
    rest = labelled(X).drop_sel(time=[0, 7])
    assert_close(
        xr.concat(parts, "y"), npc_dask.loadings(rest, npc_dask.estimate(rest), n_components=2)
    )


def test_no_components():
    loadings = npc_dask.loadings(X, npc_dask.estimate(X, max_components=0))
    assert loadings.compute().shape == (0, 20, 30)
    assert npc_dask.project(NEW, loadings).shape == (5, 0)


def test_mistakes():
    result = npc_dask.estimate(labelled(X))
    loadings = npc_dask.loadings(labelled(X), result, n_components=2)
    spoilt = NEW.copy()
    spoilt[1, 0, 0] = np.inf
    for call, message in [
        (lambda: npc_dask.loadings(labelled(X)[1:], result), "give the same data"),
        (lambda: npc_dask.loadings(labelled(X, 100), result), "No sample is labelled"),
        (lambda: npc_dask.loadings(labelled(X), result, scale=True), "leave out scale"),
        (lambda: npc_dask.loadings(labelled(X), result, n_components=30), "rank, 29"),
        (lambda: npc_dask.project(NEW[:, 1:], loadings), "same features"),
        (lambda: npc_dask.project(labelled(NEW).assign_coords(x=range(30)), loadings), "labelled"),
        (lambda: npc_dask.project(NEW, loadings.to_numpy()), "not loadings"),
        (lambda: npc_dask.project(spoilt, loadings), "Sample '1' has an infinite value"),
    ]:
        with pytest.raises(NpcError, match=message):
            call()


def test_version_1_projects_unless_it_lost_a_chunk(tmp_path):
    stored = ROOT / "tests" / "stored" / "loadings-v1.zarr"
    x = np.arange(8 * 20).reshape(8, 20) ** 2 % 7
    peer = PCA(2, svd_solver="full").fit_transform(x.astype(float))
    assert_close(np.abs(npc_dask.project(x, stored)), np.abs(peer))
    shutil.copytree(stored, tmp_path / "broken.zarr")
    (tmp_path / "broken.zarr/mean/0").unlink()
    with pytest.raises(NpcError, match="lost some"):
        npc_dask.project(x, tmp_path / "broken.zarr")
