"""The general path: a panel prepared in float64."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from npc_dask.engine.kernels import products
from npc_dask.engine.kernels.panels import (
    Buffer,
    Panel,
    Verdict,
    columns_of,
    decode,
    is_by_feature,
    judge,
    sample_with,
)
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.errors import InputError


@dataclass(frozen=True)
class Prepared:
    """A panel's features, ready to multiply. They live in a buffer until the next panel."""

    values: np.ndarray
    """The kept features."""
    power: np.ndarray
    """Their sums of squares."""
    mean: np.ndarray
    """Of every feature of the panel, like the verdict."""
    verdict: Verdict
    sample_gaps: np.ndarray | None

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        return self.values[:, wanted]


def prepare(panel: Panel, preparation: Preparation, buffer: Buffer) -> Prepared:
    n = preparation.n
    is_plain = preparation.takes_values_as_stored
    if is_plain and (centred := products.centred_at_once(panel.values, buffer)):
        values, (mean, squares) = centred
        gaps, holes = None, None
    else:
        values, mean, gaps, holes = _centred(decode(panel.values, preparation, buffer), preparation)
        squares = np.einsum("ij,ij->j", values, values)
    present = np.ones(len(mean), bool) if gaps is None else gaps < n
    _zero_constants(values, mean[present], squares, holes)
    squares, found = np.zeros_like(mean), squares
    squares[present] = found
    residual = squares
    if preparation.removed is not None:
        residual = np.zeros_like(mean)
        residual[present] = take_out(preparation.removed, values, mean[present], found)
    verdict = judge(preparation, mean, squares, gaps, panel.weights, residual)
    keep = verdict.keep
    sample_gaps = holes.per_sample(verdict.gaps_counted[present]) if holes else None
    values, power = columns_of(values, keep[present]), residual[keep]
    if not preparation.center:
        values += mean[keep]
        power = power + n * mean[keep] ** 2
    if verdict.factor is not None:
        values *= verdict.factor[keep]
        power = power * verdict.factor[keep] ** 2
    return Prepared(values, power, mean, verdict, sample_gaps)


def take_out(
    basis: np.ndarray, values: np.ndarray, mean: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """Turn centred features into their residuals, and return the residuals' sums of squares."""
    parts = basis.T @ values
    if is_by_feature(values):
        values -= (parts.T @ basis.T).T
    else:
        values -= basis @ parts
    residual = np.einsum("ij,ij->j", values, values)
    # The projection rounds with the feature's spread, and the stored values with its offset.
    rounding = 1e-24 * squares + len(values) * (4 * np.finfo(float).eps * mean) ** 2
    explained = (residual <= rounding) & np.isfinite(residual)
    values[:, explained] = residual[explained] = 0
    return residual


def _centred(
    values: np.ndarray, preparation: Preparation
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, _Holes | None]:
    """The features that have any value, centred and filled; and every feature's mean and gaps."""
    n = len(values)
    ones = np.ones(n)
    total = ones @ values
    # A NaN or an infinity shows in its feature's total, so clean data is never searched.
    if np.isfinite(total).all():
        values -= total / n
        return values, total / n, None, None
    missing = np.isnan(values)
    gaps = _column_counts(missing)
    present, seen = gaps < n, np.maximum(n - gaps, 1)
    values = columns_of(values, present)
    holes = _Holes(columns_of(missing, present)) if gaps[present].any() else None
    nothing = np.zeros(values.shape[1])
    if holes:
        holes.fill(values, nothing)
        total[present] = ones @ values
    total[~present] = 0
    _refuse_infinities(values, total, preparation)
    values -= (total / seen)[present]
    if holes:
        # On a large offset the mean was rounded, and the gaps get what it lacks.
        holes.fill(values, nothing)
        holes.fill(values, (ones @ values) / seen[present])
    return values, total / seen, gaps, holes


class _Holes:
    """Where a panel's gaps are. While they are few, positions are faster than the mask."""

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = mask
        self.few = positions_of(mask) if np.count_nonzero(mask) < mask.size / 10 else None

    def fill(self, values: np.ndarray, by_column: np.ndarray) -> None:
        if self.few is None:
            np.copyto(values, by_column, where=self.mask)
        else:
            values[self.few] = by_column[self.few[1]]

    def per_sample(self, keep: np.ndarray) -> np.ndarray:
        if self.few is None:
            return np.count_nonzero(self.mask & keep, axis=1)
        rows, columns = self.few
        return np.bincount(rows[keep[columns]], minlength=len(self.mask))


def positions_of(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of true entries: ten times as fast as a 2-D `np.nonzero`."""
    if mask.flags.c_contiguous:
        return np.divmod(np.flatnonzero(mask), mask.shape[1])
    columns, rows = np.divmod(np.flatnonzero(mask.T), mask.shape[0])
    return rows, columns


def _column_counts(mask: np.ndarray) -> np.ndarray:
    return np.add.reduce(mask.view(np.uint8), axis=0, dtype=np.uint16).astype(np.int64)


def _refuse_infinities(values: np.ndarray, total: np.ndarray, preparation: Preparation) -> None:
    if not np.isfinite(total).all() and np.isinf(values).any():
        raise InputError(
            f"{sample_with(np.isinf(values), preparation)} has an infinite value: replace it with "
            "a number, or with NaN to count it as a gap."
        )


def _zero_constants(
    values: np.ndarray, mean: np.ndarray, squares: np.ndarray, holes: _Holes | None
) -> None:
    """Make constant features exactly 0, which a rounded mean leaves them short of."""
    n = len(values)
    suspects = np.flatnonzero(
        (squares > 0) & (squares <= n * (n * np.finfo(float).eps * mean) ** 2)
    )
    if len(suspects):
        observed = values[:, suspects]
        if holes:
            observed[holes.mask[:, suspects]] = np.nan
        constant = suspects[np.nanmin(observed, axis=0) == np.nanmax(observed, axis=0)]
        values[:, constant] = squares[constant] = 0
