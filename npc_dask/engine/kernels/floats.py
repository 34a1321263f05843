"""The general path: a panel prepared in float64."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npc_dask.engine.kernels import products, triangle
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
from npc_dask.sources.decoding import gaps_in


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


@dataclass(frozen=True)
class Unscaled(Prepared):
    """Its `values` still lack their factors, and may hold features that are left out."""

    is_kept: np.ndarray
    factors: np.ndarray
    """Of each column of the values; 0 where it is not kept."""

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        at = np.flatnonzero(self.is_kept)[wanted]
        return self.values[:, at] * self.factors[at]

    def finished(self) -> Prepared:
        """It takes over the values."""
        values = columns_of(self.values, self.is_kept)
        if self.verdict.factor is not None:
            values *= self.factors[self.is_kept]
        return Prepared(values, self.power, self.mean, self.verdict, self.sample_gaps)

    def add_to(self, matrix: np.ndarray) -> Prepared:
        """Add X Xᵀ, and return what describes the features from then on."""
        if products.LEVEL:
            products.compiled.doubles(self.values, self.factors, matrix, products.LEVEL)
            return self
        prepared = self.finished()
        triangle.add_square(prepared.values, matrix)
        return prepared


class _Centred(NamedTuple):
    values: np.ndarray
    """Filled and centred."""
    held: np.ndarray
    """Which features the values are of. The rest is of every feature."""
    mean: np.ndarray
    squares: np.ndarray
    gaps: np.ndarray | None
    holes: _Holes | None


def prepare(panel: Panel, preparation: Preparation, buffer: Buffer) -> Prepared:
    return survey(panel, preparation, buffer).finished()


def survey(panel: Panel, preparation: Preparation, buffer: Buffer) -> Unscaled:
    """All of the preparation but the steps that the compiled product takes on its way."""
    centre = _centred_at_once if products.LEVEL else _centred_in_steps
    values, held, mean, squares, gaps, holes = centre(panel.values, preparation, buffer)
    power = squares.copy()
    if preparation.removed is not None:
        power[held] = take_out(preparation.removed, values, mean[held], squares[held])
    verdict = judge(preparation, mean, squares, gaps, panel.weights, power)
    keep, sample_gaps = verdict.keep, None
    if holes and gaps is not None:
        sample_gaps = holes.per_sample((verdict.gaps_counted & (gaps > 0))[held])
    if not preparation.center:
        values += mean[held]
        power += preparation.n * mean**2
    factors = np.where(keep, 1.0 if verdict.factor is None else verdict.factor, 0.0)
    power = power[keep] * factors[keep] ** 2
    return Unscaled(values, power, mean, verdict, sample_gaps, keep[held], factors[held])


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


def _centred_at_once(stored: np.ndarray, preparation: Preparation, buffer: Buffer) -> _Centred:
    """In compiled code, which takes the usual types as they are stored, and knows only NaN."""
    is_usual = stored.dtype.isnative and stored.dtype.char in "bBhHfd" and stored.flags.aligned
    is_plain = is_usual and stored.itemsize in stored.strides and preparation.takes_values_as_stored
    marked = gaps_in(stored, preparation.encoding) if is_plain else None
    if not is_plain or (marked is not None and marked.any()):
        stored = decode(stored, preparation, buffer.other(np.float64))
    values, mask = (one.shaped(stored.shape, True) for one in (buffer, buffer.other(bool)))
    mean, squares, gaps = found = np.empty((3, stored.shape[1]))
    products.compiled.centre(stored, values.T, mask.T, found)
    _refuse_infinities(stored, mean, preparation)
    held = np.ones(len(mean), bool)
    if not gaps.any():
        return _Centred(values, held, mean, squares, None, None)
    return _Centred(values, held, mean, squares, gaps, _Holes(mask, None))


def _centred_in_steps(stored: np.ndarray, preparation: Preparation, buffer: Buffer) -> _Centred:
    values, mean, gaps, holes = _filled(decode(stored, preparation, buffer), preparation)
    held = np.ones(len(mean), bool) if gaps is None else gaps < preparation.n
    squares, found = np.zeros_like(mean), np.einsum("ij,ij->j", values, values)
    _zero_constants(values, mean[held], found, holes)
    squares[held] = found
    return _Centred(values, held, mean, squares, gaps, holes)


def _filled(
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
    holes = _Holes.at(columns_of(missing, present)) if gaps[present].any() else None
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


@dataclass(frozen=True)
class _Holes:
    """Where a panel's gaps are. While they are few, positions are faster than the mask."""

    mask: np.ndarray
    """It need only be right for the features that have gaps."""
    few: tuple[np.ndarray, np.ndarray] | None

    @classmethod
    def at(cls, mask: np.ndarray) -> _Holes:
        return cls(mask, positions_of(mask) if np.count_nonzero(mask) < mask.size / 10 else None)

    def fill(self, values: np.ndarray, by_column: np.ndarray) -> None:
        if self.few is None:
            np.copyto(values, by_column, where=self.mask)
        else:
            values[self.few] = by_column[self.few[1]]

    def per_sample(self, keep: np.ndarray) -> np.ndarray:
        if self.few is None:
            return _column_counts(columns_of(self.mask, keep).T)
        rows, columns = self.few
        return np.bincount(rows[keep[columns]], minlength=len(self.mask))


def positions_of(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of true entries: ten times as fast as a 2-D `np.nonzero`."""
    if mask.flags.c_contiguous:
        return np.divmod(np.flatnonzero(mask), mask.shape[1])
    columns, rows = np.divmod(np.flatnonzero(mask.T), mask.shape[0])
    return rows, columns


def _column_counts(mask: np.ndarray) -> np.ndarray:
    narrowest = np.min_scalar_type(len(mask))
    return np.add.reduce(mask.view(np.uint8), axis=0, dtype=narrowest).astype(np.int64)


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
