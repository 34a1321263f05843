"""The scores of new samples, block by block."""

from __future__ import annotations

import itertools
import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.config
import numpy as np

from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.planning.memory import FIXED
from npc_dask.engine.planning.route import Machine
from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Source
from npc_dask.sources.decoding import Encoding, unpack
from npc_dask.support.labels import label_texts
from npc_dask.support.sizes import size_text

if TYPE_CHECKING:
    import dask.array as da

EXTRA_ROWS = 3
"""A table has a row of loadings for each component, then the means, the scales and the signs.

A sign is −1 where the new data counts the other allele, and NaN for a feature that is not known.
"""
# After a sample's scores come its counts of values: used, gaps, not finite, 1, and above 1.
_COUNTS = 5
_SLICE_VALUES = 2**17
_SLICE_BYTES = 40 * _SLICE_VALUES
_TABLE_BYTES = 2**22
_READING_COPIES = 4


@dataclass(frozen=True)
class Scores:
    values: np.ndarray
    gaps: np.ndarray
    """Each sample's share of gaps."""
    look_haploid: bool


def block_bytes(machine: Machine) -> int:
    """What each thread should read at once."""
    return int(np.clip(machine.budget // (8 * _READING_COPIES * machine.threads), 2**18, 2**23))


def spread(table: np.ndarray, features: np.ndarray, chunks: tuple[int, ...]) -> da.Array:
    """The table's columns at these places among the features, with NaN at all others."""
    import dask.array as da
    from dask.task_spec import Task

    order, widest = np.argsort(features), max(1, _TABLE_BYTES // (8 * len(table)))
    lengths = [min(widest, size - at) for size in chunks for at in range(0, size, widest)]
    edges = np.cumsum([0, *lengths])
    cuts = itertools.pairwise(np.searchsorted(features[order], edges))
    name, nodes = f"table-{uuid.uuid4().hex}", {}
    for index, (start, stop) in enumerate(cuts):
        key, own = (name, 0, index), order[start:stop]
        places = features[own] - edges[index]
        nodes[key] = Task(key, _spread, table[:, own], places, lengths[index])
    return da.Array(nodes, name, ((len(table),), tuple(lengths)), dtype=np.float64)


def scores_of(
    source: Source,
    labels: np.ndarray,
    table: da.Array,
    recipe: dict[str, Any],
    machine: Machine,
    client: Any,
) -> Scores:
    """`source` is a Dask array with the features of the table, in their order."""
    import dask.array as da

    values: Any = source.data
    how = {"scheduler": client} if client else _local(values, table, machine)
    features = tuple(range(2, values.ndim + 1))

    def summed(function: Any, columns: int, factors: np.ndarray) -> np.ndarray:
        parts = da.blockwise(
            function,
            (0, 1, *features),
            *(values, (0, *features), table, (1, *features)),
            *(da.from_array(factors, values.chunks[:1]), (0,)),
            encoding=source.encoding,
            recipe=recipe,
            adjust_chunks={1: columns, **dict.fromkeys(features, 1)},
            meta=np.empty((0,) * (values.ndim + 1)),
        )
        return parts.sum(axis=features).compute(**how)

    factors = np.ones(len(labels))
    if recipe["library_size"] is not None:
        with np.errstate(divide="ignore"):
            factors = recipe["library_size"] / summed(_partial_totals, 1, factors)[:, 0]
    sums = summed(_partial_scores, len(table) - EXTRA_ROWS + _COUNTS, factors)
    used, gaps, infinite, ones, above_one = sums[:, -_COUNTS:].T
    faults = {
        "is missing everywhere, or has no counts: leave it out with samples=": gaps == used,
        "has a value that is infinite or has no log1p: replace it with a number or NaN": infinite,
        'has a gap, and missing was "raise": fill it': gaps * (recipe["missing"] == "raise"),
    }
    for fault, where in faults.items():
        if where.any():
            raise InputError(f"Sample {listing(label_texts(labels[where > 0]))} {fault}.")
    if np.isnan(sums).any():
        raise InputError("The loadings have lost some of their values: compute or copy them again.")
    return Scores(sums[:, :-_COUNTS], gaps / used, ones.sum() > 1000 and not above_one.any())


def _local(values: da.Array, table: da.Array, machine: Machine) -> dict[str, Any]:
    """As many threads as the budget has room for."""
    block, columns = (math.prod(one.chunksize) * one.dtype.itemsize for one in (values, table))
    partial_sums = 8 * values.chunksize[0] * (len(table) + _COUNTS) * 16
    each = _READING_COPIES * block + 3 * columns + _SLICE_BYTES + partial_sums
    if FIXED + each > machine.budget:
        raise InputError(
            f"Projecting needs {size_text(FIXED + each - machine.budget)} more memory than its "
            "budget: raise memory= by that."
        )
    threads = min(machine.threads, (machine.budget - FIXED) // each)
    return {"scheduler": dask.config.get("scheduler", None) or "threads", "num_workers": threads}


def _spread(columns: np.ndarray, places: np.ndarray, length: int) -> np.ndarray:
    table = np.full((len(columns), length), np.nan)
    table[:, places] = columns
    return table


def _slices(
    block: np.ndarray, wanted: np.ndarray, encoding: Encoding
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The wanted features, a few at a time, and their numbers."""
    flat, columns = block.reshape(len(block), -1), np.flatnonzero(wanted)
    step = max(1, _SLICE_VALUES // len(block))
    for start in range(0, len(columns), step):
        yield (part := columns[start : start + step]), unpack(flat[:, part], encoding)


def _partial_totals(
    block: np.ndarray, table: np.ndarray, _: np.ndarray, encoding: Encoding, recipe: dict[str, Any]
) -> np.ndarray:
    totals = np.zeros(len(block))
    for _, values in _slices(block, ~np.isnan(table[-1]), encoding):
        totals += np.nansum(values, axis=1)
    return totals.reshape(-1, *[1] * block.ndim)


def _partial_scores(
    block: np.ndarray,
    table: np.ndarray,
    factors: np.ndarray,
    encoding: Encoding,
    recipe: dict[str, Any],
) -> np.ndarray:
    table = table.reshape(len(table), -1)
    sums = np.zeros((len(block), len(table) - EXTRA_ROWS + _COUNTS))
    with one_blas_thread(), np.errstate(invalid="ignore", divide="ignore"):
        for columns, values in _slices(block, ~np.isnan(table[:-1]).all(axis=0), encoding):
            loadings, (mean, scale, sign) = np.split(table[:, columns], [-EXTRA_ROWS])
            if recipe["library_size"] is not None:
                values *= factors[:, None]
            gaps, ones, above_one = np.isnan(values), values == 1, values > 1
            values = values * sign + (1 - sign) if (sign < 0).any() else values
            values = np.log1p(values) if recipe["transform"] == "log1p" else values
            np.copyto(values, mean, where=gaps)
            values -= mean * recipe["center"]
            sums[:, :-_COUNTS] += values @ (loadings / scale).T
            sums[:, -_COUNTS] += len(columns)
            infinite = ~np.isfinite(values) & ~np.isnan(mean)
            sums[:, 1 - _COUNTS :] += np.count_nonzero([gaps, infinite, ones, above_one], axis=2).T
    return sums.reshape(len(block), -1, *[1] * (block.ndim - 1))
