"""The data without its noise: rebuilt from the components, in its own shape and units."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from npc_dask.api.components.by_variable import by_variable
from npc_dask.api.components.loadings import as_loadings, second_pass
from npc_dask.clusters.workers import client_to_use
from npc_dask.engine.jobs.directions import levels_of, rebuilt, scheduler_for
from npc_dask.errors import InputError, NpcWarning
from npc_dask.options import RUNNING, Options, with_options
from npc_dask.sources.base import Coord
from npc_dask.sources.views.samples import MOST_GRAM_SAMPLES, Samples
from npc_dask.stats.denoising import denoising_warnings, optimal_shrinkage
from npc_dask.stored.labelling import descriptions, fill_a_grid, like_input, selected_part
from npc_dask.support.labels import as_numbers, plain_labels

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

    from npc_dask.api.result import Result

_BLOCK_VALUES = 2**21


@with_options(RUNNING, without="solver")
def reconstruct(
    data: object,
    result: Result,
    n_components: int | None = None,
    *,
    shrink: bool = False,
    **options: Unpack[Options],
) -> xr.DataArray | Any:  # as for `loadings`
    """The data rebuilt from its first components: lazy, labelled, in its own shape and units.

    Each feature's mean is put back, but not covariates, trends or seasons that were removed.
    Missing values are filled. A feature that a filter left out stays at its mean; a masked or
    empty one is NaN. A warning says when the data have no floor of noise to remove.

    Parameters
    ----------
    data : path or array
        What `result` was made from.
    result : Result
        With ``method="auto"``, the components are those of the fitted model.
    n_components : int, optional
        How many to take; by default ``result.n_components``.
    shrink : bool, default False
        Weight each component for the least squared error: by nearly 1 far above the noise, and
        by 0 at its edge and below.
    **options
        How to run, and any ``storage_options``, as in `estimate`.

    Returns
    -------
    xarray.DataArray
        It costs one pass when it is computed or saved. Several variables give a Dataset.

    References
    ----------
    Gavish & Donoho (2017), "Optimal shrinkage of singular values".

    Examples
    --------
    >>> npc_dask.reconstruct(data, result, shrink=True).shape
    (60, 2000)
    """
    passes, scores, factors = second_pass(data, result, n_components, options)
    for sentence in denoising_warnings(result):
        warnings.warn(sentence, NpcWarning, stacklevel=2)
    if shrink:
        scores = scores * optimal_shrinkage(result, scores.shape[1])
    # Regular blocks, as Zarr needs them, and none larger than the tile that the budget allows for.
    rows = max(1, len(scores) * passes.source.dtype.itemsize // 16)
    regular = factors.rechunk(factors.chunksize)
    if len(scores) > MOST_GRAM_SAMPLES:  # there a tile need not hold all samples
        rows = min(rows, max(1, _BLOCK_VALUES // math.prod(regular.chunksize[1:])))
    return by_variable(passes.samples, rebuilt(regular, scores, passes.preparation, rows), as_data)


def as_data(samples: Samples, values: da.Array) -> xr.DataArray:
    """Values that are laid out as the samples are, with the data's own axes and labels."""
    import xarray as xr

    source, stored = samples.source, samples.stored
    dims, coords = source.dims, dict(source.coords)
    if fill_a_grid(samples):
        dims = (*samples.dims, *dims[1:])
        inner = math.prod(list(samples.stacked.values())[1:])
        if values.chunksize[0] >= inner:
            values = values.rechunk({0: values.chunksize[0] // inner * inner})
        values = values.reshape(*samples.stacked.values(), *values.shape[1:])
        coords = dict(selected_part(samples).coords)
    elif source.dims[0] not in coords and len(samples.indices.get(samples.dim, ())):
        coords[samples.dim] = Coord((samples.dim,), samples.labels)
    name = (stored.variable or "denoised").rpartition("/")[2]
    labels = {
        key: (coord.dims, found, descriptions(coord.attrs, found.dtype))
        for key, coord in coords.items()
        if key != name and set(coord.dims) <= set(dims) and (found := _loaded(coord)) is not None
    }
    attrs = descriptions(
        {**stored.attrs, "units": stored.encoding.units, "calendar": None}, values.dtype
    )
    array = xr.DataArray(values, labels, dims, "denoised" if name in dims else name, attrs)
    return like_input(array, source).transpose(..., *(dim for dim in stored.dims if dim in dims))


def loadings_and_levels(
    data: object, result: Result, n_components: int, **options: Unpack[Options]
) -> tuple[xr.DataArray, np.ndarray]:
    """Both computed in one pass. A level is what a feature is without any component."""
    passes, _, lazy = second_pass(data, result, n_components, options)
    factors = lazy.compute(
        scheduler=scheduler_for(lazy, client_to_use(options.get("client"), lazy))
    )
    return as_loadings(passes, result, factors), np.asarray(levels_of(factors))


def _loaded(coord: Coord) -> np.ndarray | None:
    try:
        values = as_numbers(coord.values)
    except InputError:  # one that is unsafe to read is no reason to stop
        return None
    if values.dtype.kind in "biufMm" or (values.size and hasattr(values.flat[0], "calendar")):
        return values
    return plain_labels(values.reshape(-1)).reshape(values.shape)
