"""The sample covariance: all that the statistics may ask of the data.

It is G = X Xᵀ/d, over the samples. Only a `DenseCovariance` holds it whole. Elsewhere `times`,
`decompose` and new weights each cost passes over the data. The candidates for a weight are the
highest-variance features, of which each covariance keeps some.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from npc_dask.records.spectrum import Spectrum
from npc_dask.records.whitening import Whitening
from npc_dask.support.matrices import without

OVERFLOW = "The data's squares overflow float64: divide them by a large constant."


class Rest(NamedTuple):
    """The eigenvalues after the leading ones: their number, and three sums of powers.

    The powers are of value/center − 1, which neither overflow nor cancel.
    """

    size: int
    center: float
    sums: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    values: np.ndarray
    """The non-zero eigenvalues, largest first, except for those in `rest`."""
    vectors: np.ndarray
    """As columns: at least as many as were needed."""
    rest: Rest | None = None
    stopped_early: bool = False
    """Whether the values were still rising, or too few, when the passes ran out."""
    lost_products: np.ndarray | None = None
    """G Wᵀ @ `View.lost` over the view's rows, where it came at no cost."""

    @property
    def n_vectors(self) -> int:
        return self.vectors.shape[1]


Needed = Callable[[np.ndarray, Rest | None], int]
"""From the values so far and the rest: how many pairs the caller needs, which may be more."""


class Covariance(Protocol):
    n_features: int
    n_constant: int
    centered: bool
    labels: np.ndarray | None
    missing: np.ndarray | None
    """How many of each sample's values were missing, and filled."""
    removed: np.ndarray | None
    """An orthonormal basis, as columns, of all that was regressed out, the mean included."""
    is_of_genotypes: bool = False

    @property
    def n_samples(self) -> int: ...

    @property
    def n_varying(self) -> int:
        return self.n_features - self.n_constant

    @property
    def spectrum(self) -> Spectrum:
        """G's own eigenpairs: all of them, or the leading ones with `leftover`."""

    def bands(self, view: View, lags: int) -> np.ndarray:
        """``bands[j, lag]``: the view's entry (j, j − lag) before W and P, or 0 for j < lag."""

    def times(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """G @ columns, with these weights on the candidate features."""

    def feature_parts(
        self, view: View, pairs: Eigenpairs, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's |z|², and its loadings on the first pairs, for z = P W x[rows]/√d."""

    def decompose(self, view: View, guess: np.ndarray, needed: Needed) -> Eigenpairs:
        """The leading eigenpairs of the view's matrix, deepened until `needed` is met and steady.

        The columns of `guess`, over the view's rows, lie near the first of them.
        """


@dataclass(frozen=True, eq=False)
class View:
    """The data as P W X[rows] D, where D weights, W whitens and P projects out W @ `removed`."""

    rows: np.ndarray
    """The samples kept, in the order of time. Only a dense covariance gets any but its own."""
    removed: np.ndarray
    """Directions over those samples that were regressed out, as orthonormal columns."""
    whitening: Whitening
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    """A factor of at most 1 for each candidate feature; or empty, if all are 1."""

    @classmethod
    def unweighted(cls, rows: np.ndarray, removed: np.ndarray) -> View:
        return cls(rows, removed, Whitening.independent(np.ones(len(rows))))

    @cached_property
    def lost(self) -> np.ndarray:
        """The orthonormal basis that P projects out."""
        return np.linalg.qr(self.whitening.whiten(self.removed.copy()))[0]

    @property
    def n_free(self) -> int:
        return len(self.rows) - self.removed.shape[1]

    def is_plain(self, n_samples: int) -> bool:
        """Whether its covariance is G itself."""
        is_whole = np.array_equal(self.rows, np.arange(n_samples))
        return is_whole and self.whitening.is_uniform and not len(self.weights)

    def among_rows(self, bands: np.ndarray) -> np.ndarray:
        """The bands over the view's rows, from those over all samples. Farther entries are 0."""
        found, n = np.zeros((len(self.rows), bands.shape[1])), len(self.rows)
        for lag in range(min(bands.shape[1], n)):
            later, apart = self.rows[lag:], self.rows[lag:] - self.rows[: n - lag]
            is_known = apart < bands.shape[1]
            found[lag:, lag][is_known] = bands[later[is_known], apart[is_known]]
        return found

    def times(self, covariance: Covariance, columns: np.ndarray) -> np.ndarray:
        """The view's covariance @ columns, from one product with G."""
        lost, padded = self.lost, np.zeros((covariance.n_samples, columns.shape[1]))
        padded[self.rows] = self.whitening.transposed(without(lost, columns))
        product = self.whitening.whiten(covariance.times(padded, self.weights)[self.rows])
        return without(lost, product)

    def times_in_span(self, pairs: Eigenpairs, count: int, columns: np.ndarray) -> np.ndarray:
        """G Wᵀ @ columns with no pass, where they mix only `lost` and so many of the pairs.

        Only a plain view does without `lost_products`, which are 0 there.
        """
        vectors, known = pairs.vectors[:, :count], pairs.lost_products
        shares = vectors.T @ columns
        white = vectors @ (pairs.values[:count, None] * shares)
        if known is None:
            return white
        white += self.lost @ (known.T @ self.whitening.transposed(vectors) @ shares)
        return self.whitening.restore(white) + known @ (self.lost.T @ columns)
