"""Formats that point at data which is gone, and stamps that see every change."""

import os
import shutil

import h5py
import netCDF4
import numcodecs
import numpy as np
import pytest
import zarr
from PIL import Image

import npc_dask
from npc_dask import NpcError
from npc_dask.sources.base import InMemory, Reader
from npc_dask.sources.files.hdf5_access import Hdf5Storage, broken_links
from npc_dask.sources.files.locations import Location
from npc_dask.sources.stamps import Stamps
from tests.reference import assert_is_gram_of, spiked

X = spiked(12, (300,))


class Sum(Reader):
    def __init__(self, *parts):
        self.parts = parts

    def read(self, box):
        return sum(part.read(box) for part in self.parts)

    def rests_on(self):
        return self.parts


def test_a_wrapper_inherits_losses_and_cannot_forget_a_part(tmp_path, describe):
    class Forgetful(Sum):
        def rests_on(self):
            return self.parts[:1]

    for name in "ab":
        zarr.create_array(tmp_path / name, data=X, chunks=(12, 100))
    (tmp_path / "b/c/0/2").unlink()
    parts = [describe(tmp_path / name).data for name in "ab"]
    assert Sum(*parts, parts[1]).absent_chunks() == 1
    with pytest.raises(TypeError, match="does not name parts"):
        Forgetful(*parts).absent_chunks()
    with pytest.raises(TypeError, match="must write rests_on"):
        type("ByHand", (Sum,), {"absent_chunks": lambda self: 0})


