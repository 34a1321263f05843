"""Every format behind a web server that fails, refuses, or wants a secret."""

import base64
import collections
import gc
import logging
import os
import shutil
import tempfile
import traceback
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr

import npc_dask
from npc_dask import NpcError
from npc_dask.sources.files.locations import Location
from npc_dask.sources.stamps import Stamps
from tests.reference import assert_is_gram_of, spiked

X = spiked(12, (40, 100))
WHOLE = tuple(slice(0, size) for size in X.shape)
QUERY = "until=2030-01-01T00%3A00&sig=HIDDEN%2Bx%3D"
NAMES = ["x.npy", "x.h5", "x.nc", "x.tif", "x.csv", "x.zarr", "shards.zarr", "group.zarr", "x.zip"]


def write(folder, name):
    path, field = folder / name, xr.Dataset({"v": (("time", "y", "x"), X)})
    if name == "x.npy":
        np.save(path, X)
    elif name == "x.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("x", data=X, chunks=(4, 20, 100))
    elif name == "x.nc":
        field.to_netcdf(path)
    elif name == "x.tif":
        tifffile.imwrite(path, X, photometric="minisblack")
    elif name == "x.csv":
        pd.DataFrame(X.reshape(12, -1)).add_prefix("f").to_csv(path, index=False)
    elif name == "group.zarr":
        field.to_zarr(path, zarr_format=2)
    elif name == "x.zip":
        shutil.make_archive(folder / "x", "zip", write(folder, "group.zarr"))
    else:
        shards = (12, 20, 100) if name == "shards.zarr" else None
        zarr.create_array(path, data=X, chunks=(4, 20, 100), shards=shards)
    return path


@pytest.mark.parametrize("name", NAMES)
def test_a_signed_url_whose_every_request_fails_at_first(tmp_path, web, name):
    write(tmp_path, name)
    seen, password = collections.Counter(), base64.b64encode(b"me:p@ss").decode()

    def fault(request):
        if request.path.partition("?")[2] != QUERY:
            return 403
        if request.headers["Authorization"] != f"Basic {password}":
            return 401
        key = request.command, request.path, request.headers["Range"]
        seen[key] += 1
        return {1: 503, 2: "cut", 3: 429}.get(seen[key])

    web.fault, web.lists = fault, False
    gram = npc_dask.compute_gram(f"{web.url.replace('//', '//me:p%40ss@')}/{name}?{QUERY}")
    assert_is_gram_of(gram, X)
    assert (gram.origin.name, gram.origin.warnings) == (f"{web.url}/{name}", [])


@pytest.mark.parametrize("name", ["x.npy", "x.h5", "x.tif", "x.zarr", "x.zip"])
@pytest.mark.parametrize(("status", "words"), [(403, "403 Forbidden"), (503, "503 Service")])
@pytest.mark.parametrize("begins", ["at once", "in the data"])
def test_a_lasting_status_is_named_without_secrets(
    tmp_path, web, caplog, name, status, words, begins
):
    write(tmp_path, name)

    def fault(request):
        is_late = "/c/1/" in request.path or request.headers["Range"] is not None
        return status if is_late or begins == "at once" else None

    web.fault = fault
    url = f"{web.url.replace('//', '//me:HIDDEN@')}/{name}?{QUERY}"
    with caplog.at_level(logging.DEBUG), pytest.raises(NpcError, match=words) as caught:
        npc_dask.compute_gram(url)
    told, error = caplog.text + "".join(traceback.format_exception(caught.value)), caught.value
    while error := error.__context__:
        told += repr(error)
    assert "HIDDEN" not in told and "damaged" not in str(caught.value)


@pytest.mark.parametrize("name", ["x.npy", "x.h5", "shards.zarr"])
def test_a_server_that_sends_only_whole_files(tmp_path, web, name, monkeypatch):
    write(tmp_path, name)
    web.ranges = False
    (copies := tmp_path / "copies").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(copies))
    assert_is_gram_of(npc_dask.compute_gram(f"{web.url}/{name}"), X)
    gc.collect()
    assert list(copies.iterdir()) == []


def test_a_signature_is_stored_nowhere_and_may_be_renewed(tmp_path, web):
    write(tmp_path, "x.nc")
    kept = tmp_path / "kept"
    result = npc_dask.estimate(f"{web.url}/x.nc?{QUERY}", checkpoint=kept)
    result.save(kept / "result.zarr")
    assert not any(b"HIDDEN" in path.read_bytes() for path in kept.rglob("*") if path.is_file())
    assert_is_gram_of(npc_dask.compute_gram(f"{web.url}/x.nc?sig=NEW", checkpoint=kept), X)


