"""The fast path: small integers, whose products float32 holds exactly."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from npc_dask.engine.boxes import cut, piece_shape
from npc_dask.engine.floats import Prepared, positions_of
from npc_dask.engine.preparation import (
    Buffer,
    Panel,
    Preparation,
    check_genotypes,
    columns_of,
    is_by_feature,
    judge,
    marks_in,
)

EXACT_BELOW = 2**24  # float32 holds every integer up to here
LARGEST = 255  # beyond it, exact stretches are too short to pay
MOST_GAPS = 0.04  # beyond this share, correcting for them costs more than float64 does
SKIP_AFTER_REFUSAL = 15  # panels: wide values seldom turn narrow, and looking costs time
# Two rows of -1, 0 and 1 travel as a + FIELD × b, and one product gives both of theirs.
FIELD = 4096
PACKED_ROWS = 64


class IntegerSum:
    """The sum of Z Zᵀ over panels of shifted integers Z, without any rounding.

    A gap holds its feature's rounded mean; `Rounded.correction` makes up the fraction.
    """

    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation
        self.lower: np.ndarray | None = None  # only its lower triangle is complete
        self.to_skip = 0
        self.panel, self.packed, self.product = (Buffer(np.float32) for _ in range(3))

    def add(self, panel: Panel) -> Rounded | None:
        """Add the panel and describe it, or return None if its values do not allow that."""
        preparation, n = self.preparation, self.preparation.n
        self.to_skip -= 1
        if self.to_skip >= 0:
            return None
        if (narrow := _shifted(panel.values, preparation)) is None:
            self.to_skip = SKIP_AFTER_REFUSAL
            return None
        shifted, shift, reach, (rows, columns) = narrow
        values = self.panel.copy_of(shifted)
        values[rows, columns] = 0
        gaps = np.bincount(columns, minlength=values.shape[1])
        seen = np.maximum(n - gaps, 1)
        total, raw_squares = _moments(values, reach)
        mean, squares = total / seen, (raw_squares * seen - total**2) / seen
        verdict = judge(preparation, mean + shift, squares, gaps if len(rows) else None, None)
        keep, sample_gaps = verdict.keep, None
        if len(rows):
            sample_gaps = np.bincount(rows[verdict.gaps_counted[columns]], minlength=n)
            rows, columns = rows[keep[columns]], columns[keep[columns]]
            values[rows, columns] = np.rint(mean)[columns]
        values, fraction = columns_of(values, keep), (mean - np.rint(mean))[columns]
        columns = (np.cumsum(keep) - 1)[columns]
        self._multiply(values, reach)
        power = squares if preparation.center else squares + n * mean**2
        offset = mean[keep] if preparation.center else np.zeros(values.shape[1])
        described = (values, power[keep], mean + shift, verdict, sample_gaps)
        return Rounded(*described, offset, rows, columns, fraction)

    def finish(self) -> np.ndarray | None:
        """The sum. When centring, it is that of the differences from the first sample."""
        matrix = self.lower
        if matrix is None:
            return None
        _mirror(matrix)
        if self.preparation.center:
            # Still exact, and it removes the shift, which would cancel badly on dark images.
            first = matrix[0] - matrix[0, 0] / 2
            matrix -= first
            matrix -= first[:, None]
        return matrix

    def _multiply(self, values: np.ndarray, reach: int) -> None:
        n, width = values.shape
        if self.lower is None:
            self.lower = np.zeros((n, n))
        is_packed = reach == 1 and n >= 4 * PACKED_ROWS
        longest = FIELD // 2 - 1 if is_packed else EXACT_BELOW // reach**2
        for (columns,) in cut((slice(0, width),), piece_shape([max(width, 1)], longest)):
            part = values[:, columns]
            if is_packed:
                self._multiply_packed(part, self.lower)
            else:
                self.lower += np.matmul(part, part.T, out=self.product.shaped((n, n)))

    def _multiply_packed(self, values: np.ndarray, lower: np.ndarray) -> None:
        n, width = values.shape
        for start in range(0, n, 2 * PACKED_ROWS):
            stop = min(start + 2 * PACKED_ROWS, n)
            half = (stop - start + 1) // 2
            top, bottom = slice(start, start + half), slice(stop - half, stop)
            packed = self.packed.shaped((half, width), is_by_feature(values))
            np.multiply(values[bottom], np.float32(FIELD), out=packed)
            packed += values[top]
            both = np.matmul(packed, values[:stop].T, out=self.product.shaped((half, stop)))
            high = np.rint(both * np.float32(1 / FIELD))
            lower[bottom, :stop] += high
            both -= high * np.float32(FIELD)
            # With an odd number of rows, the middle one is in both halves.
            lower[start : bottom.start, :stop] += both[: bottom.start - start]


@dataclass(frozen=True)
class Rounded(Prepared):
    """A panel whose values are shifted, not centred, and whose gaps lack their fraction."""

    offset: np.ndarray
    rows: np.ndarray
    gap_columns: np.ndarray
    fraction: np.ndarray

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        taken = self.values[:, wanted] - self.offset[wanted]
        if len(self.rows):
            place = np.full(len(self.offset), -1)
            place[wanted] = np.arange(len(wanted))
            hit = place[self.gap_columns] >= 0
            taken[self.rows[hit], place[self.gap_columns[hit]]] += self.fraction[hit]
        return taken

    def correction(self, doubles: Buffer) -> np.ndarray:
        """(Z + F)(Z + F)ᵀ − Z Zᵀ is the symmetric part of 2F (Z + F/2)ᵀ, where F is sparse."""
        from scipy.sparse import csc_array

        gaps = (self.rows, self.gap_columns)
        dense = doubles.shaped(self.values.shape, by_feature=True)
        np.copyto(dense, self.values)
        dense[gaps] += self.fraction / 2
        return csc_array((2 * self.fraction, gaps), shape=dense.shape) @ dense.T


def _shifted(
    stored: np.ndarray, preparation: Preparation
) -> tuple[np.ndarray, int, int, tuple[np.ndarray, np.ndarray]] | None:
    """The values less their mid-range; that shift; how far they reach; and where the gaps are."""
    # In the stored width and in one piece, each of these steps costs next to nothing.
    narrow = stored.astype(np.uint8 if stored.dtype == bool else stored.dtype.newbyteorder("="))
    low, high = int(narrow.min()), int(narrow.max())
    marks = [m for m in marks_in(stored.dtype, preparation.encoding) if low <= int(m) <= high]
    gaps = (np.empty(0, np.intp), np.empty(0, np.intp))
    if marks:
        holes = functools.reduce(np.logical_or, (narrow == mark for mark in marks))
        if np.count_nonzero(holes) > MOST_GAPS * holes.size:
            return None
        gaps = positions_of(holes)
        narrow[gaps] = narrow.ravel(order="K")[np.argmin(holes.ravel(order="K"))]
        low, high = int(narrow.min()), int(narrow.max())
    shift = (low + high + 1) // 2 if preparation.center else 0
    reach = max(high - shift, shift - low, 1)
    if reach > LARGEST:
        return None
    if preparation.expects_genotypes:
        check_genotypes(low, high)
    if preparation.center:
        narrow -= narrow.dtype.type(shift)  # an unsigned type wraps round to the signed result
        narrow = narrow.view(f"i{narrow.itemsize}")
    return narrow, shift, reach, gaps


def _moments(values: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Each column's sum and sum of squares, over as many rows at a time as stay exact."""
    total, squares = np.zeros((2, values.shape[1]))
    step = EXACT_BELOW // reach**2
    for start in range(0, len(values), step):
        part = values[start : start + step]
        total += np.ones(len(part), np.float32) @ part
        squares += np.einsum("ij,ij->j", part, part)
    return total, squares


def _mirror(matrix: np.ndarray, step: int = 128) -> None:
    """Copy the lower triangle to the upper one. Blocks on the diagonal are whole already."""
    for start in range(0, len(matrix), step):
        matrix[:start, start : start + step] = matrix[start : start + step, :start].T
