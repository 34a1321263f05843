"""NumPy files, HDF5 and NetCDF."""

import zlib

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from npc_dask.errors import InputError
from npc_dask.sources.files import deflate
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.netcdf.netcdf_classic import classic_variables
from npc_dask.support import file_arrays

CUBE = np.random.default_rng(0).normal(size=(12, 7, 9))


def field(values=CUBE, start="2000-01-01", lat=None):
    coords = {
        "time": pd.date_range(start, periods=len(values)),
        "lat": np.arange(values.shape[1]) * 0.1 if lat is None else lat,
    }
    return xr.Dataset({"sst": (("time", "lat", "lon"), values)}, coords)


@pytest.mark.parametrize("save", [np.save, np.savez, np.savez_compressed])
@pytest.mark.parametrize(
    "values", [CUBE, np.asfortranarray(CUBE), (CUBE * 99).astype(">i2"), CUBE > 0]
)
def test_numpy_files_give_their_values(tmp_path, describe, contents, save, values):
    save(tmp_path / "x", values)
    assert_array_equal(contents(describe(next(tmp_path.iterdir()))), values)


@given(data=st.data())
def test_any_box_of_raw_bytes_is_the_slice(tmp_path_factory, describe, data):
    shape = data.draw(st.lists(st.integers(1, 9), min_size=1, max_size=4))
    values = np.arange(np.prod(shape), dtype="i4").reshape(shape)
    values = np.array(values, order=data.draw(st.sampled_from("CF")))
    starts = [data.draw(st.integers(0, length - 1)) for length in shape]
    box = tuple(
        slice(a, data.draw(st.integers(a + 1, n))) for a, n in zip(starts, shape, strict=True)
    )
    path = tmp_path_factory.getbasetemp() / "box.npy"
    np.save(path, values)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(file_arrays, "_BUFFER_BYTES", data.draw(st.sampled_from([8, 64, 4096])))
        patch.setattr(file_arrays, "_CHEAP_SKIP", data.draw(st.sampled_from([0, 16, 4096])))
        assert_array_equal(describe(path).data.read(box), values[box])


def test_a_compressed_member_read_backwards_is_inflated_about_twice(
    tmp_path, describe, monkeypatch
):
    values = np.random.default_rng(1).integers(0, 9, (40, 300_000), dtype="u1")
    np.savez_compressed(tmp_path / "x.npz", values)
    reader, inflated = describe(tmp_path / "x.npz").data, []
    crc32 = zlib.crc32
    monkeypatch.setattr(deflate.zlib, "crc32", lambda b, c: inflated.append(len(b)) or crc32(b, c))
    for row in reversed(range(0, 40, 4)):
        box = (slice(row, row + 4), slice(0, 300_000))
        assert_array_equal(reader.read(box), values[box])
    assert values.nbytes < sum(inflated) < 2.3 * values.nbytes


def test_a_flipped_bit_in_a_compressed_member_is_found(tmp_path, describe, contents):
    path = tmp_path / "x.npz"
    np.savez_compressed(path, np.random.default_rng(1).integers(0, 256, (40, 3000), dtype="u1"))
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"x\.npz.*damaged"):
        contents(describe(path))


def test_vectors_in_an_npz_label_the_axis_of_their_length(tmp_path, describe, labels):
    np.savez(
        tmp_path / "x.npz", images=CUBE, subject=np.arange(12), odd=np.arange(5), meta={"a": 1}
    )
    source = describe(tmp_path / "x.npz")
    assert (source.variable, list(source.coords)) == ("images", ["subject"])
    assert labels(source, "subject") == list(range(12))


def test_several_candidates_are_listed(tmp_path, describe, contents):
    np.savez(tmp_path / "x.npz", a=CUBE, b=-CUBE)
    with pytest.raises(InputError, match="'a', 'b'"):
        describe(tmp_path / "x.npz")
    assert_array_equal(contents(describe(tmp_path / "x.npz", variable="b")), -CUBE)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickled_arrays_are_refused(tmp_path, describe, save):
    save(tmp_path / "x", CUBE.astype(object))
    with pytest.raises(InputError, match="pickled"):
        describe(next(tmp_path.iterdir()))


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_scipys_sparse_files(tmp_path, describe, contents, layout):
    matrix = scipy.sparse.random_array((12, 40), density=0.3, format=layout, rng=0)
    scipy.sparse.save_npz(tmp_path / "x.npz", matrix)
    assert_array_equal(contents(describe(tmp_path / "x.npz")), matrix.toarray())


