"""Scores of new samples on components that are already known."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.clusters.workers import client_to_use
from npc_dask.engine.running.scoring import scores_of
from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source
from npc_dask.sources.dispatch import open_source
from npc_dask.sources.views.lazy import as_dask
from npc_dask.sources.views.parts import arrange
from npc_dask.sources.views.samples import Samples, samples_of
from npc_dask.stored.loadings_file import read_loadings
from npc_dask.support.labels import plain_labels, positions_of

if TYPE_CHECKING:
    import xarray as xr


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
    import xarray as xr

    known, recipe = read_loadings(loadings, storage_options)
    if recipe.get("is_cleaned"):
        raise InputError(
            "These loadings are of data cleaned of covariates, trends or seasons, whose part in "
            "new samples is not known: estimate all samples together, or without the cleaning."
        )
    request = Request(variable, sample_dim, level, storage_options)
    samples = _new_samples(as_dask(open_source(new_data, request)), sample_dim, known, recipe)
    source, known = _aligned(samples.source, known)
    scores = scores_of(source, samples.labels, known, recipe, client_to_use(client))
    coords = {"sample": samples.labels, "component": known["component"].to_numpy()}
    return xr.DataArray(scores, coords, ("sample", "component"), "scores")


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
