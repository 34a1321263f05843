"""A model of the noise across samples: each has its own level, and may echo those before it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from npc_dask.support.matrices import BLOCK

MAX_LAG = 8
# A lag enters the model when its mean partial correlation is this many standard errors from 0.
LAG_EVIDENCE = 4.5


@dataclass(frozen=True, eq=False)
class Noise:
    """The banded lower-triangular filter W that turns the noise into white noise of variance 1."""

    taps: np.ndarray
    """``taps[j, lag]`` is W[j, j − lag]."""
    levels: np.ndarray
    """Each sample's noise variance."""
    lingering: float = 0.0
    """The mean correlation of a sample's noise with that of the sample before."""

    @classmethod
    def independent(cls, levels: np.ndarray) -> "Noise":
        return cls(levels[:, None] ** -0.5, levels)

    @property
    def order(self) -> int:
        return self.taps.shape[1] - 1

    @property
    def cut_short(self) -> bool:
        """Whether the noise may linger for longer than the model can follow."""
        return self.order == _lags(len(self.taps)) > 0

    def scaled(self, factor: float) -> "Noise":
        return Noise(self.taps / np.sqrt(factor), self.levels * factor, self.lingering)

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """Replace the columns by W @ columns."""
        if self.order == 0:
            columns *= self.taps
            return columns
        for start in range(0, columns.shape[1], BLOCK):
            block = columns[:, start : start + BLOCK]
            white = self.taps[:, :1] * block
            for lag in range(1, self.order + 1):
                white[lag:] += self.taps[lag:, lag, None] * block[:-lag]
            block[:] = white
        return columns

    def restore(self, columns: np.ndarray) -> np.ndarray:
        """W⁻¹ @ columns, which may be overwritten."""
        if self.order == 0 or not columns.size:
            columns /= self.taps[:, :1]
            return columns
        from scipy.linalg.lapack import dtbtrs

        bands = [np.roll(self.taps[:, lag], -lag) for lag in range(self.order + 1)]
        return dtbtrs(np.array(bands), columns, uplo="L", overwrite_b=True)[0]

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        """Wᵀ @ columns."""
        out = self.taps[:, :1] * columns
        for lag in range(1, self.order + 1):
            out[:-lag] += self.taps[lag:, lag, None] * columns[lag:]
        return out

    def distance(self, other: "Noise") -> float:
        """About the largest entry by which the two whitened covariances differ."""
        difference = np.zeros((len(self.taps), max(self.order, other.order) + 1))
        difference[:, : self.order + 1] = self.taps
        difference[:, : other.order + 1] -= other.taps
        scale, n = self.taps[:, 0], len(self.taps)
        return 2 * max(
            float(np.abs(column[lag:] / scale[: n - lag]).max())
            for lag, column in enumerate(difference.T)
        )


class Covariance(Protocol):
    def bands(self, lags: int) -> np.ndarray:
        """``bands[j, lag]`` is entry (j, j − lag)."""

    def times(self, columns: np.ndarray) -> np.ndarray: ...


def refit(
    noise: Noise, data: Covariance, hidden: np.ndarray, *, spread: float, steps: int, most_lags: int
) -> Noise:
    """Fit the noise to the data's covariance by EM, with the span of `hidden` as unobserved.

    Components go into `hidden`, so that a smooth signal or a sorted group is not read as
    lingering noise. `spread`, the relative width of the noise spectrum, sets the accuracy needed.
    A sample may echo at most `most_lags` before it.
    """
    lags = min(_lags(len(hidden)), most_lags)
    observed = data.bands(lags)
    for _ in range(steps):
        white = np.linalg.qr(noise.whiten(hidden.copy()))[0]
        dual = noise.transposed(white)
        basis = noise.restore(white)
        # With P = I − basis dualᵀ, the expected covariance is P data Pᵀ + basis basisᵀ.
        seen = data.times(dual)
        shift = seen - basis @ (dual.T @ seen + np.eye(basis.shape[1])) / 2
        expected = observed - product_bands(basis, shift, lags) - product_bands(shift, basis, lags)
        noise, before = _autoregression(expected, negligible=spread / 10), noise
        if before.distance(noise) < spread / 50:
            break
    return noise


def _lags(n: int) -> int:
    return min(MAX_LAG, n // 8)


def product_bands(left: np.ndarray, right: np.ndarray, lags: int) -> np.ndarray:
    """``bands[j, lag]`` is entry (j, j − lag) of left @ right.T."""
    n = len(left)
    bands = np.zeros((n, lags + 1))
    for lag in range(lags + 1):
        bands[lag:, lag] = np.einsum("ij,ij->i", left[lag:], right[: n - lag])
    return bands


def _autoregression(bands: np.ndarray, negligible: float) -> Noise:
    """Regress each sample on as many of those before it as the covariance bands call for."""
    n, lags = len(bands), np.arange(bands.shape[1])
    levels = np.maximum(bands[:, 0], 1e-12 * bands[:, 0].max())
    # Unit samples before the first give every sample a full window.
    padded = np.zeros((n + lags[-1], len(lags)))
    padded[lags[-1] :] = bands
    padded[:, 0] = np.concatenate([np.ones(lags[-1]), levels * (1 + 1e-9)])
    later = np.arange(n)[:, None, None] + lags[-1] - np.minimum.outer(lags, lags)
    windows = padded[later, np.abs(np.subtract.outer(lags, lags))]

    own_last = np.roll(lags, -1)
    try:
        parts = np.linalg.cholesky(windows[:, own_last[:, None], own_last])[:, -1]
    except np.linalg.LinAlgError:  # Neighbours that predict a sample exactly leave no noise.
        return Noise.independent(levels)
    partial = parts / np.sqrt(np.cumsum(parts[:, ::-1] ** 2, axis=1)[:, ::-1])
    order = 0
    for lag in lags[1:]:
        found = partial[lag:, lag - 1]
        if abs(found.mean()) < max(negligible, LAG_EVIDENCE * found.std() / np.sqrt(len(found))):
            break
        order = lag
    if order == 0:
        return Noise.independent(levels)
    taps = np.linalg.inv(windows[:, : order + 1, : order + 1])[:, 0]
    return Noise(taps / np.sqrt(np.abs(taps[:, :1])), levels, float(partial[1:, 0].mean()))
