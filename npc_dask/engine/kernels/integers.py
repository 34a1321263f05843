"""The fast path: a panel of small integers, multiplied as they are and centred afterwards."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npc_dask.engine.kernels.floats import Prepared, positions_of
from npc_dask.engine.kernels.panels import Buffer, Panel, check_genotypes, columns_of, judge
from npc_dask.engine.kernels.products import Gaps, best_products
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.sources.decoding import marks_in

SKIP_AFTER_REFUSAL = 15  # panels: wide values seldom turn narrow, and looking costs time


@dataclass(frozen=True)
class Rounded(Prepared):
    """A panel whose values are shifted, not centred, and whose gaps hold a rounded mean."""

    offset: np.ndarray
    fractions: Gaps
    """What that rounding left out."""

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        taken = self.values[:, wanted] - self.offset[wanted]
        rows, columns, fractions = self.fractions
        if len(rows):
            place = np.full(len(self.offset), -1)
            place[wanted] = np.arange(len(wanted))
            hit = place[columns] >= 0
            taken[rows[hit], place[columns[hit]]] += fractions[hit]
        return taken


class Shifted(NamedTuple):
    """A panel's values less their mid-range."""

    values: np.ndarray
    shift: int
    reach: int
    """No value lies further from 0."""
    gap_rows: np.ndarray
    gap_columns: np.ndarray


class IntegerSum:
    """The sum of Z Zᵀ over panels of shifted integers Z, without any rounding."""

    def __init__(self, preparation: Preparation, doubles: Buffer) -> None:
        self.preparation, self.products = preparation, best_products(doubles)
        self.buffer = Buffer(self.products.dtype)
        self.lower: np.ndarray | None = None  # only its lower triangle is complete
        self.narrow: Buffer | None = None
        self.to_skip = 0

    def add(self, panel: Panel) -> Rounded | None:
        """Add the panel and describe it, or return None if its values do not allow that."""
        preparation, n = self.preparation, self.preparation.n
        self.to_skip -= 1
        if self.to_skip >= 0:
            return None
        if (shifted := self._shifted(panel.values)) is None:
            self.to_skip = SKIP_AFTER_REFUSAL
            return None
        values = self.buffer.copy_of(shifted.values)
        gap_rows, gap_columns = shifted.gap_rows, shifted.gap_columns
        feature_gaps = None
        seen: int | np.ndarray = n
        if len(gap_rows):
            values[gap_rows, gap_columns] = 0
            feature_gaps = np.bincount(gap_columns, minlength=values.shape[1])
            seen = np.maximum(n - feature_gaps, 1)

        total, raw_squares = self.products.moments(values, shifted.reach)
        shifted_mean, squares = total / seen, (raw_squares * seen - total**2) / seen
        mean = shifted_mean + shifted.shift
        verdict = judge(preparation, mean, squares, feature_gaps, None, squares)
        keep = verdict.keep

        sample_gaps, fractions = None, Gaps(gap_rows, gap_columns, np.empty(0))
        if len(gap_rows):
            sample_gaps = np.bincount(gap_rows[verdict.gaps_counted[gap_columns]], minlength=n)
            fractions = _fill_gaps(values, gap_rows, gap_columns, shifted_mean, keep)
        kept = columns_of(values, keep)
        if self.lower is None:
            self.lower = np.zeros((n, n))
        self.products.add_products(kept, shifted.reach, self.lower)

        power = squares if preparation.center else squares + n * shifted_mean**2
        return Rounded(
            values=kept,
            power=power[keep],
            mean=mean,
            verdict=verdict,
            sample_gaps=sample_gaps,
            offset=shifted_mean[keep] if preparation.center else np.zeros(kept.shape[1]),
            fractions=fractions,
        )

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

    def _shifted(self, stored: np.ndarray) -> Shifted | None:
        """None if the values reach too far, or have too many gaps."""
        preparation = self.preparation
        # In the stored width and in one piece, each of these steps costs next to nothing.
        dtype = np.dtype(np.uint8) if stored.dtype == bool else stored.dtype.newbyteorder("=")
        self.narrow = self.narrow or Buffer(dtype)
        narrow = self.narrow.copy_of(stored)
        low, high = int(narrow.min()), int(narrow.max())
        marks = [m for m in marks_in(stored.dtype, preparation.encoding) if low <= int(m) <= high]
        gap_rows = gap_columns = np.empty(0, np.intp)
        if marks:
            holes = functools.reduce(np.logical_or, (narrow == mark for mark in marks))
            if np.count_nonzero(holes) > self.products.most_gaps * holes.size:
                return None
            gap_rows, gap_columns = positions_of(holes)
            any_real_value = narrow.ravel(order="K")[np.argmin(holes.ravel(order="K"))]
            narrow[gap_rows, gap_columns] = any_real_value
            low, high = int(narrow.min()), int(narrow.max())
        shift = (low + high + 1) // 2 if preparation.center else 0
        reach = max(high - shift, shift - low, 1)
        # The second limit keeps n × the sum of squares exact in float64.
        if reach > self.products.largest or preparation.n * reach > 2**26:
            return None
        if preparation.expects_genotypes:
            check_genotypes(low, high)
        if preparation.center:
            narrow -= narrow.dtype.type(shift)  # an unsigned type wraps round to the signed result
            narrow = narrow.view(f"i{narrow.itemsize}")
        return Shifted(narrow, shift, reach, gap_rows, gap_columns)


def _fill_gaps(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, mean: np.ndarray, keep: np.ndarray
) -> Gaps:
    """Put the rounded mean in the kept features' gaps, and return what rounding left out."""
    is_kept = keep[columns]
    kept_rows, kept_columns = rows[is_kept], columns[is_kept]
    rounded, place_among_kept = np.rint(mean), np.cumsum(keep) - 1
    values[kept_rows, kept_columns] = rounded[kept_columns]
    return Gaps(kept_rows, place_among_kept[kept_columns], (mean - rounded)[kept_columns])


def _mirror(matrix: np.ndarray, step: int = 128) -> None:
    """Copy the lower triangle to the upper one."""
    for start in range(0, len(matrix), step):
        band = slice(start, start + step)
        matrix[:start, band] = matrix[band, :start].T
        matrix[band, band] = np.tril(matrix[band, band]) + np.tril(matrix[band, band], -1).T
