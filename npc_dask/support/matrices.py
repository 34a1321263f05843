"""Steps on a Gram matrix that both the pass and a finished matrix need."""

import numpy as np

LOUDEST = 256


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
