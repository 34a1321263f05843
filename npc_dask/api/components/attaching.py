"""Results put into a copy of the user's object, under the names that its own tools read."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np

from npc_dask.api.components.by_variable import by_variable
from npc_dask.api.components.loadings import second_pass
from npc_dask.engine.jobs.directions import EXTRA_ROWS
from npc_dask.errors import InputError, NpcWarning, listing
from npc_dask.options import RUNNING, Options, with_options
from npc_dask.records.settings import Settings
from npc_dask.sources.views.samples import Samples

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr
    from anndata import AnnData

    from npc_dask.api.result import Result

_SGKIT_NAMES = {
    "component": "components",
    "scores": "sample_pca_projection",
    "loadings": "sample_pca_component",
    "explained_variance": "sample_pca_explained_variance",
    "explained_variance_ratio": "sample_pca_explained_variance_ratio",
}


@overload
def attach(
    data: xr.Dataset | xr.DataArray,
    result: Result,
    *,
    n_components: int | None = None,
    **options: Unpack[Options],
) -> xr.Dataset: ...


@overload
def attach(
    data: AnnData, result: Result, *, n_components: int | None = None, **options: Unpack[Options]
) -> AnnData: ...


@with_options(RUNNING, without="solver")
def attach(
    data: AnnData | xr.Dataset | xr.DataArray,
    result: Result,
    *,
    n_components: int | None = None,
    **options: Unpack[Options],
) -> AnnData | xr.Dataset:
    """A copy of the data's object with the components in it. The values are shared, not copied.

    Parameters
    ----------
    data : AnnData, Dataset or DataArray
        What `result` was made from. It is not changed.
    result : Result
        What `estimate` returned.
    n_components : int, optional
        How many to take; by default ``result.n_components``.
    **options
        How to run the loadings' pass, as in `estimate`. For an AnnData it is made at once.

    Returns
    -------
    anndata.AnnData or xarray.Dataset
        An AnnData has ``obsm["X_pca"]``, ``varm["PCs"]`` and ``uns["pca"]``, as after
        ``scanpy.pp.pca``; genes that were left out have loadings of 0, and a result from
        ``raw`` or ``obsm`` has no ``PCs``. A Dataset has ``scores``, lazy
        ``loadings``, ``explained_variance`` and ``explained_variance_ratio``, with NaN for
        what was left out. One of sgkit has them under the names of ``sgkit.pca``.

    Examples
    --------
    >>> npc_dask.attach(data, result)["scores"].dims
    ('sample', 'component')
    """
    import xarray as xr

    if not isinstance(data, xr.Dataset | xr.DataArray) and not hasattr(data, "obsm"):
        raise InputError(
            "attach() puts results into an AnnData or an xarray object: open the data as one, or "
            "use result.scores and npc_dask.loadings()."
        )
    if isinstance(data, xr.Dataset) and (variable := result.provenance.origin.variable) in data:
        options.setdefault("variable", variable)  # the data may have gained others, as from here
    passes, scores, directions = second_pass(data, result, n_components, options)
    samples, count = passes.samples, scores.shape[1]
    if not count:
        raise InputError("The result has no components: ask for some with n_components=.")
    components = result.first_components(count)
    maps = by_variable(samples, directions[:-EXTRA_ROWS], _loadings_array)
    is_one = isinstance(maps, xr.DataArray)
    variance = components.variances * (result.provenance.n_features / (components.n_fitted - 1))
    found = xr.Dataset(
        {
            "scores": _on_all(_scores_array(scores, samples), samples),
            **({"loadings": maps} if is_one else {f"{name}_loadings": maps[name] for name in maps}),
            "explained_variance": ("component", variance),
            "explained_variance_ratio": ("component", components.variances / components.total),
        }
    )
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="data" if data.name is None else data.name)
    if isinstance(data, xr.Dataset):
        return _in_dataset(data, found)
    return _in_anndata(data, found, samples, result.provenance.origin.settings)


def _loadings_array(samples: Samples, values: da.Array) -> xr.DataArray:
    import xarray as xr

    return _on_all(xr.DataArray(values, dims=("component", *samples.feature_dims)), samples)


def _scores_array(scores: np.ndarray, samples: Samples) -> xr.DataArray:
    """On the dimensions that hold the samples in the data."""
    import xarray as xr

    if samples.stacked:
        rows = np.full((math.prod(samples.stacked.values()), scores.shape[1]), np.nan)
        rows[samples.indices.get(samples.dim, slice(None))] = scores
        scores = rows.reshape(*samples.stacked.values(), -1)
    return xr.DataArray(scores, dims=(*samples.dims, "component"))


def _on_all(array: xr.DataArray, samples: Samples) -> xr.DataArray:
    """With NaN at the positions that were not selected."""
    kept = {dim: np.asarray(at) for dim, at in samples.indices.items() if dim in array.dims}
    every = {dim: np.arange(samples.stored.sizes[dim]) for dim in kept}
    return array.assign_coords(kept).reindex(every).drop_vars(kept)


def _in_dataset(data: xr.Dataset, found: xr.Dataset) -> xr.Dataset:
    """Results that were attached earlier are replaced, and no other variable is."""
    if {"variants", "samples"} <= set(data.dims):
        found["sample_pca_loading"] = found["loadings"] * np.sqrt(found["explained_variance"])
        found, dim = found.transpose("samples", ..., "component").rename(_SGKIT_NAMES), "components"
    else:
        dim = "component"
        found = found.assign_coords(component=np.arange(1, found.sizes[dim] + 1))
    earlier = [name for name in found.variables if name in data and dim in data[name].dims]
    data = data.drop_vars(earlier)
    if clashes := [n for n, one in data.variables.items() if n in found or dim in one.dims]:
        raise InputError(
            f"The results need the dimension {dim!r} and their own names, which "
            f"{listing(clashes)} of the data set would clash with: rename or drop that."
        )
    return data.assign(found.data_vars)


def _in_anndata(data: AnnData, found: xr.Dataset, samples: Samples, settings: Settings) -> AnnData:
    from anndata import AnnData

    if samples.dims != ("obs",):
        raise InputError("An AnnData holds scores for obs: estimate without sample_dim=.")
    if (n_kept := len(samples.labels)) < data.n_obs:
        warnings.warn(
            f"Only {n_kept:,} of the {data.n_obs:,} cells have scores, and the others NaN: keep "
            "those with data[result.samples] before looking for neighbours.",
            NpcWarning,
            stacklevel=3,
        )
    names = ("obsm", "varm", "obsp", "varp", "uns")
    parts: dict[str, Any] = {name: dict(getattr(data, name)) for name in names}
    parts["obsm"]["X_pca"] = found["scores"].to_numpy().astype(np.float32)
    variable = samples.stored.variable or "X"
    parts["varm"].pop("PCs", None)
    if "var" in found.dims and not variable.startswith("raw/"):  # raw has genes of its own
        parts["varm"]["PCs"] = np.nan_to_num(found["loadings"].to_numpy().T)
    mask = settings.mask if isinstance(settings.mask, str) and settings.mask in data.var else None
    parts["uns"]["pca"] = {
        "params": {
            "zero_center": settings.center,
            "use_highly_variable": mask == "highly_variable",
            "mask_var": mask,
            **({"layer": variable} if variable in data.layers else {}),
        },
        "variance": found["explained_variance"].to_numpy(),
        "variance_ratio": found["explained_variance_ratio"].to_numpy(),
    }
    raw = data.raw and {"X": data.raw.X, "var": data.raw.var.copy(), "varm": dict(data.raw.varm)}
    layers = {name: layer for name, layer in data.layers.items() if name is not None}
    return AnnData(data.X, data.obs.copy(), data.var.copy(), layers=layers, raw=raw, **parts)
