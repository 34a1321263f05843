"""Gaps and packing, against the libraries that write and read each format."""

import fsspec
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import npc_dask
from npc_dask.errors import InputError
from tests.reference import assert_is_gram_of, spiked

DIMS, SHAPE = ("time", "y", "x"), (9, 5, 7)
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def random_encoding(seed):
    """Stored values and their attributes, with every kind of gap among them."""
    rng = np.random.default_rng(seed)
    dtype = np.dtype(["i1", "i2", "i4", "f4", "f8", "u2", "i8"][seed % 7])
    stored, attrs = rng.integers(10, 100, SHAPE).astype(dtype), {}

    def put(value):
        stored[rng.random(SHAPE) < 0.04] = value

    if rng.random() < 0.5:
        attrs["_FillValue"] = dtype.type(7)
        put(7)
    elif dtype.itemsize > 1:
        put(netCDF4.default_fillvals[dtype.str[1:]])
    if rng.random() < 0.4:
        attrs["missing_value"] = np.array([3, 120][: rng.integers(1, 3)], dtype)
        put(3), put(120)
    if (kind := rng.integers(4)) == 1:
        attrs["valid_range"] = np.array([15, 90], dtype)
    elif kind:
        attrs[["valid_min", "valid_max"][kind - 2]] = dtype.type([20, 80][kind - 2])
    if rng.random() < 0.6:
        attrs["scale_factor"] = rng.choice([0.01, -2.5])
        attrs["add_offset"] = rng.choice([0.0, 273.15])
    if dtype == "i1" and rng.random() < 0.7:
        attrs["_Unsigned"] = "true"
        put(-100)
    return stored, attrs


def write_netcdf(path, stored, attrs, flavor="NETCDF4", records=False, times=None):
    with netCDF4.Dataset(path, "w", format=flavor) as file:
        for dim, size in zip(DIMS, stored.shape, strict=True):
            file.createDimension(dim, None if records and dim == "time" else size)
        file.createVariable("time", "f8", "time")[:] = (
            range(len(stored)) if times is None else times
        )
        fill = attrs.get("_FillValue")
        field = file.createVariable("v", stored.dtype, DIMS, fill_value=fill)
        field.set_auto_maskandscale(False)
        field.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        field[:] = stored
    return path


def by_netcdf4(path):
    with netCDF4.Dataset(path) as file:
        return file["v"][:].astype(float).filled(np.nan)


@pytest.mark.filterwarnings("ignore:variable 'v' has multiple fill")
@pytest.mark.parametrize("seed", range(28))
def test_every_format_decodes_as_netcdf4_does(tmp_path, describe, contents, seed):
    stored, attrs = random_encoding(seed)
    classic = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
    old = classic[2 if stored.dtype in ("u2", "i8") else seed % 3]
    paths = [
        write_netcdf(tmp_path / f"{f}.nc", stored, attrs, f, seed % 2) for f in (old, "NETCDF4")
    ]
    expected = by_netcdf4(paths[0])
    memory = fsspec.filesystem("memory")
    memory.pipe({f"/{tmp_path.name}/{path.name}": path.read_bytes() for path in paths})
    inputs = [*paths, *(f"memory://{tmp_path.name}/{path.name}" for path in paths)]
    inputs += [xr.load_dataset(paths[seed % 2], mask_and_scale=how) for how in (True, False)]
    # The other formats have no default fill.
    if stored.itemsize > 1:
        attrs = {
            "_FillValue": stored.dtype.type(netCDF4.default_fillvals[stored.dtype.str[1:]])
        } | attrs
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("v", data=stored).attrs.update(attrs)
    plain = {key: np.asarray(value).tolist() for key, value in attrs.items()}
    zarr.create_array(tmp_path / "x.zarr", data=stored, attributes=plain, zarr_format=2 + seed % 2)
    inputs += [tmp_path / "x.h5", tmp_path / "x.zarr"]
    for number, data in enumerate(inputs):
        assert_allclose(contents(describe(data)), expected, 1e-6, err_msg=f"{number}: {attrs}")
    memory.rm(f"/{tmp_path.name}", recursive=True)
    assert_is_gram_of(npc_dask.compute_gram(paths[0]), expected, 1e-6)


@pytest.mark.parametrize("seed", range(0, 24, 3))
def test_joined_files_keep_each_its_own_encoding(tmp_path, seed):
    paths = [
        write_netcdf(
            tmp_path / f"{k}.nc", *random_encoding(seed + k), times=range(9 * k, 9 * k + 9)
        )
        for k in range(3)
    ]
    expected = np.concatenate([by_netcdf4(path) for path in paths])
    assert_is_gram_of(npc_dask.compute_gram(paths), expected, 1e-6)


