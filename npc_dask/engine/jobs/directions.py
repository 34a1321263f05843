"""The lazy second pass: each feature's part in the components, and the data made of them."""

from __future__ import annotations

import bisect
import itertools
import sys
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.engine.jobs.solvers.stream import fitted_features
from npc_dask.engine.jobs.solvers.ways import walked_in_blocks
from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.kernels.fitting import Fitted
from npc_dask.engine.kernels.floats import prepare
from npc_dask.engine.kernels.panels import Buffer, Panel
from npc_dask.engine.planning.memory import Footprint
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.running.columns import Held, Stage
from npc_dask.engine.running.graph import Graph
from npc_dask.engine.running.passes import Passes
from npc_dask.engine.running.tasks import Job, panels
from npc_dask.sources.decoding import unpack
from npc_dask.sources.views.samples import MOST_GRAM_SAMPLES
from npc_dask.support.boxes import shape_of, within

if TYPE_CHECKING:
    import dask.array as da
    from distributed import Client

EXTRA_ROWS = 3
_LEVEL, _MEAN, _SCALE = -3, -2, -1
_ON_WORKERS, _ON_THREADS = "loadings-on-workers", "loadings-on-threads"


def directions(passes: Passes, combinations: np.ndarray) -> da.Array:
    """``combinations @ X``, then rows of levels, means and scales; NaN for features left out.

    A level is what a feature is without any component. One that a filter left out has its mean.
    """
    import dask.array as da

    if passes.preparation.n > MOST_GRAM_SAMPLES:
        walked = walked_in_blocks(passes, 2 * len(combinations))
        if walked.blocks and walked.blocks.by_samples:
            rows = _from_blocks(walked, combinations)
            return da.from_array(rows, chunks=(-1, *["auto"] * (rows.ndim - 1)))
    footprint = Footprint(per_feature=8 * (len(combinations) + EXTRA_ROWS))
    job = passes.job(passes.route(footprint), passes.preparation)
    graph, tiling = Graph(job, passes.source.data.dask_array), job.route.tiling
    shared = graph.share("combinations", combinations)
    name, lengths = _ON_WORKERS if passes.cluster else _ON_THREADS, tiling.tile_lengths()
    edges = [list(itertools.accumulate(along, initial=0)) for along in lengths]
    for index in range(tiling.n_tiles):
        if (box := tiling.tile(index)) is not None:
            place = [
                bisect.bisect_left(at, part.start) for at, part in zip(edges, box, strict=True)
            ]
            column = graph.supply(range(index, index + 1))
            graph.add(name, (0, *place), _tile, graph.shared, shared, index, column)
    chunks = ((len(combinations) + EXTRA_ROWS,), *lengths)
    return da.Array(graph.nodes, graph.name(name), chunks, dtype=np.float64)


def _from_blocks(passes: Passes, combinations: np.ndarray) -> np.ndarray:
    """Where samples are read a few at a time, no feature is known before the pass has ended."""
    features, preparation = fitted_features(passes, combinations.T), passes.preparation
    fitted, keep, kept = features.fitted, features.fitted.keep, features.positions
    rows = np.full((len(combinations) + EXTRA_ROWS, preparation.n_features), np.nan)
    levels = fitted.levels(preparation.center)
    if features.moments.n_missing is not None:
        levels[features.moments.n_missing == preparation.n] = np.nan
    rows[_LEVEL, kept], kept = levels, kept[keep]
    rows[:-EXTRA_ROWS, kept] = features.products[keep].T
    rows[_MEAN, kept], rows[_SCALE, kept] = fitted.mean[keep], 1 / fitted.factor[keep]
    return rows.reshape(-1, *preparation.feature_shape)


def scheduler_for(array: np.ndarray | da.Array, client: Client | None) -> Client | str | None:
    """Where a pass was planned to run, or values are held. Files are read here, chunk by chunk."""
    if isinstance(array, np.ndarray):
        return "synchronous"
    layers, distributed = " ".join(map(str, array.dask.layers)), sys.modules.get("distributed")
    if _ON_WORKERS in layers or (distributed and distributed.futures_of(array)):
        return client
    return "threads" if _ON_THREADS in layers else "synchronous"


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
                fitted, keep = prepared.fitted, prepared.fitted.keep
                shown = np.arange(len(keep)) if panel.shown is None else np.flatnonzero(panel.shown)
                flat, kept = part.reshape(rows, -1), shown[keep]
                flat[_LEVEL, shown] = _levels(panel, fitted, job.preparation)
                flat[:-EXTRA_ROWS, kept] = combinations @ prepared.values
                flat[_MEAN, kept] = fitted.mean[keep]
                flat[_SCALE, kept] = 1 / fitted.factor[keep]
            result[(slice(None), *within(panel.box, box))] = part
    return result


def _levels(panel: Panel, fitted: Fitted, preparation: Preparation) -> np.ndarray:
    keep, levels = fitted.keep, fitted.levels(preparation.center)
    # A feature without any value has a mean of 0, as one of zeros has.
    unsure = np.flatnonzero(~keep & (fitted.mean == 0))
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
