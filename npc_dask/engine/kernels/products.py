"""The inner loops: compiled where that is possible, else in NumPy."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from npc_dask.engine.kernels.panels import Buffer, is_by_feature
from npc_dask.support.boxes import cut, piece_shape

try:
    compiled: Any = importlib.import_module("npc_dask.engine.kernels._products")
    LEVEL: int = compiled.level()
    """0 without the compiled code, 1 with AVX2, 2 with AVX-512 VNNI."""
except ImportError:
    LEVEL = 0


class Gaps(NamedTuple):
    """The entries of a sparse matrix F."""

    rows: np.ndarray
    columns: np.ndarray
    fractions: np.ndarray


class Products(ABC):
    """Works on a panel Z of its `dtype`, whose values reach no further from 0 than `reach`."""

    dtype: type
    largest: int
    """The largest reach. Beyond it, exact stretches are too short to pay."""
    most_gaps: float
    """Beyond this share of gaps, correcting for them costs more than float64 does."""

    @abstractmethod
    def moments(self, values: np.ndarray, reach: int) -> np.ndarray:
        """Each column's sum, and below it its sum of squares."""

    @abstractmethod
    def add_products(self, values: np.ndarray, reach: int, lower: np.ndarray) -> None:
        """Add Z Zᵀ, at least on and below the diagonal."""

    @abstractmethod
    def add_gaps(self, values: np.ndarray, gaps: Gaps, matrix: np.ndarray) -> None:
        """Add 2F (Z + F/2)ᵀ, whose symmetric part is (Z + F)(Z + F)ᵀ − Z Zᵀ."""


def centred_at_once(stored: np.ndarray, doubles: Buffer) -> tuple[np.ndarray, np.ndarray] | None:
    """Centred floats, and their means over their sums of squares; None if NumPy must do it."""
    if not LEVEL or stored.dtype.kind != "f":
        return None
    values, moments = doubles.shaped(stored.shape), np.zeros((2, stored.shape[1]))
    return (values, moments) if compiled.centre(stored, values, moments) else None


def best_products(doubles: Buffer) -> Products:
    return Compiled() if LEVEL else InFloat32(doubles)


class Compiled(Products):
    """16-bit values and 32-bit sums."""

    dtype, largest, most_gaps = np.int16, 4096, 0.1

    def __init__(self) -> None:
        self.packed = Buffer(np.int32)

    def moments(self, values: np.ndarray, reach: int) -> np.ndarray:
        found = np.zeros((2, values.shape[1]))
        compiled.moments(*self._panel(values), found, self._most_terms(reach))
        return found

    def add_products(self, values: np.ndarray, reach: int, lower: np.ndarray) -> None:
        packed = self.packed.shaped((len(values) + 64, 256))
        compiled.products(*self._panel(values), lower, packed, self._most_terms(reach), LEVEL)

    def add_gaps(self, values: np.ndarray, gaps: Gaps, matrix: np.ndarray) -> None:
        by_feature = values.ravel("F")
        rows, columns, fractions = gaps
        # 2F Zᵀ takes the gaps by row, and F Fᵀ by column. NumPy sorts 16 bits in linear time.
        for is_square, key in ((False, rows), (True, columns)):
            order = np.argsort(key.astype(np.uint16), kind="stable")
            positions = rows[order].astype(np.int64), columns[order].astype(np.int64)
            compiled.gaps(by_feature, len(values), is_square, matrix, *positions, fractions[order])

    @staticmethod
    def _panel(values: np.ndarray) -> tuple[np.ndarray, int, bool]:
        by_feature = is_by_feature(values)
        return values.ravel("F" if by_feature else "C"), len(values), by_feature

    @staticmethod
    def _most_terms(reach: int) -> int:
        """How many products a 32-bit sum can hold."""
        return (2**31 - 1) // reach**2


class InFloat32(Products):
    """float32 holds every integer up to 2²⁴, so sums that stay below are exact."""

    dtype, largest, most_gaps = np.float32, 255, 0.04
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
        return found

    def add_products(self, values: np.ndarray, reach: int, lower: np.ndarray) -> None:
        n, width = values.shape
        is_packed = reach == 1 and n >= 4 * self.PACKED_ROWS
        longest = self.FIELD // 2 - 1 if is_packed else 2**24 // reach**2
        for (columns,) in cut((slice(0, width),), piece_shape([max(width, 1)], longest)):
            part = values[:, columns]
            if is_packed:
                self._add_packed(part, lower)
            else:
                lower += np.matmul(part, part.T, out=self.product.shaped((n, n)))

    def add_gaps(self, values: np.ndarray, gaps: Gaps, matrix: np.ndarray) -> None:
        from scipy.sparse import csc_array

        rows, columns, fractions = gaps
        dense = self.doubles.shaped(values.shape, by_feature=True)
        np.copyto(dense, values)
        dense[rows, columns] += fractions / 2
        matrix += csc_array((2 * fractions, (rows, columns)), shape=dense.shape) @ dense.T

    def _add_packed(self, values: np.ndarray, lower: np.ndarray) -> None:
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
            lower[bottom, :stop] += high
            both -= high * field
            # With an odd number of rows, the middle one is in both halves.
            lower[start : bottom.start, :stop] += both[: bottom.start - start]