def test_a_range_in_floats_is_of_the_unpacked_numbers(tmp_path, describe, contents):
    stored = np.arange(315, dtype="i2").reshape(SHAPE)
    attrs = {"scale_factor": 0.1, "add_offset": 270.0, "valid_range": np.float32([275.1, 300])}
    path = write_netcdf(tmp_path / "x.nc", stored, attrs)
    for data in (path, xr.load_dataset(path)):
        assert_array_equal(np.isnan(contents(describe(data))), (stored < 51) | (stored > 300))


def test_a_range_of_stored_values_that_was_written_in_floats(tmp_path, describe, contents):
    stored = np.arange(315, dtype="i2").reshape(SHAPE) * 100
    path = write_netcdf(tmp_path / "x.nc", stored, {"scale_factor": 0.01, "valid_max": 5000.0})
    assert_array_equal(contents(describe(path)), by_netcdf4(path))


def test_a_range_that_arithmetic_has_outdated_is_not_applied():
    x = spiked(12, (10, 20))
    anomalies = xr.DataArray(x, attrs={"valid_range": [-1.0, 40.0]})
    gram = npc_dask.compute_gram(anomalies)
    assert_is_gram_of(gram, x)
    assert "valid range" in gram.origin.notes[0]
    flagged = xr.DataArray(np.where(x > 4, 777, x), attrs={"valid_max": 50.0})
    assert_is_gram_of(npc_dask.compute_gram(flagged), np.where(x > 4, np.nan, x))


def test_how_an_array_is_to_be_written_changes_no_value(describe, contents):
    data = xr.DataArray(np.eye(9))
    data.encoding = {"dtype": "u1", "_FillValue": 0}
    assert_array_equal(contents(describe(data)), np.eye(9))


def test_white_bytes_are_no_gaps(tmp_path, describe, contents):
    path = write_netcdf(tmp_path / "x.nc", np.full(SHAPE, 255, "u1"), {})
    assert (contents(describe(path)) == 255).all()


@pytest.mark.parametrize(
    "attrs", [{"scale_factor": [1.0, 2.0]}, {"scale_factor": 0}, {"missing_value": "no"}]
)
def test_packing_that_cannot_be_applied_is_named(tmp_path, describe, attrs):
    zarr.create_array(tmp_path / "x.zarr", data=np.ones(SHAPE), attributes=attrs)
    with pytest.raises(InputError, match=next(iter(attrs))):
        describe(tmp_path / "x.zarr")


@pytest.mark.parametrize(
    ("first", "second", "convert"),
    [
        ("K", "degC", lambda x: x - 273.15),
        ("degrees_Celsius", "degF", lambda x: x * 1.8 + 32),
        ("hPa", "Pa", lambda x: x * 100),
        ("m s-1", "m/s", lambda x: x),
        ("mm/day", "kg m-2 s-1", None),
        ("m", "K", None),
    ],
)
def test_files_in_other_units_are_converted_or_refused(tmp_path, first, second, convert):
    x = spiked(18, SHAPE[1:])
    write_netcdf(tmp_path / "a.nc", x[:9], {"units": first})
    write_netcdf(tmp_path / "b.nc", (convert or abs)(x[9:]), {"units": second}, times=range(9, 18))
    if convert:
        assert_is_gram_of(npc_dask.compute_gram(tmp_path), x)
    else:
        with pytest.raises(InputError, match=f"units '{second}'"):
            npc_dask.compute_gram(tmp_path)


def test_a_zarr_2_fill_of_zero_is_left_to_the_user(tmp_path):
    x = np.where(
        spiked(*SHAPE[:1], SHAPE[1:], seed=1) > 3, np.nan, spiked(9, SHAPE[1:]).round() + 50
    )
    encoding = {"v": {"dtype": "u2", "_FillValue": 0}}
    xr.Dataset({"v": (DIMS, x)}).to_zarr(tmp_path, zarr_format=2, encoding=encoding)
    origin = npc_dask.compute_gram(tmp_path).origin
    assert "missing_value=0" in origin.notes[0] and "missing_value=0" in origin.warnings[0]
    gram = npc_dask.compute_gram(tmp_path, missing_value=0)
    assert_is_gram_of(gram, x)
    assert not gram.origin.notes and not gram.origin.warnings


@pytest.mark.parametrize("code", [-9990, -999])
def test_a_code_in_packed_data_may_be_given_as_stored_or_as_seen(tmp_path, code):
    stored = (spiked(9, SHAPE[1:]) * 10).astype("i2")
    gaps = stored > 40
    path = write_netcdf(tmp_path / "x.nc", np.where(gaps, -9990, stored), {"scale_factor": 0.1})
    gram = npc_dask.compute_gram(path, missing_value=code)
    assert_is_gram_of(gram, np.where(gaps, np.nan, stored / 10))
