"""The memory model: an upper bound on what one process holds, above the interpreter's own."""

from __future__ import annotations

import math
from dataclasses import dataclass

from npc_dask.engine.planning.tiling import Tiling

FIXED = 12_000_000  # the graph, thread stacks and BLAS's buffers
SLACK = 1.1  # the allocator keeps some of what is freed
PANEL_BYTES_PER_VALUE = 30  # float64 and float32 copies, masks, and the kept columns
BYTES_PER_CHUNK_IN_FLIGHT = 4_000
LARGEST_KEPT = 2**25  # glibc returns a larger block to the system when it is freed
LARGE_SUMS = 2**26  # from here, starting and keeping a sum costs more than a short task saves
SHARE_OF_WORKER_LIMIT = 0.6  # where Dask's workers begin to spill
PAUSING_SHARE = 0.8  # and where they stop working
WORKER_ITSELF = 200_000_000  # a worker with its libraries loaded
STATISTICS_MATRICES = 4.5
WHOLE_SPECTRUM_MATRICES, WHOLE_SPECTRUM_SAMPLES = 7, 600  # a small matrix is decomposed whole


@dataclass(frozen=True)
class Footprint:
    """All that the planner knows of a kernel. Sizes are in bytes."""

    sums: int = 0
    """Of one task's sums, or the total."""
    spare: int = 0
    """What a task holds beside its sums and its panel."""
    per_feature: int = 0
    """Of a result that grows with the tile, as loadings do. Such results are never merged."""
    held: int = 0
    """Of the kernel's own inputs, once in each process."""
    work: int = 0
    """Multiplications for each feature."""
    width: int | None = None
    """Of the panels that suit it best, if not the usual."""
    per_value: int = PANEL_BYTES_PER_VALUE
    by_samples: bool = False
    """Whether it takes the data transposed: all features of some samples.

    The planner then speaks of the features as its samples, and the other way round.
    """
    takes_sparse: bool = False
    """Whether tiles that are read directly come as sparse matrices."""

    @property
    def is_large(self) -> bool:
        return self.sums > LARGE_SUMS


@dataclass(frozen=True)
class Demand:
    """What a job needs, whatever its route."""

    n: int
    itemsize: int
    workspace: float
    """Bytes that reading holds for each byte that it yields."""
    scatters_memory: bool
    footprint: Footprint
    held: int = 0
    """Bytes of masks and weights."""
    is_saved: bool = False
    """Whether sums go to a checkpoint or a client, and so must be finished as the pass goes."""


def window(footprint: Footprint, threads: int) -> int:
    """How many tasks may have started and not yet been added to the total."""
    if footprint.is_large:
        return threads
    return threads + (threads if footprint.sums <= 2**24 else 1)


def peak(
    demand: Demand,
    tiling: Tiling,
    *,
    threads: int,
    width: int,
    rows_per_read: int,
    chunks_per_read: int,
    held_columns: int = 0,
    is_remote: bool = False,
    is_fetched: bool = False,
    is_dealt: bool = False,
) -> int:
    """Each thread reads or multiplies; the sums that wait and the total come on top."""
    n, features, footprint = demand.n, math.prod(tiling.piece), demand.footprint
    sample_of_column = math.prod(tiling.column_shape) * demand.itemsize
    read = min(rows_per_read, n) * sample_of_column
    tile = n * features * demand.itemsize
    is_one_read = rows_per_read >= n and (chunks_per_read == 1 or not held_columns)
    if held_columns:  # what is read stays there, and a tile within one block is a view of it
        tile *= not is_one_read
    # A tile that takes one read is that read's result; any other is put together beside it.
    is_kept = held_columns or (is_one_read and tiling.tiles_per_column == 1)
    reading = read * (demand.workspace + (not is_kept))
    reading += chunks_per_read * BYTES_PER_CHUNK_IN_FLIGHT
    readers = min(threads, tiling.n_columns * -(-n // rows_per_read))
    multiplying = (
        tile * (1 + 3 * is_fetched)  # its parts as they arrive, and those that others fetch
        + n * min(width, features) * (footprint.per_value + 2 * demand.itemsize)
        + footprint.sums
        + max(footprint.spare, 2 * footprint.sums * is_remote)  # a worker merges and sends sums
        + 2 * footprint.per_feature * features
    )
    # Besides those that wait: the total, and a checkpoint's share of it.
    idle = 0 if is_dealt else window(footprint, threads) - threads + 1 + demand.is_saved
    sums = idle * footprint.sums
    busy = readers * reading + min(threads, tiling.n_tiles) * multiplying
    if demand.scatters_memory and read <= LARGEST_KEPT:
        busy += (threads + 2) * read
    held = FIXED + demand.held + footprint.held
    return held + int(SLACK * (busy + sums + held_columns * n * sample_of_column))


def worker_budget(limit: int, resident: int) -> int:
    """What a pass may hold on a worker without making it spill or pause."""
    spare = PAUSING_SHARE * limit - min(resident, WORKER_ITSELF)
    return int(min(SHARE_OF_WORKER_LIMIT * limit, spare))


def worker_limit_for(budget: int) -> float:
    return max(budget / SHARE_OF_WORKER_LIMIT, (budget + WORKER_ITSELF) / PAUSING_SHARE)


def statistics_peak(n: int) -> int:
    """The matrix, its eigenvectors, LAPACK's workspace and the robust estimator's copies."""
    small = WHOLE_SPECTRUM_MATRICES * min(n, WHOLE_SPECTRUM_SAMPLES) ** 2
    return FIXED + int(8 * max(small, STATISTICS_MATRICES * n**2))
