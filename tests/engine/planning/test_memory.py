"""The model against the peak that a fresh process reaches."""

import json
import subprocess
import sys

import numpy as np
import pytest

from tests.reference import write_zarr

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")

MEASURE = """
import json, re, sys
import dask.array as da, numpy as np, scipy.sparse, zarr, zarrs
import npc_dask

def status(field):
    return 1024 * int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1])

path, lazy, memory = sys.argv[1:]
data = da.from_zarr(path) if lazy == "True" else path
npc_dask.compute_gram(np.eye(10))
plan = npc_dask.plan(data, memory=memory, threads=2)
before = status("VmRSS")
npc_dask.compute_gram(data, memory=memory, threads=2)
print(json.dumps([status("VmHWM") - before, plan.peak_memory, plan.budget]))
"""


@pytest.mark.parametrize(
    ("shape", "chunks", "dtype", "lazy", "memory"),
    [
        ((60, 500_000), (60, 20_000), "float32", False, "80MB"),
        ((40, 2000, 2000), (1, 2000, 2000), "uint8", False, "80MB"),
        ((40, 2000, 2000), (1, 2000, 2000), "uint8", True, "80MB"),
        ((100, 1000, 2000), (10, 250, 500), "uint8", True, "120MB"),
        ((40, 1_500_000), (40, 1_500_000), "uint8", False, "400MB"),
        ((1500, 8000), (500, 2000), "float32", False, "250MB"),
    ],
)
def test_the_peak_is_within_the_plan(tmp_path, shape, chunks, dtype, lazy, memory):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 256, shape, dtype=np.uint8).astype(dtype)
    if dtype == "float32":
        x[::3, ::2] = np.nan
    store = write_zarr(tmp_path / "x", x, chunks)
    command = [sys.executable, "-c", MEASURE, store, str(lazy), memory]
    measured, planned, budget = json.loads(subprocess.check_output(command))
    assert planned / 4 < measured <= planned <= budget
