"""What 10x Genomics' Cell Ranger writes, in versions 2 and 3: HDF5, or Matrix Market with lists."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, PathError, listing
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import damaged, reading, refuse_options
from npc_dask.sources.files.hdf5_access import member, open_hdf5
from npc_dask.sources.files.lines import open_decompressed, read_lines
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.paths import visible_in
from npc_dask.sources.formats.arrays.sparse import scipy_source, sparse_source
from npc_dask.sources.formats.cells import MATRIX_SUFFIXES, tenx_groups
from npc_dask.sources.formats.cells.attributes import Columns, hdf5_column, labelled
from npc_dask.sources.formats.netcdf.hdf5 import data_set_source, hdf5_source
from npc_dask.sources.views.parts import take
from npc_dask.support.sizes import size_text

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_KIND = "Matrix Market"
_EXPRESSION = "Gene Expression"
_FEATURE_PATHS = {
    "genes": "genes",
    "gene_names": "gene_name",
    "features/id": "genes",
    "features/name": "gene_name",
    "features/feature_type": "feature_type",
    "features/genome": "genome",
}
_BYTES_PER_ENTRY = 32
"""As SciPy reads it, and again in compressed columns."""


def tenx_hdf5_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    wanted = request.variable
    with open_hdf5(location) as file:
        if wanted and hasattr(file.get(wanted), "shape"):
            return hdf5_source(location, request)
        groups = tenx_groups(file)
        if wanted not in groups and len(groups) > 1:
            raise InputError(
                f"{location} holds several genomes: choose among {listing(groups)} with variable=."
            )
        name = wanted if wanted in groups else groups[0]
        paths = [f"{name}/{part}" for part in ("data", "indices", "indptr")]
        parts = [data_set_source(member(file, path, location), path, location) for path in paths]
        shape = file[name]["shape"][()][::-1]
        source = sparse_source(parts, "csr", shape, str(location), memory=request.memory)
        genes = {
            column: partial(hdf5_column, location, f"{name}/{path}")
            for path, column in _FEATURE_PATHS.items()
            if path in file[name]
        }
    cells = {"cells": partial(hdf5_column, location, f"{name}/barcodes")}
    return _of_one_type(source, cells, genes, None if wanted == name else wanted)


def matrix_market_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    name = str(location)
    if not location.name.lower().endswith(MATRIX_SUFFIXES):
        location = _matrix_in(location)
    cells, genes = _beside(location, "barcodes"), _beside(location, "features", "genes")
    if (cells is None) != (genes is None):
        raise PathError(
            f"{location} needs its list of {'barcodes' if cells is None else 'features'} beside "
            "it, which is missing: keep the three files together, with one prefix."
        )
    matrix = _matrix(location, request)
    if cells is None or genes is None:
        refuse_options(request, location)
        source = scipy_source(matrix, name)
        dim = source.dims[int(np.argmin(source.shape))]
        return replace(source, sample_dim=dim, sample_dim_reason="the matrix's shorter side")
    if matrix.shape == (len(genes), len(cells)):
        matrix = matrix.T
    elif matrix.shape != (len(cells), len(genes)):
        raise InputError(
            f"{location} is {matrix.shape[0]:,} × {matrix.shape[1]:,}, but its lists have "
            f"{len(genes):,} features and {len(cells):,} barcodes: one of the three is truncated "
            "or from another set, so copy them again."
        )
    names = zip(("genes", "gene_name", "feature_type"), zip(*genes, strict=False), strict=False)
    columns = {column: partial(np.array, values) for column, values in names}
    barcodes = {"cells": partial(np.array, [row[0] for row in cells])}
    return _of_one_type(scipy_source(matrix, name), barcodes, columns, request.variable)


def _of_one_type(source: Source, cells: Columns, genes: Columns, wanted: str | None) -> Source:
    """Antibodies, guides and peaks are counted on other scales than genes."""
    source = replace(labelled(source, ("cells", "genes"), cells, genes), sample_dim="cells")
    types = np.asarray(source.coords["feature_type"].values if "feature_type" in genes else [])
    kinds = list(dict.fromkeys(map(str, types))) or [_EXPRESSION]
    if len(kinds) == 1 and wanted in (None, *kinds):
        return source
    if (wanted := wanted or _EXPRESSION) not in kinds:
        raise InputError(
            f"{source.name} has no features of the type {wanted!r}: choose among "
            f"{listing(kinds)} with variable=."
        )
    others = listing(kind for kind in kinds if kind != wanted)
    note = f"Took the features of the type {wanted!r}, and not {others}: variable= chooses."
    source = take(source, {"genes": np.flatnonzero(types == wanted)})
    return replace(source, variable=wanted, notes=(note,))


def _matrix_in(location: Location) -> Location:
    """The one matrix of a folder. A file under another name stands for itself."""
    found = [one for one in visible_in(location) if one.name.endswith(MATRIX_SUFFIXES)]
    usual = [one for one in found if one.name.startswith("matrix.")]
    if len(found) > 1 and not usual:
        raise InputError(
            f"{location} holds several matrices ({listing([one.name for one in found], 3)}): "
            "give one of them, or a glob."
        )
    return (usual or found or [location])[0]


def _beside(matrix: Location, *words: str) -> list[list[str]] | None:
    """The rows of the list that shares the matrix's prefix."""
    stem = re.sub(r"(matrix\.)?mtx(\.gz)?$", "", matrix.name)
    for word in words:
        for suffix in (".tsv.gz", ".tsv", ".txt.gz", ".txt"):
            if (file := matrix.with_name(stem + word + suffix)).exists():
                return [line.strip().split("\t") for line in read_lines(file) if line.strip()]
    return None


def _matrix(location: Location, request: Request) -> csr_array:
    """Entries may come in any order, so the matrix is held whole, though sparse."""
    import scipy.io
    import scipy.sparse

    with reading(location, _KIND), open_decompressed(location) as file:
        sizes = next((line.split() for line in file if line.strip()[:1] not in b"%"), [])
        if not sizes or not all(size.isdigit() for size in sizes):
            raise damaged(location, _KIND, "it does not state its size")
        need = _BYTES_PER_ENTRY * (int(sizes[2]) if sizes[2:] else int(sizes[0]) * int(sizes[-1]))
        if request.memory and need > request.memory:
            raise InputError(
                f"{location} is read whole, which needs a memory budget of {size_text(need)}: "
                "raise memory= to that, or give the .h5 or an .h5ad, which are read in pieces."
            )
        file.seek(0)
        try:
            return scipy.sparse.csr_array(scipy.io.mmread(file))  # by gene, as a pass reads
        except ValueError as error:
            raise damaged(location, _KIND, str(error).rstrip(".")) from None
