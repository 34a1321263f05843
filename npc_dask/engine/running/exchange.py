"""A column that is staged across workers: each keeps the rows that it read on its own disk.

A task fetches one tile at a time from them, so nothing waits in memory for a slower worker.
"""

from __future__ import annotations

import asyncio
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from npc_dask.engine.running.columns import Stage
from npc_dask.engine.running.stalls import step
from npc_dask.errors import NpcError
from npc_dask.support.boxes import Box, shape_of

HANDLER = "npc_dask_rows"
LOOK_EVERY = 2.0  # seconds
LOOKS_BEFORE_FREEING = 3

# By worker, the job's key in the graph, and column.
_stages: dict[tuple[str, str, int], Stage] = {}
_lock = threading.Lock()


class RowsLost(NpcError):
    """The pass starts the unfinished tiles again when it meets this."""


def own_stage(job_key: str, column: int, make: Callable[[], Stage]) -> tuple[str, Stage]:
    """This worker's address, and its file for the column, which lasts as long as the job."""
    worker = _this_worker()
    place = (worker.address, job_key, column)
    with _lock:
        if place not in _stages:
            _stages[place] = make()
            worker.handlers[HANDLER] = _serve
            worker.loop.add_callback(_free_after_job, worker, place)
        return worker.address, _stages[place]


@dataclass(frozen=True)
class Spread:
    """Which worker has which rows of a column."""

    job_key: str
    column: int
    dtype: np.dtype
    rows: dict[str, list[tuple[int, int]]]

    @classmethod
    def of(cls, job_key: str, column: int, dtype: np.dtype, *written: tuple[str, slice]) -> Spread:
        rows = defaultdict(list)
        for address, part in written:
            rows[address].append((part.start, part.stop))
        return cls(job_key, column, dtype, dict(rows))

    def read(self, features: Box) -> np.ndarray:
        worker = _this_worker()
        n = max(stop for parts in self.rows.values() for _, stop in parts)
        tile = np.empty((n, *shape_of(features)), self.dtype)
        with step("rows from another worker"):
            fetching = self._fill(worker, tile, [(part.start, part.stop) for part in features])
            asyncio.run_coroutine_threadsafe(fetching, worker.loop.asyncio_loop).result()
        return tile

    async def _fill(self, worker: Any, tile: np.ndarray, box: list[tuple[int, int]]) -> None:
        async def fetch(address: str) -> None:
            serve = _serve if address == worker.address else getattr(worker.rpc(address), HANDLER)
            rows = self.rows[address]
            reply = await serve(place=(address, self.job_key, self.column), box=box, rows=rows)
            if reply is None:
                raise ConnectionError
            if isinstance(reply, str):
                raise NpcError(reply)
            values, at = reply.data if serve is _serve else reply, 0
            for start, stop in rows:
                tile[start:stop] = values[at : at + stop - start]
                at += stop - start

        pending = {asyncio.ensure_future(fetch(address)) for address in self.rows}
        fetches = list(pending)
        try:
            while pending:
                done, pending = await asyncio.wait(pending, timeout=LOOK_EVERY)
                for one in done:
                    one.result()
                # Dask would keep calling a dead worker for its whole time-out.
                owners = list(self.rows)
                if pending and len(await worker.scheduler.ncores(workers=owners)) < len(owners):
                    raise ConnectionError
        except OSError:
            raise RowsLost(
                "A worker was lost, and with it the rows that it had read: run again."
            ) from None
        finally:
            for one in fetches:
                one.cancel()
            await asyncio.gather(*fetches, return_exceptions=True)


async def _serve(
    place: tuple[str, str, int], box: Sequence[tuple[int, int]], rows: Sequence[tuple[int, int]]
) -> Any:
    """The rows of a tile; None if they are gone, and a sentence if the disk fails."""
    from distributed.protocol import to_serialize

    stage = _stages.get((*place,))  # it may arrive as a list
    # A worker that restarted has a new file, whose holes would read as zeros.
    if stage is None or any(start not in stage.written for start, _ in rows):
        return None
    features, parts = tuple(slice(*ends) for ends in box), [slice(*ends) for ends in rows]
    try:
        return to_serialize(await asyncio.to_thread(stage.read, features, parts))
    except NpcError as error:
        return str(error)


async def _free_after_job(worker: Any, place: tuple[str, str, int]) -> None:
    """Every task depends on the job's node, so the scheduler drops that when none is left."""
    key, absences = place[1], 0
    try:
        while absences < LOOKS_BEFORE_FREEING:
            await asyncio.sleep(LOOK_EVERY)
            holders = await worker.scheduler.who_has(keys=[key])
            absences = 0 if holders[key] else absences + 1
    except OSError:  # without a scheduler there is no job either
        pass
    finally:
        del _stages[place]


def _this_worker() -> Any:
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        raise NpcError(
            "This array was planned for a cluster's workers: compute it with that client, or call "
            "loadings() again without one."
        ) from None
