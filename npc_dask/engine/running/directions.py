"""The lazy second pass: each feature's part in the components."""

from __future__ import annotations

import bisect
import itertools
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.kernels.floats import prepare
from npc_dask.engine.kernels.panels import Buffer
from npc_dask.engine.running.columns import Held, Stage
from npc_dask.engine.running.graph import Graph
from npc_dask.engine.running.passes import Passes
from npc_dask.engine.running.tasks import Job, panels
from npc_dask.support.boxes import shape_of, within

if TYPE_CHECKING:
    import dask.array as da

EXTRA_ROWS = 2


def directions(passes: Passes, combinations: np.ndarray) -> da.Array:
    """``combinations @ X``, then a row of means and one of scales; NaN for features left out."""
    import dask.array as da

    job = passes.job(passes.route(0, output_per_feature=8 * (len(combinations) + EXTRA_ROWS)))
    graph, tiling = Graph(job, passes.array), job.route.tiling
    shared = graph.add("combinations", 0, np.asarray, combinations)
    lengths = tiling.tile_lengths()
    edges = [list(itertools.accumulate(along, initial=0)) for along in lengths]
    for index in range(tiling.n_tiles):
        if (box := tiling.tile(index)) is not None:
            place = [
                bisect.bisect_left(at, part.start) for at, part in zip(edges, box, strict=True)
            ]
            column = graph.supply(range(index, index + 1))
            graph.add("loadings", (0, *place), _tile, graph.shared, shared, index, column)
    chunks = ((len(combinations) + EXTRA_ROWS,), *lengths)
    return da.Array(graph.nodes, graph.name("loadings"), chunks, dtype=np.float64)


def _tile(
    job: Job, combinations: np.ndarray, index: int, column: Held | Stage | None
) -> np.ndarray:
    box, buffer = job.route.tiling.tile(index), Buffer(np.float64)
    assert box is not None
    rows = len(combinations) + EXTRA_ROWS
    # The caller's scheduler may have more threads than the budget does.
    with job.control.slots(job.route.threads), one_blas_thread(), np.errstate(invalid="ignore"):
        result = np.empty((rows, *shape_of(box)))
        for panel in panels(job, range(index, index + 1), column):
            part = np.full((rows, *shape_of(panel.box)), np.nan)
            if panel.values.size:
                prepared = prepare(panel, job.preparation, buffer)
                keep, factor = prepared.verdict.keep, prepared.verdict.factor
                kept = (
                    np.flatnonzero(keep)
                    if panel.shown is None
                    else np.flatnonzero(panel.shown)[keep]
                )
                flat = part.reshape(rows, -1)
                flat[:-EXTRA_ROWS, kept] = combinations @ prepared.values
                flat[-2, kept] = prepared.mean[keep]
                flat[-1, kept] = 1 if factor is None else 1 / factor[keep]
            result[(slice(None), *within(panel.box, box))] = part
    return result
