"""A run that waits says so and ends; one that works is left alone. The clocks are turned down."""

import threading
import time

import dask.array as da
import numpy as np
import pytest
import zarr

import npc_dask
from npc_dask import NpcError
from npc_dask.engine.running import stalls, threads
from tests.reference import assert_is_gram_of, spiked

X = spiked(12, (500,))


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(stalls, "FIRST_WORD", 0.2)
    monkeypatch.setattr(stalls, "PATIENCE", 0.8)
    monkeypatch.setattr(stalls, "BUSY", 0.02)
    monkeypatch.setattr(threads, "LOOK_EVERY", 0.1)
    monkeypatch.setattr(threads, "GRACE", 0.1)


def test_a_read_that_never_returns_is_named(tmp_path, monkeypatch, caplog):
    np.save(tmp_path / "x.npy", X)
    release = threading.Event()
    monkeypatch.setattr("npc_dask.engine.running.tasks.with_retries", lambda *_: release.wait(60))
    with pytest.raises(NpcError, match=r"no progress .* waiting for a read of .*x\.npy"):
        npc_dask.compute_gram(tmp_path / "x.npy")
    release.set()
    assert "waiting for a read of" in caplog.text


def test_a_task_that_computes_for_long_is_left_alone():
    def laborious(block):
        until = time.monotonic() + 1.5
        while time.monotonic() < until:
            pass
        return block

    assert_is_gram_of(npc_dask.compute_gram(da.from_array(X).map_blocks(laborious, meta=X[:0])), X)


@pytest.mark.parametrize(
    ("shape", "chunks", "unit"),
    [
        ((100, 10**15), (100, 10**6), "features"),
        ((10**4, 10**12), (100, 10**9), "bytes"),
        ((100, 10**10), (1, 10), "chunks"),
    ],
)
def test_an_absurd_shape_is_refused(tmp_path, shape, chunks, unit):
    zarr.create_array(tmp_path / "x", shape=shape, chunks=chunks, dtype="float32")
    with pytest.raises(NpcError, match=rf"declares [\d,]+ {unit}, and the limit is"):
        npc_dask.compute_gram(tmp_path / "x", sample_dim=0)
