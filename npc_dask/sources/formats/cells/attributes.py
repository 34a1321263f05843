"""The columns that describe cells and genes, read without pandas or anndata, which load slowly."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from npc_dask.errors import InputError
from npc_dask.sources.base import Coord, Source
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.files.hdf5_access import member, open_hdf5
from npc_dask.sources.files.locations import Location
from npc_dask.support.labels import plain_labels

Columns = Mapping[str, Callable[[], np.ndarray]]
"""How to load each. The one named after the dimension holds its labels."""


def labelled(source: Source, dims: tuple[str, str], *columns: Columns) -> Source:
    """A matrix with the columns of each of its two dimensions. The first's names prevail."""
    coords = {}
    for dim, length, loaders in reversed(list(zip(dims, source.shape, columns, strict=True))):
        for name, load in loaders.items():
            if name == dim or name not in dims:
                coords[name] = Coord(
                    (dim,), Lazy(partial(_fitting, load, length, name, source.name))
                )
    aliases = [name for name in ("chrom", "chr", "seqname", "Chromosome") if name in coords]
    if aliases:
        coords.setdefault("chromosome", coords[aliases[0]])
    return replace(source, dims=dims, coords=coords)


def _fitting(load: Callable[[], np.ndarray], length: int, column: str, name: str) -> np.ndarray:
    values = load()
    if len(values) != length:
        raise InputError(
            f"{name} has {len(values):,} entries in {column!r} but {length:,} in its matrix: "
            "write it again."
        )
    return values


def hdf5_column(location: Location, path: str) -> np.ndarray:
    with open_hdf5(location) as file:
        return decoded(member(file, path, location)[()])


def decoded(values: ArrayLike) -> np.ndarray:
    """Text as NumPy's own, however it was stored."""
    values = np.asarray(values)
    return plain_labels(values) if values.dtype.kind in "OST" else values
