"""What a stretch of features adds up to."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

LOUDEST = 64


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
                self.arrays[name] = loudest_of(self.arrays[name], values)
            else:
                self.arrays[name] += values
        return self

    def count(self, name: str, number: int) -> None:
        if number:
            self.add(Sums({name: np.array(number, dtype=np.int64)}))

    def counted(self, name: str) -> int:
        return int(self.arrays.get(name, 0))

    def __sizeof__(self) -> int:
        """Dask's workers go by this when they manage memory."""
        return sum(values.nbytes for values in self.arrays.values())


def loudest_of(*groups: np.ndarray) -> np.ndarray:
    """The columns with the largest sums of squares, largest first."""
    columns = np.hstack(groups)
    power = np.einsum("ij,ij->j", columns, columns)
    order = np.argsort(-power, kind="stable")[:LOUDEST]
    return columns[:, order[power[order] > 0]]


def double_center(matrix: np.ndarray) -> np.ndarray:
    """Turn X Xᵀ, in place, into the same product with each column of X centred."""
    shift = matrix.mean(axis=1)
    shift -= shift.mean() / 2
    # Row by row: one rounding for both shifts keeps it symmetric, with no n × n temporary.
    for row, own in zip(matrix, shift, strict=True):
        row -= shift + own
    return matrix
