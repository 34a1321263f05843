"""AnnData as .h5ad, as Zarr or as an object: X or a layer, dense or sparse."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Request, Source, axis_names
from npc_dask.sources.files.access import reading, refuse_options
from npc_dask.sources.files.hdf5_access import member, open_hdf5
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.objects import array_source
from npc_dask.sources.formats.arrays.sparse import scipy_source, sparse_source
from npc_dask.sources.formats.cells.attributes import Columns, decoded, labelled, text
from npc_dask.sources.formats.netcdf.hdf5 import data_set_source

_SPARSE_PARTS = ("data", "indices", "indptr")
_DIMS = ("obs", "var")

Opener = Callable[[str], AbstractContextManager[Any]]
"""Gives the group or the array at a path."""


def h5ad_source(location: Location, request: Request) -> Source:
    @contextmanager
    def opened(path: str) -> Iterator[Any]:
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
    if data.isbacked and not data.is_view:
        layers = [f"layers/{key}" for key in data.layers]
        if _chosen(["X", "raw/X", *layers], request, name) == "X":
            stored = h5ad_source(Location.of(data.filename), request)
            return _labelled(stored, "X", _held(data.obs, "obs"), _held(data.var, "var"))
    owners = {f"layers/{key}": data for key in data.layers if key is not None}
    owners |= {"X": data} if data.isbacked or data.X is not None else {}
    owners |= {"raw/X": data.raw} if data.raw is not None else {}
    path = _chosen(owners, request, name)
    owner = owners[path]
    matrix = data.layers[path.removeprefix("layers/")] if path.startswith("layers/") else owner.X
    if hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    source = (scipy_source if hasattr(matrix, "tocsc") else array_source)(matrix, name)
    return _labelled(source, path, _held(data.obs, "obs"), _held(owner.var, "var"))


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
        layout = text(attrs.get("encoding-type", attrs.get("h5sparse_format")))
        if not layout.startswith(("csr", "csc")):
            raise InputError(f"{path} in {name} is not a matrix: choose another with variable=.")
        parts = [array_at(f"{path}/{part}") for part in _SPARSE_PARTS]
        shape = attrs.get("shape", attrs.get("h5sparse_shape"))
        source = sparse_source(parts, layout, shape, name, memory=request.memory)
    if not path.startswith(("X", "raw/X", "raw.X", "layers/")) or len(source.shape) != 2:
        return replace(source, variable=path)
    var = path[:-1] + "var" if path.startswith("raw") else "var"
    return _labelled(source, path, _stored(opened, "obs", "obs"), _stored(opened, var, "var"))


def _chosen(paths: Collection[str], request: Request, name: str) -> str:
    refuse_options(request, name, but=("variable",))
    wanted = request.variable or "X"
    for path in (wanted, f"layers/{wanted}", f"{wanted}/X", f"{wanted}.X"):
        if path in paths:
            return path
    if request.variable is None and len(paths) == 1:
        return next(iter(paths))
    names = [path.removeprefix("layers/").replace("raw/X", "raw") for path in paths]
    cure = f"choose among {listing(names)} with variable=" if names else "store one as X"
    raise InputError(f"{name} has no matrix {wanted!r}: {cure}.")


def _labelled(source: Source, path: str, obs: Columns, var: Columns) -> Source:
    source = labelled(source, _DIMS, obs, var)
    return replace(source, variable=path.removeprefix("layers/"), sample_dim="obs")


def _held(frame: Any, dim: str) -> Columns:
    columns = {str(name): partial(_plain, column) for name, column in frame.items()}
    return columns | {dim: partial(_plain, frame.index)}


def _plain(column: Any) -> np.ndarray:
    """pandas' own types as NumPy's, with gaps as NaN among numbers and None among text."""
    if not column.isna().any():
        return np.asarray(column)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.astype(object).to_numpy(na_value=None)


def _stored(opened: Opener, path: str, dim: str) -> Columns:
    with opened(path) as frame:
        if hasattr(frame, "dtype"):  # Before version 0.7: one array of records.
            (index, *names), load = frame.dtype.names, _field
        else:
            index, load = text(frame.attrs.get("_index", "_index")), _column
            names = list(map(text, frame.attrs.get("column-order", ())))
    columns = {name: partial(load, opened, path, name) for name in names}
    return columns | {dim: partial(load, opened, path, index)}


def _field(opened: Opener, path: str, name: str) -> np.ndarray:
    with opened("") as root:
        values, categories = decoded(root[path][...][name]), f"uns/{name}_categories"
        if categories in root and values.dtype.kind == "i":
            return _with_gaps(decoded(np.ravel(root[categories][...]))[values], values < 0)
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
    return _with_gaps(decoded(element["values"][...]), element["mask"][...])


def _categorical(codes: np.ndarray, categories: np.ndarray) -> np.ndarray:
    return _with_gaps(categories[codes] if len(categories) else codes, codes < 0)


def _with_gaps(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    if not gaps.any():
        return values
    gap: Any = np.nan if values.dtype.kind in "biuf" else None
    return np.where(gaps, gap, values)
