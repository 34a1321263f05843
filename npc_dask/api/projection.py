"""Scores of new samples on components that are already known."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.api.components import FORMAT_VERSION, RECIPE
from npc_dask.clusters.workers import client_to_use
from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.kernels.panels import Buffer, unpack
from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Encoding, Request, Source
from npc_dask.sources.dispatch import open_source
from npc_dask.sources.views.lazy import as_dask
from npc_dask.sources.views.parts import arrange
from npc_dask.sources.views.samples import Samples, samples_of
from npc_dask.stored.datasets import open_dataset
from npc_dask.support.labels import label_texts, plain_labels, positions_of

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

# After a sample's scores come its counts of values used, gaps and values that are not finite.
_COUNTS = 3


def project(
    new_data: Any,
    loadings: xr.DataArray | xr.Dataset | str | os.PathLike[str],
    *,
    variable: str | None = None,
    sample_dim: str | int | None = None,
    level: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    client: Any = None,
) -> xr.DataArray:
    """Scores of new samples, sample × component, with the stored means and scales.

    `loadings` is what `loadings` returned, or the path that it was saved to. Features are matched
    by their labels where both sides have any. A gap counts as the stored mean. An array with the
    feature dimensions alone is one sample.
    """
    import dask.array as da
    import xarray as xr

    known, recipe = _opened(loadings, storage_options)
    request = Request(variable, sample_dim, level, storage_options)
    samples = _new_samples(as_dask(open_source(new_data, request)), sample_dim, known, recipe)
    source, known = _aligned(samples.source, known)
    values: Any = source.data
    values = values.map_blocks(_numbers, source.encoding, meta=np.empty((0,) * values.ndim))
    features = tuple(range(2, values.ndim + 1))
    scheduler = client_to_use(client)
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
    _check_counts(sums[:, -_COUNTS:], samples.labels, recipe)
    if np.isnan(sums).any():
        raise InputError("The loadings have lost some of their values: compute or copy them again.")
    coords = {"sample": samples.labels, "component": known["component"].to_numpy()}
    return xr.DataArray(sums[:, :-_COUNTS], coords, ("sample", "component"), "scores")


def _opened(
    loadings: Any, storage: Mapping[str, Any] | None
) -> tuple[xr.DataArray, dict[str, Any]]:
    if isinstance(loadings, str | os.PathLike):
        loadings = open_dataset(loadings, storage, chunks={})
    if "loadings" in getattr(loadings, "data_vars", ()):
        loadings = loadings["loadings"]
    attrs = getattr(loadings, "attrs", {})
    if RECIPE not in attrs or not {"component", "mean", "scale"} <= set(loadings.coords):
        raise InputError(
            "These are not loadings with their means and scales: give what npc_dask.loadings() "
            "returned, or the path that it was saved to."
        )
    if attrs["npc_dask_format_version"] > FORMAT_VERSION:
        raise InputError("A newer release made these loadings: upgrade npc-dask.")
    if "component" not in loadings.dims:
        loadings = loadings.expand_dims("component")
    return loadings.transpose("component", ...), json.loads(attrs[RECIPE])


def _new_samples(
    source: Source, sample_dim: str | int | None, known: xr.DataArray, recipe: dict[str, Any]
) -> Samples:
    """Take the new data as the old was stored, or else as it was after selecting."""
    axis = recipe["stored_dims"].index(recipe["sample_dim"])
    stored = tuple(np.delete(recipe["stored_shape"], axis))
    if source.shape in (stored, known.shape[1:]) and sample_dim is None:
        one: Any = source.data
        name = recipe["sample_dim"] if recipe["sample_dim"] not in source.dims else "sample"
        source = replace(
            source,
            data=one[None],
            dims=(name, *source.dims),
            shape=(1, *source.shape),
            chunks=one[None].chunks,
        )
        sample_dim = name
    if sample_dim is None:
        extra = [dim for dim in source.dims if dim not in known.dims]
        is_as_stored = len(source.dims) > axis and tuple(np.delete(source.shape, axis)) == stored
        if is_as_stored and source.sample_dim is None and source.dims[0].startswith("dim_"):
            sample_dim = axis
        elif source.dims[0] != "rows" or recipe["sample_dim"] in source.dims:
            sample_dim = recipe["sample_dim"] if recipe["sample_dim"] in extra else None
    everything = range(1, sys.maxsize)
    samples = samples_of(source, sample_dim, allowed=everything)
    if recipe["select"] and (sorted(samples.source.shape[1:]) != sorted(known.shape[1:])):
        samples = samples_of(source, samples.dim, recipe["select"], allowed=everything)
    return samples


def _aligned(source: Source, known: xr.DataArray) -> tuple[Source, xr.DataArray]:
    """Both with the same features in the same order."""
    dims = [str(dim) for dim in known.dims[1:]]
    if set(dims) == set(source.dims[1:]):
        source = arrange(source, [source.dims[0], *dims])
    if source.shape[1:] != known.shape[1:]:
        raise InputError(
            f"The features of {source.name} have the shape {source.shape[1:]}, and the loadings "
            f"{known.shape[1:]}: give the same features, or name the samples' axis with sample_dim."
        )
    for new, old in zip(source.dims[1:], dims, strict=True):
        if new in source.coords and old in known.coords:
            labels, old_labels = plain_labels(source.coords[new].values), plain_labels(known[old])
            if not np.array_equal(labels, old_labels):
                known = known.isel(
                    {old: positions_of(labels, old_labels, "feature of the loadings")}
                )
    return source, known


def _lazy(array: xr.DataArray) -> da.Array:
    import dask.array as da

    return da.asarray(array.data)


def _numbers(block: np.ndarray, encoding: Encoding) -> np.ndarray:
    flat = block.reshape(len(block), -1)
    return unpack(flat, encoding, Buffer(np.float64)).reshape(block.shape)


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
