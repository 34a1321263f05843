"""A full disk ends in one sentence, status 2 and nothing left. A limit on files' size stands in."""

import asyncio
import errno
import itertools
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner
from zarr.storage import LocalStore

from npc_dask.cli import app
from tests.processes import NPC_DASK
from tests.reference import spiked

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and devices")

# In a process of its own: the limit would stop pytest's files too, and HDF5 may crash at the exit.
COMMANDS = """
import gc, json, os, resource, sys, time
from typer.testing import CliRunner
from npc_dask.cli import app

for line, room in json.loads(sys.argv[1]).items():
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    outcome = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    gc.collect()
    said = [text for text in outcome.stderr.splitlines() if not text.startswith("Warning")]
    print(json.dumps([outcome.exit_code, said, os.listdir("out"), "components" in outcome.stdout]))
    del outcome
"""
DENOISED = [f"out/x.{suffix}" for suffix in ("nc", "zarr", "tif", "nii", "nii.gz")]
ROOM = {
    # Enough for the scratch copy of the loadings, and for no chunk of the data.
    **{f"estimate x.npy --n-components 1 --denoised {name}": 6000 for name in DENOISED},
    "estimate x.npy --output out/x.nc": 6000,
    "estimate x.npy --output out/x.zarr": 500,
    "estimate x.npy --n-components 1 --loadings out/x.nc": 6000,
    "estimate x.npy --scores out/x.csv": 100,
    "estimate x.npy --scores out/x.eigenvec": 100,
    "estimate x.npy --report out/x.html": 20_000,
    "gram x.npy --output out/x.nc": 0,
    "simulate out/x.zarr": 6000,
    "simulate out/x.nc": 20_000,
}


def test_every_output():
    np.save("x.npy", spiked(100, (10, 11)))
    Path("out").mkdir()
    command = [sys.executable, "-B", "-c", COMMANDS, json.dumps(ROOM)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    for line, outcome in zip(ROOM, done.stdout.splitlines(), strict=True):
        status, said, left, has_answer = json.loads(outcome)
        sentence = f"Error: Cannot write {line.split()[-1]} (File too large): make room or choose"
        assert (status, said, left) == (2, [f"{sentence} another path."], []), line
        assert has_answer == line.startswith("estimate")


def test_writes_under_way_do_not_bring_a_failed_store_back(monkeypatch):
    name, write, chunks = "x.ome.zarr", LocalStore.set, itertools.count()

    async def filling(store, key, value):
        if key[-1].isdigit():
            if next(chunks) == 0:
                await asyncio.sleep(0.1)
                raise OSError(errno.ENOSPC, "No space left on device")
            await asyncio.sleep(0.3)
        await write(store, key, value)

    np.save("x.npy", spiked(20, (10, 11)))
    monkeypatch.setattr(LocalStore, "set", filling)
    outcome = CliRunner().invoke(app, ["estimate", "x.npy", "--denoised", name])
    assert outcome.exit_code == 2
    assert f"Error: Cannot write {name} (No space left on device)" in outcome.stderr
    time.sleep(0.4)
    assert [path.name for path in Path().iterdir()] == ["x.npy"]


def test_standard_output_on_a_full_disk_costs_no_file():
    np.save("x.npy", spiked(40, (500,)))
    with Path("/dev/full").open("w") as full:
        command = [*NPC_DASK, "estimate", "x.npy", "--method=auto", "--scores", "s.csv"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.endswith(
        "Error: Cannot print the answer (No space left on device): make room.\n"
    )
    assert pd.read_csv("s.csv").shape == (40, 3)
