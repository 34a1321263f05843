"""A cluster on loopback whose workers, client, scheduler and web server fail at random.

    python benchmarks/chaos.py [--rounds 100] [--first 0]

Each round must end in the exact matrix, or in a message that is true of what was done to it.
A round's number seeds its faults, though not the moments at which they strike. Needs POSIX.
"""

import argparse
import collections
import contextlib
import functools
import http.server
import io
import logging
import multiprocessing
import os
import random
import re
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import zarr

import npc_dask

WORKERS, SHAPE, HANG = 3, (16, 300, 300), 180
LAYOUTS = {"columns.zarr": (16, 10, 300), "images.zarr": (1, 300, 300), "plain.npy": None}
FAULTS = {
    "kill a worker": 6,
    "stop a worker": 3,
    "pause a worker": 4,
    "kill the client": 3,
    "interrupt the client": 2,
    "pause the client": 2,
    "change the data": 1,
    "kill the scheduler": 0.5,
    "end the server": 0.3,
}
# What a message may say, and the faults of which it is then true.
TRUTHS = {
    "data has been changed": {"change the data"},
    "scheduler is gone": {"kill the scheduler"},
    "503": {"end the server"},
}

# Forked from a process that has the libraries loaded, a new worker costs next to nothing.
processes = multiprocessing.get_context("forkserver")
processes.set_forkserver_preload(
    [
        "distributed",
        "npc_dask.api.functions",
        "npc_dask.sources.formats.zarr.zarr_store",
        "aiohttp",
        "fsspec.implementations.http",
        "zarr",
    ]
)


def serve_dask(port, folder, is_scheduler):
    import asyncio

    from distributed import Scheduler, Worker

    async def run():
        logging.disable()
        here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
        if is_scheduler:
            node = Scheduler(port=port, **here)
        else:
            node = Worker(
                f"tcp://127.0.0.1:{port}",
                nthreads=1,
                memory_limit="1GB",
                local_directory=folder,
                **here,
            )
        async with node:
            await node.finished()

    asyncio.run(run())


def run_client(port, url, checkpoint, pipe):
    from distributed import Client

    from npc_dask.engine.planning import route

    logging.disable()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    route.TILE_BYTES = 2**20  # so that these small images take the route of large ones
    try:
        client = Client(f"tcp://127.0.0.1:{port}")
        pipe.send(("connected", None))
        pipe.send(
            ("matrix", npc_dask.compute_gram(url, client=client, checkpoint=checkpoint).matrix)
        )
    except npc_dask.NpcError as error:
        pipe.send(("message", str(error)))
    except KeyboardInterrupt:
        pass
    except BaseException as error:
        pipe.send(("crash", repr(error)))
    os._exit(0)


class Flaky(http.server.SimpleHTTPRequestHandler):
    """Serves ranges slowly, and answers some requests with 503 or by hanging up."""

    def log_message(self, *_):
        pass

    def send_head(self):
        server, path = self.server, Path(self.translate_path(self.path))
        luck = server.rng.random()
        server.gets += self.command == "GET" and ("/c/" in self.path or path.suffix == ".npy")
        time.sleep(0.03 * server.rng.random())
        if server.is_down or luck < 0.03:
            return self.send_error(503)
        if luck < 0.05:
            return None
        span = re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if not span or not path.is_file():
            return super().send_head()
        with path.open("rb") as file:
            file.seek(start := int(span[1]))
            body = file.read(int(span[2]) + 1 - start)
        self.send_response(206)
        self.send_header(
            "Content-Range", f"bytes {start}-{start + len(body) - 1}/{path.stat().st_size}"
        )
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return io.BytesIO(body)


