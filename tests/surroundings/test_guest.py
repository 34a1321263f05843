"""Called from threads and from Dask's tasks, the package leaves the process as it found it."""

import ast
import copy
import gc
import logging
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import matplotlib
import numpy as np
import pytest
import xarray as xr
import zarr
from dask.callbacks import Callback
from distributed import Client, get_client
from threadpoolctl import threadpool_info

import npc_dask
from npc_dask.errors import quietly
from tests.processes import ROOT
from tests.reference import assert_is_gram_of, spiked, write_zarr

FILM = spiked(20, (30, 40), 2)


def global_state():
    loggers = logging.root.manager.loggerDict.values()
    return {
        "dask": copy.deepcopy(dask.config.config),
        "callbacks": set(Callback.active),
        "zarr": zarr.config.to_dict(),
        "style": dict(dict.items(matplotlib.rcParams)),
        "blas": [one["num_threads"] for one in threadpool_info()],
        "loggers": {
            one.name: (one.level, len(one.filters)) for one in loggers if hasattr(one, "level")
        },
        "environment": dict(os.environ),
        "numpy": (np.geterr(), np.get_printoptions()),
        "collector": (gc.isenabled(), gc.get_threshold()),
    }


def test_whole_analyses_from_several_threads_change_no_global_state():
    store = write_zarr("x.zarr", FILM, (20, 10, 40))

    def analyse(number):
        result = npc_dask.estimate(store, method="auto")
        result.save(f"r{number}.zarr")
        npc_dask.simulate(10, 100, output=f"s{number}.zarr")
        return npc_dask.load_result(f"r{number}.zarr").n_components

    analyse(-1)  # libraries set things as they load
    (result := npc_dask.load_result("r-1.zarr")).to_html()
    with Callback(), ThreadPoolExecutor(4) as pool:
        before = global_state()
        assert list(pool.map(analyse, range(4))) == [2] * 4
        list(pool.map(npc_dask.Result.to_html, [result] * 2))
        assert global_state() == before
    assert da.ones(4, chunks=2).sum().compute() == 4


def test_quiet_blocks_that_overlap_hush_no_one_else():
    entered, leave = threading.Event(), threading.Event()

    def other():
        with quietly():
            entered.set()
            leave.wait()
            warnings.warn("hushed too", stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as seen:
        before, thread = list(warnings.filters), threading.Thread(target=other)
        with quietly("hush"):
            thread.start()
            entered.wait()
            warnings.warn("hushed", stacklevel=1)
        warnings.warn("heard", stacklevel=1)
        leave.set()
        thread.join()
        assert warnings.filters == before
    assert [str(one.message) for one in seen] == ["heard"]


def test_only_the_command_swaps_the_warning_filters_or_sets_dask():
    """An example in a docstring may show users how to."""
    swaps = ("catch_warnings", "simplefilter", "filterwarnings", "dask.config.set")
    found = {
        path.name
        for path in (ROOT / "npc_dask").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(swaps)
    }
    assert found == {"session.py"}


NETCDF_FROM_THREADS = """
import concurrent.futures, npc_dask, xarray
own = xarray.open_dataarray("3.nc", cache=False)
def one(number):
    npc_dask.compute_gram(f"{number % 3}.nc").save(f"gram{number}.nc")
    npc_dask.simulate(10, 100, output=f"simulated{number}.nc").compute()
    assert all(own[row].values.any() for row in range(20))
    return npc_dask.load_gram(f"gram{number}.nc").n_samples
assert set(concurrent.futures.ThreadPoolExecutor(4).map(one, range(16))) == {20}
"""


def test_netcdf_in_and_out_from_threads():
    """In a process of its own, since the failure is a crash."""
    for number in range(4):
        xr.DataArray(FILM, dims=("time", "y", "x"), name="v").to_netcdf(f"{number}.nc")
    subprocess.run([sys.executable, "-c", NETCDF_FROM_THREADS], check=True, timeout=120)


@pytest.fixture
def one_thread():
    size = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    with Client(**size, protocol="tcp", host="127.0.0.1", dashboard_address=None) as client:
        yield client


@pytest.mark.parametrize("kind", ["path", "dask array", "persisted array", "with the client"])
def test_inside_a_task(one_thread, kind):
    store = os.path.abspath(write_zarr("x.zarr", FILM, (20, 10, 40)))  # noqa: PTH100

    def task():
        data = da.from_zarr(store) if "array" in kind else store
        data = data.persist() if "persisted" in kind else data
        how = {"client": get_client()} if kind == "with the client" else {}
        result = npc_dask.estimate(data, method="auto", **how)
        scores = npc_dask.project(data, npc_dask.loadings(data, result, **how), **how)
        return result.gram, scores.shape, npc_dask.plan(data, **how).threads

    gram, shape, threads = one_thread.submit(task, pure=False).result(timeout=60)
    assert_is_gram_of(gram, FILM)
    assert (shape, threads) == ((20, 2), 1)
