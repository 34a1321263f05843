"""Panels: the cache-sized pieces of a tile, and the numbers that their values stand for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from npc_dask.engine.planning.preparation import Preparation
from npc_dask.errors import InputError
from npc_dask.sources.decoding import unpack
from npc_dask.support.boxes import Box, cut, piece_shape, shape_of, within

if TYPE_CHECKING:
    from scipy.sparse import sparray

# Stored values from each task and in all, in which to look for undeclared marks of missing ones.
GLIMPSE, LONGEST_GLIMPSE = 2**14, 2**17
_TABLED = 32  # a power of two
_MOST_COPIES = 8
"""A higher count is likelier a code, such as 9, than a ploidy."""


@dataclass(frozen=True)
class Panel:
    """Samples by a cache-sized run of features, as stored, without those that are masked."""

    values: np.ndarray
    box: Box
    shown: np.ndarray | None
    """Which of the box's features the values are of, when not all."""
    weights: np.ndarray | None

    def positions(self, feature_shape: tuple[int, ...]) -> np.ndarray:
        """Of its features among all, flattened."""
        every = np.ravel_multi_index(np.ogrid[self.box], feature_shape).reshape(-1)
        return every if self.shown is None else every[self.shown]


def panels_of(tile: np.ndarray, box: Box, preparation: Preparation, width: int) -> Iterator[Panel]:
    if is_sparse(tile):  # it is small already
        yield Panel(tile, box, None, None)
        return
    for part in cut(box, piece_shape(shape_of(box), width)):
        values = tile[(slice(None), *within(part, box))].reshape(len(tile), -1)
        shown = weights = None
        if preparation.weights is not None:
            weights = preparation.of_box(preparation.weights, part)
        if preparation.mask is not None:
            shown = preparation.of_box(preparation.mask, part)
            values = columns_of(values, shown)
            weights = None if weights is None else weights[shown]
        yield Panel(values, part, shown, weights)


