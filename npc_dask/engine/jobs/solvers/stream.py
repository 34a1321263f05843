"""The prepared data X as a matrix that is never held: each product with it is a pass."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from npc_dask.engine.kernels.blocks.applying import FittedBlocks
from npc_dask.engine.kernels.blocks.block_kernel import BlockKernel, Blocks
from npc_dask.engine.kernels.blocks.moments import MomentsKernel
from npc_dask.engine.kernels.blocks.multiplying import BandsKernel, SquaresKernel
from npc_dask.engine.kernels.blocks.regressing import RegressionKernel
from npc_dask.engine.kernels.choice import Sieve, candidates_of
from npc_dask.engine.kernels.filling import predictors_of
from npc_dask.engine.kernels.fitting import Fitted, Moments, fit
from npc_dask.engine.kernels.panels import refuse_missing
from npc_dask.engine.running.passes import Choice, Passes
from npc_dask.records.covariance import View
from npc_dask.support.boxes import whole_box
from npc_dask.support.eigen import product_bands
from npc_dask.support.matrices import mean_basis


@dataclass(frozen=True)
class Features:
    """What one pass tells of the features within the mask."""

    positions: np.ndarray
    moments: Moments
    fitted: Fitted
    power: np.ndarray
    """Each one's sum of squares, as it is prepared but for its factor."""
    explained: np.ndarray
    """Features × terms: the coefficients of the centred values on `Preparation.removed`."""
    products: np.ndarray
    """Features × columns: those of the prepared values with the columns that were given."""
    glimpse: np.ndarray | None
    marks: np.ndarray | None
    predicted: tuple[np.ndarray, np.ndarray] | None
    """As `FittedBlocks` takes it."""


def fitted_features(passes: Passes, columns: np.ndarray | None = None) -> Features:
    preparation, blocks, n = passes.preparation, blocks_of(passes), passes.preparation.n
    removed = np.empty((n, 0)) if preparation.removed is None else preparation.removed
    columns = np.empty((n, 0)) if columns is None else columns
    kernel = MomentsKernel(blocks, np.hstack([removed, columns]))
    sums = passes.run(kernel)
    moments, table = kernel.results(sums)
    (mean, squares, n_missing), predicted = moments, None
    if n_missing is not None and (predictors := predictors_of(preparation)) is not None:
        predicted, mean, squares, table = _filled(passes, moments, predictors, kernel.basis)
    explained, products = np.hsplit(table, [removed.shape[1]])
    residual = squares - np.einsum("ij,ij->i", explained, explained)
    residual[residual <= 1e-13 * squares] = 0
    weights = preparation.weights
    if weights is not None:
        weights = preparation.of_box(weights, whole_box(preparation.feature_shape))[blocks.used]
    fitted = replace(fit(preparation, moments, weights, residual), mean=mean)
    kept_mean = mean * (not preparation.center)
    products = products - explained @ (removed.T @ columns) + np.outer(kept_mean, columns.sum(0))
    power, products = residual + n * kept_mean**2, products * fitted.factor[:, None]
    return Features(
        blocks.used,
        moments,
        fitted,
        power,
        explained,
        products,
        sums.glimpse,
        sums.marks,
        predicted,
    )


