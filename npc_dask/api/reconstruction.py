"""The data without its noise: rebuilt from the components, in its own shape and units."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from npc_dask.api.components import as_loadings, second_pass
from npc_dask.engine.running.directions import levels_of, rebuilt
from npc_dask.errors import InputError
from npc_dask.options import Options
from npc_dask.sources.base import Coord
from npc_dask.sources.views.parts import take
from npc_dask.sources.views.samples import Samples
from npc_dask.support.labels import plain_labels

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

    from npc_dask.api.result import Result

_DESCRIPTIONS = ("units", "long_name", "standard_name", "axis", "positive", "calendar")
"""The attributes that still hold for values that were decoded and rebuilt."""


def reconstruct(
    data: Any, result: Result, n_components: int | None = None, **options: Unpack[Options]
) -> xr.DataArray:
    """The data rebuilt from its first components: lazy, labelled, in its own shape and units.

    `data` is what `result` was made from, and the options need only say how to run. Each feature's
    mean is put back, but not covariates, trends or seasons that were removed. Gaps are filled.
    A feature that a filter left out stays at its mean; a masked or empty one is NaN.

    >>> import numpy as np, npc_dask
    >>> film = np.asarray(npc_dask.simulate(40, (50, 60), 2))
    >>> reconstruct(film, npc_dask.estimate(film)).shape
    (40, 50, 60)
    """
    passes, scores, factors = second_pass(data, result, n_components, options)
    # Regular blocks, as Zarr needs them, and none larger than the tile that the budget allows for.
    rows = max(1, len(scores) * passes.source.dtype.itemsize // 16)
    regular = factors.rechunk(factors.chunksize)
    return as_data(passes.samples, rebuilt(regular, scores, passes.preparation, rows))


def as_data(samples: Samples, values: da.Array) -> xr.DataArray:
    """Values that are laid out as the samples are, with the data's own axes and labels."""
    import xarray as xr

    source, stored = samples.source, samples.stored
    dims, coords = source.dims, dict(source.coords)
    if samples.stacked and math.prod(samples.stacked.values()) == len(values):
        dims = (*samples.dims, *dims[1:])
        inner = math.prod(list(samples.stacked.values())[1:])
        if values.chunksize[0] >= inner:
            values = values.rechunk({0: values.chunksize[0] // inner * inner})
        values = values.reshape(*samples.stacked.values(), *values.shape[1:])
        cuts = {dim: index for dim, index in samples.indices.items() if dim in stored.dims}
        coords = dict(take(stored, cuts).coords)
    elif source.dims[0] not in coords and len(samples.indices.get(samples.dim, ())):
        coords[samples.dim] = Coord((samples.dim,), samples.labels)
    name = (stored.variable or "denoised").rpartition("/")[2]
    labels = {
        key: (coord.dims, found, _described(coord.attrs, found))
        for key, coord in coords.items()
        if key != name and set(coord.dims) <= set(dims) and (found := _loaded(coord)) is not None
    }
    attrs = _described({**stored.attrs, "units": stored.encoding.units, "calendar": None}, values)
    array = xr.DataArray(values, labels, dims, "denoised" if name in dims else name, attrs)
    return array.transpose(..., *(dim for dim in stored.dims if dim in dims))


def loadings_and_levels(
    data: Any, result: Result, n_components: int, **options: Unpack[Options]
) -> tuple[xr.DataArray, np.ndarray]:
    """Both computed in one pass. A level is what a feature is without any component."""
    passes, _, lazy = second_pass(data, result, n_components, options)
    factors = lazy.compute()
    return as_loadings(passes, result, factors), np.asarray(levels_of(factors))


def _loaded(coord: Coord) -> np.ndarray | None:
    try:
        values = np.asarray(coord.values)
    except InputError:  # one that is unsafe to read is no reason to stop
        return None
    if values.dtype.kind in "biufMm" or (values.size and hasattr(values.flat[0], "calendar")):
        return values
    return plain_labels(values.reshape(-1)).reshape(values.shape)


def _described(attrs: Any, values: Any) -> dict[str, str]:
    # Dates were decoded, and xarray gives them a unit and a calendar of its own when it writes.
    is_plain = values.dtype.kind in "iuf"
    keys = [key for key in _DESCRIPTIONS if is_plain or key not in ("units", "calendar")]
    return {key: attrs[key] for key in keys if isinstance(attrs.get(key), str)}