def columns_of(values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The kept columns, in the same memory order."""
    if keep.all():
        return values
    if is_by_feature(values):
        return values.T[keep].T
    return values.take(np.flatnonzero(keep), axis=1)


def is_sparse(values: object) -> TypeGuard[sparray]:
    """Only kernels that ask for it are given a SciPy array of compressed rows or columns."""
    return not isinstance(values, np.ndarray)


def is_by_feature(values: np.ndarray) -> bool:
    """Whether a feature's samples lie together in memory."""
    return abs(values.strides[0]) < abs(values.strides[1])


class Buffer:
    """Memory that panel after panel is copied into, since fresh pages cost more than the copy.

    On Dask's workers every large allocation gets fresh pages.
    """

    def __init__(self, dtype: type | np.dtype) -> None:
        self.memory: np.ndarray = np.empty(0, dtype)
        self.others: dict[np.dtype, Buffer] = {}

    def other(self, dtype: type | np.dtype) -> Buffer:
        """A further buffer, one for each type, that lives as long as this one."""
        return self.others.setdefault(np.dtype(dtype), Buffer(dtype))

    def shaped(self, shape: tuple[int, ...], by_feature: bool = False) -> np.ndarray:
        size = shape[0] * shape[1]
        if size > len(self.memory):
            self.memory = np.empty(size, self.memory.dtype)
        return self.memory[:size].reshape(shape, order="F" if by_feature else "C")

    def copy_of(self, values: np.ndarray) -> np.ndarray:
        copy = self.shaped(values.shape, is_by_feature(values))
        np.copyto(copy, values, casting="unsafe")
        return copy


def decode(stored: np.ndarray, preparation: Preparation, buffer: Buffer) -> np.ndarray:
    """The values unpacked, normalised and transformed."""
    values = buffer.shaped(stored.shape, is_by_feature(stored))
    return transformed(unpack(stored, preparation.encoding, values), preparation)


def transformed(values: np.ndarray, preparation: Preparation) -> np.ndarray:
    """Normalise and transform unpacked values, in place."""
    if preparation.totals is not None:
        values /= preparation.totals[:, None]
    if preparation.transform == "log1p":
        if np.fmin.reduce(values, axis=None, initial=0) <= -1:
            raise InputError(
                f"{sample_with(values <= -1, preparation)} has a value of -1 or less, which has no "
                "log1p: leave out the transform, or mark such values as missing."
            )
        np.log1p(values, out=values)
    if preparation.expects_genotypes:
        check_genotypes(
            np.fmin.reduce(values, axis=None, initial=0),
            np.fmax.reduce(values, axis=None, initial=0),
            preparation.ploidy,
        )
    return values


def decode_sparse(stored: sparray, preparation: Preparation) -> sparray | None:
    """`decode` for a sparse block, in which 0 stays 0. None if that is for `decode` to do."""
    if not stored.has_canonical_format:
        stored = stored.copy()  # its arrays may be the user's own
        stored.sum_duplicates()
    totals, values = preparation.totals, None
    if stored.format == "csr" and preparation.transform and stored.size > _TABLED * stored.shape[0]:
        values = _looked_up(stored, preparation)
    if values is None:
        if totals is not None:
            by_rows = stored.format == "csr"
            totals = (
                np.repeat(totals, np.diff(stored.indptr)) if by_rows else totals[stored.indices]
            )
        values = decode_entries(stored.data, totals, preparation)
    parts = values, stored.indices, stored.indptr
    return None if values is None else type(stored)(parts, shape=stored.shape)


def _looked_up(stored: sparray, preparation: Preparation) -> np.ndarray | None:
    """Most entries are small counts, whose logarithms are taken once for each row."""
    n, totals = stored.shape[0], preparation.totals
    counts = np.tile(np.arange(_TABLED).astype(stored.dtype), n)
    table = decode_entries(counts, None if totals is None else totals.repeat(_TABLED), preparation)
    with np.errstate(invalid="ignore"):
        small = stored.data.astype(np.uint8) & (_TABLED - 1)
    others = np.flatnonzero(small != stored.data)
    if table is None or 2 * len(others) > len(small):
        return None
    rows = np.searchsorted(stored.indptr, others, side="right") - 1
    rest = decode_entries(
        stored.data[others], None if totals is None else totals[rows], preparation
    )
    if rest is None:
        return None
    values = table.take(np.repeat(np.arange(n) * _TABLED, np.diff(stored.indptr)) + small)
    values[others] = rest
    return values


def decode_entries(
    stored: np.ndarray, totals: np.ndarray | None, preparation: Preparation
) -> np.ndarray | None:
    """None if a value is missing or faulty, which `decode` knows what to do with."""
    values = unpack(stored, preparation.encoding)
    if totals is not None:
        values /= totals
    if preparation.transform == "log1p":
        with np.errstate(divide="ignore", invalid="ignore"):
            np.log1p(values, out=values)
    if preparation.expects_genotypes and ((values < 0) | (values > preparation.ploidy)).any():
        return None
    return values if np.isfinite(values.sum()) else None


def check_genotypes(lowest: float, highest: float, ploidy: int) -> None:
    if lowest >= 0 and highest <= ploidy + 1e-5:  # a rescaled count may be rounded up
        return
    odd = lowest if lowest < 0 else highest
    cure = f"give missing_value={odd:g} if that marks missing calls, or else use scale=True"
    if ploidy < odd <= _MOST_COPIES:
        cure = (
            "give ploidy= if the samples have more copies, list a code for missing calls in "
            "missing_value=, or else use scale=True"
        )
    raise InputError(
        f'min_maf and scale="binomial" need allele counts from 0 to {ploidy}, and the data holds '
        f"{odd:g}: {cure}."
    )


def refuse_infinities(values: np.ndarray, sums: np.ndarray, preparation: Preparation) -> None:
    """An infinity shows in any sums of the values, so clean data is never searched."""
    if not np.isfinite(sums).all() and np.isinf(values).any():
        raise InputError(
            f"{sample_with(np.isinf(values), preparation)} has an infinite value: replace it with "
            "a number, or with NaN to count it as missing."
        )


def refuse_missing(n_missing: np.ndarray, preparation: Preparation) -> None:
    if n_missing.any():
        raise InputError(
            f"{sample_with(n_missing[:, None] > 0, preparation)} has a missing value, and missing "
            'is "raise": fill such values with missing="mean", or leave out their features with '
            'missing="drop".'
        )


def glimpse_of(stored: np.ndarray) -> np.ndarray:
    """Evenly spaced features of every sample, or of as many as fit."""
    step = -(-stored.size // max(GLIMPSE, len(stored)))
    some = stored[:LONGEST_GLIMPSE, ::step]
    return some.astype(stored.dtype.newbyteorder("="), order="C").ravel()


def joined_glimpses(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    glimpses = [one for one in (first, second) if one is not None]
    return np.concatenate(glimpses)[:LONGEST_GLIMPSE] if glimpses else None


def sample_with(faults: np.ndarray, preparation: Preparation) -> str:
    return f"Sample {preparation.label_of(int(np.argmax(faults.any(axis=1))))!r}"
