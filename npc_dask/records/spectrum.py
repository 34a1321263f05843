"""The eigenproblem of a Gram matrix, and the residual lengths that follow from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

# Eigenvalues below this share of the largest are rounding error.
ZERO_EIGENVALUE = 1e-12


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The non-zero eigenvalues, largest first, and their eigenvectors as columns."""

    values: np.ndarray
    vectors: np.ndarray
    leftover: np.ndarray | None = None
    """Each sample's squared length beyond these components, where scores were cut short."""

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Spectrum":
        """Decompose a Gram matrix. Each vector's entry of largest magnitude is positive."""
        values, vectors = np.linalg.eigh(matrix)
        rank = int(np.count_nonzero(values > ZERO_EIGENVALUE * max(values[-1], 0.0)))
        values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
        size = np.abs(vectors)
        # The first of the entries that tie for largest, so that rounding cannot flip a sign.
        leading = np.argmax(size >= (1 - 1e-6) * size.max(axis=0), axis=0)
        del size
        return cls(values, vectors * np.sign(vectors[leading, np.arange(rank)]))

    @property
    def rank(self) -> int:
        return len(self.values)

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The first eigenvalues and eigenvectors: `count` of them, or all if there are fewer."""
        return self.values[:count], self.vectors[:, :count]

    def residual_lengths(self, k: int) -> np.ndarray:
        """R(k), summed from the tail: subtracting from the diagonal loses the small values."""
        tail = self.vectors[:, k:]
        lengths = np.einsum("ji,ji,i->j", tail, tail, self.values[k:])
        return lengths if self.leftover is None else lengths + self.leftover

    def residual_series(self, block: int = 64) -> Iterator[np.ndarray]:
        """R(0), R(1), … R(rank), with one walk over the tail for each block of them."""
        for start in range(0, self.rank + 1, block):
            part = slice(start, min(start + block, self.rank))
            terms = (self.vectors[:, part] ** 2 * self.values[part]).T
            rows = np.vstack([terms, self.residual_lengths(part.stop)])
            yield from np.cumsum(rows[::-1], axis=0)[::-1][:block]

    @property
    def last_k(self) -> int:
        """The largest k that leaves a residual to test."""
        return self.rank - (self.leftover is None)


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

    @property
    def n_samples(self) -> int:
        return len(self.matrix)

    @property
    def n_varying(self) -> int:
        return self.n_features - self.n_constant

    @cached_property
    def spectrum(self) -> Spectrum:
        found = Spectrum.of(self.matrix)
        # On a huge offset the means themselves round, which leaves a component common to all.
        common = self.centered & (found.vectors.sum(axis=0) ** 2 > self.n_samples / 2)
        return Spectrum(found.values[~common], found.vectors[:, ~common]) if common.any() else found