def _filled(
    passes: Passes, observed: Moments, predictors: np.ndarray, basis: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """What predicts the missing values; then the filled features' means, squares and products."""
    how, (d,), n = blocks_of(passes), observed.mean.shape, len(basis)
    unscaled, ones = Fitted(observed.mean, np.ones(d), np.zeros(d, np.uint8)), np.ones((n, 1))
    centring = replace(how.preparation, center=True)
    blocks = FittedBlocks(centring, how.by_samples, False, how.used, unscaled, is_complete=False)
    regression = RegressionKernel(blocks, predictors)
    coefficients = regression.coefficients(passes.run(regression)) * (observed.squares > 0)[:, None]
    predicted = np.hstack([ones, predictors]), np.column_stack([observed.mean, coefficients])
    view = View.unweighted(np.arange(n), np.empty((n, 0)))
    kernel = SquaresKernel(replace(blocks, predicted=predicted), view, np.hstack([ones / n, basis]))
    table = kernel.by_feature(passes.run(kernel)) * (observed.squares > 0)[:, None]
    squares, shift, products = table[:, 0], table[:, 1], table[:, 2:]
    products = products - np.outer(shift, basis.sum(axis=0))
    return predicted, observed.mean + shift, squares - n * shift**2, products


def blocks_of(passes: Passes) -> Blocks:
    """Of all features within the mask."""
    preparation, how = passes.preparation, passes.blocks
    assert how is not None
    if preparation.mask is None:
        used = np.arange(preparation.n_features)
    else:
        used = np.flatnonzero(np.broadcast_to(preparation.mask, preparation.feature_shape))
    return Blocks(preparation, how.by_samples, how.takes_sparse, used)


class Stream:
    """X = P Z F, over the kept features, as `kernels/blocks/applying.py` describes it."""

    def __init__(self, passes: Passes, dtype: type[np.floating]) -> None:
        features = fitted_features(passes)
        keep, self.counts = features.fitted.keep, features.fitted.counts
        self.counts["masked"] = passes.preparation.n_features - len(keep)
        if passes.choice is None and passes.settings.most_variable is not None:
            passes = _with_most_variable(passes, features, self.counts)
            keep &= np.ravel(passes.preparation.mask)[features.positions]  # type: ignore[arg-type]
            self.counts = features.fitted[keep].counts
        self.passes = passes
        preparation, how, fitted = passes.preparation, blocks_of(passes), features.fitted[keep]
        n, n_missing = preparation.n, features.moments.n_missing
        self.blocks = FittedBlocks(
            *(preparation, how.by_samples, how.is_sparse, features.positions[keep]),
            fitted=fitted,
            is_complete=n_missing is None or not n_missing[keep].any(),
            dtype=dtype,
            predicted=features.predicted and (features.predicted[0], features.predicted[1][keep]),
        )
        self.factors = fitted.factor / np.sqrt(max(1, len(fitted.factor)))
        """F, with the 1/√d that makes X Xᵀ the covariance."""
        self.power = features.power[keep] * self.factors**2

        self.removed = mean_basis(n, preparation.center)
        """What P projects out."""
        explained = np.zeros((len(fitted.mean), self.removed.shape[1]))
        if preparation.removed is not None:
            self.removed, explained = preparation.removed, features.explained[keep]
        left_in = np.outer(fitted.mean - self.blocks.offset, self.removed.sum(axis=0))
        self._along_removed = explained + left_in
        self.removed_power = float(((self._along_removed * self.factors[:, None]) ** 2).sum())
        """The squared size of what P takes out of Z F."""
        self.first_bands, self.n_missing = self.bands(np.arange(len(self.factors)), self.factors, 1)
        if preparation.missing == "raise":
            refuse_missing(self.n_missing, preparation)
        self.glimpse, self.marks = features.glimpse, features.marks

    def by_sample(self, kernel: BlockKernel) -> np.ndarray:
        return kernel.by_sample(self.passes.run(kernel))

    def by_feature(self, kernel: BlockKernel) -> np.ndarray:
        return kernel.by_feature(self.passes.run(kernel))

    def project(self, columns: np.ndarray) -> np.ndarray:
        """Replace the columns by P @ columns."""
        columns -= self.removed @ (self.removed.T @ columns)
        return columns

    def less_removed(self, products: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(P Z)ᵀ @ columns, from Zᵀ @ columns."""
        return products - self._along_removed @ (self.removed.T @ columns)

    def bands(
        self, places: np.ndarray, factors: np.ndarray, lags: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the covariance of these features; and how many of them each sample lacks."""
        # Without an offset, Z may lie far along the removed directions, and must keep its digits.
        blocks = self.blocks.only(places)
        blocks = replace(blocks, dtype=np.float64) if blocks.is_sparse else blocks
        vectors = self._along_removed[places] * factors[:, None] ** 2
        table = self.by_sample(BandsKernel(blocks, factors, vectors, lags))
        n_missing, bands, seen = np.hsplit(table, [1, lags + 2])
        shift = seen - self.removed @ (self.removed.T @ seen) / 2
        bands -= product_bands(self.removed, shift, lags)
        bands -= product_bands(shift, self.removed, lags)
        bands[:, 0] = np.maximum(bands[:, 0], 0)
        return bands, n_missing[:, 0].astype(np.int64)


def _with_most_variable(passes: Passes, features: Features, counts: Counter[str]) -> Passes:
    """The moments are at hand, so the choice needs no pass of its own."""
    sieve = Sieve(passes.preparation, None, passes.settings.most_variable)
    sieve.add(
        candidates_of(passes.preparation, features.positions, features.moments, features.fitted)
    )
    choice = Choice({**sieve.counts, "masked": counts["masked"]}, [], [])
    return replace(
        passes, preparation=replace(passes.preparation, mask=sieve.mask()), choice=choice
    )
