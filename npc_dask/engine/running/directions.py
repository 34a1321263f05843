"""The lazy second pass: each feature's part in the components, and the data made of them."""

from __future__ import annotations

import bisect
import itertools
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.kernels.floats import Prepared, prepare
from npc_dask.engine.kernels.panels import Buffer, Panel
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.running.columns import Held, Stage
from npc_dask.engine.running.graph import Graph
from npc_dask.engine.running.passes import Passes
from npc_dask.engine.running.tasks import Job, panels
from npc_dask.sources.decoding import unpack
from npc_dask.support.boxes import shape_of, within

if TYPE_CHECKING:
    import dask.array as da

EXTRA_ROWS = 3
_LEVEL, _MEAN, _SCALE = -3, -2, -1


def directions(passes: Passes, combinations: np.ndarray) -> da.Array:
    """``combinations @ X``, then rows of levels, means and scales; NaN for features left out.

    A level is what a feature is without any component. One that a filter left out has its mean.
    """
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
                shown = np.arange(len(keep)) if panel.shown is None else np.flatnonzero(panel.shown)
                flat, kept = part.reshape(rows, -1), shown[keep]
                flat[_LEVEL, shown] = _levels(panel, prepared, job.preparation)
                flat[:-EXTRA_ROWS, kept] = combinations @ prepared.values
                flat[_MEAN, kept] = prepared.mean[keep]
                flat[_SCALE, kept] = 1 if factor is None else 1 / factor[keep]
            result[(slice(None), *within(panel.box, box))] = part
    return result


def _levels(panel: Panel, prepared: Prepared, preparation: Preparation) -> np.ndarray:
    keep = prepared.verdict.keep
    levels = np.where(keep, prepared.mean * preparation.center, prepared.mean)
    # A feature without any value has a mean of 0, as one of zeros has.
    unsure = np.flatnonzero(~keep & (prepared.mean == 0))
    if len(unsure):
        is_empty = np.isnan(unpack(panel.values[:, unsure], preparation.encoding)).all(axis=0)
        levels[unsure[is_empty]] = np.nan
    return levels


def levels_of(factors: da.Array) -> da.Array:
    return factors[_LEVEL]


def rebuilt(factors: da.Array, scores: np.ndarray, preparation: Preparation, rows: int) -> da.Array:
    """The data in its own units, so many samples to a block. `factors` is from `directions`."""
    import dask.array as da

    totals = np.ones(len(scores)) if preparation.totals is None else preparation.totals
    by_sample = da.from_array(np.column_stack([scores, totals]), chunks=(rows, -1))
    features = tuple(range(3, factors.ndim + 2))
    return da.blockwise(
        *(_rebuilt_block, (0, *features), by_sample, (0, 1), factors, (2, *features)),
        transform=preparation.transform,
        concatenate=True,
        align_arrays=False,
        token="rebuilt",
        meta=np.empty((0,) * factors.ndim),
    )


def _rebuilt_block(by_sample: np.ndarray, factors: np.ndarray, transform: str | None) -> np.ndarray:
    flat = factors.reshape(len(factors), -1)
    with one_blas_thread():
        values = by_sample[:, :-1] @ flat[:-EXTRA_ROWS]
    values *= flat[_SCALE]
    values[:, np.isnan(flat[_SCALE])] = 0
    values += flat[_LEVEL]
    if transform == "log1p":
        np.expm1(values, out=values)
    values *= by_sample[:, -1:]
    return values.reshape(len(values), *factors.shape[1:])
