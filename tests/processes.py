"""Starting processes for a test, and watching what they read."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import zarr
from zarr.storage import LocalStore

ROOT = Path(__file__).resolve().parents[1]
NPC_DASK = [sys.executable, "-m", "npc_dask"]


@contextmanager
def running(command, **how):
    """A process that can import the tests' helpers, and that ends with the block."""
    how = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **how}
    # A shell starts background jobs with Ctrl-C ignored, and their children inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, env={**os.environ, "PYTHONPATH": str(ROOT)}, **how)
    signal.signal(signal.SIGINT, previous)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            children = (
                psutil.Process(process.pid).children(recursive=True)
                if process.poll() is None
                else []
            )
            process.kill()
            for child in children:
                child.kill()
        process.wait()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


class SlowStore(LocalStore):
    """Logs which process reads which chunk, and pauses until a file says to hurry."""

    @classmethod
    def over(cls, root, log, pause=0):
        store = cls(root, read_only=True)
        store.log, store.pause = str(log), pause
        return zarr.open_array(store, mode="r")

    @staticmethod
    def reads(log):
        lines = log.read_text().splitlines() if log.exists() else []
        return [tuple(map(int, line.split())) for line in lines]

    async def get(self, key, prototype=None, byte_range=None):
        if key.startswith("c/"):
            with Path(self.log).open("a") as log:
                log.write(f"{os.getpid()} {key.rpartition('/')[2]}\n")
            await asyncio.sleep(0 if Path(f"{self.log}.hurry").exists() else self.pause)
        return await super().get(key, prototype, byte_range)