def test_chained_urls(tmp_path, web):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in [write(tmp_path, "x.npy"), *write(tmp_path, "x.zarr").rglob("*")]:
            archive.write(path, path.relative_to(tmp_path))
    write(tmp_path, "x.zip")
    web.fault = lambda request: None if request.path.endswith(QUERY) else 403
    cache = {"simplecache": {"cache_storage": str(tmp_path / "cache")}}
    for url, options in [
        (f"zip://x.npy::{web.url}/all.zip?{QUERY}", None),
        (f"zip://*.npy::{web.url}/all.zip?{QUERY}", None),
        (f"zip://x.zarr::{web.url}/all.zip?{QUERY}", None),
        (f"zip::{web.url}/x.zip?{QUERY}", None),
        (f"zip://x.npy::{tmp_path}/all.zip", None),
        (f"simplecache::{web.url}/x.npy?{QUERY}", cache),
        (f"simplecache::{web.url}/x.zarr?{QUERY}", cache),
    ]:
        gram = npc_dask.compute_gram(url, storage_options=options)
        assert_is_gram_of(gram, X)
        assert "HIDDEN" not in repr(gram.origin) and not gram.origin.warnings


def test_a_glob_loses_no_file_to_a_failed_listing(tmp_path, web):
    for index, part in enumerate(np.split(X, 3)):
        (tmp_path / f"run{index}").mkdir()
        xr.Dataset({"v": (("time", "y", "x"), part)}).to_netcdf(tmp_path / f"run{index}/x.nc")
    faults = iter([503, 503])
    web.fault = lambda request: request.path.startswith("/run1") and next(faults, None)
    assert_is_gram_of(npc_dask.compute_gram(f"{web.url}/run*/x.nc"), X)


@pytest.mark.parametrize("lists", [True, False])
def test_lost_and_changed_chunks_are_seen(tmp_path, web, describe, lists):
    path, web.lists = write(tmp_path, "x.zarr"), lists
    reader = describe(f"{web.url}/x.zarr").data
    before = Stamps(reader).of(WHOLE)
    assert (reader.absent_chunks(), Stamps(reader).of(WHOLE)) == (0, before)
    os.utime(path / "c/2/1/0", (1e9, 1e9))
    assert Stamps(reader).of(WHOLE) != before
    (path / "c/1/1/0").unlink()
    assert reader.absent_chunks() == 1


@pytest.mark.parametrize("name", ["x.npy", "x.h5", "x.zarr"])
@pytest.mark.parametrize("dates", [True, False])
def test_a_server_without_dates_cannot_be_checked(tmp_path, web, describe, name, dates):
    write(tmp_path, name)
    web.dates = dates
    stamps = Stamps(describe(f"{web.url}/{name}").data)
    stamps.of(WHOLE)
    assert list(stamps.unchecked) == ([] if dates else [f"{web.url}/{name}"])


@pytest.mark.parametrize("name", ["gram.zarr", "gram.nc"])
def test_a_saved_matrix_at_a_url(tmp_path, web, name):
    npc_dask.compute_gram(X).save(tmp_path / name)
    url = f"{web.url}/{name}?{QUERY}"
    assert_is_gram_of(npc_dask.load_gram(url), X)
    web.fault = lambda request: request.command == "GET" and 403
    with pytest.raises(NpcError, match="403 Forbidden"):
        npc_dask.load_gram(url)


@pytest.mark.parametrize(
    ("url", "shown", "beside"),
    [
        ("https://me:pw@h.org/a/x.bed?t=a/b", "https://h.org/a/x.bed", "https://me:pw@h.org/a/y?t=a/b"),
        ("s3://id:se/c?t@bucket/x.bed", "s3://bucket/x.bed", "s3://id:se/c?t@bucket/y"),
        ("http://[::1]:80/v@2/x.bed", "http://[::1]:80/v@2/x.bed", "http://[::1]:80/v@2/y"),
        ("http://h:80/v@2/x.bed?a=b@c", "http://h:80/v@2/x.bed", "http://h:80/v@2/y?a=b@c"),
        ("zip://x.bed::s3://b/c.zip?v=1", "zip://x.bed::s3://b/c.zip", "zip://y::s3://b/c.zip?v=1"),
        ("simplecache::s3://b/x.bed", "simplecache::s3://b/x.bed", "simplecache::s3://b/y"),
        ("/data/what?/x.bed", "/data/what?/x.bed", "/data/what?/y"),
    ],
)  # fmt: skip
def test_the_parts_of_a_url(url, shown, beside):
    location = Location.of(url)
    assert (str(location), location.name, location.with_name("y").path) == (shown, "x.bed", beside)
