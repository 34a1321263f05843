"""Each way to fail gets its own sentence, and only damage is called so."""

import errno
import json
import zlib
from importlib import metadata

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import npc_dask
from npc_dask import NpcError
from npc_dask.sources.files.access import reading
from npc_dask.sources.files.locations import Location
from tests.reference import spiked

X = spiked(12, (20, 30))


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (AttributeError("no attribute 'truncated'"), "AttributeError.*fault in npc-dask"),
        (TypeError("unsupported operand"), "TypeError.*fault in npc-dask"),
        (KeyError("shape"), "KeyError.*report this"),
        (ValueError("odd thing in /corrupt/x.tif"), "ValueError.*report this"),
        (ValueError("<LZW> requires the 'imagecodecs' package"), "pip install .*imagecodecs"),
        (NotImplementedError("12-bit samples"), "feature that is not read"),
        (PermissionError(errno.EACCES, "Permission denied"), "permissions"),
        (OSError(errno.ENOSPC, "No space left"), "disk filled up"),
        (BlockingIOError(errno.EAGAIN, "Unable to lock file"), "is locked"),
        (EOFError(), "truncated or damaged"),
        (zlib.error("Error -3"), "truncated or damaged"),
    ],
)
def test_the_sentence_for_an_error(error, words):
    with (
        pytest.raises(NpcError, match=words) as caught,
        reading(Location("/corrupt/x.tif"), "TIFF"),
    ):
        raise error
    assert ("damaged" in str(caught.value)) == ("damaged" in words)


def test_an_old_library_is_named(monkeypatch):
    monkeypatch.setattr(metadata, "requires", lambda name: ['tifffile>=9999.1; extra == "images"'])
    old = pytest.raises(NpcError, match=r"tifffile [\d.]+ is too old, since 9999\.1")
    with old, reading(Location("/x.tif"), "TIFF"):
        tifffile.something_new()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zarr_codec_that_is_not_installed(tmp_path, zarr_format):
    zarr.create_array(tmp_path, data=X, zarr_format=zarr_format)
    path = tmp_path / (".zarray" if zarr_format == 2 else "zarr.json")
    path.write_text(json.dumps(json.loads(path.read_text())).replace("zstd", "rare"))
    with pytest.raises(NpcError, match=r"rare.*codec is not installed"):
        npc_dask.compute_gram(tmp_path)


def test_an_hdf5_filter_that_is_not_installed(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        how = {"chunks": X.shape, "compression": 301, "allow_unknown_filter": True}
        data = file.create_dataset("x", X.shape, X.dtype, **how)
        data.id.write_direct_chunk((0, 0, 0), X.tobytes())
    with pytest.raises(NpcError, match="needs an HDF5 filter"):
        npc_dask.compute_gram(tmp_path / "x.h5")


def test_a_file_that_is_a_broken_link(tmp_path):
    np.save(tmp_path / "real.npy", X)
    (tmp_path / "x.npy").symlink_to("unreal.npy")
    with pytest.raises(NpcError, match=r"x\.npy is a broken link to unreal\.npy"):
        npc_dask.compute_gram(tmp_path / "x.npy")
