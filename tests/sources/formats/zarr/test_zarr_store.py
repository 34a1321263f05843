"""Plain Zarr stores, xarray objects, and arrays in memory."""

import json
import shutil

import numcodecs
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import npc_dask
from npc_dask import NpcError
from tests.reference import assert_is_gram_of, spiked, write_zarr

X = spiked(12, (10, 20))
TIMES = pd.date_range("2001-01-01", periods=12, freq="MS")


def field(values=X):
    return xr.Dataset(
        {
            "sst": (("time", "lat", "lon"), values),
            "time_bounds": (("time", "ends"), np.zeros((12, 2))),
            "area": (("lat", "lon"), np.arange(1.0, 201).reshape(10, 20)),
            "season": ("time", list("WWSSSUUUAAAW")),
        },
        {"time": TIMES, "lat": ("lat", np.arange(45.0, -55, -10), {"bounds": "time_bounds"})},
    )


@pytest.mark.parametrize(
    "how",
    [
        {"zarr_format": 2},
        {"zarr_format": 2, "order": "F"},
        {"zarr_format": 2, "compressors": numcodecs.Blosc("lz4")},
        {"zarr_format": 2, "compressors": numcodecs.Zlib(), "filters": [numcodecs.Shuffle(8)]},
        {"zarr_format": 2, "compressors": numcodecs.LZMA()},
        {"filters": [zarr.codecs.TransposeCodec(order=(2, 0, 1))]},
        {"serializer": zarr.codecs.BytesCodec(endian="big")},
        {"compressors": [zarr.codecs.GzipCodec(), zarr.codecs.Crc32cCodec()]},
        {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", ["<f8", ">i2", "float16", "bool"])
def test_every_way_to_store_an_array(tmp_path, how, dtype):
    x = X > 0 if dtype == "bool" else X.astype(dtype)
    gram = npc_dask.compute_gram(write_zarr(tmp_path / "x", x, (4, 6, 8), **how))
    assert_is_gram_of(gram, x)
    assert not gram.origin.warnings


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{}, {"_FillValue": -999.0}, {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -9999}],
)
def test_a_group_written_by_xarray(tmp_path, zarr_format, encoding):
    values = X.round(2)
    values[:, 0], values[3, 4, 5] = np.nan, np.nan
    path = tmp_path / "x.zarr"
    how = {"zarr_format": zarr_format, "consolidated": False}
    field(values).to_zarr(path, encoding={"sst": {**encoding, "chunks": (5, 5, 7)}}, **how)
    archive = shutil.make_archive(str(tmp_path / "x"), "zip", path)
    opened = [xr.open_zarr(path, consolidated=False, chunks=chunks) for chunks in ({}, None)]
    for data in (path, f"file://{path}", path / "sst", archive, zarr.open_group(path), *opened):
        gram = npc_dask.compute_gram(data)
        assert_is_gram_of(gram, values)
        assert np.array_equal(gram.samples, TIMES)
        assert gram.annotations["season"].tolist() == list("WWSSSUUUAAAW")
        assert gram.origin.left_out == {"missing in every sample": 20}


def test_black_pixels_are_not_gaps(tmp_path):
    x = (X > 0).astype(np.uint8) * 200
    group = zarr.open_group(tmp_path, zarr_format=2)
    dims = {"_ARRAY_DIMENSIONS": ["t", "y", "x"]}
    group.create_array("images", data=x, fill_value=0, attributes=dims)
    assert_is_gram_of(npc_dask.compute_gram(tmp_path), x)
    through_xarray = npc_dask.compute_gram(xr.open_zarr(tmp_path, consolidated=False))
    assert "mask_and_scale=False" in through_xarray.origin.warnings[0]


def test_stale_consolidated_metadata_is_ignored(tmp_path):
    group = zarr.open_group(tmp_path, zarr_format=2)
    array = group.create_array("x", data=X[:9], chunks=(3, 10, 20))
    zarr.consolidate_metadata(tmp_path)
    array.append(X[9:])
    for data in (tmp_path, zarr.open_group(tmp_path, mode="r")):
        assert_is_gram_of(npc_dask.compute_gram(data), X)


def test_times_that_cannot_be_decoded_stay_numbers(tmp_path):
    times = ("time", np.arange(12), {"units": "months since 0-0-0", "calendar": "martian"})
    field().assign_coords(time=times).to_zarr(tmp_path / "x", zarr_format=2)
    assert npc_dask.compute_gram(tmp_path / "x").samples.tolist() == list(range(12))


@pytest.mark.parametrize("shards", [None, (12, 5, 10)])
def test_absent_chunks_are_counted(tmp_path, shards):
    path = write_zarr(tmp_path / "x", X, (4, 5, 5) if shards else (12, 5, 10), shards=shards)
    (tmp_path / "x/c/0/1/1").unlink()
    assert npc_dask.estimate(path).warnings[0].startswith("1 chunk is absent")


@pytest.mark.parametrize("compressors", [None, "auto", zarr.codecs.BloscCodec(typesize=8)])
@pytest.mark.parametrize("keep", [0, 100])
def test_a_corrupt_chunk_is_named(tmp_path, compressors, keep):
    path = write_zarr(tmp_path / "x", X, (12, 5, 10), compressors=compressors)
    chunk = tmp_path / "x/c/0/1/0"
    chunk.write_bytes(chunk.read_bytes()[:keep])
    with pytest.raises(NpcError, match="Chunk c/0/1/0 of"):
        npc_dask.compute_gram(path)


def test_a_store_that_names_pickle_is_not_read(tmp_path):
    path = write_zarr(tmp_path / "x", X, (12, 5, 10), zarr_format=2)
    metadata = tmp_path / "x/.zarray"
    metadata.write_text(
        json.dumps(json.loads(metadata.read_text()) | {"compressor": {"id": "pickle"}})
    )
    with pytest.raises(NpcError, match="pickle"):
        npc_dask.compute_gram(path)


def test_masked_sparse_and_plain_arrays():
    import dask.array as da

    x = (X.reshape(12, -1) * 10).astype(np.int16)
    masked = np.ma.masked_greater(x, 30)
    for data in (masked, da.from_array(masked, 7)):
        assert_is_gram_of(npc_dask.compute_gram(data), np.where(x > 30, np.nan, x))
    for data in (x.tolist(), scipy.sparse.csr_array(x), pd.DataFrame(x).astype("Int64")):
        assert_is_gram_of(npc_dask.compute_gram(data), x)


def test_a_data_frame_keeps_its_labels_and_refuses_a_stray_word():
    frame = pd.DataFrame(X.reshape(12, -1), index=list("abcdefghijkl")).assign(kind="ALL")
    gram = npc_dask.compute_gram(frame)
    assert_is_gram_of(gram, X)
    assert (gram.samples[1], gram.annotations["kind"][1], gram.origin.warnings) == ("b", "ALL", [])
    tall = frame.drop(columns="kind").T
    assert "transposed" in npc_dask.compute_gram(tall).origin.warnings[0]
    assert_is_gram_of(npc_dask.compute_gram(tall, sample_dim="columns"), X)
    frame[7] = frame[7].astype(object)
    frame.loc["c", 7] = "oops"
    with pytest.raises(NpcError, match="Row 'c' of the numeric column '7' holds 'oops'"):
        npc_dask.compute_gram(frame)


@pytest.mark.parametrize(
    ("select", "index"),
    [
        ({"time": slice("2001-03", "2001-10")}, np.s_[2:10]),
        ({"time": slice(TIMES[2], None)}, np.s_[2:]),
        ({"time": slice(2001, 2001)}, np.s_[:]),
        ({"time": slice(0, 9)}, np.s_[:9]),
        ({"lat": slice(-15, 15)}, np.s_[:, 3:7]),
        ({"lat": 5}, np.s_[:, 4]),
        ({"lon": -1, "lat": ["45", "5"]}, np.s_[:, [0, 4], -1]),
        ({"lon": slice(2, 15, 3)}, np.s_[:, :, 2:15:3]),
        ({"season": ["W", "A"]}, np.s_[[0, 1, 8, 9, 10, 11]]),
    ],
)
@pytest.mark.parametrize("chunked", [False, True])
def test_selections(select, index, chunked):
    data = field().transpose("lat", "time", ...)
    gram = npc_dask.compute_gram(data.chunk(3) if chunked else data, select=select)
    assert_is_gram_of(gram, X[index])
    assert tuple(gram.origin.feature_dims.values()) == X[index].shape[1:]


def test_masks_and_weights_line_up_by_name_and_by_label(tmp_path):
    data = field()
    area, select = data["area"].to_numpy(), {"lon": slice(5, None)}
    np.save(tmp_path / "area.npy", area)
    data["area"].to_netcdf(tmp_path / "area.nc")
    turned = data["area"].T.isel(lat=slice(None, None, -1))
    for weights in ("area", area, area[:, 5:], turned, tmp_path / "area.npy", tmp_path / "area.nc"):
        gram = npc_dask.compute_gram(data, weights=weights, mask=data["lat"] > 0, select=select)
        assert_is_gram_of(gram, X[:, :5, 5:], weights=area[:5, 5:])


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        (["chr1", "chr22", "chrX", "chrM", "chr1_random"], 2),
        (["1", "22", "23", "26", "0"], 2),
        (["1", "23", "29", "X", "MT"], 3),
    ],
)
def test_autosomes(names, kept):
    x = X.reshape(12, -1)
    data = xr.DataArray(x, {"chromosome": ("variants", np.repeat(names, 40))}, ("s", "variants"))
    assert_is_gram_of(npc_dask.compute_gram(data, mask="autosomes"), x[:, : 40 * kept])
