import json
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import zarr
from zarr.storage import LocalStore, WrapperStore

import npc_dask
from npc_dask import NpcError
from npc_dask.engine.planning import route
from npc_dask.engine.running.checkpoint import Checkpoint
from tests.processes import ROOT
from tests.reference import CountingStore, assert_close, assert_is_gram_of, spiked, write_zarr

X = spiked(12, (64_000,))


@pytest.fixture
def store(tmp_path):
    return write_zarr(tmp_path / "x.zarr", X, (12, 2000))


def run(store, folder, stop_after=None, **options):
    """The matrix, or None if a chunk failed, and the chunks that were read."""

    def fail(counting, key):
        if stop_after is not None and int(key.split("/")[-1]) >= stop_after:
            raise ZeroDivisionError

    counting = CountingStore(store, fail)
    try:
        gram = npc_dask.compute_gram(
            zarr.open_array(counting, mode="r"), checkpoint=folder, **options
        )
    except NpcError as error:
        if "cannot be read" not in str(error):
            raise
        gram = None
    return gram, sorted(int(key.split("/")[-1]) for key in counting.reads)


def test_a_rerun_reads_only_what_was_unfinished(store, tmp_path):
    assert run(store, tmp_path / "c", stop_after=10, threads=1)[0] is None
    gram, reads = run(store, tmp_path / "c", threads=7, memory="1GB")
    assert reads == list(range(10, 32))
    assert_is_gram_of(gram, X)
    assert np.allclose(gram.highest_variance, npc_dask.compute_gram(X).highest_variance)
    assert len(list((tmp_path / "c").iterdir())) == route.SECTIONS
    gram, reads = run(store, tmp_path / "c")
    assert not reads
    assert_is_gram_of(gram, X)


