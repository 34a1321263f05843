"""The noise over the samples: each has its own level, and may be autocorrelated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from npc_dask.records.covariance import Covariance, Eigenpairs, View
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.whitening import MAX_LAG, Whitening
from npc_dask.stats.robust import constants as c
from npc_dask.stats.robust.edge import Edge, tail_moments
from npc_dask.support.eigen import lag_one, leverage, product_bands

# Steps of EM for one decomposition, where a product is cheap. Elsewhere it takes one.
EM_STEPS = 10


class Bulk(NamedTuple):
    """The noise's eigenvalues over all directions of the samples, with the zeros of tall data."""

    mean: float
    spread: float
    """Their standard deviation over their mean."""

    @classmethod
    def after(cls, count: int, pairs: Eigenpairs, n_samples: int) -> "Bulk":
        size, mean, deviation, _ = (one[count] for one in tail_moments(pairs.values, pairs.rest))
        filled = min(size / (n_samples - count), 1)
        return cls(mean * filled, max(np.sqrt((deviation**2 + 1 - filled) / filled), 1e-6))


@dataclass(frozen=True, eq=False)
class NoiseFit:
    """Fits the noise to what one decomposition leaves."""

    covariance: Covariance
    view: View
    pairs: Eigenpairs
    edge: Edge
    series: np.ndarray
    """Which series each of the view's rows is in."""

    @cached_property
    def bulk(self) -> Bulk:
        return Bulk.after(self.edge.strong, self.pairs, self.view.n_free)

    @cached_property
    def before(self) -> Whitening:
        """The view's whitening, scaled so that it leaves noise of variance 1."""
        return self.view.whitening.scaled(self.bulk.mean)

    @cached_property
    def carriers(self) -> np.ndarray:
        """The samples that carry a strong component by themselves, which may be their noise."""
        view, strong = self.view, self.pairs.vectors[:, : self.edge.strong]
        usual = strong.shape[1] / view.n_free
        limit = by_chance(usual)
        if view.whitening.is_uniform:  # Until the levels are known, a milder excess is suspect.
            limit = min(limit, 0.6 + usual / 2)
        visible = np.maximum(1 - leverage(view.lost), 1e-9)
        return leverage(strong) > visible * max(c.CARRIED, limit)

    def whitening(self) -> Whitening:
        """Doubtful components stay in view of the fit, which would else open an eigengap."""
        strong = self.pairs.vectors[:, : self.edge.strong]
        found = self._hiding(strong)
        may_be_noise = lag_one(self.before.restore(strong.copy())) > c.SLOW
        may_be_noise[: self.edge.clear] = False
        if found.order and may_be_noise.any():
            simpler = self._hiding(strong[:, ~may_be_noise])
            return simpler if simpler.order <= 1 else found
        return found

    @cached_property
    def _observed(self) -> Callable[[int], np.ndarray]:
        return cache(partial(self.covariance.bands, self.view))

    def _hiding(self, components: np.ndarray) -> Whitening:
        """EM with these directions unobserved, so that a smooth signal is not read as noise."""
        view, noise, n = self.view, self.before, len(self.view.rows)
        hidden = noise.restore(np.hstack([components, view.lost]))
        unwhitened = replace(View.unweighted(view.rows, view.removed[:, :0]), weights=view.weights)
        is_known = view.is_plain(self.covariance.n_samples) or self.pairs.lost_products is not None
        most_lags = min(MAX_LAG, n // 8)
        for step in range(EM_STEPS if isinstance(self.covariance, DenseCovariance) else 1):
            white = np.linalg.qr(noise.whiten(hidden.copy()))[0]
            largest, dual = leverage(white).max(), noise.transposed(white)
            if step == 0 and is_known:
                seen = view.times_in_span(self.pairs, self.edge.strong, white) / self.bulk.mean**0.5
            else:
                seen = unwhitened.times(self.covariance, dual)
            basis = noise.restore(white)
            # With Q = I − basis dualᵀ, the expected covariance is Q G Qᵀ + basis basisᵀ.
            seen -= basis @ ((dual.T @ seen + np.eye(basis.shape[1])) / 2)
            last, noise = noise, self._regressed(basis, seen, min(1, most_lags))
            if noise.order:  # Further lags may cost a pass, and count only after the first.
                noise = self._regressed(basis, seen, most_lags)
            if last.distance(noise) * largest < self.bulk.spread / 50:
                break
        return noise

    def _regressed(self, basis: np.ndarray, seen: np.ndarray, lags: int) -> Whitening:
        observed, n = self._observed(lags), len(basis)
        bands = observed - product_bands(basis, seen, lags)
        bands -= product_bands(seen, basis, lags)
        bands[self.carriers, 0] = np.maximum(bands[:, 0], observed[:, 0])[self.carriers]
        pooling = n / (n + self.covariance.n_varying)
        return autoregression(bands, self.series, pooling, c.LAG_SIZE * min(self.bulk.spread, 1))


def autoregression(
    bands: np.ndarray, series: np.ndarray, pooling: float, negligible: float
) -> Whitening:
    """Regress each sample on as many before it as the bands call for, by Levinson's recursion.

    Few features say little about one sample, so `pooling` draws it towards the others.
    """
    n, variances = len(bands), np.maximum(bands[:, 0], 1e-12 * bands[:, 0].max())
    levels = np.maximum(variances, pooling * np.median(variances))
    forward, backward = np.ones((2, n, 1))
    ahead, behind, autocorrelation = levels.copy(), levels.copy(), 0.0
    for lag in range(1, bands.shape[1]):
        shared = sum(forward[lag:, i] * bands[lag - i : n - i, lag - i] for i in range(lag))
        earlier, joined = behind[lag - 1 : -1], series[lag:] == series[:-lag]
        ratio = np.sqrt(ahead[lag:] / earlier)
        correlation = np.clip(shared / ratio / earlier, -0.9999, 0.9999)
        if (pairs := np.count_nonzero(joined)) < n / 4:
            break
        mean, error = correlation[joined].mean(), correlation[joined].std() / np.sqrt(pairs)
        if abs(mean) < max(negligible, c.LAG_SIGNIFICANCE * error):
            break
        correlation = np.where(joined, correlation + pooling * (mean - correlation), 0)
        forward, backward = np.pad(forward, ((0, 0), (0, 1))), np.pad(backward[:-1], (1, 0))
        forward[lag:], backward[lag:] = (
            forward[lag:] - (correlation * ratio)[:, None] * backward[lag:],
            backward[lag:] - (correlation / ratio)[:, None] * forward[lag:],
        )
        behind[lag:] = earlier * (1 - correlation**2)
        ahead[lag:] *= 1 - correlation**2
        autocorrelation = autocorrelation or float(mean)
    return Whitening(forward / np.sqrt(ahead)[:, None], levels, autocorrelation)


def by_chance(mean: float) -> float:
    """The most leverage that chance gives a sample or a feature, where this is the mean."""
    return min(4 * mean, 1 - (1 - mean) / 8)
