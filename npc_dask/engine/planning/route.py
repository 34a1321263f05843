"""The planner: a pure function of shape, chunks, type, workers and budget."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from npc_dask.engine.planning import memory
from npc_dask.engine.planning.tiling import Tiling, longest_step
from npc_dask.errors import InputError
from npc_dask.support.boxes import chunk_starts, piece_shape
from npc_dask.support.sizes import size_text

TILE_BYTES = 2**24  # a larger tile is no faster
MOST_HELD = 2**28  # a larger column goes through scratch space even when memory would do
MOST_CHUNKS_PER_READ = 1024
MOST_REREADS = 3
FEWEST_TILES = 32
MOST_WIDE = 20_000  # beyond so many samples no sum is n × n, so narrow panels cost no time
SECTIONS = 8
"""A checkpoint has this many parts, and no task spans two."""

STRATEGIES = {
    "direct": "each task reads its own tiles",
    "hold": "chunks are read once into memory, then cut into tiles",
    "stage": "chunks are read once and regrouped into tiles in scratch space",
    "shuffle": "chunks are read once onto the workers' disks, and fetched from there as tiles",
    "reread": "chunks are read more than once, for want of scratch space",
}

Cuts = tuple[tuple[int, ...], tuple[int, ...]]
"""Chunks to a column, and features to a tile, along each axis. They fix the tiling."""


@dataclass(frozen=True)
class Machine:
    threads: int
    """In one process."""
    budget: int
    """Bytes for one process."""
    scratch_free: int
    workers: int = 0
    """0 for the threads of this process."""
    worker_limit: int | None = None
    """The workers' own memory limit, where it is that which sets the budget."""
    held: int = 0
    """Bytes of the budget that the caller keeps for itself while the passes run."""


@dataclass(frozen=True)
class Layout:
    """How the data lies, samples first."""

    shape: tuple[int, ...]
    chunks: tuple[int | Sequence[int], ...] | None
    is_dask: bool = False


@dataclass(frozen=True)
class Route:
    n: int
    strategy: str
    cuts: Cuts
    tiling: Tiling
    row_starts: Sequence[int]
    """Where each read begins along the samples."""
    width: int
    threads: int
    all_threads: int
    is_remote: bool
    window: int
    stages_alone: bool
    """Whether each task stages its own columns, as it can when there are plenty."""
    footprint: memory.Footprint
    is_dealt: bool
    """Whether the tiles are dealt out in turn to one task per thread, which has the only sum."""
    peak: int
    scratch: int

    @property
    def shares_columns(self) -> bool:
        """Whether a column is a node of the graph, which several tasks take their tiles from."""
        return self.strategy in ("hold", "stage", "shuffle") and not self.stages_alone


