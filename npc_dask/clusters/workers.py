"""Finding the client, and checking its cluster before a pass, and watching it during one."""

from __future__ import annotations

import asyncio
import os
import pickle
import pkgutil
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from npc_dask.clusters.batch import Batch
from npc_dask.clusters.watch import GONE, NO_WORKER, WORKER_WAIT, Watch, WorkerState, described
from npc_dask.engine.planning import memory
from npc_dask.engine.planning.route import Machine
from npc_dask.engine.running.execute import TaskKilled
from npc_dask.engine.running.resources import default_budget, scratch_room
from npc_dask.engine.running.stalls import Stall
from npc_dask.errors import InputError, NpcError
from npc_dask.sources.base import Reader, Source
from npc_dask.support.outputs import is_store
from npc_dask.support.sizes import size_text
from npc_dask.version import __version__

if TYPE_CHECKING:
    import dask.array as da
    from distributed import Client, Future, Worker

T = TypeVar("T")

LOOK_EVERY = 3.0  # seconds
SMALLEST_WORKER = 250_000_000

BATCHES: dict[Client, Batch] = {}
"""The batch jobs behind the clients that the command has started."""


@dataclass
class Workers:
    client: Client

    def check(self, source: Source) -> None:
        """Find out before the pass whether the workers can do it."""
        with self.minding_the_scheduler():
            for address, worker in self.wait_for_one().items():
                check_limit(f"Worker {address}", worker.memory_limit)
            self._check_versions()
            if source.data.dask_array is None:
                self._check_access(source.data, source.name)
            else:
                self._check_stores(source.data.dask_array)

    def machine(self, budget: int | None, scratch: str | None) -> Machine:
        """The workers, each taken to be as tight as the one with the least memory a thread."""
        rooms: list[int] = []
        with self.minding_the_scheduler():
            while not rooms:
                workers = self.wait_for_one()
                for answer in self._ask(scratch_room, scratch).values():
                    if isinstance(answer, Exception):
                        raise answer
                    rooms.append(answer)
        machines = []
        for worker in workers.values():
            limit = worker.memory_limit
            spare = memory.worker_budget(limit, worker.memory_used) if limit else None
            allowed = min(filter(None, (budget, spare)), default=0) or default_budget()
            cause = limit if allowed == spare else None
            machines.append(Machine(worker.threads, allowed, min(rooms), len(workers), cause))
        return min(machines, key=lambda one: one.budget / one.threads)

    def wait_for_one(self, patience: float | None = None) -> dict[str, WorkerState]:
        """The workers by address, once there is any."""
        batch, stall = BATCHES.get(self.client), Stall()
        with self.minding_the_scheduler():
            while not (workers := described(self.client, stall)):
                if batch:  # which says why it takes long, and knows when to give up
                    batch.is_awaited = True
                elif workers is not None:
                    stall.goes_on(*NO_WORKER, patience or WORKER_WAIT)
                time.sleep(0.1)
        if batch:
            batch.is_awaited = False
        return workers

    def submit(self, nodes: dict[Any, Any], keys: list[Any]) -> list[Future]:
        with self.minding_the_scheduler():
            return self.client.get(nodes, keys, sync=False)

    def result_of(self, future: Future) -> Any:
        """Wait for a task as long as there is a sign of life, or hope of one."""
        from distributed import KilledWorker

        batch = BATCHES.get(self.client)
        watch = Watch(self.client, has_batch=batch is not None)
        transfer = 10.0  # seconds; doubled until it is enough, since its worker may be lost too
        while True:
            with self.minding_the_scheduler():
                if not _ends_within(future, LOOK_EVERY):
                    watch.look()
                    continue
            try:
                result = future.result(timeout=transfer)
            except KilledWorker:
                raise TaskKilled(
                    "Several workers died on the same task: if their logs speak of memory, lower "
                    "memory= or give them more, and otherwise run again."
                ) from None
            except CancelledError:
                raise NpcError(GONE) from None
            except OSError as error:
                if future.status != "error":
                    if isinstance(error, TimeoutError):
                        transfer *= 2
                        watch.look()
                        continue
                    raise NpcError(GONE) from None
                raise NpcError(
                    f"A worker failed ({error.strerror or type(error).__name__}): check its disk "
                    "and its log, and run again."
                ) from error
            if batch:
                batch.fruitless = 0
            return result

    def fetched(self, persisted: da.Array) -> da.Array:
        """A persisted array as one that local threads fetch block by block."""
        import dask.array as da
        from distributed import futures_of

        futures = {future.key[1:]: future for future in futures_of(persisted)}

        def fetch(block_id: tuple[int, ...]) -> np.ndarray:
            return self.result_of(futures[block_id])

        name = f"fetch-{persisted.name}"
        meta = np.empty((0,) * persisted.ndim, persisted.dtype)
        return da.map_blocks(fetch, chunks=persisted.chunks, name=name, meta=meta)

    @contextmanager
    def minding_the_scheduler(self) -> Iterator[None]:
        """Dask has many ways of saying that the scheduler is not there."""
        try:
            yield
        except NpcError:
            raise
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self.client.status != "running":
                raise NpcError(GONE) from None
            raise

    def _ask(self, function: Callable[..., T], *args: object) -> dict[str, T | Exception]:
        """Each worker's answer or error. A worker that is lost meanwhile is no fault."""

        async def asked() -> dict[str, T | Exception]:
            answers = asyncio.ensure_future(self.client.run(function, *args, on_error="return"))
            stall = Stall()
            try:
                while not (await asyncio.wait([answers], timeout=LOOK_EVERY))[0]:
                    awaited = "every worker to answer the first check"
                    stall.goes_on(awaited, "restart the one that hangs", WORKER_WAIT)
                return answers.result()
            finally:
                answers.cancel()

        return {
            address: answer
            for address, answer in self.client.sync(asked).items()
            if isinstance(answer, NpcError) or not isinstance(answer, OSError)
        }

    def _check_versions(self) -> None:
        """The scheduler unpickles the graph, so it needs this package as the workers do."""
        # A function of the standard library, which any of them can run.
        question = (pkgutil.resolve_name, "npc_dask.version:__version__")
        versions = {f"Worker {at}": found for at, found in self._ask(*question).items()}
        try:
            versions["The scheduler"] = self.client.run_on_scheduler(*question)
        except ImportError as error:
            versions["The scheduler"] = error
        for who, found in versions.items():
            if found != __version__:
                has = f"npc-dask {found}" if isinstance(found, str) else "no npc-dask"
                raise NpcError(f"{who} has {has}: install version {__version__} there, as here.")

    def _check_access(self, reader: Reader, name: str) -> None:
        import cloudpickle

        try:
            # Sent as bytes, so that a library that a worker lacks fails inside the check.
            parcel = cloudpickle.dumps(reader)
        except Exception:
            raise InputError(f"{name} cannot be sent to workers: pass its path instead.") from None
        for worker, fault in self._ask(_fault_in, parcel).items():
            if isinstance(fault, str):
                raise InputError(
                    f"Worker {worker} cannot read {name} ({fault}): put the data where every "
                    "worker sees it at this path, and install the same libraries there."
                )

    def _check_stores(self, array: da.Array) -> None:
        """Zarr reads a store that it cannot see as fill values. Other lost files are errors."""
        for folder in _zarr_folders_in(array):
            for worker, is_seen in self._ask(is_store, folder).items():
                if is_seen is not True:
                    raise InputError(
                        f"Worker {worker} cannot read {folder}, which the Dask array comes from: "
                        "put it where every worker sees it at this path."
                    )


