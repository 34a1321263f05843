"""AnnData as .h5ad, as Zarr or as an object: X or a layer, dense or sparse."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing, require
from npc_dask.sources.base import Coord, Request, Source, axis_names
from npc_dask.sources.files.access import Lazy, reading, refuse_options
from npc_dask.sources.files.hdf5_access import open_hdf5
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.objects import array_source
from npc_dask.sources.formats.arrays.sparse import scipy_source, sparse_source
from npc_dask.sources.formats.netcdf.hdf5 import data_set_source

_SPARSE_PARTS = ("data", "indices", "indptr")


def h5ad_source(location: Location, request: Request) -> Source:
    _library()
    with open_hdf5(location) as file:
        return _stored_source(
            file,
            request,
            str(location),
            lambda path: data_set_source(file[path], path, location),
            partial(_h5ad_frame, location),
        )


def anndata_zarr_source(group: Any, request: Request, location: Location | None) -> Source:
    from npc_dask.sources.formats.zarr.zarr_reader import ZarrReader, refuse_pickles

    name = str(location or "an AnnData Zarr group")

    def array_at(path: str) -> Source:
        array = group[path]
        reader = ZarrReader(array, location)
        return Source(name, reader, axis_names(array.ndim), array.shape, array.dtype, reader.chunks)

    def frame_at(path: str) -> Any:
        refuse_pickles(group[path])
        return _frame(group[path])

    _library()
    with reading(location or Location(name), "AnnData"):
        return _stored_source(group, request, name, array_at, frame_at)


def anndata_source(data: Any, request: Request) -> Source:
    name = "an AnnData object"
    if data.isbacked and not data.is_view:
        layers = {f"layers/{key}": None for key in data.layers}
        if _chosen({"X": None, "raw/X": None} | layers, request, name) == "X":
            stored = h5ad_source(Location.of(data.filename), request)
            return _labelled(stored, "X", data.obs, data.var.columns, lambda: data.var)
    owners = {f"layers/{key}": data for key in data.layers if key is not None}
    owners |= {"X": data} if data.isbacked or data.X is not None else {}
    owners |= {"raw/X": data.raw} if data.raw is not None else {}
    path = _chosen(owners, request, name)
    owner = owners[path]
    matrix = data.layers[path.removeprefix("layers/")] if path.startswith("layers/") else owner.X
    if hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    source = (scipy_source if hasattr(matrix, "tocsc") else array_source)(matrix, name)
    return _labelled(source, path, data.obs, owner.var.columns, lambda: owner.var)


def _library() -> Any:
    return require("anndata.io", "Reading AnnData")


def _stored_source(
    group: Any,
    request: Request,
    name: str,
    array_at: Callable[[str], Source],
    frame_at: Callable[[str], Any],
) -> Source:
    paths = [path for path in ("X", "raw/X", "raw.X") if path in group]
    paths += [f"layers/{key}" for key in (group["layers"].keys() if "layers" in group else ())]
    path = _chosen(dict.fromkeys(paths), request, name)
    attrs = group[path].attrs
    if hasattr(group[path], "shape"):
        source = array_at(path)
    else:
        layout = _text(attrs.get("encoding-type", attrs.get("h5sparse_format")))
        if not layout.startswith(("csr", "csc")):
            raise InputError(f"{path} in {name} is not a matrix: choose another with variable=.")
        parts = [array_at(f"{path}/{part}") for part in _SPARSE_PARTS]
        source = sparse_source(parts, layout, attrs.get("shape", attrs.get("h5sparse_shape")), name)
    var_path = path[:-1] + "var" if path.startswith("raw") else "var"
    var = group[var_path]
    columns = var.dtype.names[1:] if hasattr(var, "dtype") else var.attrs.get("column-order", ())
    return _labelled(source, path, frame_at("obs"), columns, cache(partial(frame_at, var_path)))


def _chosen(paths: Mapping[str, Any], request: Request, name: str) -> str:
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


def _labelled(source: Source, path: str, obs: Any, columns: Any, var: Callable[[], Any]) -> Source:
    if len(obs) != source.shape[0]:
        raise InputError(
            f"{source.name} has {len(obs):,} rows in obs but {source.shape[0]:,} in {path}: write "
            "it again."
        )

    def var_column(name: str | None) -> np.ndarray:
        return _plain(var().index if name is None else var()[name])

    coords = {
        _text(name): Coord(("var",), Lazy(partial(var_column, _text(name)))) for name in columns
    }
    if alias := next((name for name in ("chrom", "chr", "seqname") if name in coords), None):
        coords.setdefault("chromosome", coords[alias])
    coords |= {str(name): Coord(("obs",), _plain(column)) for name, column in obs.items()}
    coords["obs"] = Coord(("obs",), _plain(obs.index))
    coords["var"] = Coord(("var",), Lazy(partial(var_column, None)))
    return replace(
        source,
        dims=("obs", "var"),
        coords=coords,
        variable=path.removeprefix("layers/"),
        sample_dim="obs",
    )


def _plain(column: Any) -> np.ndarray:
    """pandas' own types as NumPy's, with gaps as NaN among numbers and None among text."""
    if not column.isna().any():
        return np.asarray(column)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.astype(object).to_numpy(na_value=None)


def _h5ad_frame(location: Location, path: str) -> Any:
    with open_hdf5(location) as file:
        return _frame(file[path])


def _frame(element: Any) -> Any:
    import pandas as pd

    if not hasattr(element, "dtype"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about old layouts, which it reads all the same
            return _library().read_elem(element)
    # Before version 0.7: one array of records, with the categories in uns.
    frame = pd.DataFrame(element[...]).map(lambda v: _text(v) if isinstance(v, bytes) else v)
    for name in frame.columns:
        categories = getattr(element, "file", {}).get(f"uns/{name}_categories")
        if categories is not None and frame[name].dtype.kind == "i":
            names = np.array([*map(_text, np.ravel(categories[()])), ""])
            frame[name] = names[frame[name]]
    return frame.set_index(frame.columns[0])


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
