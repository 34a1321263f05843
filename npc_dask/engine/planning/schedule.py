"""Which tiles each task takes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from npc_dask.engine.planning.route import SECTIONS, Route
from npc_dask.engine.planning.tiling import Tiling

FEATURES_PER_TASK = 2**16  # enough to make starting, finishing and sending a sum cheap
PRODUCTS_PER_TASK = 2**34  # some tenths of a second, beside which Dask's dispatch is cheap
MOST_TASKS = 10_000  # keeps the graph at a few megabytes
FEWEST_TASKS = 16


def sections(tiling: Tiling) -> list[range]:
    """The tiles in at most `SECTIONS` stretches, of whole columns where there are enough."""
    unit = tiling.tiles_per_column if tiling.n_columns >= SECTIONS else 1
    count = tiling.n_tiles // unit
    edges = sorted({count * part // SECTIONS * unit for part in range(SECTIONS + 1)})
    return list(itertools.starmap(range, itertools.pairwise(edges)))


def all_tiles(route: Route) -> list[range]:
    """What a pass without a checkpoint has to do. Large sums are better few than in sections."""
    return [range(route.tiling.n_tiles)] if route.footprint.is_large else sections(route.tiling)


def split_into_tasks(route: Route, todo: Sequence[range], is_dask: bool) -> list[range]:
    """Stretches of tiles, in order. They shrink towards the end, so that threads end together."""
    tiling, footprint = route.tiling, route.footprint
    if route.is_dealt:
        count = min(route.threads, tiling.n_tiles)
        return [range(first, tiling.n_tiles, count) for first in range(count)]
    if footprint.per_feature or (is_dask and route.strategy == "direct"):
        # Such a task holds all of its results to its end, or all of its blocks from its start.
        return [range(tile, tile + 1) for stretch in todo for tile in stretch]
    if route.shares_columns:
        todo = [part for stretch in todo for _, part in tiling.by_column(stretch)]
    unit = tiling.tiles_per_column if route.stages_alone else 1
    left = sum(map(len, todo))
    features = max(FEATURES_PER_TASK, PRODUCTS_PER_TASK // max(footprint.work, 2**14))
    worthwhile = -(-features // math.prod(tiling.piece))
    usual = min(worthwhile, left // max(FEWEST_TASKS, 8 * route.all_threads))
    # A sum takes about as long to send as eight values to multiply for each of its bytes.
    worth_sending = 8 * footprint.sums // (route.n * math.prod(tiling.piece))
    is_one_each = len(todo) == 1 and footprint.is_large  # no checkpoint asks for more
    share = -(-left // route.all_threads) if is_one_each else left // (4 * route.all_threads)
    is_costly = route.is_remote or footprint.is_large
    least = max(1, -(-left // MOST_TASKS), min(worth_sending, share) * is_costly)
    tasks = []
    for stretch in todo:
        start = stretch.start
        while start < stretch.stop:
            size = max(least, min(usual, left // (2 * route.all_threads)))
            stop = min(-(-(start + size) // unit) * unit, stretch.stop)
            tasks.append(range(start, stop))
            left, start = left - (stop - start), stop
    return tasks


def count_tasks(route: Route, is_dask: bool) -> int:
    """Those that read or multiply, without the small ones that add their sums."""
    count = len(split_into_tasks(route, all_tiles(route), is_dask))
    if route.shares_columns:
        count += route.tiling.n_columns * len(route.row_starts)
    return count