def panel_width(n: int) -> int:
    """Narrow enough for the cache, and wide enough to make adding to the sums cheap."""
    if n > MOST_WIDE:
        return 32
    return 2000 if n > 512 else 2048 * max(1, 128 // max(n, 8))


def choose_route(
    layout: Layout, demand: memory.Demand, machine: Machine, cuts: Cuts | None = None
) -> Route:
    """The fastest route that fits. `cuts` keeps those of a checkpoint."""
    refused = []
    for route in _Planner(layout, demand, machine).routes(cuts):
        if route.peak <= machine.budget and route.scratch <= machine.scratch_free:
            return route
        refused.append(route)
    with_room = [route.peak for route in refused if route.scratch <= machine.scratch_free]
    wanted_room = [route.scratch for route in refused if route.peak <= machine.budget]
    where = " on each worker" if machine.workers else ""
    if wanted_room:
        instead = f", or memory= of {size_text(min(with_room))}" if with_room else ""
        raise InputError(
            f"This layout needs {size_text(min(wanted_room))} of scratch space{where}, and "
            f"{size_text(machine.scratch_free)} is free: give scratch= a folder with "
            f"more room{instead}."
        )
    need = min(with_room or [route.peak for route in refused])
    cure = "use fewer samples" if 8 * demand.footprint.sums > need else "store it in smaller chunks"
    if machine.worker_limit:
        raise InputError(
            f"This job needs a memory budget of {size_text(need)} on each worker, and a worker "
            f"with a limit of {size_text(machine.worker_limit)} has {size_text(machine.budget)} "
            f"to spare: give each worker {size_text(memory.worker_limit_for(need))}, or {cure}."
        )
    raise InputError(
        f"This job needs a memory budget of {size_text(need)}{where}, and has "
        f"{size_text(machine.budget)}: raise memory= to that, or {cure}."
    )


class _Planner:
    def __init__(self, layout: Layout, demand: memory.Demand, machine: Machine) -> None:
        self.layout, self.demand, self.machine = layout, demand, machine
        self.n, *features = layout.shape
        self.features = tuple(features)
        chunks = layout.chunks or (self.n, *[1] * len(features))
        self.rows, *self.starts = map(chunk_starts, chunks, layout.shape)
        self.chunk_rows = longest_step(self.rows, self.n)
        self.chunk = tuple(map(longest_step, self.starts, features))
        self.feature_bytes = self.n * demand.itemsize

    def routes(self, cuts: Cuts | None) -> Iterator[Route]:
        """Best first: all threads and full sizes, then smaller sizes, then fewer threads."""
        most = self.machine.threads
        counts = (
            [most] if self.machine.workers else sorted({-(-most // k) for k in range(1, 9)} | {1})
        )
        widest = self.demand.footprint.width or panel_width(self.n)
        narrowest = 128 if widest >= 512 else 1
        for last_resort in (False, True):
            for threads in reversed(counts):
                for thrift in range(7):
                    width = max(narrowest, widest >> max(0, thrift - 1))
                    size = max(TILE_BYTES >> thrift, width * self.feature_bytes)
                    for strategy, candidate in self._ways(threads, size, last_resort, cuts):
                        yield self._route(strategy, candidate, threads, width, size)

    def _ways(
        self, threads: int, size: int, last_resort: bool, kept: Cuts | None
    ) -> Iterator[tuple[str, Cuts]]:
        """Strategies worth trying for tiles of about `size` bytes."""
        all_threads = threads * max(1, self.machine.workers)
        column = math.prod(self.chunk) * self.feature_bytes
        n_columns = math.prod(map(len, self.starts))
        whole = self._grouped(size, all_threads)
        split = (whole[0], piece_shape(self.chunk, size // self.feature_bytes))
        can_be_whole, can_split = True, column > size
        if kept is not None:
            whole = split = kept
            can_split = self._tiling(kept).tiles_per_column > 1
            can_be_whole = not can_split
        if can_be_whole and (last_resort or column <= 2 * size or n_columns >= 2 * all_threads):
            yield "direct", whole
        if not can_split:
            return
        is_local = not self.machine.workers
        if is_local and (last_resort or column <= MOST_HELD or len(self.rows) <= 2):
            yield "hold", split
        if not last_resort:
            yield "stage" if is_local or self._stages_alone(all_threads) else "shuffle", split
        elif not self.layout.is_dask:
            for reads in range(2, MOST_REREADS + 1):
                cuts = kept or (
                    whole[0],
                    piece_shape(self.chunk, -(-math.prod(self.chunk) // reads)),
                )
                if self._tiling(cuts).tiles_per_column <= MOST_REREADS:
                    yield "reread", cuts

    def _grouped(self, size: int, all_threads: int) -> Cuts:
        """Columns of as many chunks as make a tile, while leaving every thread several."""
        chunk_features = math.prod(self.chunk)
        share = math.prod(self.features) // max(FEWEST_TILES, 8 * all_threads)
        features = min(size // self.feature_bytes, max(share, 1024))
        # What one sample's chunks cost to decode, which a selection can make far more.
        decoding = self.chunk_rows * self.demand.itemsize * max(1, self.demand.workspace / 4)
        count = min(features, size // decoding) // chunk_features
        if self.layout.chunks is not None:
            count = min(count, MOST_CHUNKS_PER_READ)
        group = piece_shape([len(starts) for starts in self.starts], count)
        return group, self._tiling((group, self.features)).column_shape

    def _tiling(self, cuts: Cuts) -> Tiling:
        group, piece = cuts
        starts = tuple(starts[::count] for starts, count in zip(self.starts, group, strict=True))
        return Tiling(self.features, starts, piece)

    def _stages_alone(self, all_threads: int) -> bool:
        plenty = math.prod(map(len, self.starts)) >= max(SECTIONS, 2 * all_threads)
        return plenty and not self.layout.is_dask and not self.demand.footprint.per_feature

    def _route(self, strategy: str, cuts: Cuts, threads: int, width: int, size: int) -> Route:
        demand, tiling = self.demand, self._tiling(cuts)
        all_threads = threads * max(1, self.machine.workers)
        column_features = math.prod(tiling.column_shape)
        column = column_features * self.feature_bytes
        chunks_across = math.prod(cuts[0]) if self.layout.chunks else 1
        decoding = (
            self.chunk_rows * column_features * demand.itemsize * max(1, demand.workspace / 4)
        )
        batch = max(1, min(int(size // decoding), MOST_CHUNKS_PER_READ // chunks_across))
        if self.layout.is_dask:
            batch = 1
        alone = strategy == "stage" and self._stages_alone(all_threads)
        # One more column than threads may be on its way, unless one thread brings it whole.
        is_one_block = strategy == "direct" and len(self.rows) * chunks_across == 1
        alive = min(tiling.n_columns, threads + (not alone and not is_one_block))
        held = alive if strategy == "hold" or (self.layout.is_dask and strategy == "direct") else 0
        scratch = {
            "stage": alive * column,
            "shuffle": math.prod(self.features)
            * self.feature_bytes
            // max(1, self.machine.workers),
        }
        is_read_directly = strategy == "direct" and not self.layout.is_dask
        in_order = demand.is_saved or demand.footprint.by_samples
        is_dealt = is_read_directly and demand.footprint.is_large and not in_order
        peak = memory.peak(
            demand,
            tiling,
            threads=threads,
            width=width,
            rows_per_read=batch * self.chunk_rows,
            chunks_per_read=min(batch, len(self.rows)) * chunks_across,
            held_columns=held,
            is_remote=bool(self.machine.workers),
            is_fetched=strategy == "shuffle",
            is_dealt=is_dealt,
        )
        return Route(
            n=self.n,
            strategy=strategy,
            cuts=cuts,
            tiling=tiling,
            row_starts=self.rows[::batch],
            width=width,
            threads=threads,
            all_threads=all_threads,
            is_remote=bool(self.machine.workers),
            window=memory.window(demand.footprint, threads),
            stages_alone=alone,
            footprint=demand.footprint,
            is_dealt=is_dealt,
            peak=peak + self.machine.held,
            scratch=scratch.get(strategy, 0),
        )
