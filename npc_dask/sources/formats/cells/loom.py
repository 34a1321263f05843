"""Loom files, which hold genes in rows and cells in columns."""

from __future__ import annotations

import html
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import refuse_options
from npc_dask.sources.files.hdf5_access import member, open_hdf5
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.cells.attributes import Columns, hdf5_column, labelled
from npc_dask.sources.formats.netcdf.hdf5 import data_set_source, hdf5_source

if TYPE_CHECKING:
    import h5py

_LABELS = {
    "genes": ("Gene", "var_names", "gene_names", "Accession", "gene_name"),
    "cells": ("CellID", "obs_names", "cell_names", "cell_id", "Barcode"),
}


def loom_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    wanted = request.variable
    with open_hdf5(location) as file:
        layers = list(file.get("layers", ()))
        if wanted and wanted not in layers:
            if wanted in file:
                return hdf5_source(location, request)
            cure = f"choose among {listing(layers)} with variable=" if layers else "leave it out"
            raise InputError(f"{location} has no layer {wanted!r}: {cure}.")
        path = f"layers/{wanted}" if wanted else "matrix"
        source = data_set_source(member(file, path, location), path, location)
        genes = _columns(file, "row_attrs", "genes", location)
        cells = _columns(file, "col_attrs", "cells", location)
    source = labelled(source, ("genes", "cells"), genes, cells)
    return replace(source, variable=wanted, sample_dim="cells", sample_dim_reason="as loom has it")


def _columns(file: h5py.File, group: str, dim: str, location: Location) -> Columns:
    columns = {
        name: partial(_column, location, f"{group}/{name}")
        for name, values in file.get(group, {}).items()
        if getattr(values, "ndim", 0) == 1 and not values.dtype.names
    }
    if label := next((name for name in _LABELS[dim] if name in columns), None):
        columns[dim] = columns.pop(label)
    return columns


def _column(location: Location, path: str) -> np.ndarray:
    """Before version 3, loom kept text in ASCII, with XML's references for the rest."""
    values = hdf5_column(location, path)
    if values.dtype.kind != "U":
        return values
    return np.array([html.unescape(one) if "&#" in one else one for one in values.tolist()])
