"""Plain Zarr arrays, and groups in xarray's or no particular convention."""

from __future__ import annotations

import base64
import struct
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source, axis_names
from npc_dask.sources.files.access import refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.labelled import Variable, choose_variable, labelled_source
from npc_dask.sources.formats.zarr.zarr_reader import (
    ZarrReader,
    members_of,
    open_node,
    refuse_pickles,
)


def zarr_source(
    node: zarr.Array | zarr.Group, request: Request, location: Location | None = None
) -> Source:
    """The array, or the group's one data variable, with the labels that its siblings give."""
    refuse_options(request, location or "the Zarr store", but=("variable",))
    if isinstance(node, zarr.Group):
        if node.metadata.consolidated_metadata is not None and location is None:
            node = _without_stale_metadata(node)
        variables = zarr_variables(node)
        name = str(location or "a Zarr group")
        chosen = choose_variable(variables, request, name)
    else:
        name = str(location or "a Zarr array")
        if request.variable is not None:
            raise InputError(f"{name} is a single array: leave out variable=.")
        chosen = ""
        variables = {**_siblings(node, location), chosen: _variable(node)}
    array = variables[chosen].values.array
    reader = ZarrReader(array, location)
    if location is None and reader.location is not None:
        name = str(reader.location / node.path)
    source = labelled_source(variables, chosen, reader, reader.chunks, name)
    if array.metadata.zarr_format == 2 and array.fill_value == 0 and "scale_factor" in array.attrs:
        note = "The fill value 0 is read as a number, not as a gap."
        source = replace(source, notes=(*source.notes, note))
    return source


def zarr_variables(group: zarr.Group, prefix: str = "") -> dict[str, Variable]:
    """Every array below a group, by its path."""
    variables: dict[str, Variable] = {}
    for name, member in members_of(group):
        if isinstance(member, zarr.Group):
            variables |= zarr_variables(member, f"{prefix}{name}/")
        else:
            variables[prefix + name] = _variable(member)
    return variables


class _Values:
    """An array that is checked for pickles when it is read, so an unused one stops nothing."""

    def __init__(self, array: zarr.Array) -> None:
        self.array = array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        refuse_pickles(self.array)
        return np.asarray(self.array[...], dtype=dtype)


def _variable(array: zarr.Array) -> Variable:
    attrs: dict[str, Any] = dict(array.attrs)
    names = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    if array.metadata.zarr_format == 2:
        # xarray keeps _FillValue here. But 0 is also zarr's default, and black is no gap.
        if names and array.dtype.kind in "iuf" and array.fill_value:
            attrs.setdefault("_FillValue", array.fill_value)
    elif array.dtype.kind == "f" and isinstance(attrs.get("_FillValue"), str):
        attrs["_FillValue"] = _decode_float(attrs["_FillValue"])
    defaults = axis_names(array.ndim)
    dims = tuple(a or b for a, b in zip(names, defaults, strict=True)) if names else defaults
    return Variable(dims, array.shape, array.dtype, attrs, _Values(array))


def _decode_float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float(struct.unpack("<d", base64.standard_b64decode(text))[0])


def _without_stale_metadata(group: zarr.Group) -> zarr.Group:
    if not group.store.supports_listing:
        return group
    fresh = zarr.open_group(group.store, path=group.path, mode="r", use_consolidated=False)
    return fresh if members_of(fresh) else group


def _siblings(array: zarr.Array, location: Location | None) -> dict[str, Variable]:
    """The labels beside an array that was opened by its own path inside a group."""
    dims = _variable(array).dims
    if location is None or dims == axis_names(array.ndim):
        return {}
    try:
        parent = open_node(replace(location, path=location.path.rpartition("/")[0]))
        members = members_of(parent) if isinstance(parent, zarr.Group) else []
    except (InputError, FileNotFoundError):
        return {}
    return {name: _variable(one) for name, one in members if isinstance(one, zarr.Array)}