@pytest.mark.parametrize(
    "layout", [{}, {"chunks": (1, 7, 9), "compression": "gzip"}, {"dtype": ">f8"}]
)
@pytest.mark.parametrize("userblock", [0, 512])
def test_hdf5_data_set_with_its_scales(tmp_path, describe, contents, labels, layout, userblock):
    names = [f"s{i}" for i in range(12)]
    with h5py.File(tmp_path / "x.h5", "w", userblock_size=userblock) as file:
        data = file.create_dataset("run/data", data=CUBE, **layout)
        file["run/sample"], file["run/dose"] = names, np.arange(12.0)
        file["run/sample"].make_scale()
        data.dims[0].attach_scale(file["run/sample"])
    source = describe(tmp_path / "x.h5")
    assert_array_equal(contents(source), CUBE)
    assert (source.dims[0], source.chunks) == ("sample", layout.get("chunks"))
    assert labels(source, "sample") == [name.encode() for name in names]
    assert source.coords["dose"].dims == ("sample",)


def test_hdf5_links_and_open_objects(tmp_path, describe, contents):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["x"] = CUBE
        assert_array_equal(contents(describe(file["x"])), CUBE)
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["x"] = h5py.ExternalLink("data.h5", "x")
        file["broken"] = h5py.SoftLink("/nowhere")
    assert_array_equal(contents(describe(tmp_path / "master.h5")), CUBE)


@pytest.mark.parametrize("flavor", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_netcdf_is_unpacked_and_labelled(tmp_path, describe, contents, labels, flavor):
    data = field(np.where(CUBE > 1.5, np.nan, CUBE)).assign(site=("time", list("abcé") * 3))
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 2.0, "_FillValue": -32768}
    data.to_netcdf(tmp_path / "x.nc", format=flavor, encoding={"sst": packing})
    source = describe(tmp_path / "x.nc")
    assert_allclose(contents(source), xr.load_dataset(tmp_path / "x.nc").sst, atol=1e-12)
    assert_array_equal(source.coords["time"].values, data.time)
    assert labels(source, "site") == list("abcé") * 3


def test_values_never_written_are_gaps(tmp_path, describe, contents):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        group = file.createGroup("model")
        dims = [group.createDimension(name, n) for name, n in zip("tyx", CUBE.shape, strict=True)]
        group.createVariable("v", "f4", dims)[:, :5] = 1
    gaps = np.isnan(contents(describe(tmp_path / "x.nc")))
    assert gaps[:, 5:].all() and not gaps[:, :5].any()


@pytest.mark.parametrize("flavor", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize(("records", "n_variables"), [(None, 1), (None, 3), (5, 2)])
def test_a_classic_header_tells_the_files_size(tmp_path, flavor, records, n_variables):
    path = tmp_path / "x.nc"
    with netCDF4.Dataset(path, "w", format=f"NETCDF3_{flavor}") as file:
        file.title, file.numbers = "odd", [1.0, 2.0]
        dims = file.createDimension("time", records), file.createDimension("x", 7)
        file.createVariable("scalar", "f8")[...] = 1
        for index in range(n_variables):
            file.createVariable(f"v{index}", "i2", dims)[:5] = np.ones((5, 7))
    ends = [one.reader.end for one in classic_variables(Location.of(path)).values()]
    assert 0 <= path.stat().st_size - max(ends) < 4


def test_netcdf_files_join_along_time_each_with_its_packing(tmp_path, describe, contents):
    data = field(np.where(CUBE > 1.5, np.nan, CUBE))
    for number, part, scale in ((2, slice(0, 5), 0.001), (10, slice(5, 12), 0.002)):
        packing = {"dtype": "i2", "scale_factor": scale, "_FillValue": -30000 - number}
        data.isel(time=part).to_netcdf(tmp_path / f"m{number}.nc", encoding={"sst": packing})
    paths = [tmp_path / "m2.nc", tmp_path / "m10.nc"]
    expected = np.concatenate([xr.load_dataset(path).sst for path in paths])
    for given_as in (paths, tmp_path / "m*.nc", tmp_path):
        source = describe(given_as)
        assert_allclose(contents(source), expected, atol=1e-12)
        assert_array_equal(source.coords["time"].values, data.time)
        assert (source.chunks[0], source.warnings) == ((5, 7), ())


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (field(CUBE[:, :6], "2001"), r"b\.nc holds sst \(time: 12, lat: 6"),
        (field(CUBE, "2001").isel(lat=slice(None, None, -1)), r"'lat' coordinate of .*b\.nc"),
        (field(CUBE, "2001").rename(sst="rain"), r"b\.nc holds rain"),
    ],
)
def test_files_that_do_not_fit_together_are_named(tmp_path, describe, other, message):
    field().to_netcdf(tmp_path / "a.nc")
    other.to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match=message):
        describe(tmp_path / "*.nc")


def test_overlapping_files_get_a_warning(tmp_path, describe):
    field().to_netcdf(tmp_path / "a.nc")
    field(start="2000-01-12").to_netcdf(tmp_path / "b.nc")
    assert "2000-01-12" in describe(tmp_path).warnings[0]


def test_maps_without_a_time_dimension_are_not_joined_along_latitude(tmp_path, describe):
    for step in range(2):
        field().isel(time=step).to_netcdf(tmp_path / f"{step}.nc")
    with pytest.raises(InputError, match="not clear along which"):
        describe(tmp_path)
