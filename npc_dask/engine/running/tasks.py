"""What runs inside the graph's tasks."""

from __future__ import annotations

import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from npc_dask import version
from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.kernels.kernel import Kernel, S
from npc_dask.engine.kernels.panels import Panel, panels_of
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.planning.route import Route
from npc_dask.engine.running.columns import Column, Stage, checked
from npc_dask.engine.running.exchange import own_stage
from npc_dask.engine.running.resources import reuse_freed_memory
from npc_dask.engine.running.stalls import step
from npc_dask.errors import InputError, NpcError
from npc_dask.sources.base import Reader, with_retries
from npc_dask.support.boxes import Box, shape_of

T = TypeVar("T")


class Stopped(Exception):
    """Ends the tasks that are still running after a failure or Ctrl-C."""


class Control:
    """The driver's hold on tasks in its own process. A worker gets an idle one."""

    def __init__(self) -> None:
        self.stopped, self.lock = False, threading.Lock()
        self.stages: weakref.WeakSet[Stage] = weakref.WeakSet()
        self.on_load: Callable[[int], None] | None = None
        self.on_tile: Callable[[], None] | None = None
        self.slots = functools.cache(threading.Semaphore)

    def __reduce__(self) -> tuple[type[Control], tuple[()]]:
        return Control, ()

    def check(self) -> None:
        if self.stopped:
            raise Stopped


@dataclass(frozen=True, repr=False)
class Job:
    """All that tasks share. It is one node of the graph, so it travels to each worker once."""

    name: str
    reader: Reader | None
    """None when the data is a Dask array, whose blocks are nodes of the graph."""
    dtype: np.dtype
    preparation: Preparation
    route: Route
    scratch: str | None
    control: Control = field(default_factory=Control)
    version: str = version.__version__

    @property
    def batches(self) -> list[slice]:
        edges = [*self.route.row_starts, self.route.n]
        return list(itertools.starmap(slice, itertools.pairwise(edges)))


def sum_tiles(
    job: Job, kernel: Kernel[S], tiles: range, column: Column | None, *_gate: object
) -> S:
    # Overflow shows in the sum, where it gets a better message than NumPy's.
    with one_blas_thread(), np.errstate(invalid="ignore", over="ignore"):
        return kernel.sum_of(panels(job, tiles, column))


def panels(job: Job, tiles: range, column: Column | None) -> Iterator[Panel]:
    """Walk the tiles, reading them here unless the graph has brought their column."""
    if job.version != version.__version__:  # a worker that joined after the first check
        raise NpcError(
            f"A worker has npc-dask {version.__version__}, not {job.version}: install the same "
            "version everywhere."
        )
    if job.route.is_remote:
        reuse_freed_memory(job.control)
    tiling = job.route.tiling
    for index, stretch in tiling.by_column(tiles):
        own = None
        try:
            if column is None and job.route.strategy == "stage":
                own = open_stage(job, index, stretch)
                for rows in job.batches:
                    write_stage(job, own, rows, load(job, (rows, *own.column)))
            kept = column or own
            read = kept.read if kept else functools.partial(_read_tile, job)
            for box in tiling.tiles(stretch):
                for panel in panels_of(read(box), box, job.preparation, job.route.width):
                    job.control.check()
                    yield panel
                    del panel
                if job.control.on_tile:
                    job.control.on_tile()
        finally:
            if own:
                own.close()


def load(job: Job, box: Box, *_gate: object, as_sparse: bool = False) -> np.ndarray:
    assert job.reader is not None
    job.control.check()
    try:
        with step(f"a read of {job.name}"):
            block = with_retries(job.reader.read_sparse if as_sparse else job.reader.read, box)
    except NpcError:
        raise
    except OSError as error:
        raise InputError(
            f"Reading {job.name} keeps failing ({error.strerror or error}): check the file or the "
            "connection, and run again."
        ) from error
    return block if as_sparse else checked(block, box, job.dtype)


def open_stage(job: Job, column: int, tiles: range, *_gate: object) -> Stage:
    tiling, n = job.route.tiling, job.route.n
    stage = Stage(n, tiling.column(column), tiling.tiles(tiles), job.dtype, job.scratch)
    job.control.stages.add(stage)
    return stage


def write_stage(job: Job, stage: Stage, rows: slice, block: np.ndarray | None = None) -> None:
    box = (rows, *stage.column)
    block = load(job, box) if block is None else checked(block, box, job.dtype)
    with step(f"scratch space in {stage.folder}"):
        stage.write(rows, block)
    if job.control.on_load:
        job.control.on_load(block.size)


def write_own_stage(
    job: Job, job_key: str, column: int, rows: slice, block: np.ndarray | None
) -> tuple[str, slice]:
    """Stage rows on whichever worker this runs on, and say which that was."""
    count = job.route.tiling.tiles_per_column
    tiles = range(column * count, (column + 1) * count)
    address, stage = own_stage(job_key, column, lambda: open_stage(job, column, tiles))
    write_stage(job, stage, rows, block)
    return address, rows


def merge(kernel: Kernel[S], earliest: S, *later: S) -> S:
    """Add into a new sum: Dask may run a task again, so its inputs must stay as they are."""
    return functools.reduce(kernel.added, later, kernel.added(None, earliest))


def first(value: T, *_after: object) -> T:
    return value


def _read_tile(job: Job, features: Box) -> np.ndarray:
    if job.route.footprint.takes_sparse:
        return load(job, (slice(0, job.route.n), *features), as_sparse=True)
    batches = job.batches
    if len(batches) == 1:
        return load(job, (batches[0], *features))
    tile = None
    for rows in batches:
        block = load(job, (rows, *features))
        if tile is None:
            tile = np.empty_like(block, job.dtype, shape=(job.route.n, *shape_of(features)))
        tile[rows] = block
        del block
    assert tile is not None
    return tile
