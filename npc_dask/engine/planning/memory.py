"""The memory model: an upper bound on what one process holds, above the interpreter's own."""

from __future__ import annotations

import math
from dataclasses import dataclass

from npc_dask.engine.planning.tiling import Tiling
from npc_dask.support.matrices import LOUDEST

FIXED = 12_000_000  # the graph, thread stacks and BLAS's buffers
SLACK = 1.1  # the allocator keeps some of what is freed
PANEL_BYTES_PER_VALUE = 30  # float64 and float32 copies, gap masks, and the kept columns
BYTES_PER_CHUNK_IN_FLIGHT = 4_000
LARGEST_KEPT = 2**25  # glibc returns a larger block to the system when it is freed
STATISTICS_MATRICES = 7


@dataclass(frozen=True)
class Demand:
    """What a job needs, whatever its route."""

    n: int
    itemsize: int
    is_integer: bool
    """Whether the exact path may apply, which keeps a sum of its own."""
    workspace: float
    """Bytes that reading holds for each byte that it yields."""
    scatters_memory: bool
    matrices: int
    """How many n × n sums the pass forms."""
    output_per_feature: int = 0
    """Bytes of a result that grows with the tile, as loadings do."""
    held: int = 0
    """Bytes of masks and weights."""

    @property
    def matrix_bytes(self) -> int:
        return 8 * self.n * (self.n + 2 * LOUDEST)


def window(demand: Demand, threads: int) -> int:
    """How many tasks may have started and not yet been added to the total."""
    return threads + (threads if demand.matrix_bytes <= 2**24 else 1)


def peak(
    demand: Demand,
    tiling: Tiling,
    *,
    threads: int,
    width: int,
    rows_per_read: int,
    chunks_per_read: int,
    held_columns: int = 0,
) -> int:
    """Each thread reads or multiplies; the sums that wait and the total come on top."""
    n, features = demand.n, math.prod(tiling.piece)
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
    # Beside the sums: a product and its float32 form, and the integers' own sum.
    scratch_matrices = 1.5 + demand.is_integer if demand.matrices else 0
    multiplying = (
        tile
        + n * min(width, features) * (PANEL_BYTES_PER_VALUE + 2 * demand.itemsize)
        + (demand.matrices + scratch_matrices) * demand.matrix_bytes
        + 2 * demand.output_per_feature * features
    )
    # Besides those that wait: the total, and a checkpoint's share of it.
    sums = (window(demand, threads) - threads + 2) * demand.matrices * demand.matrix_bytes
    busy = readers * reading + min(threads, tiling.n_tiles) * multiplying
    if demand.scatters_memory and read <= LARGEST_KEPT:
        busy += (threads + 2) * read
    return FIXED + demand.held + int(SLACK * (busy + sums + held_columns * n * sample_of_column))


def statistics_peak(n: int) -> int:
    """The matrix, its eigenvectors, LAPACK's workspace and the robust estimator's copies."""
    return FIXED + STATISTICS_MATRICES * 8 * n**2