@pytest.mark.parametrize("damage", ["truncate", "flip", "empty", "delete", "swap"])
def test_a_damaged_part_is_recomputed(store, tmp_path, damage):
    run(store, tmp_path / "c")
    part = tmp_path / "c" / "gram-part-2.npz"
    content = bytearray(part.read_bytes())
    content[len(content) // 2] ^= 1
    neighbour = (tmp_path / "c" / "gram-part-3.npz").read_bytes()
    part.unlink()
    if damage != "delete":
        spoilt = {"truncate": content[:999], "flip": content, "empty": b"", "swap": neighbour}
        part.write_bytes(spoilt[damage])
    gram, reads = run(store, tmp_path / "c")
    assert reads == [8, 9, 10, 11]
    assert_is_gram_of(gram, X)


@pytest.mark.parametrize(
    ("options", "difference"),
    [
        ({"scale": True}, "scale was False and is now True"),
        ({"mask": np.arange(64_000) > 5}, "mask was False"),
        ({"samples": range(1, 12)}, r"the shape was \[12, 64000\]"),
    ],
)
def test_other_options_are_refused_by_name(store, tmp_path, options, difference):
    npc_dask.compute_gram(store, checkpoint=tmp_path / "c")
    before = {path: path.read_bytes() for path in (tmp_path / "c").iterdir()}
    with pytest.raises(NpcError, match=difference):
        npc_dask.compute_gram(store, checkpoint=tmp_path / "c", **options)
    assert before == {path: path.read_bytes() for path in (tmp_path / "c").iterdir()}


def test_other_data_is_refused(store, tmp_path):
    npc_dask.compute_gram(store, checkpoint=tmp_path / "c")
    other = shutil.copytree(store, tmp_path / "other.zarr")
    with pytest.raises(NpcError, match=r"the data was .*x\.zarr"):
        npc_dask.compute_gram(other, checkpoint=tmp_path / "c")
    zarr.open_array(store, mode="r+")[3, 40_000] = 7
    with pytest.raises(NpcError, match="data has been changed"):
        npc_dask.compute_gram(store, checkpoint=tmp_path / "c")


@pytest.mark.parametrize("wrap", [CountingStore, lambda root: WrapperStore(LocalStore(root))])
def test_another_store_object_of_the_same_shape_is_refused(store, tmp_path, wrap):
    other = write_zarr(tmp_path / "other.zarr", 2 * X, (12, 2000))
    npc_dask.compute_gram(zarr.open_array(wrap(store), mode="r"), checkpoint=tmp_path / "c")
    with pytest.raises(NpcError, match="another job"):
        npc_dask.compute_gram(zarr.open_array(wrap(other), mode="r"), checkpoint=tmp_path / "c")


def test_a_mask_along_another_axis_is_refused(tmp_path):
    x, mask = spiked(12, (30, 30)), np.arange(30) > 5
    npc_dask.compute_gram(x, mask=mask, checkpoint=tmp_path)
    with pytest.raises(NpcError, match="mask was"):
        npc_dask.compute_gram(x, mask=mask[:, None], checkpoint=tmp_path)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_other_values_in_memory_are_refused(tmp_path, wrap):
    npc_dask.compute_gram(wrap(X), checkpoint=tmp_path)
    assert_is_gram_of(npc_dask.compute_gram(wrap(X.copy()), checkpoint=tmp_path), X)
    with pytest.raises(NpcError, match="another job"):
        npc_dask.compute_gram(wrap(X * 2), checkpoint=tmp_path)


def test_a_staged_job_and_its_first_pass_resume(tmp_path):
    x = np.random.default_rng(0).integers(0, 99, (30, 1000, 1000), dtype=np.uint8)
    store = write_zarr(tmp_path / "x", x, (1, 1000, 1000))
    options = {"normalize": "total", "checkpoint": tmp_path / "c"}
    npc_dask.compute_gram(store, memory="30MB", **options)
    for name in ("gram-part-1.npz", "gram-part-5.npz", "totals-part-0.npz"):
        (tmp_path / "c" / name).unlink()
    totals = x.sum(axis=(1, 2))
    evened = x.reshape(30, -1) * (np.median(totals) / totals[:, None])
    evened -= evened.mean(axis=0)
    assert_close(npc_dask.compute_gram(store, **options).matrix, evened @ evened.T / 1000**2)


STORED = ROOT / "tests" / "stored" / "checkpoint-v1"
SMALL = (np.arange(8 * 3000).reshape(8, 3000) ** 2 % 7).astype(np.int8)


def test_version_1_resumes(tmp_path):
    """A part that was not used would have been written again."""
    shutil.copytree(STORED, tmp_path / "c")
    gram = npc_dask.compute_gram(SMALL, checkpoint=tmp_path / "c")
    assert_is_gram_of(gram, SMALL)
    part = "gram-part-0.npz"
    assert (tmp_path / "c" / part).stat().st_mtime_ns == (STORED / part).stat().st_mtime_ns


@pytest.mark.parametrize(
    ("version", "key"),
    [(1, "the packing"), (1, "the type"), (2, "the checksum of the chunk sizes")],
)
def test_sums_of_data_that_was_read_otherwise_are_computed_again(tmp_path, caplog, version, key):
    shutil.copytree(STORED.with_name(f"checkpoint-v{version}"), tmp_path / "c")
    part = tmp_path / "c" / "gram-part-0.npz"
    with np.load(part) as file:
        header = json.loads(file["header"].item())
        wrong = {name: file[name] * 2 for name in header["arrays"]}
    header["identity"][key] = "another"
    np.savez(part, header=np.array(json.dumps(header).encode()), **wrong)
    for is_told in (True, False):
        caplog.clear()
        assert_is_gram_of(npc_dask.compute_gram(SMALL, checkpoint=tmp_path / "c"), SMALL)
        assert ("computed again" in caplog.text) == is_told


def test_sums_that_took_calls_without_reads_for_the_reference_are_computed_again(tmp_path, caplog):
    rng = np.random.default_rng(0)
    calls = np.where(rng.random((300, 20)) < 0.1, np.nan, rng.binomial(2, 0.6, (300, 20)))
    texts = np.array(["0/0:9", "0/1:9", "1/1:9", "0/0:0"])[np.nan_to_num(calls, nan=3).astype(int)]
    lines = ["##fileformat=VCFv4.2", "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT"]
    lines[1] += "".join(f" person{number}" for number in range(20))
    lines += [f"1 {at} . A C . . . GT:DP {' '.join(row)}" for at, row in enumerate(texts, 1)]
    (path := tmp_path / "calls.vcf").write_text("\n".join(lines).replace(" ", "\t") + "\n")
    npc_dask.compute_gram(path, checkpoint=tmp_path / "c")
    for part in (tmp_path / "c").iterdir():  # as version 2 wrote it
        with np.load(part) as file:
            header = json.loads(file["header"].item()) | {"format_version": 2}
            wrong = {name: file[name] * 2 for name in header["arrays"]}
        del header["identity"]["a call without reads"]
        np.savez(part, header=np.array(json.dumps(header).encode()), **wrong)
    assert_is_gram_of(npc_dask.compute_gram(path, checkpoint=tmp_path / "c"), calls.T)
    assert "computed again" in caplog.text


@pytest.mark.parametrize("version", [2, 3])
def test_later_versions_resume_without_a_doubt(tmp_path, version):
    stored = STORED.with_name(f"checkpoint-v{version}")
    shutil.copytree(stored, tmp_path / "c")
    gram = npc_dask.compute_gram(SMALL, checkpoint=tmp_path / "c")
    assert_is_gram_of(gram, SMALL)
    assert not gram.origin.warnings
    for part in stored.iterdir():
        assert part.stat().st_mtime_ns == (tmp_path / "c" / part.name).stat().st_mtime_ns


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_sees_other_values(tmp_path, version):
    shutil.copytree(STORED.with_name(f"checkpoint-v{version}"), tmp_path / "c")
    with pytest.raises(NpcError, match="data has been changed"):
        npc_dask.compute_gram(SMALL + 1, checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    ("shape", "chunks", "place"),
    [((100, 4096), (1, 4096), (80, 7)), ((4, 300 * 128), (4, 128), (2, 263 * 128))],
)
def test_any_one_chunk_is_covered(tmp_path, monkeypatch, shape, chunks, place):
    monkeypatch.setattr(route, "MOST_CHUNKS_PER_READ", 1)
    store = write_zarr(tmp_path / "x", np.random.default_rng(0).random(shape), chunks)
    npc_dask.compute_gram(store, checkpoint=tmp_path / "c")
    zarr.open_array(store, mode="r+")[place] = 7
    with pytest.raises(NpcError, match="data has been changed"):
        npc_dask.compute_gram(store, checkpoint=tmp_path / "c")


def test_a_change_between_reading_and_saving_is_seen(store, tmp_path, monkeypatch):
    record = Checkpoint.record

    def change_first(checkpoint, tiles, sums):
        if tiles.start == 0:
            zarr.open_array(store, mode="r+")[3, 5] = 7
        record(checkpoint, tiles, sums)

    monkeypatch.setattr(Checkpoint, "record", change_first)
    npc_dask.compute_gram(store, checkpoint=tmp_path / "c")
    with pytest.raises(NpcError, match="data has been changed"):
        npc_dask.compute_gram(store, checkpoint=tmp_path / "c")


def test_resuming_a_dask_array_says_that_it_is_unchecked(store, tmp_path):
    first, second = (
        npc_dask.compute_gram(da.from_zarr(store), checkpoint=tmp_path / "c") for _ in range(2)
    )
    assert not first.origin.warnings
    assert "cannot be checked against the data, because a Dask array" in second.origin.warnings[0]


def test_other_covariates_are_refused(store, tmp_path):
    ages = np.linspace(20.5, 70, 12)[:, None]
    for _ in range(2):
        npc_dask.compute_gram(store, covariates=ages, checkpoint=tmp_path / "c")
    with pytest.raises(NpcError, match="covariates was"):
        npc_dask.compute_gram(store, covariates=ages**2, checkpoint=tmp_path / "c")


def test_a_job_that_chooses_features_resumes(store, tmp_path):
    options = {"most_variable": 500, "checkpoint": tmp_path / "c"}
    npc_dask.compute_gram(store, **options)
    (tmp_path / "c" / "gram-part-3.npz").unlink()
    kept = np.argsort(X.var(axis=0))[-500:]
    assert_close(
        npc_dask.compute_gram(store, **options).matrix, npc_dask.compute_gram(X[:, kept]).matrix
    )


def test_two_runs_that_share_a_folder_both_finish(store, tmp_path):
    folder = tmp_path / "c"
    run(store, folder, stop_after=10, threads=1)
    reached, record = threading.Event(), Checkpoint.record

    def overtaken(checkpoint, tiles, sums):
        if not reached.is_set():
            reached.set()
            assert_is_gram_of(pool.submit(run, store, folder).result()[0], X)
        record(checkpoint, tiles, sums)

    with ThreadPoolExecutor(1) as pool, pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpoint, "record", overtaken)
        assert_is_gram_of(run(store, folder)[0], X)
    gram, reads = run(store, folder)
    assert not reads
    assert_is_gram_of(gram, X)


def test_a_killed_runs_draft_is_removed(tmp_path):
    old, new = tmp_path / ".gram-draft-1", tmp_path / ".gram-draft-2"
    old.touch()
    new.touch()
    os.utime(old, (0, 0))
    npc_dask.compute_gram(SMALL, checkpoint=tmp_path)
    assert list(tmp_path.glob(".*")) == [new]


def test_a_newer_version_is_refused(tmp_path):
    header = np.array(json.dumps({"format_version": 99}).encode())
    np.savez(tmp_path / "gram-part-0.npz", header=header)
    with pytest.raises(NpcError, match="newer release"):
        npc_dask.compute_gram(SMALL, checkpoint=tmp_path)
