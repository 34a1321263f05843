"""Real schedulers and workers, as processes on loopback."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import npc_dask
from npc_dask import NpcError
from npc_dask.api.components.reconstruction import loadings_and_levels
from npc_dask.clusters import watch
from npc_dask.clusters import workers as checks
from npc_dask.engine.planning import route
from npc_dask.engine.running import exchange, execute, stalls
from tests.processes import NPC_DASK, SlowStore, running, wait_until
from tests.reference import assert_close, assert_is_gram_of, spiked, write_zarr

pytestmark = pytest.mark.xdist_group("cluster")

X = spiked(16, (64_000,))
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_zarr(tmp_path_factory.mktemp("data") / "x.zarr", X, (16, 2000))


@pytest.fixture(scope="module")
def local_cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **LOOPBACK) as cluster:
        yield cluster


@pytest.fixture
def client(local_cluster):
    with Client(local_cluster, set_as_default=False) as client:
        client.wait_for_workers(2)
        yield client


def test_the_current_client_is_used_and_every_worker_reads(local_cluster, store, tmp_path):
    slow = SlowStore.over(store, tmp_path / "log", pause=0.03)
    with Client(local_cluster):
        plan = npc_dask.plan(slow)
        gram = npc_dask.compute_gram(slow)
    assert (plan.workers, plan.budget) == (2, 600_000_000)
    assert_is_gram_of(gram, X)
    readers, chunks = zip(*SlowStore.reads(tmp_path / "log"), strict=True)
    assert sorted(chunks) == list(range(32))
    assert len(set(readers) - {os.getpid()}) == 2
    assert npc_dask.plan(store).workers == 0


def test_every_kind_of_input_and_a_deep_tree(client, store, monkeypatch):
    monkeypatch.setattr(execute, "MOST_SUMS_FETCHED", 1)
    for data in (store, X[:, :20_000], da.from_zarr(store), client.persist(da.from_zarr(store))):
        first, second = (npc_dask.compute_gram(data, client=client) for _ in range(2))
        assert_is_gram_of(first, X[:, : first.n_features])
        assert np.array_equal(first.matrix, second.matrix)
        assert_close(
            first.highest_variance, npc_dask.compute_gram(X[:, : first.n_features]).highest_variance
        )


@pytest.mark.parametrize(
    ("chunks", "lazy", "strategy"),
    [
        ((1, 900, 900), False, "shuffle"),
        ((1, 900, 900), True, "shuffle"),
        ((1, 300, 300), False, "stage"),
    ],
)
def test_one_image_a_chunk(client, tmp_path, chunks, lazy, strategy):
    x = np.random.default_rng(0).integers(0, 256, (24, 900, 900)).astype(np.float32)
    path = write_zarr(tmp_path / "x", x, chunks, compressors=None)
    data, options = da.from_zarr(path) if lazy else path, {"client": client}
    options["memory"] = "60MB" if strategy == "shuffle" else "22MB"
    assert npc_dask.plan(data, **options).strategy == strategy
    result = npc_dask.estimate(data, **options)
    assert_is_gram_of(result.gram, x)
    loadings = npc_dask.loadings(data, result, n_components=1, client=client)
    assert_close(npc_dask.project(data, loadings, client=client), result.to_dataset().scores[:, :1])


def test_images_that_a_worker_loses_are_read_again_and_all_are_freed(client, tmp_path, monkeypatch):
    x = np.random.default_rng(0).integers(0, 256, (8, 600, 600), dtype=np.uint8)
    path = write_zarr(tmp_path / "x", x, (1, 600, 600), compressors=None)
    monkeypatch.setattr(route, "TILE_BYTES", 2**18)
    assert npc_dask.plan(path, client=client).strategy == "shuffle"

    def lose_once():
        read = exchange.Spread.read

        def lost(*_):
            exchange.Spread.read = read
            raise exchange.RowsLost

        exchange.Spread.read = lost

    client.run(lose_once)
    assert_is_gram_of(npc_dask.compute_gram(path, client=client, scratch=tmp_path / "s"), x)

    def has_scratch():
        return any(
            str(tmp_path / "s") in str(fd.resolve()) for fd in Path("/proc/self/fd").glob("*")
        )

    wait_until(lambda: not any(client.run(has_scratch).values()))


def test_a_full_disk_on_a_worker_gets_a_sentence(client, tmp_path, monkeypatch):
    path = write_zarr(tmp_path / "x", np.ones((8, 600, 600), np.uint8), (1, 600, 600))
    monkeypatch.setattr(route, "TILE_BYTES", 2**18)
    room = resource.getrlimit(resource.RLIMIT_FSIZE)
    client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (10**6, room[1]))
    try:
        with pytest.raises(NpcError, match=r"Scratch space in .* failed .*: make room there"):
            npc_dask.compute_gram(path, client=client)
    finally:
        client.run(resource.setrlimit, resource.RLIMIT_FSIZE, room)


def test_paused_workers_are_named_as_the_cause(client, store, monkeypatch, caplog):
    def pause_above(share, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    for module, name in ((checks, "LOOK_EVERY"), (stalls, "FIRST_WORD"), (watch, "PAUSE_WAIT")):
        monkeypatch.setattr(module, name, 1.5 if module is watch else 0.7)
    client.run(pause_above, 0.01)
    try:
        wait_until(
            lambda: (
                set(client.run(lambda dask_worker: dask_worker.status.name).values()) == {"paused"}
            )
        )
        with pytest.raises(NpcError, match=r"no progress .* worker tcp.*, which has paused with"):
            npc_dask.compute_gram(store, client=client)
    finally:
        client.run(pause_above, 0.8)
    assert "No progress for" in caplog.text


@pytest.mark.parametrize(
    ("limit", "message"),
    [("130MB", "limit of 130 MB, which Python"), ("300MB", "has 40 MB to spare: give each worker")],
)
def test_a_worker_that_is_too_small_is_refused(tmp_path, limit, message):
    zarr.create_array(tmp_path / "x", shape=(1500, 10**5), chunks=(1500, 1000), dtype="float32")
    ballast = np.ones(25_000_000)  # this process is the worker, and must fill the usual 200 MB
    size = {"n_workers": 1, "threads_per_worker": 1, "memory_limit": limit, "processes": False}
    with (
        LocalCluster(protocol="tcp", **size, **LOOPBACK) as cluster,
        Client(cluster),
        pytest.raises(NpcError, match=message),
    ):
        npc_dask.compute_gram(tmp_path / "x")
    del ballast


def test_deaths_are_borne_only_while_sums_get_finished():
    def outcome(step):
        attempts = []

        def attempt():
            attempts.append(1)
            if len(attempts) < 10:
                raise execute.TaskKilled
            return "done"

        return execute.persevere(attempt, lambda: step * len(attempts))

    assert outcome(1) == "done"
    with pytest.raises(NpcError, match="8 workers died in turn"):
        outcome(0)


def test_loadings_and_levels_are_computed_where_they_were_planned(client):
    x = spiked(12, (50,))
    result = npc_dask.estimate(x, client=client)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Dask's default was used")):
        for options in ({"client": client}, {}):
            loadings, levels = loadings_and_levels(x, result, 2, **options)
            assert_close(levels, x.mean(axis=0))
            assert_close((x - levels) @ loadings.values.T, result.first_scores(2))


def test_a_mistake_in_the_data_keeps_its_sentence(client):
    x = X[:, :100].copy()
    x[3, 50] = np.inf
    with pytest.raises(NpcError, match="Sample '3' has an infinite value"):
        npc_dask.compute_gram(x, client=client)


def test_another_version_is_found_before_the_pass(client, store, monkeypatch):
    monkeypatch.setattr(checks, "__version__", "99")
    with pytest.raises(NpcError, match=r"Worker tcp.* has npc-dask .*install version 99"):
        npc_dask.compute_gram(store, client=client)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that differs between processes")
def test_data_that_workers_cannot_see_is_found_before_the_pass(client, store, monkeypatch):
    monkeypatch.chdir(Path(store).parent)
    with pytest.raises(NpcError, match=r"Worker tcp.* cannot read /proc/self/cwd/x\.zarr"):
        npc_dask.compute_gram("/proc/self/cwd/x.zarr", client=client)
    xr.DataArray(X, name="v").to_zarr("labelled.zarr", mode="w", consolidated=False)
    labelled = xr.open_zarr("/proc/self/cwd/labelled.zarr", consolidated=False)
    for lazy in (da.from_zarr("/proc/self/cwd/x.zarr") * 2, labelled):
        with pytest.raises(NpcError, match=r"Worker tcp.* cannot read /proc/self/cwd/\w+\.zarr"):
            npc_dask.compute_gram(lazy, client=client)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that differs between processes")
def test_side_files_that_only_the_client_sees_are_sent(client, store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    home, mask, weights = "/proc/self/cwd", X[0] > 0, abs(X[1])
    np.save("mask.npy", mask)
    write_zarr("weights.zarr", weights, (5000,))
    np.savetxt("age.txt", X[:, 0])
    files = {"mask": f"{home}/mask.npy", "weights": f"{home}/weights.zarr"}
    result = npc_dask.estimate(store, method="auto", client=client, **files)
    assert_is_gram_of(result.gram, X, mask=mask, weights=weights)
    npc_dask.loadings(store, result).to_zarr("loadings.zarr", zarr_format=2)
    assert_close(npc_dask.project(store, f"{home}/loadings.zarr", client=client), result.scores)
    regressed = npc_dask.compute_gram(store, covariates=f"{home}/age.txt", client=client)
    assert_close(regressed.matrix, npc_dask.compute_gram(X, covariates=X[:, :1]).matrix)


@contextmanager
def worker_of(scheduler_file):
    options = ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
    address = ["--dashboard-address=127.0.0.1:0", f"--scheduler-file={scheduler_file}"]
    with running([sys.executable, "-m", "dask", "worker", *options, *address]) as worker:
        yield worker


@contextmanager
def scheduler_at(file):
    """A scheduler and a worker, started as an administrator would."""
    options = ["--host=127.0.0.1", "--port=0", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]
    command = [sys.executable, "-m", "dask", "scheduler", *options, f"--scheduler-file={file}"]
    with running(command) as scheduler, worker_of(file):
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        yield scheduler


@pytest.fixture(scope="module")
def scheduler_file(tmp_path_factory):
    with scheduler_at(file := tmp_path_factory.mktemp("scheduler") / "scheduler.json"):
        yield file


@pytest.mark.parametrize("by_file", [True, False])
def test_the_command_reaches_a_scheduler(scheduler_file, store, tmp_path, by_file):
    scheduler = scheduler_file if by_file else json.loads(scheduler_file.read_text())["address"]
    outputs = ["-o", tmp_path / "r.zarr", "--loadings", tmp_path / "l.zarr"]
    subprocess.run([*NPC_DASK, "estimate", store, "--scheduler", scheduler, *outputs], check=True)
    result = npc_dask.load_result(tmp_path / "r.zarr")
    assert_is_gram_of(result.gram, X)
    assert_close(xr.open_zarr(tmp_path / "l.zarr")["loadings"], npc_dask.loadings(store, result))


def test_a_late_worker_helps_and_its_death_loses_nothing(scheduler_file, store, tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    log, hurry = tmp_path / "log", tmp_path / "log.hurry"
    slow = SlowStore.over(store, log, pause=1.5)
    with Client(scheduler_file=scheduler_file) as client, ThreadPoolExecutor(1) as pool:
        job = pool.submit(npc_dask.compute_gram, slow, client=client)
        wait_until(lambda: SlowStore.reads(log))
        with worker_of(scheduler_file) as late:
            wait_until(lambda: [pid for pid, _ in SlowStore.reads(log)].count(late.pid) >= 2)
            late.kill()
        hurry.touch()
        assert_is_gram_of(job.result(), X)
    assert len(SlowStore.reads(log)) <= 32 + 4


CLIENT = """
import sys, npc_dask, distributed
from tests.processes import SlowStore
store, log, checkpoint, scheduler = sys.argv[1:]
client = distributed.Client(scheduler_file=scheduler) if scheduler else None
npc_dask.compute_gram(SlowStore.over(store, log, pause=0.1), checkpoint=checkpoint, client=client)
"""


@pytest.mark.parametrize("on_cluster", [True, False])
def test_a_killed_client_resumes_elsewhere(scheduler_file, store, tmp_path, on_cluster):
    folder = tmp_path / "checkpoint"
    arguments = [store, tmp_path / "first", folder, scheduler_file if on_cluster else ""]
    with running([sys.executable, "-c", CLIENT, *arguments]) as first:
        wait_until((folder / "gram-part-2.npz").exists)
        first.send_signal(signal.SIGKILL)
    finished = max(
        json.loads(np.load(part)["header"].item())["stop"] for part in folder.glob("*.npz")
    )
    assert 8 < finished < 32
    again = SlowStore.over(store, tmp_path / "second")
    assert_is_gram_of(npc_dask.compute_gram(again, checkpoint=folder, threads=3), X)
    assert sorted(chunk for _, chunk in SlowStore.reads(tmp_path / "second")) == [
        *range(finished, 32)
    ]


def test_a_dead_scheduler_gets_one_sentence(tmp_path):
    zarr.create_array(tmp_path / "x", shape=(20, 2 * 10**8), chunks=(20, 10**5), dtype="int8")
    file, folder = tmp_path / "scheduler.json", tmp_path / "checkpoint"
    command = [*NPC_DASK, "gram", tmp_path / "x", "-o", tmp_path / "g.zarr", "--checkpoint", folder]
    with (
        scheduler_at(file) as scheduler,
        running([*command, "--scheduler", file], stderr=subprocess.PIPE, text=True) as process,
    ):
        wait_until((folder / "gram-part-0.npz").exists)
        scheduler.kill()
        message = process.communicate(timeout=100)[1]
    assert process.returncode == 2
    assert message.startswith("Error: The scheduler is gone")
    assert message.count("\n") == 1


def test_ctrl_c_stops_promptly_and_says_how_to_resume(tmp_path):
    """Read to its end, this store would take most of an hour."""
    zarr.create_array(tmp_path / "x", shape=(500, 10**9), chunks=(500, 40_000), dtype="int8")
    folder = tmp_path / "checkpoint"
    command = [*NPC_DASK, "estimate", tmp_path / "x", "--checkpoint", folder]
    with running(command, stderr=subprocess.PIPE, text=True) as process:
        wait_until((folder / "gram-part-0.npz").exists)
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        message = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert (
        message == f"Stopped. To resume, run the same command again, with --checkpoint {folder}.\n"
    )