@pytest.mark.parametrize("seed", range(12))
def test_absent_chunks_and_stamps_against_brute_force(tmp_path, describe, seed):
    random = np.random.default_rng(seed)
    chunks, path = (int(random.integers(1, 6)), int(random.integers(20, 90))), tmp_path / "x"
    how = [
        {"zarr_format": 2},
        {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {"chunk_key_encoding": {"name": "default", "separator": "."}},
        {"shards": {"shape": (2 * chunks[0], 3 * chunks[1]), "index_location": "start"}},
        {"shards": (3 * chunks[0], 2 * chunks[1])},
        {},
    ][seed % 6]
    array = zarr.create_array(path, shape=X.shape, dtype="f8", chunks=chunks, **how)
    array[:] = X
    reader, boxes = describe(path).data, [np.s_[0:12, at : at + 30] for at in range(0, 300, 30)]
    for file in path.rglob("*"):
        os.utime(file, (1e9, 1e9))
    before = Stamps(reader)
    row, column = (int(random.integers(n // step)) for n, step in zip(X.shape, chunks, strict=True))
    cell = [slice(at * n, (at + 1) * n) for at, n in zip((row, column), chunks, strict=True)]
    array[*cell] = 0  # as the fill value, it is not stored
    width = (array.shards or chunks)[1]
    first = column * chunks[1] // width * width
    after = Stamps(reader)
    assert [before.of(box) != after.of(box) for box in boxes] == [
        box[1].start < first + width and first < box[1].stop for box in boxes
    ]
    archive = shutil.make_archive(path, "zip", path)
    assert reader.absent_chunks() == describe(archive).data.absent_chunks() == 1


def test_a_stray_chunk_does_not_stand_in_for_a_lost_one(tmp_path, describe):
    zarr.create_array(tmp_path, data=X, chunks=(12, 100))
    (tmp_path / "c/0/1").rename(tmp_path / "c/0/3")
    assert describe(tmp_path).data.absent_chunks() == 1


@pytest.mark.parametrize("link", ["c/1/2", "c/1"])
def test_a_broken_link_stops_only_those_who_need_it(tmp_path, link):
    zarr.create_array(tmp_path / "x", data=X, chunks=(6, 100))
    (tmp_path / "x" / link).rename(tmp_path / "kept")
    (tmp_path / "x" / link).symlink_to(tmp_path / "kept")
    assert not npc_dask.compute_gram(tmp_path / "x").origin.warnings
    (tmp_path / "kept").rename(tmp_path / "moved")
    with pytest.raises(NpcError, match=f"{link} is a broken link"):
        npc_dask.compute_gram(tmp_path / "x")
    assert_is_gram_of(npc_dask.compute_gram(tmp_path / "x", select={0: slice(6)}), X[:6])


@pytest.mark.parametrize(
    "how",
    [
        {"compressors": [zarr.codecs.Crc32cCodec()]},
        {"compressors": [zarr.codecs.Crc32cCodec()], "shards": (16, 300)},
        {"compressors": [zarr.codecs.ZstdCodec(checksum=True)]},
        {"zarr_format": 2, "compressors": None, "filters": [numcodecs.Fletcher32()]},
        {"zarr_format": 2, "compressors": numcodecs.Adler32()},
    ],
    ids=str,
)
def test_checksums_are_verified_at_the_edge(tmp_path, how):
    zarr.create_array(tmp_path, data=X, chunks=(16, 300), **how)
    chunk = max((p for p in tmp_path.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size)
    data = bytearray(chunk.read_bytes())
    data[len(data) // 2] ^= 1
    chunk.write_bytes(data)
    with pytest.raises(NpcError, match="damaged"):
        npc_dask.compute_gram(tmp_path)


@pytest.mark.parametrize("keep", [0, 10, 5000, -1])
def test_a_truncated_shard(tmp_path, keep):
    zarr.create_array(tmp_path, data=X, chunks=(4, 50), shards=(16, 150))
    shard = tmp_path / "c/0/1"
    shard.write_bytes(shard.read_bytes()[:keep])
    with pytest.raises(NpcError, match=r"c/0/1.*truncated"):
        npc_dask.compute_gram(tmp_path)


@pytest.mark.parametrize(
    "codec", [numcodecs.FixedScaleOffset(0, 100, "<f8", ">i2"), numcodecs.AsType(">f4", "<f8")]
)
def test_filters_keep_their_byte_order(tmp_path, codec):
    array = zarr.create_array(tmp_path, data=X, zarr_format=2, filters=[codec])
    assert_is_gram_of(npc_dask.compute_gram(tmp_path), array[:])


@pytest.mark.parametrize("how", ["link", "virtual", "storage"])
def test_hdf5_that_points_at_another_file(tmp_path, how):
    main, other = tmp_path / "main.h5", tmp_path / "other"
    with h5py.File(other, "w") as file:
        file["x"] = X
    with h5py.File(main, "w") as file:
        if how == "link":
            file["x"] = h5py.ExternalLink("other", "/x")
        elif how == "virtual":
            layout = h5py.VirtualLayout(X.shape, X.dtype)
            layout[:] = h5py.VirtualSource("other", "x", X.shape)
            file.create_virtual_dataset("x", layout)
        else:
            X.tofile(other)
            file.create_dataset("x", X.shape, X.dtype, external=[(other, 0, X.nbytes)])
    gram = npc_dask.compute_gram(main, variable="x")
    assert_is_gram_of(gram, X)
    assert not gram.origin.warnings
    storage = Hdf5Storage(Location.of(main), "x")
    before = storage.marks()(None)
    os.utime(other, (1e9, 1e9))
    assert storage.marks()(None) != before
    os.truncate(other, 5000)
    with pytest.raises(NpcError, match="other"):
        npc_dask.compute_gram(main, variable="x")
    other.unlink()
    with pytest.raises(NpcError, match=r"other.*gone"):
        npc_dask.compute_gram(main, variable="x")
    with h5py.File(main) as file:
        assert broken_links(file) == (["x"] if how == "link" else [])


def test_hdf5_chunks_that_were_never_written(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", X.shape, X.dtype, chunks=(4, 128))[:8] = X[:8]
    assert npc_dask.compute_gram(tmp_path / "x.h5").origin.warnings[0].startswith("3 chunks are")


def test_values_in_memory_are_stamped_box_by_box():
    changed = X.copy()
    changed[5, 200] += 1e-9
    old, new = InMemory(X).marks(), InMemory(changed).marks()
    boxes = [np.s_[:, :200], np.s_[:, 200:], None]
    assert [old(box) == new(box) for box in boxes] == [True, False, False]


@pytest.mark.parametrize("given", ["", "*.png"])
def test_a_broken_link_among_many_files(tmp_path, given):
    for index, picture in enumerate((X * 9 + 99).astype("u1").reshape(12, 15, 20)):
        Image.fromarray(picture).save(tmp_path / f"{index}.png")
    (tmp_path / "5b.png").symlink_to("gone")
    with pytest.raises(NpcError, match=r"5b\.png is a broken link"):
        npc_dask.compute_gram(tmp_path / given)


@pytest.mark.parametrize("link", ["x", "x/.zarray", "x/.zattrs"])
def test_a_broken_link_among_a_groups_metadata(tmp_path, link):
    group = zarr.open_group(tmp_path / "g", zarr_format=2)
    group.create_array("x", data=X, attributes={"scale_factor": 2})
    group.create_array("labels", data=np.arange(12))
    (tmp_path / "g" / link).rename(tmp_path / "moved")
    (tmp_path / "g" / link).symlink_to("gone")
    with pytest.raises(NpcError, match=f"g/{link} is a broken link"):
        npc_dask.compute_gram(tmp_path / "g")


def test_netcdf_chunks_that_were_never_written(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        for name, size in zip(("time", "f"), X.shape, strict=True):
            file.createDimension(name, size)
        file.createVariable("x", "f8", ("time", "f"), chunksizes=(12, 100))[:, :200] = X[:, :200]
    gram = npc_dask.compute_gram(tmp_path / "x.nc")
    assert_is_gram_of(gram, X[:, :200])
    assert any(warning.startswith("1 chunk is absent") for warning in gram.origin.warnings)
