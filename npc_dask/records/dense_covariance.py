"""The sample covariance held whole, as an n × n matrix."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from npc_dask.records.covariance import Covariance, Eigenpairs, Needed, Rest, View
from npc_dask.records.spectrum import ZERO_EIGENVALUE, Spectrum
from npc_dask.records.tridiagonal import Tridiagonal
from npc_dask.support.eigen import (
    LARGE,
    is_positive_definite,
    leading_pairs,
    product_bands,
    submatrix,
    trace_of_cube,
)
from npc_dask.support.matrices import BLOCK, mean_basis, project_out, subtract_product, without

# Eigenpairs to follow beyond those guessed, so as to see the top of the noise.
SPARE = 12
# No eigenvalue lies below this share of their mean in data that were not reduced or filtered.
FULL = 0.1
# From this many samples on, a few eigenpairs cost far less than all eigenvalues.
VERY_LARGE = 1500


@dataclass(eq=False)
class DenseCovariance(Covariance):
    matrix: np.ndarray
    n_features: int
    n_constant: int = 0
    centered: bool = True
    labels: np.ndarray | None = None
    missing: np.ndarray | None = None
    highest_variance: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """The candidates for a weight: at most 256 columns of X."""
    removed: np.ndarray | None = None
    known: Spectrum | None = None
    """The matrix's spectrum, if it is at hand already."""
    is_of_genotypes: bool = False

    @property
    def n_samples(self) -> int:
        return len(self.matrix)

    @cached_property
    def is_full(self) -> bool:
        """Whether every direction that was not regressed out holds a fair share of the variance."""
        n, lost = self.n_samples, self._regressed_out
        mean = self.matrix.trace() / n
        if self.n_varying < n or not mean > 0 or (lost.size and self.offset > FULL * mean / 2):
            return False
        shifted = np.divide(self.matrix, mean, out=np.empty((n, n), np.float32))
        subtract_product(shifted, -lost.astype(np.float32), lost.astype(np.float32))
        shifted[np.diag_indices(n)] -= FULL
        return is_positive_definite(shifted)

    @cached_property
    def spectrum(self) -> Spectrum:
        if self.known is not None:
            return self.known
        if self.n_samples >= VERY_LARGE and self.is_full:
            return Spectrum.on_demand(self.matrix, self.n_samples - self._regressed_out.shape[1])
        found = Spectrum.of(self.matrix, self.n_varying)
        if not self.centered or not found.rank or self.offset < found.values[-1] / 2:
            return found
        # On a huge offset the means themselves round, which leaves a component common to all.
        common = found.vectors.sum(axis=0) ** 2 > self.n_samples / 2
        return Spectrum(found.values[~common], found.vectors[:, ~common]) if common.any() else found

    @cached_property
    def offset(self) -> float:
        """The variance along the direction of the mean, which centring makes zero."""
        return float(self.matrix.sum() / self.n_samples)

    @property
    def _regressed_out(self) -> np.ndarray:
        mean = mean_basis(self.n_samples, self.centered)
        return mean if self.removed is None else self.removed

    def bands(self, view: View, lags: int) -> np.ndarray:
        rows, surplus = view.rows, self._surplus(view.weights)[view.rows]
        bands = -product_bands(surplus, surplus, lags)
        for lag in range(lags + 1):
            bands[lag:, lag] += self.matrix[rows[lag:], rows[: len(rows) - lag]]
        return bands

    def times(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        surplus = self._surplus(weights)
        return (columns.T @ self.matrix).T - surplus @ (surplus.T @ columns)

    def feature_parts(
        self, view: View, pairs: Eigenpairs, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        candidates = self.highest_variance.reshape(self.n_samples, self.highest_variance.shape[1])
        white = view.whitening.whiten(candidates[view.rows] / np.sqrt(self.n_features))
        white = without(view.lost, white)
        return np.einsum("ij,ij->j", white, white), pairs.vectors[:, :count].T @ white

    def matrix_of(self, view: View) -> np.ndarray:
        matrix, surplus = submatrix(self.matrix, view.rows), self._surplus(view.weights)[view.rows]
        subtract_product(matrix, surplus, surplus)
        view.whitening.whiten(view.whitening.whiten(matrix).T)
        return project_out(matrix, view.lost)

    def decompose(self, view: View, guess: np.ndarray, needed: Needed) -> Eigenpairs:
        spectrum, n = self.spectrum, len(view.rows)
        rank = min(spectrum.rank, view.n_free)
        if view.is_plain(self.n_samples):
            return self._own_pairs(view.lost, needed)
        if n >= LARGE and rank < n / 4:  # Within the span of the data, the problem is small.
            span = view.whitening.whiten(spectrum.vectors[view.rows])
            span = np.linalg.qr(without(view.lost, span))[0]
            small = _all_pairs(span.T @ view.times(self, span), rank)
            return Eigenpairs(small.values, span @ small.vectors)
        matrix = self.matrix_of(view)
        if n < LARGE:
            return _all_pairs(matrix, rank)
        # Eigenvalues at the edge lie about n^(-2/3) apart, which takes n^(1/3) steps to resolve.
        depth, width = round(1.2 * np.cbrt(n)), guess.shape[1] + SPARE
        while depth * width <= rank / 2:
            fresh = np.random.default_rng(0).standard_normal((n, width - guess.shape[1]))
            start = np.hstack([guess, fresh])
            values, guess = leading_pairs(lambda block: (block.T @ matrix).T, start, depth)
            rest = _rest_of(matrix, view.lost, rank, values, guess)
            if needed(values, rest) <= width:
                return Eigenpairs(values, guess, rest)
            width *= 2
        reduced = Tridiagonal(matrix)
        values = _nonzero(reduced.values[:rank])
        wanted = min(_with_spare(needed(values, None)), len(values))
        return Eigenpairs(values, reduced.vectors(0, wanted))

    def _own_pairs(self, lost: np.ndarray, needed: Needed) -> Eigenpairs:
        spectrum, width = self.spectrum, SPARE
        while not spectrum.has_all_values and width <= 4 * SPARE:
            values, vectors = spectrum.leading(width)
            rest = _rest_of(self.matrix, lost, spectrum.rank, values, vectors)
            if needed(values, rest) <= width:
                return Eigenpairs(values, vectors, rest)
            width *= 2
        is_small = self.n_samples < LARGE
        wanted = spectrum.rank if is_small else _with_spare(needed(spectrum.values, None))
        return Eigenpairs(spectrum.values, spectrum.leading(wanted)[1])

    def _surplus(self, weights: np.ndarray) -> np.ndarray:
        """S, such that these weights turn G into G − S Sᵀ."""
        outlying = np.flatnonzero(weights < 1)
        if not len(outlying):
            return np.empty((self.n_samples, 0))
        shares = (1 - weights[outlying] ** 2) / self.n_features
        return self.highest_variance[:, outlying] * np.sqrt(shares)


def _with_spare(count: int) -> int:
    """The range may reach past the pairs that the count needs."""
    return count + count // 4 + SPARE


def _all_pairs(matrix: np.ndarray, rank: int) -> Eigenpairs:
    values, vectors = np.linalg.eigh(matrix)
    values = _nonzero(values[::-1][:rank])
    return Eigenpairs(values, vectors[:, ::-1][:, : len(values)])


def _nonzero(values: np.ndarray) -> np.ndarray:
    return values[values > ZERO_EIGENVALUE / 10 * values.max(initial=0)]


def _rest_of(
    matrix: np.ndarray, lost: np.ndarray, rank: int, values: np.ndarray, vectors: np.ndarray
) -> Rest:
    """The moments of all other eigenvalues, as traces."""
    n, size = len(matrix), rank - len(values)
    mean = (matrix.trace() - values.sum()) / size
    # Less its mean and the known directions, the rest is small enough for single precision.
    known = np.hstack([vectors, lost])
    weighted = known * (np.append(values, np.zeros(lost.shape[1])) - mean)
    rest, squares = np.empty((n, n), np.float32), 0.0
    for first in range(0, n, BLOCK):
        band = matrix[first : first + BLOCK] - weighted[first : first + BLOCK] @ known.T
        band /= mean
        band[np.arange(len(band)), first + np.arange(len(band))] -= 1
        squares += np.vdot(band, band)
        rest[first : first + BLOCK] = band
    empty = n - lost.shape[1] - rank  # Each of these directions now has the value -1.
    return Rest(size, mean, (0.0, squares - empty, trace_of_cube(rest) + empty))
