"""The preparation in its two steps: fitted to all samples, and applied to any of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npc_dask.engine.planning.preparation import LEFT_OUT, Preparation
from npc_dask.errors import InputError

FATES = ("varying", "constant", *LEFT_OUT)
"""What becomes of a feature. Those of the first two kinds are kept."""


class Moments(NamedTuple):
    """Of each feature, over the samples that have a value for it."""

    mean: np.ndarray
    squares: np.ndarray
    """The centred sum of squares."""
    n_missing: np.ndarray | None
    """None where no value is missing."""


@dataclass(frozen=True)
class Fitted:
    """The means, scales and filters of some features: one entry per feature in each array."""

    mean: np.ndarray
    factor: np.ndarray
    """What a feature is multiplied by, for its scale and its weight; 0 where it is left out."""
    fate: np.ndarray
    """Its place in `FATES`."""

    @classmethod
    def joined(cls, parts: Sequence[Fitted]) -> Fitted:
        arrays = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, arrays))

    def __getitem__(self, features: slice | np.ndarray) -> Fitted:
        return Fitted(*(array[features] for array in vars(self).values()))

    @property
    def keep(self) -> np.ndarray:
        return self.fate <= FATES.index("constant")

    @property
    def counts(self) -> Counter[str]:
        """Of the kept "features", the "constant" among them, and the others by their reason."""
        counts = Counter(dict(zip(FATES, np.bincount(self.fate).tolist(), strict=False)))
        counts["features"] = counts.pop("varying", 0) + counts["constant"]
        return counts

    def levels(self, center: bool) -> np.ndarray:
        """What each feature is without any component. One that was left out stays at its mean."""
        return np.where(self.keep, self.mean * center, self.mean)

    def apply(self, values: np.ndarray, center: bool) -> np.ndarray:
        """Fill, centre and scale any samples' decoded values of these features, in place."""
        np.copyto(values, self.mean, where=np.isnan(values))
        if center:
            values -= self.mean
        values *= self.factor
        return values


def fit(
    preparation: Preparation,
    moments: Moments,
    weights: np.ndarray | None,
    residual: np.ndarray | None = None,
) -> Fitted:
    """`residual` is each feature's sum of squares without `preparation.removed`."""
    residual = moments.squares if residual is None else residual
    faults = _faults(preparation, moments, weights)
    factor = np.ones(len(residual)) if weights is None else np.sqrt(weights)
    if preparation.scale:
        variance = _variance(preparation, moments.mean, residual)
        faults["unscalable"] = variance <= 0
        factor = factor / np.sqrt(np.where(faults["unscalable"], 1, variance))
    fate = (residual == 0).astype(np.uint8)
    for reason, fault in reversed(faults.items()):  # so that the first reason stands
        fate[fault], factor[fault] = FATES.index(reason), 0
    return Fitted(moments.mean, factor, fate)


def counts_as_missing(preparation: Preparation, moments: Moments, fitted: Fitted) -> np.ndarray:
    """The features whose missing values are counted for each sample.

    They are the kept ones; or under missing="drop" the dropped, to tell which sample did that.
    """
    assert moments.n_missing is not None
    counted = moments.n_missing < preparation.n if preparation.missing == "drop" else fitted.keep
    return counted & (moments.n_missing > 0)


def minor_frequency(mean: np.ndarray, preparation: Preparation) -> np.ndarray:
    return np.minimum(mean, preparation.ploidy - mean) / preparation.ploidy


def _faults(
    preparation: Preparation, moments: Moments, weights: np.ndarray | None
) -> dict[str, np.ndarray]:
    """The features that each filter leaves out."""
    (mean, squares, n_missing), n, faults = moments, preparation.n, {}
    if weights is not None:
        if np.isnan(weights if n_missing is None else weights[n_missing < n]).any():
            raise InputError(
                "A feature that has values has a weight of NaN: give it a weight, 0 to leave it "
                "out, or hide it with mask=."
            )
        faults["weightless"] = weights == 0
    if n_missing is not None:
        faults["empty"] = n_missing == n
        if preparation.missing == "drop":
            faults["gappy"] = n_missing > 0
        elif preparation.max_missing is not None:
            faults["gappy"] = n_missing / n > preparation.max_missing
    if preparation.min_maf is not None:
        # A frequency exactly at the limit is kept, whichever way it was rounded.
        faults["rare"] = minor_frequency(mean, preparation) < preparation.min_maf - 1e-12
    if preparation.min_std is not None:
        faults["quiet"] = np.sqrt(squares / (n - 1)) <= preparation.min_std
    return faults


def _variance(preparation: Preparation, mean: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """What scaling takes each feature's variance to be."""
    if preparation.scale == "binomial":
        return mean * (1 - mean / preparation.ploidy)
    if preparation.scale != "poisson":
        # As NaN an overflow shows in the sum; as a divisor it would silence its feature.
        return np.where(np.isinf(squares), np.nan, squares) / (preparation.n - 1)
    if (mean < 0).any():
        raise InputError(
            f'scale="poisson" is for counts, and a feature has the mean {mean.min():g}: give the '
            "counts before any background was subtracted, or use scale=True."
        )
    return mean
