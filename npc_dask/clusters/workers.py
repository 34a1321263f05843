"""Finding the client, and checking its cluster before a pass, and watching it during one."""

from __future__ import annotations

import pkgutil
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.clusters.batch import Batch
from npc_dask.clusters.watch import GONE, NO_WORKER, WORKER_WAIT, Watch, described
from npc_dask.engine.planning import memory
from npc_dask.engine.planning.route import Machine
from npc_dask.engine.running.execute import TaskKilled
from npc_dask.engine.running.resources import default_budget, scratch_room
from npc_dask.engine.running.stalls import Stall
from npc_dask.errors import InputError, NpcError
from npc_dask.sources.base import Reader, Source
from npc_dask.support.sizes import size_text
from npc_dask.version import __version__

if TYPE_CHECKING:
    import dask.array as da
    from distributed import Client, Future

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
                check_limit(f"Worker {address}", worker["memory_limit"])
            self._check_versions()
            if isinstance(source.data, Reader):
                self._check_access(source.data, source.name)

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
            limit = worker["memory_limit"]
            spare = memory.worker_budget(limit, worker["metrics"]["memory"]) if limit else None
            allowed = min(filter(None, (budget, spare)), default=0) or default_budget()
            cause = limit if allowed == spare else None
            machines.append(Machine(worker["nthreads"], allowed, min(rooms), len(workers), cause))
        return min(machines, key=lambda one: one.budget / one.threads)

    def wait_for_one(self, patience: float | None = None) -> dict[str, Any]:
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

        def fetch(block_id: tuple[int, ...]) -> Any:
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

    def _ask(self, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
        """Each worker's answer or error. A worker that is lost meanwhile is no fault."""
        answers = self._awaited(lambda: self.client.run(function, *args, on_error="return"))
        return {
            address: answer
            for address, answer in answers.items()
            if isinstance(answer, NpcError) or not isinstance(answer, OSError)
        }

    def _awaited(self, ask: Callable[[], Any]) -> Any:
        import asyncio

        async def asked() -> Any:
            answer, stall = asyncio.ensure_future(ask()), Stall()
            try:
                while not (await asyncio.wait([answer], timeout=LOOK_EVERY))[0]:
                    awaited = "every worker to answer the first check"
                    stall.goes_on(awaited, "restart the one that hangs", WORKER_WAIT)
                return answer.result()
            finally:
                answer.cancel()

        return self.client.sync(asked)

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


def check_limit(who: str, limit: int | None) -> None:
    if limit and limit < SMALLEST_WORKER:
        raise InputError(
            f"{who} has a memory limit of {size_text(limit)}, which Python and its libraries would "
            f"nearly fill: give each worker {size_text(2 * SMALLEST_WORKER)} or more."
        )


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


def _ends_within(future: Future, seconds: float) -> bool:
    if not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=seconds)
    return future.done()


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
