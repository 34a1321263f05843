"""What a stretch of features adds up to."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

LOUDEST = 256


@dataclass
class Sums:
    """Named arrays that add up over features, and the few loudest features themselves."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, other: Sums) -> Sums:
        """Add in place; `other` stays as it was."""
        for name, values in other.arrays.items():
            if name not in self.arrays:
                self.arrays[name] = values.copy()
            elif name == "loudest":
                if values.size:
                    self.arrays[name] = loudest_of(self.arrays[name], values)
            else:
                self.arrays[name] += values
        return self

    def counted(self, name: str) -> int:
        return int(self.arrays.get(name, 0))

    def loudness_to_beat(self) -> float:
        """The sum of squares at or below which a further feature is not among the loudest."""
        loudest = self.arrays.get("loudest")
        if loudest is None or loudest.shape[1] < LOUDEST:
            return 0.0
        return float(loudest[:, -1] @ loudest[:, -1])

    def __sizeof__(self) -> int:
        """Dask's workers go by this when they manage memory."""
        return sum(values.nbytes for values in self.arrays.values())


def loudest_of(*groups: np.ndarray) -> np.ndarray:
    """The columns with the largest sums of squares, largest first."""
    columns = np.hstack(groups)
    power = np.einsum("ij,ij->j", columns, columns)
    order = np.argsort(-power, kind="stable")[:LOUDEST]
    return columns[:, order[power[order] > 0]]


def symmetrize(matrix: np.ndarray, step: int = 256) -> np.ndarray:
    """Replace a matrix with its symmetric part, in place."""
    for start in range(0, len(matrix), step):
        band, rest = slice(start, start + step), slice(start, None)
        mean = (matrix[band, rest] + matrix[rest, band].T) / 2
        matrix[band, rest], matrix[rest, band] = mean, mean.T
    return matrix


def double_center(matrix: np.ndarray) -> np.ndarray:
    """Turn X Xᵀ, in place, into the same product with each column of X centred."""
    shift = matrix.mean(axis=1)
    shift -= shift.mean() / 2
    # Row by row: one rounding for both shifts keeps it symmetric, with no n × n temporary.
    for row, own in zip(matrix, shift, strict=True):
        row -= shift + own
    return matrix