class World:
    def __init__(self, folder):
        self.folder, self.started, self.workers, self.edits = folder, [], [], 0
        self.values = {}
        for name, chunks in LAYOUTS.items():
            x = self.values[name] = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
            if chunks:
                zarr.create_array(folder / name, data=x, chunks=chunks, compressors=None)
            else:
                np.save(folder / name, x)
        handler = functools.partial(Flaky, directory=folder)
        self.server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
        self.server.handle_error = lambda *_: None
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        self.scheduler = None

    def start(self, function, *args):
        self.started.append(processes.Process(target=function, args=args, daemon=True))
        self.started[-1].start()
        return self.started[-1]

    def end_all(self):
        for process in self.started:
            process.kill()
            process.join()
        self.started, self.workers = [], []

    def mend(self):
        if not (self.scheduler and self.scheduler.is_alive()):
            self.end_all()
            with socket.create_server(("127.0.0.1", 0)) as probe:
                self.port = probe.getsockname()[1]
            self.scheduler = self.start(serve_dask, self.port, None, True)
        self.workers = [worker for worker in self.workers if worker.is_alive()]
        while len(self.workers) < WORKERS:
            self.workers.append(self.start(serve_dask, self.port, self.folder / "workers", False))

    def change(self, name, rng):
        place = tuple(rng.randrange(size) for size in SHAPE)
        path, x = self.folder / name, self.values[name]
        began = time.time()
        x[place] += 100
        stored = zarr.open_array(path, mode="r+") if LAYOUTS[name] else np.load(path, "r+")
        stored[place] = x[place]
        # Last-Modified counts whole seconds.
        self.edits += 2
        for file in [path] if path.is_file() else path.rglob("*"):
            if began - 1 <= file.stat().st_mtime <= time.time() + 1:
                os.utime(file, (began + self.edits,) * 2)

    def play(self, number):
        """The round's faults, and how it ended."""
        rng, server = random.Random(number), self.server
        name, checkpoint = rng.choice(list(LAYOUTS)), self.folder / "checkpoint"
        planned = rng.choices(list(FAULTS), list(FAULTS.values()), k=rng.randint(1, 4))
        server.rng, server.is_down, server.gets = random.Random(number), False, 0
        shutil.rmtree(checkpoint, ignore_errors=True)
        url = f"http://127.0.0.1:{server.server_port}/{name}"
        done, client, due, deadline = [], None, rng.randint(1, 12), time.monotonic() + HANG
        parts_due = rng.choice([0, 0, 1, 3])  # so that there is often something to resume
        self.mend()
        while time.monotonic() < deadline:
            if client is None:
                pipe, its_end = processes.Pipe(duplex=False)
                client, is_connected = (
                    self.start(run_client, self.port, url, checkpoint, its_end),
                    False,
                )
            if pipe.poll(0.01):
                kind, value = pipe.recv()
                if kind != "connected":
                    client.kill()
                    return name, done, self.judge(name, done, kind, value)
                is_connected = True
            elif not client.is_alive() and not pipe.poll():
                return name, done, "FAILED: the client ended without a word"
            is_due = server.gets >= due and len(list(checkpoint.glob("*.npz"))) >= parts_due
            if planned and is_connected and is_due:
                done.append(fault := planned.pop())
                with contextlib.suppress(ProcessLookupError):  # the client may have just finished
                    client = self.strike(fault, client, name, rng)
                due = server.gets + rng.randint(0, 8)
                parts_due += rng.randint(0, 1)
                if fault in ("kill the scheduler", "end the server"):
                    planned = []
        self.end_all()
        return name, done, "FAILED: it hung"

    def strike(self, fault, client, name, rng):
        """The client, or None if it must be started again."""
        victim = client if "client" in fault else rng.choice(self.workers)
        if fault.startswith("pause"):
            os.kill(victim.pid, signal.SIGSTOP)
            time.sleep(rng.uniform(0.1, 1))
            os.kill(victim.pid, signal.SIGCONT)
        elif fault.endswith("a worker"):
            victim.kill() if fault.startswith("kill") else victim.terminate()
            victim.join()
            self.mend()
        elif fault == "kill the scheduler":
            self.scheduler.kill()
            self.scheduler.join()
        elif fault == "end the server":
            self.server.is_down = True
        else:
            os.kill(client.pid, signal.SIGINT if fault.startswith("interrupt") else signal.SIGKILL)
            client.join(HANG)
            if fault == "change the data":
                self.change(name, rng)
            return client if client.is_alive() else None
        return client

    def judge(self, name, faults, kind, value):
        if kind == "matrix":
            x = self.values[name].reshape(SHAPE[0], -1).astype(float)
            x -= x.mean(axis=0)
            right = x @ x.T / x.shape[1]
            error = np.abs(value - right).max() / np.abs(right).max()
            return "exact" if error < 1e-10 else f"FAILED: wrong by {error:.1e}"
        for words, causes in TRUTHS.items():
            if kind == "message" and words in value and causes & set(faults):
                return f"true message ({words})"
        return f"FAILED: {value}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first round's number")
    given, tally = parser.parse_args(), collections.Counter()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        world = World(Path(folder))
        try:
            for number in range(given.first, given.first + given.rounds):
                began = time.monotonic()
                name, faults, outcome = world.play(number)
                tally[outcome.partition(":")[0]] += 1
                seconds = time.monotonic() - began
                print(
                    f"{number:3} {seconds:5.1f} s  {name}: {', '.join(faults)}: {outcome}",
                    flush=True,
                )
        finally:
            world.end_all()
    print(dict(tally))
    sys.exit("FAILED" in tally)


if __name__ == "__main__":
    main()
