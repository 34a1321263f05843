"""The general path: a panel of all samples, fitted and prepared at once in float64."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from npc_dask.engine.kernels import products, triangle
from npc_dask.engine.kernels.filling import fill, predictors_of
from npc_dask.engine.kernels.fitting import Fitted, Moments, counts_as_missing, fit
from npc_dask.engine.kernels.panels import (
    Buffer,
    Panel,
    columns_of,
    decode,
    is_by_feature,
    refuse_infinities,
)
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.sources.decoding import missing_in


@dataclass(frozen=True)
class Prepared:
    """A panel's features, ready to multiply. They live in a buffer until the next panel."""

    values: np.ndarray
    """The kept features."""
    power: np.ndarray
    """Their sums of squares."""
    fitted: Fitted
    """Of every feature of the panel."""
    missing_by_sample: np.ndarray | None

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        return self.values[:, wanted]


@dataclass(frozen=True)
class Unscaled(Prepared):
    """Its `values` still lack their factors, and may hold features that are left out."""

    held: Fitted
    """Of the features that the values are of."""

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        at = np.flatnonzero(self.held.keep)[wanted]
        return self.values[:, at] * self.held.factor[at]

    def finished(self) -> Prepared:
        """It takes over the values."""
        keep = self.held.keep
        values, factor = columns_of(self.values, keep), self.held.factor[keep]
        if (factor != 1).any():
            values *= factor
        return Prepared(values, self.power, self.fitted, self.missing_by_sample)

    def add_to(self, matrix: np.ndarray) -> Prepared:
        """Add X Xᵀ, and return what describes the features from then on."""
        if products.LEVEL:
            products.compiled.doubles(self.values, self.held.factor, matrix, products.LEVEL)
            return self
        prepared = self.finished()
        triangle.add_square(prepared.values, matrix)
        return prepared


class Centred(NamedTuple):
    values: np.ndarray
    """Filled and centred."""
    held: np.ndarray
    """Which features the values are of: those without any value may be absent."""
    moments: Moments
    """Of every feature."""
    missing: _Missing | None


def prepare(panel: Panel, preparation: Preparation, buffer: Buffer) -> Prepared:
    return prepare_unscaled(panel, preparation, buffer).finished()


def prepare_unscaled(panel: Panel, preparation: Preparation, buffer: Buffer) -> Unscaled:
    """All of the preparation but the steps that the compiled product takes on its way."""
    values, held, moments, missing = centred(panel.values, preparation, buffer)
    mean, power = moments.mean.copy(), moments.squares.copy()
    if missing and (predictors := predictors_of(preparation)) is not None:
        assert moments.n_missing is not None
        n_missing = moments.n_missing[held]
        incomplete = np.flatnonzero((n_missing > 0) & (n_missing < preparation.n))
        mean[held] += fill(values, missing.mask, incomplete, predictors)
        power[held] = np.einsum("ij,ij->j", values, values)
    if preparation.removed is not None:
        power[held] = take_out(preparation.removed, values, mean[held], power[held])
    # The filters go by the observed values, so that each round of filling has the same features.
    fitted = replace(fit(preparation, moments, panel.weights, power), mean=mean)
    by_sample = None
    if missing:
        by_sample = missing.by_sample(counts_as_missing(preparation, moments, fitted)[held])
    if not preparation.center:
        values += mean[held]
        power += preparation.n * mean**2
    keep = fitted.keep
    return Unscaled(values, power[keep] * fitted.factor[keep] ** 2, fitted, by_sample, fitted[held])


def centred(stored: np.ndarray, preparation: Preparation, buffer: Buffer) -> Centred:
    if products.LEVEL:
        return _centred_at_once(stored, preparation, buffer)
    return _centred_in_steps(decode(stored, preparation, buffer), preparation)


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


def _centred_at_once(stored: np.ndarray, preparation: Preparation, buffer: Buffer) -> Centred:
    """In compiled code, which takes the usual types as they are stored, and knows only NaN."""
    is_usual = stored.dtype.isnative and stored.dtype.char in "bBhHfd" and stored.flags.aligned
    is_plain = is_usual and stored.itemsize in stored.strides and preparation.takes_values_as_stored
    marked = missing_in(stored, preparation.encoding) if is_plain else None
    if not is_plain or (marked is not None and marked.any()):
        stored = decode(stored, preparation, buffer.other(np.float64))
    values, mask = (one.shaped(stored.shape, True) for one in (buffer, buffer.other(bool)))
    mean, squares, n_missing = found = np.empty((3, stored.shape[1]))
    products.compiled.centre(stored, values.T, mask.T, found)
    refuse_infinities(stored, mean, preparation)
    held = np.ones(len(mean), bool)
    if not n_missing.any():
        return Centred(values, held, Moments(mean, squares, None), None)
    return Centred(values, held, Moments(mean, squares, n_missing), _Missing(mask, None))


def _centred_in_steps(values: np.ndarray, preparation: Preparation) -> Centred:
    n, width = values.shape
    ones, held, n_missing, missing = np.ones(n), np.ones(width, bool), None, None
    total, seen = ones @ values, np.full(width, n)
    # A NaN shows in its feature's total, so clean data is never searched.
    if not np.isfinite(total).all():
        mask = np.isnan(values)
        n_missing = _column_counts(mask)
        held, seen = n_missing < n, np.maximum(n - n_missing, 1)
        values, total[~held] = columns_of(values, held), 0
        if n_missing[held].any():
            missing = _Missing.at(columns_of(mask, held))
            missing.fill(values, np.zeros(values.shape[1]))
            total[held] = ones @ values
        refuse_infinities(values, total, preparation)
    mean, squares = total / seen, np.zeros(width)
    values -= mean[held]
    if missing:
        # On a large offset the mean was rounded, and the missing values get what it lacks.
        missing.fill(values, np.zeros(values.shape[1]))
        missing.fill(values, (ones @ values) / seen[held])
    squares[held] = _sums_of_squares(values, mean[held], missing)
    return Centred(values, held, Moments(mean, squares, n_missing), missing)


@dataclass(frozen=True)
class _Missing:
    """Where values are missing. While they are few, positions are faster than the mask."""

    mask: np.ndarray
    """It need only be right for the features that lack some."""
    few: tuple[np.ndarray, np.ndarray] | None

    @classmethod
    def at(cls, mask: np.ndarray) -> _Missing:
        return cls(mask, positions_of(mask) if np.count_nonzero(mask) < mask.size / 10 else None)

    def fill(self, values: np.ndarray, by_column: np.ndarray) -> None:
        if self.few is None:
            np.copyto(values, by_column, where=self.mask)
        else:
            values[self.few] = by_column[self.few[1]]

    def by_sample(self, keep: np.ndarray) -> np.ndarray:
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


def _sums_of_squares(values: np.ndarray, mean: np.ndarray, missing: _Missing | None) -> np.ndarray:
    """It makes constant features exactly 0, which a rounded mean leaves them short of."""
    n, squares = len(values), np.einsum("ij,ij->j", values, values)
    suspects = np.flatnonzero(
        (squares > 0) & (squares <= n * (n * np.finfo(float).eps * mean) ** 2)
    )
    if len(suspects):
        observed = values[:, suspects]
        if missing:
            observed[missing.mask[:, suspects]] = np.nan
        constant = suspects[np.nanmin(observed, axis=0) == np.nanmax(observed, axis=0)]
        values[:, constant] = squares[constant] = 0
    return squares
