"""Finding the client, and checking its cluster before a pass."""

from __future__ import annotations

import pkgutil
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.engine.planning.route import Machine
from npc_dask.engine.running.resources import default_budget, scratch_room
from npc_dask.errors import InputError, NpcError
from npc_dask.sources.base import Reader, Source
from npc_dask.version import __version__

if TYPE_CHECKING:
    import dask.array as da
    from distributed import Client, Future

WORKER_WAIT = 600.0
"""Seconds. A batch queue may take a while to start the first worker."""


SHARE_OF_WORKER_LIMIT = 0.6  # where Dask's workers begin to spill


@dataclass
class Workers:
    client: Client

    def check(self, source: Source) -> None:
        """Find out before the pass whether the workers can do it."""
        wait_for_workers(self.client, WORKER_WAIT)
        check_versions(self.client)
        if isinstance(source.data, Reader):
            check_access(self.client, source.data, source.name)

    def machine(self, budget: int | None, scratch: str | None) -> Machine:
        """The workers, each taken to be as tight as the one with the least memory a thread."""
        rooms = self.client.run(scratch_room, scratch)
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        sizes = [
            (
                worker["nthreads"],
                budget
                or int(SHARE_OF_WORKER_LIMIT * (worker["memory_limit"] or 0))
                or default_budget(),
            )
            for worker in workers
        ]
        threads, tightest = min(sizes, key=lambda size: size[1] / size[0])
        return Machine(threads, tightest, min(rooms.values()), len(sizes))

    def result_of(self, future: Future) -> Any:
        """Wait for a task as long as there are workers, or hope of any."""
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        while True:
            try:
                try:
                    return future.result(timeout=10)
                except TimeoutError:
                    if future.status == "error":  # the task's own time-out
                        raise
                wait_for_workers(self.client, WORKER_WAIT)
            except KilledWorker:
                raise NpcError(
                    "Several workers died on the same task, most likely for lack of memory: lower "
                    "memory=, or give the workers more."
                ) from None
            except CancelledError:
                raise NpcError(
                    "The scheduler is gone, or cancelled the job: run again, and with checkpoint= "
                    "nothing that was finished is lost."
                ) from None

    def fetched(self, persisted: da.Array) -> da.Array:
        """A persisted array as one that local threads fetch block by block."""
        import dask.array as da
        from distributed import futures_of

        futures = {future.key[1:]: future for future in futures_of(persisted)}

        def fetch(block_id: tuple[int, ...]) -> Any:
            return self.result_of(futures[block_id])

        name = f"fetch-{persisted.name}"
        meta = np.empty((0,) * persisted.ndim, persisted.dtype)
        return da.map_blocks(fetch, chunks=persisted.chunks, name=name, meta=meta)


def client_to_use(given: Any) -> Client | None:
    """The client that was passed, or else the current one, or None for local threads."""
    # Nobody can hold a client without having imported distributed, which is slow to load.
    distributed = sys.modules.get("distributed")
    if given is not None:
        if distributed is None or not isinstance(given, distributed.Client):
            raise InputError(f"client is {given!r}: give a distributed.Client, or leave it out.")
        if given.status != "running":
            raise InputError(f"The client is {given.status}: give one that is connected.")
        return given
    if distributed is None:
        return None
    import dask.config

    # A client sets this to its own name; any other setting is the user's later choice.
    if dask.config.get("scheduler", None) not in (None, "dask.distributed", "distributed"):
        return None
    try:
        return distributed.Client.current()
    except ValueError:
        return None


def wait_for_workers(client: Client, seconds: float) -> None:
    try:
        client.wait_for_workers(1, timeout=seconds)
    except TimeoutError:
        raise NpcError(
            f"No worker joined the cluster within {seconds:g} seconds: look at the workers' logs "
            "or the queue, or wait longer."
        ) from None


def check_versions(client: Client) -> None:
    """The scheduler unpickles the graph, so it needs this package as the workers do."""
    # A function of the standard library, which any of them can run.
    question = (pkgutil.resolve_name, "npc_dask.version:__version__")
    versions = {
        f"Worker {at}": found for at, found in client.run(*question, on_error="return").items()
    }
    try:
        versions["The scheduler"] = client.run_on_scheduler(*question)
    except ImportError as error:
        versions["The scheduler"] = error
    for who, found in versions.items():
        if found != __version__ and not isinstance(found, OSError):  # a lost worker is no fault
            has = f"npc-dask {found}" if isinstance(found, str) else "no npc-dask"
            raise NpcError(f"{who} has {has}: install version {__version__} there, as here.")


def check_access(client: Client, reader: Reader, name: str) -> None:
    import cloudpickle

    try:
        # Sent as bytes, so that a library that a worker lacks fails inside the check.
        parcel = cloudpickle.dumps(reader)
    except Exception:
        raise InputError(f"{name} cannot be sent to workers: pass its path instead.") from None
    for worker, fault in client.run(_fault_in, parcel, on_error="ignore").items():
        if fault:
            raise InputError(
                f"Worker {worker} cannot read {name} ({fault}): put the data where every worker "
                "sees it at this path, and install the same libraries there."
            )


def _fault_in(parcel: bytes) -> str | None:
    import pickle
    from concurrent.futures import ThreadPoolExecutor

    try:
        # Readers may block on event loops of their own, which the worker's thread must not.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(lambda: pickle.loads(parcel).check()).result()
    except Exception as error:
        return (
            str(error).partition(": ")[0] if isinstance(error, NpcError) else type(error).__name__
        )
    return None
