"""The labels of variants, under the same names in every format, and loaded only on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain

import numpy as np

from npc_dask.sources.base import Coord
from npc_dask.sources.files.access import Lazy

COLUMNS = ("chromosome", "position", "variants", "ref", "alt")
"""In the order of a VCF. "variants" holds the IDs, and "alt" the alleles that are counted."""

_WIDEST = 40


def site_coords(loaders: Mapping[str, Callable[[], np.ndarray]]) -> dict[str, Coord]:
    """A coordinate for each of the `COLUMNS` that the format has."""
    columns = {name: Lazy(load) for name, load in loaders.items()}
    if columns.keys() >= set(COLUMNS):
        columns["variants"] = Lazy(partial(_named, dict(columns)))
    return {name: Coord(("variants",), values) for name, values in columns.items()}


def column_of(name: str, batches: Iterable[Sequence[str]]) -> np.ndarray:
    if name == "position":
        arrays = [
            np.fromiter(map(float, batch), float).astype(np.int64) for batch in chain([()], batches)
        ]
    else:
        arrays = [texts(batch) for batch in chain([()], batches)]
    return np.concatenate(arrays)


def texts(values: Sequence[str]) -> np.ndarray:
    """In a fixed width, unless one long insertion would widen them all."""
    width = max(map(len, values), default=0)
    return np.array(values, f"U{max(width, 1)}" if width <= _WIDEST else object)


def _named(columns: Mapping[str, Lazy]) -> np.ndarray:
    """A variant without an ID gets that of plink2 --set-missing-var-ids '@:#:$r:$a'."""
    ids = np.asarray(columns["variants"])
    nameless = np.flatnonzero((ids == ".") | (ids == ""))
    if not len(nameless):
        return ids
    parts = [np.asarray(columns[name])[nameless].tolist() for name in COLUMNS if name != "variants"]
    named = ids.tolist()
    for at, *site in zip(nameless.tolist(), *parts, strict=True):
        named[at] = ":".join(map(str, site))
    return texts(named)
