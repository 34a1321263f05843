"""Plain Zarr arrays, and groups in xarray's or no particular convention."""

from __future__ import annotations

import base64
import struct
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source, axis_names
from npc_dask.sources.files.access import Lazy, refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.containers import ChosenVariable, Groups, choose_in_container
from npc_dask.sources.formats.arrays.labelled import Variable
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
        name = str(location or "a Zarr group")
        choice = choose_in_container(*_contents(node), request, name)
        array = node[choice.chosen]
        assert isinstance(array, zarr.Array)
    else:
        name = str(location or "a Zarr array")
        if request.variable is not None:
            raise InputError(f"{name} is a single array: leave out variable=.")
        array, choice = node, ChosenVariable({**_siblings(node, location), "": _variable(node)}, "")
    reader = ZarrReader(array, location)
    if location is None and reader.location is not None:
        name = str(reader.location / node.path)
    source = choice.source(reader, reader.chunks, name)
    is_settled = source.encoding.missing or request.missing_value
    if 0 in source.encoding.suspects and not is_settled:
        note = (
            "The store's fill value 0 was read as a number, where xarray would read NaN: if 0 "
            "marks missing values, give missing_value=0."
        )
        source = replace(source, notes=(*source.notes, note))
    return source


def zarr_variables(group: zarr.Group) -> dict[str, Variable]:
    """Every array below a group, by its path."""
    return _contents(group)[0]


def _contents(root: zarr.Group) -> tuple[dict[str, Variable], Groups]:
    variables, groups = {}, {}

    def visit(group: zarr.Group, prefix: str) -> None:
        groups[prefix.rstrip("/")] = dict(group.attrs)
        for name, member in members_of(group):
            if isinstance(member, zarr.Group):
                visit(member, f"{prefix}{name}/")
            else:
                variables[prefix + name] = _variable(member)

    visit(root, "")
    return variables, groups


def _loaded(array: zarr.Array) -> np.ndarray:
    """It is checked for pickles only now, so that an unused one stops nothing."""
    refuse_pickles(array)
    return np.asarray(array[...])


def _variable(array: zarr.Array) -> Variable:
    attrs: dict[str, Any] = dict(array.attrs)
    names = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    fill: Any = array.fill_value if array.dtype.kind in "iuf" else None
    is_xarrays = array.metadata.zarr_format == 2 and bool(names or "scale_factor" in attrs)
    # xarray keeps _FillValue here. But 0 is also zarr's default, and black is not missing.
    if is_xarrays and names and fill:
        attrs.setdefault("_FillValue", fill)
    elif array.dtype.kind == "f" and isinstance(attrs.get("_FillValue"), str):
        attrs["_FillValue"] = _decode_float(attrs["_FillValue"])
    fills = (float(fill),) if fill or (is_xarrays and fill == 0) else ()
    defaults = axis_names(array.ndim)
    dims = tuple(a or b for a, b in zip(names, defaults, strict=True)) if names else defaults
    return Variable(dims, array.shape, array.dtype, attrs, Lazy(partial(_loaded, array)), fills)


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
        parent = open_node(location.parent)
        members = members_of(parent) if isinstance(parent, zarr.Group) else []
    except (InputError, FileNotFoundError):
        return {}
    return {name: _variable(one) for name, one in members if isinstance(one, zarr.Array)}
