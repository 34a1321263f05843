"""The fast path: a panel of integers, multiplied as they are and centred afterwards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npc_dask.engine.kernels import products
from npc_dask.engine.kernels.filling import predictors_of
from npc_dask.engine.kernels.fitting import Moments, counts_as_missing, fit
from npc_dask.engine.kernels.floats import Prepared, positions_of, prepare_unscaled
from npc_dask.engine.kernels.panels import (
    Buffer,
    Panel,
    check_genotypes,
    columns_of,
    is_by_feature,
)
from npc_dask.engine.kernels.products import Entries, reach_of
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.sources.decoding import missing_in

SKIP_AFTER_REFUSAL = 15  # panels: wide values seldom turn narrow, and looking costs time
FEWEST_FOR_LOOKUPS = 160  # samples: with fewer, the tables take longer to fill than they save
# Centring or regressing out afterwards may take away all but this share of the sum.
LEAST_LEFT_BY_CENTRING, LEAST_LEFT_BY_REGRESSING = 1 / 64, 1 / 4096


@dataclass(frozen=True)
class Rounded(Prepared):
    """Its `values` are shifted, but neither centred nor scaled. Missing ones are integers."""

    offset: np.ndarray
    fractions: Entries
    """What the missing values lack of their features' means."""

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        taken = self.values[:, wanted] - self.offset[wanted]
        self.fractions.add_to(taken, wanted, len(self.offset))
        return taken * self.fitted.factor[self.fitted.keep][wanted]


class Shifted(NamedTuple):
    """A panel's values less `shift`, from `low` to `high`, with 0 where they are missing."""

    values: np.ndarray
    shift: int
    low: int
    high: int
    rows: np.ndarray
    columns: np.ndarray
    """Those of the missing values."""


class IntegerSum:
    """Adds X Xᵀ of stored integers: exactly as they are, or by lookups where they are scaled."""

    def __init__(self, preparation: Preparation, doubles: Buffer) -> None:
        self.preparation, self.products = preparation, products.best_products(doubles)
        self.doubles, self.buffer = doubles, Buffer(self.products.dtype)
        self.is_scaled = bool(preparation.scale) or preparation.weights is not None
        can_scale = products.LEVEL and preparation.n >= FEWEST_FOR_LOOKUPS
        self.applies = preparation.keeps_integers and (can_scale or not self.is_scaled)
        fills_means = predictors_of(preparation) is None
        self.most_missing, self.to_skip = self.products.most_missing * fills_means, 0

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
        values, shift, low, high, rows, columns = shifted
        n_missing = np.bincount(columns, minlength=values.shape[1]) if len(rows) else None
        seen = n if n_missing is None else np.maximum(n - n_missing, 1)
        total, raw_squares = self.products.moments(values, reach_of(low, high))
        mean, squares = total / seen, (raw_squares * seen - total**2) / seen
        moments, residuals = Moments(mean + shift, squares, n_missing), None
        if preparation.removed is not None:
            residuals = prepare_unscaled(panel, preparation, self.doubles)
        fitted = residuals.fitted if residuals else fit(preparation, moments, panel.weights)
        keep, offset = fitted.keep, mean * preparation.center
        factor = fitted.factor[keep]
        power = (squares + n * (mean - offset) ** 2)[keep] * factor**2
        if residuals and residuals.power.sum() < LEAST_LEFT_BY_REGRESSING * power.sum():
            return None

        filling = np.full(len(mean), high + 1.0) if self.is_scaled else np.rint(mean)
        fractions = Entries(rows, columns, (mean - filling)[columns]).of_columns(keep)
        values, filling, offset = columns_of(values, keep), filling[keep], offset[keep]
        values[fractions.rows, fractions.columns] = filling[fractions.columns]
        if self.is_scaled:
            # The last two bits tell the three values and a missing one apart.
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
                self.products.add_fractions(values, fractions, matrix)
        by_sample = None
        if len(rows):
            counted = counts_as_missing(preparation, moments, fitted)
            by_sample = np.bincount(rows[counted[columns]], minlength=n)
        return residuals or Rounded(values, power, fitted, by_sample, offset, fractions)

    def _shifted(self, stored: np.ndarray) -> Shifted | None:
        """None if the values reach too far, or too many are missing."""
        preparation = self.preparation
        # In the stored width and in one piece, each of these steps costs next to nothing.
        dtype = np.dtype(np.uint8) if stored.dtype == bool else stored.dtype.newbyteorder("=")
        narrow = self.buffer.other(dtype).copy_of(stored)
        low, high = int(narrow.min()), int(narrow.max())
        is_missing = missing_in(narrow, preparation.encoding, (low, high))
        rows = columns = np.empty(0, np.intp)
        if is_missing is not None:
            if np.count_nonzero(is_missing) > self.most_missing * is_missing.size:
                return None
            rows, columns = positions_of(is_missing)
            any_real_value = narrow.ravel(order="K")[np.argmin(is_missing.ravel(order="K"))]
            narrow[rows, columns] = any_real_value
            low, high = int(narrow.min()), int(narrow.max())
        if preparation.expects_genotypes:
            check_genotypes(low, high, preparation.ploidy)
        shift = (low + high + 1) // 2 if preparation.center else 0
        low, high = low - shift, high - shift
        # Lookups take one value more, for the missing ones.
        if reach_of(low, high + self.is_scaled) > self.products.largest:
            return None
        if self.is_scaled and high - low > 2:
            return None
        if preparation.center:
            narrow -= narrow.dtype.type(shift)  # an unsigned type wraps round to the signed result
            narrow = narrow.view(f"i{narrow.itemsize}")
        values = self.buffer.shaped(narrow.shape, self.is_scaled or is_by_feature(narrow))
        np.copyto(values, narrow, casting="unsafe")
        values[rows, columns] = 0
        return Shifted(values, shift, low, high, rows, columns)
