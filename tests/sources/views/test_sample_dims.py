"""Which dimensions hold the samples, and selections by longitude, month and pattern."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import npc_dask
from npc_dask.errors import InputError
from npc_dask.sources.views import stacking
from npc_dask.sources.views.samples import samples_of
from tests.reference import assert_is_gram_of, spiked

X = spiked(24, (6, 8))
ENSEMBLE = xr.DataArray(
    X.reshape(4, 6, 6, 8),
    {"member": [*"abcd"], "year": range(1990, 1996), "enso": ("year", [*"NLENLE"])},
    ("member", "year", "y", "x"),
    name="v",
)


@pytest.mark.parametrize("seed", range(10))
def test_any_axes_in_any_chunks_stack_as_numpy_reshapes(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(stacking, "_LARGEST_UNIT", [64, 2**25][seed % 2])
    x = rng.normal(size=rng.integers(2, 5, 5))
    axes = rng.permutation(5)[: rng.integers(2, 4)].tolist()
    expected = np.moveaxis(x, axes, range(len(axes)))
    expected = expected.reshape(-1, *expected.shape[len(axes) :])
    chunks = tuple(rng.integers(1, 4, 5).tolist())
    zarr.create_array(tmp_path / "x.zarr", data=x, chunks=chunks)
    lazy = xr.DataArray(x).chunk(dict(zip(xr.DataArray(x).dims, chunks, strict=True)))
    for data in (x, tmp_path / "x.zarr", lazy):
        gram = npc_dask.compute_gram(data, sample_dim=axes)
        assert_is_gram_of(gram, expected)
        assert tuple(gram.origin.feature_dims.values()) == expected.shape[1:]


def test_every_run_of_stacked_samples_is_read_right(describe):
    x = np.arange(48.0).reshape(2, 3, 4, 2)
    reader = samples_of(describe(x), (0, 1, 2)).source.data
    for start, stop in itertools.combinations(range(25), 2):
        assert (reader.read(np.s_[start:stop, 0:2]) == x.reshape(24, 2)[start:stop]).all()


def test_stacked_samples_are_labelled_annotated_and_chosen():
    how = {"sample_dim": ("member", "year"), "select": {"year": slice(1991, 1994)}}
    gram = npc_dask.compute_gram(ENSEMBLE.transpose("y", "year", "x", "member"), **how)
    assert_is_gram_of(gram, ENSEMBLE.to_numpy()[:, 1:5].reshape(16, 6, 8))
    assert gram.samples[5] == "b_1992"
    assert [gram.annotations[key][5] for key in ("member", "year", "enso")] == ["b", 1992, "E"]
    some = npc_dask.compute_gram(ENSEMBLE, samples="[ad]_*", **how)
    assert_is_gram_of(some, ENSEMBLE.to_numpy()[[0, 3], 1:5].reshape(8, 6, 8))
    with pytest.raises(InputError, match="matches the pattern"):
        npc_dask.compute_gram(ENSEMBLE, samples="z*", **how)


def test_files_join_along_the_dimension_in_which_they_differ(tmp_path):
    for name, parts in {
        "years": [ENSEMBLE[:, :2], ENSEMBLE[:, 2:]],
        "members": list(ENSEMBLE),
    }.items():
        for number, part in enumerate(parts):
            part.to_netcdf(tmp_path / f"{name}{number}.nc")
    assert_is_gram_of(npc_dask.compute_gram(tmp_path / "years*", sample_dim="member,year"), X)
    gram = npc_dask.compute_gram(tmp_path / "members*", sample_dim=("file", "year"))
    assert_is_gram_of(gram, X)
    assert gram.samples[6] == "members1.nc_1990"


@pytest.mark.parametrize("sample_dim", [("member", "member"), (0, 1, 2, 3)])
def test_sample_dimensions_that_cannot_be(sample_dim):
    with pytest.raises(InputError, match="each dimension once"):
        npc_dask.compute_gram(ENSEMBLE, sample_dim=sample_dim)


@pytest.mark.parametrize(("shape", "sample_dim"), [((50_000, 3), 0), ((150, 300, 3), (0, 1))])
def test_the_way_past_the_limit_on_samples_works(shape, sample_dim):
    x = np.broadcast_to(np.arange(3.0), shape)
    with pytest.raises(InputError, match=r"at most 20,000 samples.*estimate\(\)"):
        npc_dask.compute_gram(x, sample_dim=sample_dim)
    plan = npc_dask.plan(x, sample_dim=sample_dim)
    assert (plan.solver, plan.n_samples) == ("covariance", x.size // 3)

    more = np.broadcast_to(np.arange(3.0), (1000 * shape[0], *shape[1:]))
    with pytest.raises(InputError, match=r"over the limit of 20,000,000.*select="):
        npc_dask.plan(more, sample_dim=sample_dim)
    part = npc_dask.plan(more, sample_dim=sample_dim, select={0: slice(None, None, 1000)})
    assert part.n_samples == plan.n_samples


@pytest.mark.parametrize(
    "coords",
    [
        {"step": ("step", np.arange(24), {"axis": "T"})},
        {"step": ("step", np.arange(24), {"units": "hours since 2000-01-01"})},
        {"step": xr.date_range("2000", periods=24, calendar="360_day", use_cftime=True)},
        {"date": ("step", pd.date_range("2000", periods=24))},
        {"step": ("step", np.arange(24), {"standard_name": "realization"})},
        {"t": ("t", range(8), {"axis": "X"}), "a": ("a", range(6), {"units": "degrees_north"})},
    ],
)
def test_attributes_tell_the_sample_axis(tmp_path, coords):
    names = ("a", "t" if "t" in coords else "b", "step")
    data = xr.DataArray(np.moveaxis(X, 0, 2), coords, names, name="v")
    data.to_netcdf(tmp_path / "x.nc")
    for given in (data, tmp_path / "x.nc"):
        assert_is_gram_of(npc_dask.compute_gram(given), X)


@pytest.mark.parametrize("first", [0, -180, 20])
@pytest.mark.parametrize(
    ("span", "kept"),
    [
        ((300, 20), [300, 320, 340, 0, 20]),
        ((-60, 20), [300, 320, 340, 0, 20]),
        ((170, -150), [180, 200]),
        ((100, 145), [100, 120, 140]),
        ((-180, 180), range(0, 360, 20)),
    ],
)
def test_longitudes_wrap_in_either_convention(first, span, kept):
    longitudes, x = np.arange(first, first + 360, 20, dtype="f4"), spiked(12, (3, 18))
    data = xr.DataArray(x, {"i": ("i", longitudes, {"units": "degrees_east"})}, ("t", "j", "i"))
    gram = npc_dask.compute_gram(data, select={"i": slice(*span)})
    assert_is_gram_of(gram, x[..., np.isin(longitudes % 360, kept)])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(
    "select",
    [
        {"season": "DJF"},
        {"time.month": [12, 1, 2]},
        {"month": slice("Dec", "2")},
        {"time": ["december", "JF"]},
    ],
)
def test_months_and_seasons(calendar, select):
    times = xr.date_range("2000-03-01", periods=24, freq="MS", calendar=calendar)
    data = xr.DataArray(X, {"time": times}, ("time", "y", "x"))
    gram = npc_dask.compute_gram(data, select=select)
    assert_is_gram_of(gram, X[data["time"].dt.season == "DJF"])
    with pytest.raises(InputError, match="1 to 12"):
        npc_dask.compute_gram(data, select={"season": "winter"})
    with pytest.raises(InputError, match="no dates"):
        npc_dask.compute_gram(X, select={"month": 1})