def check_limit(who: str, limit: int | None) -> None:
    if limit and limit < SMALLEST_WORKER:
        raise InputError(
            f"{who} has a memory limit of {size_text(limit)}, which Python and its libraries would "
            f"nearly fill: give each worker {size_text(2 * SMALLEST_WORKER)} or more."
        )


def client_to_use(given: object, array: da.Array | None = None) -> Client | None:
    """The client that was passed, or else the current one, or None for local threads.

    A task stays on its own worker, unless it passes a client or an array that the cluster holds.
    """
    # Nobody can hold a client without having imported distributed, which is slow to load.
    distributed = sys.modules.get("distributed")
    if given is None and distributed and _hosting_worker() and distributed.futures_of(array):
        given = distributed.get_client()
    if given is not None:
        if distributed is None or not isinstance(given, distributed.Client):
            raise InputError(f"client is {given!r}: give a distributed.Client, or leave it out.")
        if given.status != "running":
            raise InputError(f"The client is {given.status}: give one that is connected.")
        if _hosting_worker():
            with suppress(KeyError):  # it has done so before
                distributed.secede()  # or the pass would wait for the thread that this task holds
        return given
    if distributed is None or _hosting_worker():
        return None
    import dask.config

    # A client sets this to its own name; any other setting is the user's later choice.
    if dask.config.get("scheduler", None) not in (None, "dask.distributed", "distributed"):
        return None
    try:
        return distributed.Client.current()
    except ValueError:
        return None


def local_share(threads: int | None, budget: int | None) -> tuple[int | None, int | None]:
    """The threads and the budget. Inside a task, they default to one thread's share of a worker."""
    if (worker := _hosting_worker()) is None:
        return threads, budget
    limit = worker.memory_manager.memory_limit
    used = worker.monitor.get_process_memory()
    room = min(default_budget(), memory.worker_budget(limit, used)) if limit else default_budget()
    return threads or 1, budget or room // worker.state.nthreads


def _hosting_worker() -> Worker | None:
    """The worker of whose task this call is a part, if any."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed.get_worker() if distributed else None
    except ValueError:
        return None


def _zarr_folders_in(array: da.Array) -> list[str]:
    """Those that the array's graph would carry to the workers, and that are on this disk."""
    import cloudpickle

    folders, storage = set(), sys.modules.get("zarr.storage")

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, thing: object) -> str | None:
            if storage and isinstance(thing, storage.LocalStore):
                folders.add(str(thing.root))
            elif storage and isinstance(thing, storage.FsspecStore) and "file" in thing.fs.protocol:
                folders.add(thing.path)
            return "values" if isinstance(thing, np.ndarray) else None

    # A graph that cannot be sent is Dask's to refuse.
    with Path(os.devnull).open("wb") as nowhere, suppress(Exception):
        Finder(nowhere).dump(array.dask if storage else None)
    return sorted(filter(is_store, folders))


def _ends_within(future: Future, seconds: float) -> bool:
    if not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=seconds)
    return future.done()


def _fault_in(parcel: bytes) -> str | None:
    try:
        # Readers may block on event loops of their own, which the worker's thread must not.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(lambda: pickle.loads(parcel).check()).result()
    except Exception as error:
        return (
            str(error).partition(": ")[0] if isinstance(error, NpcError) else type(error).__name__
        )
    return None
