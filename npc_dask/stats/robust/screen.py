"""Samples to set aside before the fit: blanks, duplicates and relatives. It needs all of G."""

from dataclasses import dataclass, field

import numpy as np

from npc_dask.records.covariance import Covariance
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.fitted_model import FittedModel
from npc_dask.stats.causes import sample_names
from npc_dask.stats.duplicates import exact_duplicates, near_duplicates
from npc_dask.stats.robust import constants as c
from npc_dask.stats.robust.relatives import LEAST_TIE, find_kin
from npc_dask.support.eigen import LARGE
from npc_dask.support.matrices import BLOCK

# With this many samples per feature, two that share their noise cannot make a component.
TALL = 4


@dataclass(frozen=True)
class Screening:
    reasons: dict[int, str] = field(default_factory=dict)
    duplicates: dict[int, int] = field(default_factory=dict)
    grouped: tuple[int, ...] = ()
    """All but one of each small group. They stay: replicates and a rare type look the same."""

    def confirmed(self, covariance: DenseCovariance, model: FittedModel) -> dict[int, int]:
        """The duplicates that lie closer to their originals than the fitted noise would allow."""
        matrix, view = covariance.matrix, model.view
        levels = np.full(len(matrix), view.whitening.typical)
        levels[view.rows] = view.whitening.levels
        levels *= model.noise_variance(covariance.n_varying)
        return {
            j: i
            for j, i in self.duplicates.items()
            if matrix[i, i] + matrix[j, j] - 2 * matrix[i, j] <= 2 * c.NEAR * levels[i]
        }


def screen(covariance: DenseCovariance, duplicates: dict[int, int] | None = None) -> Screening:
    """Unless they are given, duplicates are all that lie unusually close: a fit confirms them."""
    n, first = covariance.n_samples, exact_duplicates(covariance)
    may_be_close = n < TALL * covariance.n_varying and _has_close_pairs(covariance)
    if duplicates is None:
        original = near_duplicates(covariance.matrix, first, c.NEAR) if may_be_close else first
        copies = np.flatnonzero((original != np.arange(n)) & (first >= 0))
        duplicates = dict(zip(copies.tolist(), original[copies].tolist(), strict=True))
    reasons = dict.fromkeys(np.flatnonzero(first < 0).tolist(), "blank")
    reasons |= reasons_for(covariance, "duplicate", duplicates)
    if not may_be_close:
        return Screening(reasons, duplicates)
    relatives, grouped = find_kin(covariance, np.setdiff1d(np.arange(n), list(reasons)))
    if covariance.is_of_genotypes:  # No population is that alike, so these are siblings.
        relatives, grouped = relatives | grouped, {}
    reasons |= reasons_for(covariance, "relative", relatives)
    return Screening(reasons, duplicates, tuple(grouped))


def reasons_for(covariance: Covariance, tie: str, partners: dict[int, int]) -> dict[int, str]:
    names = sample_names(covariance, np.array(list(partners.values()), int))
    return {row: f"{tie} of '{name}'" for row, name in zip(partners, names, strict=True)}


def _has_close_pairs(covariance: DenseCovariance) -> bool:
    """False if, beside the widespread components, no two samples correlate enough to look at."""
    matrix, n = covariance.matrix, covariance.n_samples
    if n < LARGE or not covariance.is_full:
        return True
    values, vectors = covariance.spectrum.leading(12)
    scores = (vectors * np.sqrt(values))[:, (vectors**2).max(axis=0) < 0.02]
    scale = (matrix.diagonal() - np.einsum("ij,ij->i", scores, scores)) ** -0.5
    for start in range(0, n, BLOCK):
        rows = slice(start, start + BLOCK)
        band = matrix[rows, start:] - scores[rows] @ scores[start:].T
        np.fill_diagonal(band, 0)
        if ((band * scale[start:]).max(axis=1) * scale[rows]).max() > 0.8 * LEAST_TIE:
            return True
    return False
