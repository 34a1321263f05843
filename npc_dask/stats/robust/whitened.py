"""The count in a matrix whose noise is white, from no more of its spectrum than that needs."""

from dataclasses import dataclass, replace

import numpy as np

from npc_dask.records.spectrum import ZERO_EIGENVALUE
from npc_dask.records.tridiagonal import LARGE, Tridiagonal
from npc_dask.stats.eigen import (
    basis_of,
    leading_pairs,
    submatrix,
    trace_of_cube,
)
from npc_dask.stats.robust.edge import Edge, Rest, find_edge
from npc_dask.stats.subsets import subsets_of
from npc_dask.support.matrices import BLOCK, project_out

# Eigenpairs to follow beyond the expected count, so as to see the top of the noise.
SPARE = 12


@dataclass(frozen=True, eq=False)
class Counted:
    edge: Edge
    values: np.ndarray
    """The non-zero eigenvalues, largest first, except for those in `rest`."""
    vectors: np.ndarray
    """All their vectors for a small matrix, else at least those of the possible components."""
    rest: Rest | None = None

    @property
    def has_wide_gap(self) -> bool:
        return self.edge.possible == self.edge.strong == self.edge.clear

    @property
    def may_move(self) -> bool:
        """Whether subsets of the samples can tell anything.

        Above a wide gap, many samples would only confirm the count, and a subset with few samples
        left to show the noise would only deny it.
        """
        left = len(self.values) - self.edge.count
        is_crowded = left < max(1.5 * self.edge.count, 16)
        # The fewer eigenvalues show the noise, the higher a component must stand to be sure.
        height = self.values[: self.edge.count].min(initial=np.inf) / self.edge.position
        is_sure = len(self.vectors) >= LARGE or (is_crowded and height * left > left + 25)
        return not (self.has_wide_gap and is_sure)

    def noise_after(self, count: int) -> tuple[float, float]:
        """The mean of the eigenvalues after these, and their standard deviation over it."""
        size, center, sums = self.rest or Rest(0, self.values[-1])
        tail = self.values[count:] - center
        first, second = (((tail**p).sum() + sums[p - 1]) / (len(tail) + size) for p in (1, 2))
        mean = center + first
        return mean, float(np.clip(np.sqrt(max(second - first**2, 0)) / mean, 1e-6, 1))


@dataclass(frozen=True, eq=False)
class Whitened:
    matrix: np.ndarray
    lost: np.ndarray
    """An orthonormal basis of the directions that were projected out."""
    most: int
    """A bound on the rank."""
    n_features: int
    fitted: float
    """How many parameters of the noise were fitted to it."""

    @property
    def rank(self) -> int:
        return min(self.most, len(self.matrix) - self.lost.shape[1])

    @property
    def dimension(self) -> int:
        return max(len(self.matrix), self.n_features)

    def count(self, guess: np.ndarray, *, with_vectors: bool = True) -> Counted:
        """Find the edge. The columns of `guess` are near the components, as far as is known."""
        n = len(self.matrix)
        if n < LARGE and not with_vectors:
            values = self._nonzero(np.linalg.eigvalsh(self.matrix)[::-1])
            return Counted(self._edge(values), values, np.empty((n, 0)))
        if n < LARGE:
            values, vectors = np.linalg.eigh(self.matrix)
            values = self._nonzero(values[::-1])
            return Counted(self._edge(values), values, vectors[:, ::-1][:, : len(values)])
        # Eigenvalues at the edge lie about n^(-2/3) apart, which takes n^(1/3) steps to resolve.
        depth, width = round(1.2 * np.cbrt(n)), guess.shape[1] + SPARE
        while depth * width <= min(n / 2, self.rank / 2):
            found = self._count_leading(guess, width, depth)
            if found.edge.ends_in_noise:
                return found
            guess, width = found.vectors, 2 * width
        reduced = Tridiagonal(self.matrix)
        values = self._nonzero(reduced.values)
        edge = self._edge(values)
        wanted = max(edge.possible, edge.strong) if with_vectors else 0
        return Counted(edge, values, reduced.vectors(0, wanted))

    def recounts(self, found: Counted) -> tuple[int, ...]:
        """The count without each fifth of the samples."""
        counts = []
        for rows in subsets_of(self.matrix, len(self.matrix) - self.lost.shape[1]):
            lost = basis_of(self.lost[rows])
            part = replace(self, matrix=project_out(submatrix(self.matrix, rows), lost), lost=lost)
            # The noise was fitted to the whole, so the part bears only its share of that.
            part = replace(part, fitted=self.fitted * (part.rank / self.rank) ** 2)
            guess = found.vectors[rows, : found.edge.possible]
            counts.append(part.count(guess, with_vectors=False).edge.count)
            del part
        return tuple(counts)

    def _nonzero(self, values: np.ndarray) -> np.ndarray:
        values = values[: self.rank]
        return values[values > ZERO_EIGENVALUE / 10 * values.max(initial=0)]

    def _edge(self, values: np.ndarray, rest: Rest | None = None) -> Edge:
        return find_edge(values, self.dimension, self.fitted, rest)

    def _count_leading(self, guess: np.ndarray, width: int, depth: int) -> Counted:
        """The leading eigenpairs by Lanczos, and the moments of all others as traces."""
        n, size = len(self.matrix), self.rank - width
        fresh = np.random.default_rng(0).standard_normal((n, width - guess.shape[1]))
        start = np.hstack([guess, fresh])
        values, vectors = leading_pairs(lambda rows: rows @ self.matrix, start, depth)
        mean = (self.matrix.trace() - values.sum()) / size

        # Less its mean and the known directions, the rest is small enough for single precision.
        known = np.hstack([vectors, self.lost])
        weighted = known * (np.append(values, np.zeros(self.lost.shape[1])) - mean)
        rest, squares = np.empty((n, n), np.float32), 0.0
        for first in range(0, n, BLOCK):
            band = self.matrix[first : first + BLOCK] - weighted[first : first + BLOCK] @ known.T
            band /= mean
            band[np.arange(len(band)), first + np.arange(len(band))] -= 1
            squares += np.vdot(band, band)
            rest[first : first + BLOCK] = band
        empty = n - self.lost.shape[1] - self.rank  # Each of these directions now has the value -1.
        sums = (0.0, (squares - empty) * mean**2, (trace_of_cube(rest) + empty) * mean**3)
        others = Rest(size, mean, sums)
        return Counted(self._edge(values, others), values, vectors, others)
