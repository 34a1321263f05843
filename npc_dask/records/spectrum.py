"""The eigenproblem of a Gram matrix, and the residual lengths that follow from it."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from npc_dask.records.tridiagonal import Tridiagonal
from npc_dask.support.eigen import LARGE

# Eigenvalues below this share of the largest are rounding error.
ZERO_EIGENVALUE = 1e-12
# So many leading pairs serve most results.
FEW_PAIRS = 12
BLOCK_VALUES = 2**19  # of residual lengths that are held at once


class Spectrum:
    """The non-zero eigenvalues, largest first, and their eigenvectors as columns."""

    def __init__(
        self, values: np.ndarray, vectors: np.ndarray, leftover: np.ndarray | None = None
    ) -> None:
        self.values, self._vectors = values, vectors
        self.leftover = leftover
        """Each sample's squared length beyond these components, where scores were cut short."""

    @staticmethod
    def of(matrix: np.ndarray, most: float = np.inf) -> "Spectrum":
        """Decompose a Gram matrix, whose rank is at most `most`.

        Each vector's entry of largest magnitude is positive.
        """
        if len(matrix) >= LARGE:
            return _of_low_rank(matrix) if most < len(matrix) / 4 else _GrowingSpectrum(matrix)
        values, vectors = np.linalg.eigh(matrix)
        values = _nonzero(values[::-1])
        return Spectrum(values, signed(vectors[:, ::-1][:, : len(values)].copy()))

    @staticmethod
    def on_demand(matrix: np.ndarray, rank: int) -> "Spectrum":
        """The spectrum of a large matrix of known rank. Nothing is computed until it is read."""
        return _GrowingSpectrum(matrix, rank)

    @property
    def has_all_values(self) -> bool:
        """Whether `values` costs nothing more."""
        return True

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
        block = max(1, min(block, BLOCK_VALUES // self.n_samples))
        starts = [0, *range(min(block, FEW_PAIRS), self.rank + 1, block), self.rank + 1]
        for start, stop in pairwise(starts):
            values, vectors = self.leading(stop)
            terms = (vectors[:, start:] ** 2 * values[start:]).T
            rows = np.vstack([terms, self.residual_lengths(len(values))])
            yield from np.cumsum(rows[::-1], axis=0)[::-1][: stop - start]


class _GrowingSpectrum(Spectrum):
    """A large matrix's spectrum, whose parts are computed when they are first needed."""

    def __init__(self, matrix: np.ndarray, rank: int | None = None) -> None:
        self._matrix, self._vectors, self.leftover = matrix, np.empty((len(matrix), 0)), None
        self._first, self._rank = np.empty(0), rank

    @cached_property
    def _reduced(self) -> Tridiagonal:
        return Tridiagonal(self._matrix)

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return _nonzero(self._reduced.values)[: self._rank]

    @property
    def has_all_values(self) -> bool:
        return "values" in vars(self)

    @property
    def rank(self) -> int:
        return self._rank or len(self.values)

    def leading(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        known = len(self._first)
        if min(count, self.rank) > known:
            if count <= 4 * FEW_PAIRS and self._rank and not self.has_all_values:
                self._first, vectors = _by_lanczos(self._matrix, max(count, 2 * known, FEW_PAIRS))
            else:
                wanted = max(count, 4 * known, 64)
                self._first = self.values[: self.rank if wanted > self.n_samples / 8 else wanted]
                vectors = self._reduced.vectors(0, len(self._first))
            self._vectors = signed(vectors)
            if len(self._first) == self.rank:
                del self._reduced
        return self._first[:count], self._vectors[:, :count]

    def null_space(self) -> np.ndarray:
        if len(self._first) == self.rank:
            return super().null_space()
        return self._reduced.vectors(self.rank, self.n_samples)

    def residual_lengths(self, k: int) -> np.ndarray:
        """The diagonal less the leading components, unless that would cancel too many digits."""
        (values, vectors), whole = self.leading(k), self._matrix.diagonal()
        lengths = whole - np.einsum("ji,ji,i->j", vectors, vectors, values)
        if len(self._first) == self.rank or np.median(lengths) < 1e-4 * whole.mean():
            return super().residual_lengths(k)
        return np.maximum(lengths, 0)


def _by_lanczos(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg.blas import dsymv
    from scipy.sparse.linalg import LinearOperator, eigsh

    unit, n = matrix.diagonal().mean(), len(matrix)
    by_column = np.asfortranarray(matrix.T if matrix.flags.c_contiguous else matrix)
    operator = LinearOperator((n, n), lambda x: dsymv(1 / unit, by_column, x), dtype=float)
    start = np.random.default_rng(0).standard_normal(n)
    values, vectors = eigsh(operator, count, which="LA", v0=start, ncv=count + 60, tol=1e-9)
    return unit * values[::-1], vectors[:, ::-1].copy()


def _of_low_rank(matrix: np.ndarray) -> Spectrum:
    """By Cholesky's factorisation with pivots, which ends at the rank."""
    from scipy.linalg.lapack import dpstrf

    rounding = ZERO_EIGENVALUE / 100 * matrix.diagonal().max()
    packed, pivots, rank, _ = dpstrf(matrix.T, tol=rounding, lower=1)
    factor = np.tril(packed[:, :rank])[np.argsort(pivots)]
    vectors, sizes, _ = np.linalg.svd(factor, full_matrices=False)
    values = _nonzero(sizes**2)
    return Spectrum(values, signed(vectors[:, : len(values)].copy()))


def _nonzero(values: np.ndarray) -> np.ndarray:
    return values[values > ZERO_EIGENVALUE * max(values[0], 0.0)]


def signed(vectors: np.ndarray) -> np.ndarray:
    for vector in vectors.T:
        size = np.abs(vector)
        # The first of the entries that tie for largest, so that rounding cannot flip a sign.
        vector *= np.sign(vector[np.argmax(size >= (1 - 1e-6) * size.max())])
    return vectors
