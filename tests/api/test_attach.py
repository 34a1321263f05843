"""Results in the user's own objects, against scanpy and a dense decomposition."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import npc_dask
from npc_dask import NpcError, NpcWarning
from tests.reference import assert_close, assert_is_gram_of, spiked

anndata = pytest.importorskip("anndata")  # `make test-newest` does without it

X = spiked(40, (300,), 3)


def cells(x=X):
    obs = pd.DataFrame({"kind": pd.Categorical(list("ab") * 20)}, [f"c{at}" for at in range(40)])
    var = pd.DataFrame({"highly_variable": np.arange(300) % 3 > 0}, [f"g{at}" for at in range(300)])
    return anndata.AnnData(x, obs, var, obsm={"other": X[:, :60].copy()}, uns={"kept": 1})


def assert_rebuilds(scores, loadings, x):
    """Whatever the signs, as the dense decomposition does with as many components."""
    left, values, right = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    k = scores.shape[1]
    assert_close(scores @ loadings, left[:, :k] * values[:k] @ right[:k], 1e-6)


def test_an_anndata_is_as_scanpy_leaves_it(tmp_path):
    scanpy = pytest.importorskip("scanpy")
    data = cells(scipy.sparse.csr_matrix(X))
    result = npc_dask.estimate(data, mask="highly_variable")
    ours = npc_dask.attach(data, result, n_components=3)
    assert ours.X is data.X and "X_pca" not in data.obsm and "pca" not in data.uns
    theirs = scanpy.pp.pca(cells(), 3, svd_solver="full", copy=True)
    signs = np.sign(np.sum(ours.obsm["X_pca"] * theirs.obsm["X_pca"], axis=0))
    assert_close(ours.obsm["X_pca"] * signs, theirs.obsm["X_pca"], 1e-5)
    assert_close(ours.varm["PCs"] * signs, theirs.varm["PCs"], 1e-5)
    older = {"use_highly_variable": True}  # the newest scanpy leaves it out
    assert ours.uns["pca"]["params"] == older | theirs.uns["pca"]["params"]
    for key in ("variance", "variance_ratio"):
        assert_allclose(ours.uns["pca"][key], theirs.uns["pca"][key], rtol=1e-5)
    scanpy.pp.neighbors(ours, 5, method="gauss")
    nearest = np.argsort(np.linalg.norm(ours.obsm["X_pca"] - ours.obsm["X_pca"][0], axis=1))[1:5]
    assert set(nearest) <= set(ours.obsp["distances"][0].indices)
    ours.write_h5ad(tmp_path / "x.h5ad")
    assert anndata.read_h5ad(tmp_path / "x.h5ad").uns["kept"] == 1


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("how", ["backed", "lazy"])
def test_an_anndata_on_disk_stays_there(tmp_path, how, is_sparse):
    cells(scipy.sparse.csr_matrix(X) if is_sparse else X).write_h5ad(path := tmp_path / "x.h5ad")
    data = anndata.read_h5ad(path, "r") if how == "backed" else anndata.experimental.read_lazy(path)
    result = npc_dask.estimate(data)
    assert (result.samples[1], result.annotations["kind"][1]) == ("c1", "b")
    found = npc_dask.attach(data, result, n_components=2)
    assert not isinstance(found.X, np.ndarray | scipy.sparse.spmatrix)
    assert_rebuilds(found.obsm["X_pca"], found.varm["PCs"].T, X)
    for one in (data, path):
        gram = npc_dask.compute_gram(one, variable="obsm/other")
        assert_is_gram_of(gram, X[:, :60])
        assert gram.samples[1] == "c1"


def test_cells_without_scores_are_named_and_raw_is_kept():
    data = cells()
    data.raw = data
    result = npc_dask.estimate(data, samples=[f"c{at}" for at in range(39, 9, -1)])
    with pytest.warns(NpcWarning, match="Only 30 of the 40 cells"):
        found = npc_dask.attach(data, result, n_components=2)
    assert np.isnan(found.obsm["X_pca"][:10]).all() and found.raw.X is data.raw.X
    assert_close(found[result.samples].obsm["X_pca"], result.first_scores(2), 1e-6)


def test_a_dataset_gets_scores_and_lazy_loadings_on_its_own_dimensions():
    values = X.reshape(4, 10, 15, 20).transpose(2, 0, 1, 3)
    data = xr.Dataset({"sst": (("y", "member", "time", "x"), values)}, {"x": 5.0 * np.arange(20)})
    options = {
        "sample_dim": ("member", "time"),
        "select": {"x": slice(10, 50), "time": slice(1, 9)},
    }
    result = npc_dask.estimate(data, **options)
    found = npc_dask.attach(npc_dask.attach(data, result, n_components=3), result, n_components=2)
    assert list(data) == ["sst"] and np.shares_memory(found.sst.values, X)
    assert isinstance(found.loadings.data, da.Array) and found.component.values.tolist() == [1, 2]
    assert found.scores.dims == ("member", "time", "component")
    part = found.sel(x=slice(10, 50)).isel(time=slice(1, 9))
    assert (found.scores.count(), found.loadings.count()) == (part.scores.size, part.loadings.size)
    x = part.sst.transpose("member", "time", ...).values.reshape(32, -1)
    assert_rebuilds(part.scores.values.reshape(32, 2), part.loadings.values.reshape(2, -1), x)


def test_a_dataset_of_sgkit_gets_its_names():
    calls = (X.T[..., None] > [-1, 1]).astype("i1")
    data = xr.Dataset({"call_genotype": (("variants", "samples", "ploidy"), calls)})
    found = npc_dask.attach(data, npc_dask.estimate(data), n_components=2)
    scores, axes = found.sample_pca_projection, found.sample_pca_component
    assert (scores.dims, axes.dims) == (("samples", "components"), ("variants", "components"))
    assert_rebuilds(scores.values, axes.values.T, calls.sum(axis=2).T)
    assert_allclose(found.sample_pca_explained_variance, scores.var("samples", ddof=1))
    assert_allclose(found.sample_pca_loading, axes * scores.std("samples", ddof=1))


def test_nothing_of_the_users_is_overwritten():
    array = xr.DataArray(X, dims=("sample", "feature"))
    result = npc_dask.estimate(array, method="auto")
    assert_array_equal(npc_dask.attach(array, result)["data"], X)
    with pytest.raises(NpcError, match="'scores' of the data set would clash"):
        npc_dask.attach(array.rename("scores"), result)
    with pytest.raises(NpcError, match="AnnData or an xarray"):
        npc_dask.attach(X, result)
    with pytest.raises(NpcError, match="no components"):
        npc_dask.attach(array, result, n_components=0)
