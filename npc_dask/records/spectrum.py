"""The eigenproblem of a Gram matrix, and the residual lengths that follow from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from npc_dask.records.tridiagonal import LARGE, Tridiagonal

# Eigenvalues below this share of the largest are rounding error.
ZERO_EIGENVALUE = 1e-12


class Spectrum:
    """The non-zero eigenvalues, largest first, and their eigenvectors as columns."""

    def __init__(
        self, values: np.ndarray, vectors: np.ndarray, leftover: np.ndarray | None = None
    ) -> None:
        self.values, self._vectors = values, vectors
        self.leftover = leftover
        """Each sample's squared length beyond these components, where scores were cut short."""

    @staticmethod
    def of(matrix: np.ndarray) -> "Spectrum":
        """Decompose a Gram matrix. Each vector's entry of largest magnitude is positive."""
        if len(matrix) >= LARGE:
            return _GrowingSpectrum(matrix)
        values, vectors = np.linalg.eigh(matrix)
        values = _nonzero(values[::-1])
        return Spectrum(values, _signed(vectors[:, ::-1][:, : len(values)].copy()))

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def n_samples(self) -> int:
        return len(self._vectors)

    @property
    def vectors(self) -> np.ndarray:
        return self.leading(self.rank)[1]

    @property
    def last_k(self) -> int:
        """The largest k that leaves a residual to test."""
        return self.rank - (self.leftover is None)

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The first eigenvalues and eigenvectors: `count` of them, or all if there are fewer."""
        return self.values[:count], self._vectors[:, :count]

    def null_space(self) -> np.ndarray:
        """An orthonormal basis of the directions over the samples that hold no variance."""
        return np.linalg.qr(self.vectors, mode="complete")[0][:, self.rank :]

    def residual_lengths(self, k: int) -> np.ndarray:
        """R(k), summed from the tail: subtracting from the diagonal loses the small values."""
        tail = self.vectors[:, k:]
        lengths = np.einsum("ji,ji,i->j", tail, tail, self.values[k:])
        return lengths if self.leftover is None else lengths + self.leftover

    def residual_series(self, block: int = 64) -> Iterator[np.ndarray]:
        """R(0), R(1), … R(rank), with one walk over the tail for each block of them."""
        for start in range(0, self.rank + 1, block):
            values, vectors = self.leading(start + block)
            terms = (vectors[:, start:] ** 2 * values[start:]).T
            rows = np.vstack([terms, self.residual_lengths(len(values))])
            yield from np.cumsum(rows[::-1], axis=0)[::-1][:block]


class _GrowingSpectrum(Spectrum):
    """A large matrix's spectrum, whose eigenvectors are computed when they are first needed."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._lengths = matrix.diagonal().copy()
        self._reduced: Tridiagonal | None = Tridiagonal(matrix)
        super().__init__(_nonzero(self._reduced.values), np.empty((len(matrix), 0)))

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        known = self._vectors.shape[1]
        if self._reduced is not None and min(count, self.rank) > known:
            wanted = max(count, 4 * known, 64)
            wanted = self.rank if wanted > self.n_samples / 8 else min(wanted, self.rank)
            self._vectors = _signed(self._reduced.vectors(0, wanted))
            if wanted == self.rank:
                self._reduced = None
        return super().leading(count)

    def null_space(self) -> np.ndarray:
        if self._reduced is None:
            return super().null_space()
        return self._reduced.vectors(self.rank, self.n_samples)

    def residual_lengths(self, k: int) -> np.ndarray:
        """The diagonal less the leading components, unless that would cancel too many digits."""
        values, vectors = self.leading(k)
        lengths = self._lengths - np.einsum("ji,ji,i->j", vectors, vectors, values)
        if self._reduced is None or np.median(lengths) < 1e-4 * self._lengths.mean():
            return super().residual_lengths(k)
        return np.maximum(lengths, 0)


def _nonzero(values: np.ndarray) -> np.ndarray:
    return values[values > ZERO_EIGENVALUE * max(values[0], 0.0)]


def _signed(vectors: np.ndarray) -> np.ndarray:
    for vector in vectors.T:
        size = np.abs(vector)
        # The first of the entries that tie for largest, so that rounding cannot flip a sign.
        vector *= np.sign(vector[np.argmax(size >= (1 - 1e-6) * size.max())])
    return vectors


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the statistics may know about the data."""

    matrix: np.ndarray
    """X Xᵀ / n_features."""
    n_features: int
    n_constant: int = 0
    centered: bool = True
    labels: np.ndarray | None = None
    gaps: np.ndarray | None = None
    """How many of each sample's values were missing and filled with the feature's mean."""
    loudest: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """Samples × at most 256 columns of X: those with the largest sums of squares, largest first."""
    removed: np.ndarray | None = None
    """An orthonormal basis, as columns, of all that was regressed out, the mean included."""
    known: Spectrum | None = None
    """The matrix's spectrum, if it is at hand already."""

    @property
    def n_samples(self) -> int:
        return len(self.matrix)

    @property
    def n_varying(self) -> int:
        return self.n_features - self.n_constant

    @cached_property
    def spectrum(self) -> Spectrum:
        if self.known is not None:
            return self.known
        found = Spectrum.of(self.matrix)
        if not self.centered or not found.rank or self.offset < found.values[-1] / 2:
            return found
        # On a huge offset the means themselves round, which leaves a component common to all.
        common = found.vectors.sum(axis=0) ** 2 > self.n_samples / 2
        return Spectrum(found.values[~common], found.vectors[:, ~common]) if common.any() else found

    @cached_property
    def offset(self) -> float:
        """The variance along the direction of the mean, which centring makes zero."""
        return float(self.matrix.sum() / self.n_samples)
