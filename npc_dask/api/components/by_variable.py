"""Between the flat features of several variables and a Dataset with each on its own grid."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.api.components.alignment import on_one_grid
from npc_dask.sources.variables import FEATURE, side_by_side, spans_of
from npc_dask.sources.views.samples import Samples
from npc_dask.stored.loadings_file import OWN_COORDS, VARIABLES

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr


def by_variable(
    samples: Samples, values: da.Array, labelled: Callable[[Samples, da.Array], xr.DataArray]
) -> xr.DataArray | xr.Dataset:
    """Rows over the features as `labelled` makes them, or for several variables a Dataset."""
    import xarray as xr

    if not samples.parts:
        return labelled(samples, values)
    dataset = xr.Dataset()
    for (name, span), part in zip(spans_of(samples).items(), samples.parts.values(), strict=True):
        own_values = values[:, span].reshape(len(values), *part.source.shape[1:])
        array = labelled(part, own_values.rechunk(own_values.chunksize))  # regular, for Zarr
        name = name.replace("/", "_")
        renamed = {key: f"{name}_{key}" for key in _clashes(array, dataset)}
        if array.name == "loadings":
            own = {renamed.get(str(key), str(key)): key for key in (*array.dims, *array.coords)}
            array.attrs[OWN_COORDS] = json.dumps(own)
            dataset.attrs[VARIABLES] = json.dumps([*map(str, dataset.data_vars), name])
        dataset[name] = array.rename(renamed)
    return dataset


def flat_pair(parts: Mapping[str, tuple[Samples, xr.DataArray]]) -> tuple[Samples, xr.DataArray]:
    """New samples of several variables and their loadings, both flat and in one order."""
    import dask.array as da
    import xarray as xr

    new, grids = {}, []
    for name, (samples, known) in parts.items():
        source, known = on_one_grid(samples.source, known, np.asarray)
        new[name] = replace(samples, source=source)
        grids.append(known)

    def flat(arrays: Iterable[xr.DataArray], *leading: int) -> da.Array:
        return da.concatenate([da.asarray(one.data).reshape(*leading, -1) for one in arrays], -1)

    coords = {key: one for key, one in grids[0].coords.items() if one.dims == ("component",)}
    levels = {key: (FEATURE, flat(one[key] for one in grids)) for key in ("mean", "scale")}
    known = xr.DataArray(flat(grids, len(grids[0])), dims=("component", FEATURE))
    return side_by_side(new), known.assign_coords(
        {k: c.variable for k, c in coords.items()} | levels
    )


def _clashes(array: xr.DataArray, dataset: xr.Dataset) -> set[str]:
    """The names that cannot be shared: means and scales, and those of another grid."""
    lazy = {key for key, coord in array.coords.items() if coord.chunks is not None}
    shared = (array.coords.keys() & dataset.coords.keys()) - lazy
    differing = {key for key in shared if not array[key].variable.equals(dataset[key].variable)}
    differing |= {dim for dim, size in array.sizes.items() if dataset.sizes.get(dim, size) != size}
    along = {key for key in shared if differing & set(array[key].dims)}
    return set(map(str, lazy | differing | along | ({"mean", "scale"} & array.coords.keys())))
