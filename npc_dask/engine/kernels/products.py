"""The inner loops: compiled where that is possible, else in NumPy."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from npc_dask.engine.kernels import triangle
from npc_dask.engine.kernels.panels import Buffer, is_by_feature
from npc_dask.support.boxes import cut, piece_shape

try:
    compiled = importlib.import_module("npc_dask.engine.kernels._products")
    LEVEL: int = compiled.level()
    """0 without the compiled code, 1 with AVX2, 2 with AVX-512 VNNI."""
except ImportError:
    LEVEL = 0


class Entries(NamedTuple):
    """Those of a sparse matrix."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def of_columns(self, keep: np.ndarray) -> Entries:
        """The matrix without the other columns."""
        if keep.all():
            return self
        at, place = np.flatnonzero(keep[self.columns]), np.cumsum(keep) - 1
        return Entries(self.rows[at], place[self.columns[at]], self.values[at])

    def add_to(self, taken: np.ndarray, wanted: np.ndarray, width: int) -> None:
        """Add the wanted columns, out of `width`, to a dense array of them."""
        place = np.full(width, -1)
        place[wanted] = np.arange(len(wanted))
        at = np.flatnonzero(place[self.columns] >= 0)
        taken[self.rows[at], place[self.columns[at]]] += self.values[at]


class Products(ABC):
    """Works on a panel Z of its `dtype`, whose values lie within `reach_of` from 0.

    It adds to a matrix as triangle.py describes.
    """

    dtype: type
    largest: int
    """The largest reach. Beyond it, exact stretches are too short to pay."""
    most_missing: float
    """Beyond this share of missing values, correcting for them costs more than float64 does."""

    @abstractmethod
    def moments(self, values: np.ndarray, reach: int) -> np.ndarray:
        """Each column's sum, and below it its sum of squares, in int64."""

    @abstractmethod
    def add_products(self, values: np.ndarray, reach: int, matrix: np.ndarray) -> None:
        """Add Z Zᵀ."""

    @abstractmethod
    def add_fractions(self, values: np.ndarray, fractions: Entries, matrix: np.ndarray) -> None:
        """Add (Z + F)(Z + F)ᵀ − Z Zᵀ, for a sparse F."""


def reach_of(low: int, high: int) -> int:
    """As with signed types, 128 and 32,768 reach further below 0 than above."""
    return max(-low, high + (high in (2**7, 2**15)), 1)


def best_products(doubles: Buffer) -> Products:
    return Compiled() if LEVEL else InFloat32(doubles)


class Compiled(Products):
    """8-bit or 16-bit values and 32-bit sums."""

    dtype, largest, most_missing = np.int16, 2**15, 0.1

    def moments(self, values: np.ndarray, reach: int) -> np.ndarray:
        found = np.zeros((2, values.shape[1]), np.int64)
        compiled.moments(values, reach, found)
        return found

    def add_products(self, values: np.ndarray, reach: int, matrix: np.ndarray) -> None:
        compiled.whole(values, reach, matrix, LEVEL)

    def add_fractions(self, values: np.ndarray, fractions: Entries, matrix: np.ndarray) -> None:
        compiled.mixed(fractions, np.asfortranarray(values), matrix)
        compiled.entries(fractions, values.shape, matrix)


class InFloat32(Products):
    """float32 holds every integer up to 2²⁴, so sums that stay below are exact."""

    dtype, largest, most_missing = np.float32, 255, 0.04
    # Two rows of -1, 0 and 1 travel as a + FIELD × b, and one product gives both of theirs.
    FIELD = 4096
    PACKED_ROWS = 64

    def __init__(self, doubles: Buffer) -> None:
        self.doubles, self.packed, self.product = doubles, Buffer(np.float32), Buffer(np.float32)

    def moments(self, values: np.ndarray, reach: int) -> np.ndarray:
        found, step = np.zeros((2, values.shape[1])), 2**24 // reach**2
        for start in range(0, len(values), step):
            part = values[start : start + step]
            found[0] += np.ones(len(part), np.float32) @ part
            found[1] += np.einsum("ij,ij->j", part, part)
        return found.astype(np.int64)

    def add_products(self, values: np.ndarray, reach: int, matrix: np.ndarray) -> None:
        n, width = values.shape
        is_packed = reach == 1 and n >= 4 * self.PACKED_ROWS
        longest = self.FIELD // 2 - 1 if is_packed else 2**24 // reach**2
        for (columns,) in cut((slice(0, width),), piece_shape([max(width, 1)], longest)):
            part = values[:, columns]
            if is_packed:
                self._add_packed(part, matrix)
            else:
                triangle.add_square(part, matrix)

    def add_fractions(self, values: np.ndarray, fractions: Entries, matrix: np.ndarray) -> None:
        from scipy.sparse import csr_array

        rows, columns, amounts = fractions
        dense = self.doubles.other(np.float64).shaped(values.shape, by_feature=True)
        np.copyto(dense, values)
        dense[rows, columns] += amounts / 2
        twice = csr_array((2 * amounts, (rows, columns)), shape=dense.shape)
        for start in range(0, len(matrix), triangle.BAND):
            band = slice(start, start + triangle.BAND)
            matrix[band] += twice[band] @ dense.T

    def _add_packed(self, values: np.ndarray, matrix: np.ndarray) -> None:
        (n, width), field = values.shape, np.float32(self.FIELD)
        for start in range(0, n, 2 * self.PACKED_ROWS):
            stop = min(start + 2 * self.PACKED_ROWS, n)
            half = (stop - start + 1) // 2
            top, bottom = slice(start, start + half), slice(stop - half, stop)
            packed = self.packed.shaped((half, width), is_by_feature(values))
            np.multiply(values[bottom], field, out=packed)
            packed += values[top]
            both = np.matmul(packed, values[:stop].T, out=self.product.shaped((half, stop)))
            high = np.rint(both * (1 / field))
            both -= high * field
            both[:, :start] *= 2
            high[:, :start] *= 2
            matrix[bottom, :stop] += high
            # With an odd number of rows, the middle one is in both halves.
            matrix[start : bottom.start, :stop] += both[: bottom.start - start]
