"""Several variables as one analysis, against their features joined by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import npc_dask
from npc_dask import compute_gram
from npc_dask.cli import app
from tests.reference import assert_close, assert_is_gram_of, spiked

N = 30
X = spiked(N, (12 * 20 + 2 * 8 * 10,)).astype(np.float32).astype(float)
TIMES = pd.date_range("2000-01-01", periods=N, freq="MS")
U = xr.DataArray(
    X[:, :240].reshape(N, 12, 20),
    {"time": TIMES, "lat": np.linspace(-60, 60, 12), "lon": np.arange(20)},
    attrs={"units": "m s-1"},
)
T = xr.DataArray(
    X[:, 240:].reshape(N, 2, 8, 10).astype(np.float32),
    {"time": TIMES, "level": [850, 500], "j": np.arange(8), "i": np.arange(10)},
    attrs={"units": "K"},
)
BOTH = xr.Dataset({"u": U, "t": T.transpose("level", "time", ...)})
NAMES = ["u", "t"]
pytestmark = pytest.mark.filterwarnings("ignore::npc_dask.NpcWarning")


def joined(dataset, first):
    arrays = (dataset[name].transpose(first, ...).to_numpy() for name in NAMES)
    return np.hstack([one.reshape(len(one), -1) for one in arrays])


@pytest.mark.parametrize("form", ["memory", "dask", "mixed", "zarr", "a file each"])
def test_any_form_gives_the_joined_matrix_and_datasets_back(tmp_path, form):
    data = {"dask": BOTH.chunk(time=7, lat=5), "mixed": BOTH.assign(u=U.chunk(lon=6))}.get(
        form, BOTH
    )
    if form == "zarr":
        BOTH.chunk(time=7, lon=6, j=3).to_zarr(data := tmp_path / "x.zarr", consolidated=False)
    elif form == "a file each":  # on grids that differ under the same names
        U.to_dataset(name="u").to_netcdf(tmp_path / "u.nc")
        T.rename(j="lat", i="lon").to_dataset(name="t").to_netcdf(tmp_path / "t.nc")
        data = tmp_path / "*.nc"
    result = npc_dask.estimate(data, variable=NAMES)
    assert_is_gram_of(result.gram, X)
    left, values, right = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    maps = npc_dask.loadings(data, result, n_components=2)
    assert maps["t"].shape == (2, 2, 8, 10)
    assert_close(abs(joined(maps, "component")), abs(right[:2]), 1e-8)
    rebuilt = npc_dask.reconstruct(data, result, 2)
    assert rebuilt["t"].attrs["units"] == "K"
    assert_close(
        joined(rebuilt, "time"), X.mean(axis=0) + left[:, :2] * values[:2] @ right[:2], 1e-8
    )
    assert_close(abs(npc_dask.project(data, maps)), abs(left[:, :2] * values[:2]), 1e-8)


@pytest.mark.parametrize("solver", ["covariance", "iterative"])
@pytest.mark.parametrize("form", ["memory", "dask", "zarr"])
def test_the_solvers_for_many_samples_take_several_variables(tmp_path, solver, form):
    data = BOTH if form == "memory" else BOTH.chunk(time=7)
    if form == "zarr":
        data.to_zarr(data := tmp_path / "x.zarr", consolidated=False)
    result = npc_dask.estimate(data, variable=NAMES, solver=solver, weights={"t": 4})
    x = (X - X.mean(axis=0)) * np.repeat([1, 2], [240, 160])
    left, values, right = np.linalg.svd(x, full_matrices=False)
    assert result.gram is None
    assert_close(abs(result.first_scores(2)), abs(left * values)[:, :2], 1e-6)
    maps = npc_dask.loadings(data, result, n_components=2)
    assert_close(abs(joined(maps, "component")), abs(right[:2]), 1e-6)
    assert_close(npc_dask.project(data, maps), result.first_scores(2), 1e-6)


def test_attach_gives_each_variable_its_loadings():
    result = npc_dask.estimate(BOTH, variable=NAMES, select={"level": [500]})
    found = npc_dask.attach(npc_dask.attach(BOTH, result, n_components=3), result, n_components=2)
    assert found["t_loadings"].dims == ("component", "level", "j", "i")
    assert found["t_loadings"].sel(level=850).isnull().all()
    maps = found.sel(level=500)[["u_loadings", "t_loadings"]].rename(u_loadings="u", t_loadings="t")
    x = np.delete(X - X.mean(axis=0), range(240, 320), axis=1)
    left, values, right = np.linalg.svd(x, full_matrices=False)
    rebuilt = found["scores"].to_numpy() @ joined(maps, "component")
    assert_close(rebuilt, left[:, :2] * values[:2] @ right[:2], 1e-8)


def test_selections_masks_and_weights_go_to_the_variables_that_they_concern():
    mask, weights = {"u": U.lat > 0}, {"u": "coslat", "t": 4}
    options = {"select": {"level": 500, "time": slice(20)}, "mask": mask, "weights": weights}
    result = npc_dask.estimate(BOTH, variable=NAMES, **options)
    north = (U * np.cos(np.deg2rad(U.lat)) ** 0.5)[:20, 6:].to_numpy().reshape(20, -1)
    assert_is_gram_of(result.gram, np.hstack([north, 2 * X[:20, 320:]]))
    maps = npc_dask.loadings(BOTH, result, n_components=2)
    upside_down = BOTH.isel(lat=slice(None, None, -1), time=slice(20))
    assert_close(npc_dask.project(upside_down, maps), result.first_scores(2), 1e-8)


def test_the_variable_that_dominates_is_named_unless_all_are_scaled():
    data = BOTH.assign(t=(30 * BOTH.t).assign_attrs(units="Pa"))
    (warning,) = compute_gram(data, variable=NAMES).origin.warnings
    assert "('m s-1', 'Pa'), and 't' holds nearly all" in warning
    assert not compute_gram(data, variable=NAMES, scale=True).origin.warnings


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (BOTH, {"variable": ["u", "w"]}, "no variable 'w'"),
        (BOTH, {"variable": ["u", "u"]}, "each once"),
        (BOTH, {"variable": NAMES, "select": {"depth": 0}}, "no dimension or label 'depth'"),
        (BOTH.assign(t=T[:20].rename(time="t2")), {"variable": NAMES}, "different samples"),
    ],
)
def test_variables_that_do_not_go_together_are_refused(data, options, words):
    with pytest.raises(npc_dask.NpcError, match=words):
        compute_gram(data, **options)


def test_the_command_writes_and_projects_several_variables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOTH.to_netcdf("x.nc")
    outputs = "--loadings l.zarr --denoised d.nc --scores s.csv --report r.html --n-components 2"
    for words in (
        f"estimate x.nc --variable u,t {outputs}",
        "project x.nc --loadings l.zarr -o p.csv",
    ):
        outcome = CliRunner().invoke(app, words.split())
        assert outcome.exit_code == 0, outcome.output
    own, projected = (pd.read_csv(name)[["PC1", "PC2"]] for name in ("s.csv", "p.csv"))
    assert_close(projected, own, 1e-5)
    assert xr.load_dataset("d.nc")["t"].dims == BOTH["t"].dims
