"""The scores of new samples, block by block."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Source
from npc_dask.sources.decoding import Encoding, unpack
from npc_dask.support.labels import label_texts

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

# After a sample's scores come its counts of values used, gaps and values that are not finite.
_COUNTS = 3


def scores_of(
    source: Source, labels: np.ndarray, known: xr.DataArray, recipe: dict[str, Any], scheduler: Any
) -> np.ndarray:
    """`source` is a Dask array with the features of the loadings `known`, in their order."""
    import dask.array as da

    values: Any = source.data
    values = values.map_blocks(_numbers, source.encoding, meta=np.empty((0,) * values.ndim))
    features = tuple(range(2, values.ndim + 1))
    if recipe["library_size"] is not None:
        totals = da.nansum(values, axis=tuple(range(1, values.ndim)), keepdims=True)
        values = values * (recipe["library_size"] / totals.compute(scheduler=scheduler))
    parts = da.blockwise(
        _partial_scores,
        (0, 1, *features),
        *(values, (0, *features)),
        *(_lazy(known).rechunk({0: -1}), (1, *features)),
        *(_lazy(known["mean"]), features, _lazy(known["scale"]), features),
        recipe=recipe,
        adjust_chunks={1: len(known) + _COUNTS, **dict.fromkeys(features, 1)},
        meta=np.empty((0,) * (values.ndim + 1)),
    )
    sums = parts.sum(axis=features).compute(scheduler=scheduler)
    _check_counts(sums[:, -_COUNTS:], labels, recipe)
    if np.isnan(sums).any():
        raise InputError("The loadings have lost some of their values: compute or copy them again.")
    return sums[:, :-_COUNTS]


def _lazy(array: xr.DataArray) -> da.Array:
    import dask.array as da

    return da.asarray(array.data)


def _numbers(block: np.ndarray, encoding: Encoding) -> np.ndarray:
    flat = block.reshape(len(block), -1)
    return unpack(flat, encoding).reshape(block.shape)


def _partial_scores(
    block: np.ndarray,
    loadings: np.ndarray,
    mean: np.ndarray,
    scale: np.ndarray,
    recipe: dict[str, Any],
) -> np.ndarray:
    used = ~(np.isnan(mean) & np.isnan(scale) & np.isnan(loadings).all(axis=0))
    values, mean = block[:, used], mean[used]
    gaps = np.isnan(values)
    with one_blas_thread(), np.errstate(invalid="ignore", divide="ignore"):
        values = np.log1p(values) if recipe["transform"] == "log1p" else values
        values = np.where(gaps, mean, values)
        values -= mean * recipe["center"]
        scores = values @ (loadings[:, used] / scale[used]).T
    counts = [
        np.full(len(block), len(mean)),
        gaps.sum(axis=1),
        (~np.isfinite(values) & ~np.isnan(mean)).sum(axis=1),
    ]
    return np.column_stack([scores, *counts]).reshape(len(block), -1, *[1] * used.ndim)


def _check_counts(counts: np.ndarray, labels: np.ndarray, recipe: dict[str, Any]) -> None:
    used, gaps, infinite = counts.T
    faults = {
        "is missing everywhere, or has no counts: leave it out": gaps == used,
        "has a value that is infinite or has no log1p: replace it with a number or NaN": infinite
        > 0,
        'has a gap, and missing was "raise": fill it': (gaps > 0) & (recipe["missing"] == "raise"),
    }
    for fault, where in faults.items():
        if where.any():
            raise InputError(f"Sample {listing(label_texts(labels[where]))} {fault}.")
