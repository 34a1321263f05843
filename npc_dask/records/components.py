"""The components that a result hands over, and what it keeps of the fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from npc_dask.records.spectrum import Spectrum

BY_SAMPLE = ("scores", "combinations", "centre", "probes")
"""The fields of `Components` that have a row per sample."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Components:
    """With X the prepared data, D the features' weights, and m = `centre` @ X:

    the loadings are the orthonormal columns of V = D Xᵀ `combinations`, and the scores (X − m) D V.
    """

    scores: np.ndarray
    combinations: np.ndarray
    variances: np.ndarray
    """Each component's sum of squared scores over d: for ordinary PCA, its eigenvalue."""
    total: float
    """The same for all directions together. Neither counts a sample that was set aside."""
    n_fitted: int
    """The samples that they do count."""
    centre: np.ndarray
    """Each sample's share in the mean; all 0 if X is centred as it should be."""
    heights: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Of fitted components: each one's variance over the noise's edge, once the noise is white."""
    feature_weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The entries of D that are not 1."""
    probes: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """A few random directions over the samples, as columns."""
    fingerprints: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """The weighted features times `probes`, by which a later pass knows them again: a Gram matrix
    keeps their values, but not their places."""

    @classmethod
    def ordinary(cls, spectrum: Spectrum, count: int, n_features: int) -> "Components":
        values, vectors = spectrum.leading(count)
        lengths = np.sqrt(values * n_features)
        return cls(
            scores=vectors * lengths,
            combinations=vectors / lengths,
            variances=values.copy(),
            total=float(spectrum.residual_lengths(0).sum()),
            n_fitted=len(vectors),
            centre=np.zeros(len(vectors)),
        )

    def __len__(self) -> int:
        return len(self.variances)

    def first(self, count: int) -> "Components":
        return replace(
            self,
            scores=self.scores[:, :count].copy(),
            combinations=self.combinations[:, :count],
            variances=self.variances[:count].copy(),
            heights=self.heights[:count],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """What a result keeps of the fitted model."""

    heights: np.ndarray
    """The leading eigenvalues over the noise's edge, once the noise is white."""
    floor: float
    """The height of the noise's mean eigenvalue."""
    has_noise_floor: bool
    noise_variance: float
    """τ², beside the recommended components."""
    set_aside: Mapping[int, str]
    """The reason, by the sample's position."""
    components: Components | None
    """None where ordinary PCA spans the same."""

    def take(self, rows: np.ndarray) -> "Fit":
        """With all its samples in another order."""
        place, fitted = np.argsort(rows), self.components
        if fitted:
            fitted = replace(fitted, **{name: getattr(fitted, name)[rows] for name in BY_SAMPLE})
        set_aside = {int(place[row]): reason for row, reason in self.set_aside.items()}
        return replace(self, set_aside=set_aside, components=fitted)
