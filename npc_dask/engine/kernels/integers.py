"""The fast path: a panel of integers, multiplied as they are and centred afterwards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npc_dask.engine.kernels import products
from npc_dask.engine.kernels.floats import Prepared, positions_of, survey
from npc_dask.engine.kernels.panels import (
    Buffer,
    Panel,
    check_genotypes,
    columns_of,
    is_by_feature,
    judge,
)
from npc_dask.engine.kernels.products import Entries, reach_of
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.sources.decoding import gaps_in

SKIP_AFTER_REFUSAL = 15  # panels: wide values seldom turn narrow, and looking costs time
FEWEST_FOR_LOOKUPS = 160  # samples: with fewer, the tables take longer to fill than they save
# Centring or cleaning the sum afterwards may take away all but this share of it.
LEAST_LEFT_BY_CENTRING, LEAST_LEFT_BY_CLEANING = 1 / 64, 1 / 4096


@dataclass(frozen=True)
class Rounded(Prepared):
    """Its `values` are shifted, but neither centred nor scaled, and its gaps hold integers."""

    offset: np.ndarray
    fractions: Entries
    """What the gaps lack of their features' means."""

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        taken = self.values[:, wanted] - self.offset[wanted]
        self.fractions.add_to(taken, wanted, len(self.offset))
        factor = self.verdict.factor
        return taken if factor is None else taken * factor[self.verdict.keep][wanted]


class Shifted(NamedTuple):
    """A panel's values less `shift`, from `low` to `high`, with 0 in the gaps."""

    values: np.ndarray
    shift: int
    low: int
    high: int
    gap_rows: np.ndarray
    gap_columns: np.ndarray


class IntegerSum:
    """Adds X Xᵀ of stored integers: exactly as they are, or by lookups where they are scaled."""

    def __init__(self, preparation: Preparation, doubles: Buffer) -> None:
        self.preparation, self.products = preparation, products.best_products(doubles)
        self.doubles, self.buffer = doubles, Buffer(self.products.dtype)
        self.is_scaled = bool(preparation.scale) or preparation.weights is not None
        can_scale = products.LEVEL and preparation.n >= FEWEST_FOR_LOOKUPS
        self.applies = preparation.keeps_integers and (can_scale or not self.is_scaled)
        self.to_skip = 0

    def add(self, panel: Panel, matrix: np.ndarray) -> Prepared | None:
        """Add the panel and describe it, or return None if its values do not allow that."""
        self.to_skip -= 1
        if self.to_skip >= 0 or not self.applies or panel.values.dtype.kind == "f":
            return None
        shifted = self._shifted(panel.values)
        prepared = self._add(panel, shifted, matrix) if shifted else None
        if prepared is None:
            self.to_skip = SKIP_AFTER_REFUSAL
        return prepared

    def _add(self, panel: Panel, shifted: Shifted, matrix: np.ndarray) -> Prepared | None:
        preparation, n = self.preparation, self.preparation.n
        values, shift, low, high, gap_rows, gap_columns = shifted
        gaps = np.bincount(gap_columns, minlength=values.shape[1]) if len(gap_rows) else None
        seen = n if gaps is None else np.maximum(n - gaps, 1)
        total, raw_squares = self.products.moments(values, reach_of(low, high))
        mean, squares = total / seen, (raw_squares * seen - total**2) / seen
        cleaned = None if preparation.removed is None else survey(panel, preparation, self.doubles)
        if cleaned:
            verdict = cleaned.verdict
        else:
            verdict = judge(preparation, mean + shift, squares, gaps, panel.weights)
        keep, offset = verdict.keep, mean * preparation.center
        factor = 1.0 if verdict.factor is None else verdict.factor[keep]
        power = (squares + n * (mean - offset) ** 2)[keep] * factor**2
        if cleaned and cleaned.power.sum() < LEAST_LEFT_BY_CLEANING * power.sum():
            return None

        filling = np.full(len(mean), high + 1.0) if self.is_scaled else np.rint(mean)
        fractions = Entries(gap_rows, gap_columns, (mean - filling)[gap_columns]).of_columns(keep)
        values, filling, offset = columns_of(values, keep), filling[keep], offset[keep]
        values[fractions.rows, fractions.columns] = filling[fractions.columns]
        if self.is_scaled:
            # The last two bits tell the three values and the gap apart.
            whole, levels = np.arange(high - 2, high + 1), np.empty((len(offset), 4))
            levels[:, whole % 4], levels[:, (high + 1) % 4] = whole, mean[keep]
            levels = ((levels.T - offset) * factor).T
            products.compiled.levels(values, np.ascontiguousarray(levels), matrix, products.LEVEL)
        else:
            # As in dark images, features may lie far from the panel's middle and hardly vary.
            if (
                preparation.center
                and power.sum() < LEAST_LEFT_BY_CENTRING * raw_squares[keep].sum()
            ):
                if high - low >= self.products.largest:
                    return None
                values -= filling.astype(values.dtype)
                low, high, offset = int(values.min()), int(values.max()), offset - filling
            self.products.add_products(values, reach_of(low, high), matrix)
            if len(fractions.rows):
                self.products.add_gaps(values, fractions, matrix)
        sample_gaps = np.bincount(gap_rows[verdict.gaps_counted[gap_columns]], minlength=n)
        return cleaned or Rounded(
            values, power, mean + shift, verdict, sample_gaps, offset, fractions
        )

    def _shifted(self, stored: np.ndarray) -> Shifted | None:
        """None if the values reach too far, or have too many gaps."""
        preparation = self.preparation
        # In the stored width and in one piece, each of these steps costs next to nothing.
        dtype = np.dtype(np.uint8) if stored.dtype == bool else stored.dtype.newbyteorder("=")
        narrow = self.buffer.other(dtype).copy_of(stored)
        low, high = int(narrow.min()), int(narrow.max())
        holes = gaps_in(narrow, preparation.encoding, (low, high))
        gap_rows = gap_columns = np.empty(0, np.intp)
        if holes is not None:
            if np.count_nonzero(holes) > self.products.most_gaps * holes.size:
                return None
            gap_rows, gap_columns = positions_of(holes)
            any_real_value = narrow.ravel(order="K")[np.argmin(holes.ravel(order="K"))]
            narrow[gap_rows, gap_columns] = any_real_value
            low, high = int(narrow.min()), int(narrow.max())
        if preparation.expects_genotypes:
            check_genotypes(low, high)
        shift = (low + high + 1) // 2 if preparation.center else 0
        low, high = low - shift, high - shift
        # Lookups take one value more, for the gaps.
        if reach_of(low, high + self.is_scaled) > self.products.largest:
            return None
        if self.is_scaled and high - low > 2:
            return None
        if preparation.center:
            narrow -= narrow.dtype.type(shift)  # an unsigned type wraps round to the signed result
            narrow = narrow.view(f"i{narrow.itemsize}")
        values = self.buffer.shaped(narrow.shape, self.is_scaled or is_by_feature(narrow))
        np.copyto(values, narrow, casting="unsafe")
        values[gap_rows, gap_columns] = 0
        return Shifted(values, shift, low, high, gap_rows, gap_columns)
