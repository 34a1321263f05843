"""AnnData as .h5ad, as Zarr or as an object: X or a layer, dense or sparse."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Request, Source, axis_names
from npc_dask.sources.files.access import reading, refuse_options
from npc_dask.sources.files.hdf5_access import member, open_hdf5
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.objects import array_source, column_values
from npc_dask.sources.formats.arrays.sparse import scipy_source, sparse_source
from npc_dask.sources.formats.cells.attributes import Columns, decoded, labelled
from npc_dask.sources.formats.netcdf.hdf5 import data_set_source
from npc_dask.support.labels import numbered_groups, text_of

if TYPE_CHECKING:
    import h5py
    import pandas as pd

_SPARSE_PARTS = ("data", "indices", "indptr")
_GROUPS = ("layers", "obsm", "varm", "obsp", "varp")

Opener = Callable[[str], AbstractContextManager[Any]]
"""Gives the group or the array at a path."""


def h5ad_source(location: Location, request: Request) -> Source:
    @contextmanager
    def opened(path: str) -> Iterator[h5py.HLObject]:
        with open_hdf5(location) as file:
            yield member(file, path, location)

    def array_at(path: str) -> Source:
        with opened(path) as data_set:
            return data_set_source(data_set, path, location)

    return _stored_source(opened, array_at, request, str(location))


def anndata_zarr_source(group: Any, request: Request, location: Location | None) -> Source:
    from npc_dask.sources.formats.zarr.zarr_reader import ZarrReader, refuse_pickles

    name = str(location or "an AnnData Zarr group")

    @contextmanager
    def opened(path: str) -> Iterator[Any]:
        with reading(location or Location(name), "AnnData"):
            yield group[path] if path else group

    def array_at(path: str) -> Source:
        with opened(path) as array:
            reader = ZarrReader(array, location)
        return Source(name, reader, axis_names(array.ndim), array.shape, array.dtype, reader.chunks)

    with opened("") as root:
        for path in ("obs", "var", "raw/var", "raw.var"):
            if path in root:
                refuse_pickles(root[path])
    return _stored_source(opened, array_at, request, name)


def anndata_source(data: Any, request: Request) -> Source:
    name = "an AnnData object"
    paths = ["X"] * (data.isbacked or data.X is not None) + ["raw/X"] * (data.raw is not None)
    paths += [f"{group}/{key}" for group in _GROUPS for key in getattr(data, group) if key]
    path = _chosen(paths, request, name)
    group, _, key = path.partition("/")
    owner = data.raw if group == "raw" else data
    obs, var = _held(data.obs, "obs"), _held(owner.var, "var")
    if path == "X" and data.isbacked and not data.is_view:
        return _labelled(h5ad_source(Location.of(data.filename), request), path, obs, var)
    matrix = getattr(data, group)[key] if group in _GROUPS else owner.X
    if hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    source = (scipy_source if hasattr(matrix, "tocsc") else array_source)(matrix, name)
    return _labelled(source, path, obs, var)


def _stored_source(
    opened: Opener, array_at: Callable[[str], Source], request: Request, name: str
) -> Source:
    with opened("") as root:
        paths = [path for path in ("X", "raw/X", "raw.X") if path in root]
        paths += [f"layers/{key}" for key in (root["layers"].keys() if "layers" in root else ())]
        inner = (request.variable or "").strip("/")
        if "/" in inner and inner in root:
            paths.append(inner)
    path = _chosen(paths, replace(request, variable=inner or None), name)
    with opened(path) as matrix:
        is_dense, attrs = hasattr(matrix, "shape"), dict(matrix.attrs)
    if is_dense:
        source = array_at(path)
    else:
        layout = text_of(attrs.get("encoding-type", attrs.get("h5sparse_format")))
        if not layout.startswith(("csr", "csc")):
            raise InputError(f"{path} in {name} is not a matrix: choose another with variable=.")
        parts = [array_at(f"{path}/{part}") for part in _SPARSE_PARTS]
        shape = attrs.get("shape", attrs.get("h5sparse_shape", ()))
        source = sparse_source(parts, layout, shape, name, memory=request.memory)
    var = path[:-1] + "var" if path.startswith("raw") else "var"
    return _labelled(source, path, _stored(opened, "obs", "obs"), _stored(opened, var, "var"))


def _chosen(paths: Collection[str], request: Request, name: str) -> str:
    refuse_options(request, name, but=("variable",))
    wanted = request.variable or "X"
    for path in (wanted, f"layers/{wanted}", f"{wanted}/X", f"{wanted}.X"):
        if path in paths:
            return path
    whole = [path for path in paths if not path.startswith(_GROUPS[1:])]
    if request.variable is None and len(whole) == 1:
        return whole[0]
    names = [path.removeprefix("layers/").replace("raw/X", "raw") for path in paths]
    cure = f"choose among {listing(names)} with variable=" if names else "store one as X"
    raise InputError(f"{name} has no matrix {wanted!r}: {cure}.")


def _labelled(source: Source, path: str, obs: Columns, var: Columns) -> Source:
    if len(source.shape) == 2 and path.startswith("obsm/"):
        source = labelled(source, ("obs", source.dims[1]), obs, {})
    elif len(source.shape) == 2 and path.startswith(("X", "raw/X", "raw.X", "layers/")):
        source = labelled(source, ("obs", "var"), obs, var)
    else:
        return replace(source, variable=path)
    return replace(source, variable=path.removeprefix("layers/"), sample_dim="obs")


def _held(frame: pd.DataFrame, dim: str) -> Columns:
    """What `read_lazy` gives is no DataFrame until it is loaded."""
    loaded = cache(getattr(frame, "to_memory", lambda: frame))

    def column(name: Hashable) -> np.ndarray:
        return column_values(loaded()[name])

    columns = {str(name): partial(column, name) for name in frame.columns}
    return columns | {dim: partial(column_values, frame.index)}


def _stored(opened: Opener, path: str, dim: str) -> Columns:
    with opened(path) as frame:
        if hasattr(frame, "dtype"):  # Before version 0.7: one array of records.
            (index, *names), load = frame.dtype.names, _field
        else:
            index, load = text_of(frame.attrs.get("_index", "_index")), _column
            names = list(map(text_of, frame.attrs.get("column-order", ())))
    columns = {name: partial(load, opened, path, name) for name in names}
    return columns | {dim: partial(load, opened, path, index)}


def _field(opened: Opener, path: str, name: str) -> np.ndarray:
    with opened("") as root:
        values, categories = decoded(root[path][...][name]), f"uns/{name}_categories"
        if categories in root and values.dtype.kind == "i":
            return _categorical(values, decoded(np.ravel(root[categories][...])))
    return values


def _column(opened: Opener, path: str, name: str) -> np.ndarray:
    with opened(f"{path}/{name}") as element:
        if "categories" not in element.attrs:
            return _element(element)
        codes = element[...]
    with opened(f"{path}/__categories/{name}") as categories:  # as version 0.7 has them
        return _categorical(codes, _element(categories))


def _element(element: Any) -> np.ndarray:
    if hasattr(element, "shape"):
        return decoded(element[...])
    if "codes" in element:
        return _categorical(element["codes"][...], _element(element["categories"]))
    return _with_missing(decoded(element["values"][...]), element["mask"][...])


def _categorical(codes: np.ndarray, categories: np.ndarray) -> np.ndarray:
    if categories.dtype.kind in "iuf":
        return numbered_groups(codes, categories)
    return _with_missing(categories[codes] if len(categories) else codes, codes < 0)


def _with_missing(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    if not missing.any():
        return values
    return np.where(missing, np.array(np.nan if values.dtype.kind in "biuf" else None), values)
