"""Every way of chunking gives one matrix, reads each chunk once, and keeps to its plan."""

import asyncio
import collections
import pickle
import re
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import threadpoolctl
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import npc_dask
from npc_dask import NpcError
from npc_dask.api.opening import open_input
from npc_dask.api.planning import passes_over
from npc_dask.engine.jobs.assembly import gram_route
from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.planning import memory, route
from npc_dask.engine.running.resources import container_room
from tests.reference import CountingStore, assert_close, assert_is_gram_of, prepared, write_zarr


@pytest.fixture(scope="module")
def images():
    return np.random.default_rng(0).integers(0, 256, (40, 1030, 1010), dtype=np.uint8)


@pytest.fixture(scope="module")
def expected(images):
    centred = images.reshape(40, -1) - images.reshape(40, -1).mean(axis=0)
    return centred @ centred.T / centred.shape[1]


@pytest.mark.parametrize(
    ("chunks", "memory", "strategy"),
    [
        ((40, 100, 128), None, "direct"),
        ((7, 200, 300), None, "direct"),
        ((1, 1030, 1010), None, "hold"),
        ((40, 1030, 1010), None, "hold"),
        ((1, 1030, 1010), "40MB", "stage"),
        ((3, 600, 1010), "40MB", "stage"),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_each_chunk_is_read_once(images, expected, tmp_path, chunks, memory, strategy, lazy):
    store = CountingStore(write_zarr(tmp_path / "x", images, chunks, compressors=None))
    array = zarr.open_array(store, mode="r")
    data = da.from_zarr(array) if lazy else array
    options = {"memory": memory, "threads": 2, "scratch": tmp_path / "scratch"}
    plan = npc_dask.plan(data, **options)
    assert (plan.strategy, plan.bytes_to_read, store.reads) == (strategy, images.nbytes, {})
    assert (plan.scratch_bytes > 0) == (strategy == "stage")
    assert_close(npc_dask.compute_gram(data, **options).matrix, expected)
    assert collections.Counter(store.reads.values()) == {1: array.nchunks}
    assert not list((tmp_path / "scratch").glob("*"))


@settings(max_examples=30)
@given(st.data())
def test_small_tiles_on_every_route(tmp_path_factory, data):
    """With the tile size turned down, small arrays take all the routes that huge ones do."""
    shape = (9, *data.draw(st.lists(st.integers(20, 90), min_size=2, max_size=2)))
    chunks = tuple(data.draw(st.integers(size // 5 + 1, size + 3)) for size in shape)
    x = np.random.default_rng(0).standard_normal(shape)
    array = zarr.create_array({}, data=x, chunks=chunks, compressors=None)
    select = data.draw(st.sampled_from([{}, {1: slice(3, None)}, {2: slice(1, None, 7)}]))
    source = da.from_zarr(array) if data.draw(st.booleans()) else array
    x = x[:, select.get(1, slice(None)), select.get(2, slice(None))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(route, "TILE_BYTES", 9 * 8 * 130)
        patch.setattr(route, "MOST_HELD", data.draw(st.sampled_from([0, 2**30])))
        patch.setattr(route, "panel_width", lambda *_: 128)
        threads = data.draw(st.sampled_from([1, 3, 5]))
        result = npc_dask.estimate(source, select=select, threads=threads)
        assert_is_gram_of(result.gram, x)
        found = npc_dask.loadings(source, result, n_components=2, threads=threads).to_numpy()
    right = np.linalg.svd(prepared(x)[0], full_matrices=False)[2][:2]
    assert_close(np.abs(found.reshape(2, -1) @ right.T), np.eye(2), 1e-8)


def test_many_columns_are_staged_one_by_one(images, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(route, "MOST_HELD", 0)
    images = np.concatenate([images] * 3)
    store = CountingStore(write_zarr(tmp_path / "x", images, (1, 400, 400), compressors=None))
    array = zarr.open_array(store, mode="r")
    plan = npc_dask.plan(array, memory="30MB", threads=1)
    assert (plan.strategy, plan.scratch_bytes) == ("stage", 120 * 400 * 400)
    assert_close(npc_dask.compute_gram(array, memory="30MB", threads=1).matrix[:40, :40], expected)
    assert set(store.reads.values()) == {1}


@pytest.mark.parametrize("threads", [1, 3])
def test_large_sums_are_one_a_thread(tmp_path, monkeypatch, threads):
    x = np.random.default_rng(0).standard_normal((12, 20_000))
    store = CountingStore(write_zarr(tmp_path / "x", x, (12, 1000)))
    array = zarr.open_array(store, mode="r")
    usual = npc_dask.plan(array, threads=threads)
    monkeypatch.setattr(memory, "LARGE_SUMS", 0)
    plan = npc_dask.plan(array, threads=threads)
    assert plan.n_tasks == threads
    assert plan.peak_memory < usual.peak_memory
    assert_is_gram_of(npc_dask.compute_gram(array, threads=threads), x)
    assert collections.Counter(store.reads.values()) == {1: 20}
    assert_is_gram_of(npc_dask.compute_gram(array, threads=threads, checkpoint=tmp_path / "c"), x)


def test_shards_and_tiny_chunks(tmp_path):
    x = np.random.default_rng(0).standard_normal((12, 60, 70))
    sharded = write_zarr(tmp_path / "shards", x, (3, 10, 10), shards=(6, 30, 40))
    assert_is_gram_of(npc_dask.compute_gram(sharded), x)
    tiny = write_zarr(tmp_path / "tiny", x, (6, 2, 5))
    assert npc_dask.plan(tiny).n_tasks < 10
    assert_is_gram_of(npc_dask.compute_gram(tiny), x)


def test_unknown_chunk_sizes_leave_the_array_as_it_was():
    x = np.random.default_rng(0).standard_normal((12, 500))
    x[0, 100:200] = -1
    lazy = da.from_array(x, (5, 100))
    filtered = lazy[:, lazy[0] > 0]
    assert_is_gram_of(npc_dask.compute_gram(filtered), x[:, x[0] > 0])
    assert np.isnan(filtered.shape[1])


def test_a_shared_step_of_a_dask_array_is_computed_once():
    x, calls = np.random.default_rng(0).random((12, 50_000)), []
    lazy = da.from_array(x, (12, 5000)).map_blocks(lambda b: calls.append(1) or b, meta=x[:0, :0])
    gram = npc_dask.compute_gram(lazy / lazy.sum(axis=1, keepdims=True))
    assert_is_gram_of(gram, x / x.sum(axis=1, keepdims=True))
    assert len(calls) == 10


def test_blocks_that_belie_their_metadata_are_refused():
    lying = da.ones((10, 100), chunks=(10, 50)).map_blocks(lambda b: b[:, :1], dtype=float)
    with pytest.raises(NpcError, match="metadata says"):
        npc_dask.compute_gram(lying)
    with pytest.raises(NpcError, match=r"is float64 .* metadata says int8"):
        npc_dask.compute_gram(da.ones((10, 100)).map_blocks(np.sin, dtype="int8"))


def empty_store(path, shape, chunks, dtype="uint8"):
    zarr.create_array(path, shape=shape, chunks=chunks, dtype=dtype)
    return path


@pytest.fixture
def free_disk(monkeypatch):
    usage = shutil.disk_usage("/")
    return lambda free: monkeypatch.setattr(
        shutil, "disk_usage", lambda _: usage._replace(free=free)
    )


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((1000, 10**10), (1000, 1000)),
        ((1000, 10**5, 10**5), (1, 2048, 2048)),
        ((5000, 45_000, 45_000), (1, 45_000, 45_000)),
    ],
)
def test_the_graph_of_ten_terabytes_is_small(tmp_path, free_disk, shape, chunks):
    class Measured(Exception):
        pass

    def scheduler(graph, keys, **_):
        import cloudpickle

        raise Measured(len(cloudpickle.dumps(graph, pickle.HIGHEST_PROTOCOL)))

    free_disk(2 * 10**13)
    store = empty_store(tmp_path / "x", shape, chunks)
    with dask.config.set(scheduler=scheduler), pytest.raises(Measured) as measured:
        npc_dask.compute_gram(store, memory="16GB")
    assert measured.value.args[0] < 10_000_000


@pytest.mark.parametrize(("shape", "chunks"), [((100, 10**7),) * 2, ((6000, 10**6), (6000, 1000))])
def test_a_job_that_cannot_fit_names_the_budget_that_will_do(tmp_path, shape, chunks):
    store = empty_store(tmp_path / "x", shape, chunks)
    with pytest.raises(NpcError, match="needs a memory budget") as refusal:
        npc_dask.compute_gram(store, memory="100MB")
    need = re.search(r"budget of ([\d.]+) (\w+)", str(refusal.value))
    passes = passes_over(open_input(store, {"memory": need[1] + need[2]}))
    assert gram_route(passes).peak <= passes.machine.budget
    with pytest.raises(NpcError, match="needs a memory budget"):
        npc_dask.compute_gram(store, memory=f"{0.98 * float(need[1])}{need[2]}")


def test_without_room_a_few_rereads_will_do_and_many_will_not(
    images, expected, tmp_path, free_disk
):
    store = CountingStore(write_zarr(tmp_path / "x", images, (1, 1030, 1010), compressors=None))
    array = zarr.open_array(store, mode="r")
    free_disk(1000)
    plan = npc_dask.plan(array, memory="45MB")
    assert plan.strategy == "reread"
    assert_close(npc_dask.compute_gram(array, memory="45MB").matrix, expected)
    assert set(store.reads.values()) == {plan.bytes_to_read // images.nbytes}
    with pytest.raises(NpcError, match=r"needs 41\.7 MB of scratch space, and 1 kB is free"):
        npc_dask.compute_gram(array, memory="25MB")


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError])
def test_scratch_space_is_freed_after_a_failure(images, tmp_path, fault):
    def fail_late(block, block_id):
        if block_id[0] == 20:
            time.sleep(0.1)
            raise fault
        return block

    lazy = da.from_array(images, (1, -1, -1), name=False).map_blocks(fail_late, dtype="uint8")
    with pytest.raises(fault) as kept_alive:
        npc_dask.compute_gram(lazy, memory="40MB", scratch=tmp_path)
    assert kept_alive.traceback
    links = psutil.Process().open_files()
    assert not list(tmp_path.iterdir())
    assert not [link for link in links if str(tmp_path) in link.path]
    assert not [target for target in open_descriptors() if str(tmp_path) in target]


def open_descriptors():
    from pathlib import Path

    return [str(link.resolve()) for link in Path("/proc/self/fd").glob("*")]


def test_the_blas_limit_is_lifted_by_whichever_task_ends_last():
    def threads():
        return {
            one["num_threads"]
            for one in threadpoolctl.threadpool_info()
            if "numpy" in one["filepath"]
        }

    before, limits = threads(), [one_blas_thread(), one_blas_thread()]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(limits[0].__enter__).result()
        second.submit(limits[1].__enter__).result()
        first.submit(limits[0].__exit__, None, None, None).result()
        assert threads() == {1}
        second.submit(limits[1].__exit__, None, None, None).result()
        assert threads() == before
        with threadpoolctl.threadpool_limits(3):
            assert threads() == {3}


def test_global_settings_are_as_they_were(tmp_path):
    def blas_threads():
        libraries = threadpoolctl.threadpool_info()
        return [one["num_threads"] for one in libraries if "numpy" in one["filepath"]]

    x, seen = np.random.default_rng(0).random((10, 100)), []
    watched = da.from_array(x).map_blocks(
        lambda b: seen.extend(blas_threads()) or b, meta=x[:0, :0]
    )
    pipeline = zarr.config.get("codec_pipeline.path")
    with threadpoolctl.threadpool_limits(2):
        npc_dask.compute_gram(watched)
        npc_dask.compute_gram(write_zarr(tmp_path / "x", x, (10, 10)))
        assert (seen, blas_threads()) == ([1], [2])
    assert zarr.config.get("codec_pipeline.path") == pipeline

    class Meeting(CountingStore):
        """Two reads must be in zarr's thread pool at once, as they can be by default."""

        barrier = threading.Barrier(2, timeout=30)

        async def get(self, key, prototype=None, byte_range=None):
            if key.startswith("c/"):
                await asyncio.to_thread(self.barrier.wait)
            return await super().get(key, prototype, byte_range)

    assert np.array_equal(zarr.open_array(Meeting(tmp_path / "x"), mode="r")[:, :20], x[:, :20])


@pytest.mark.parametrize(
    ("line", "folder", "names", "stat"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current"), "inactive_file"),
        ("0::/", "", ("memory.max", "memory.current"), "inactive_file"),
        (
            "4:cpu,memory:/docker/abc",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes"),
            "total_inactive_file",
        ),
    ],
)
def test_container_limits_are_found(tmp_path, line, folder, names, stat):
    files = {
        "proc/self/cgroup": f"{line}\n",
        f"sys/fs/cgroup/{folder}/{names[0]}": "1000\n",
        f"sys/fs/cgroup/{folder}/{names[1]}": "700\n",
        f"sys/fs/cgroup/{folder}/memory.stat": f"anon 500\n{stat} 200\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert container_room(tmp_path) == [500]
