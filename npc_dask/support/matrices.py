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


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of the columns and the constant, whatever their units and however they overlap."""
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > 1e-12 * np.linalg.norm(columns, axis=0)
    design = np.column_stack(
        [np.full(len(columns), len(columns) ** -0.5), centred[:, varies] / lengths[varies]]
    )
    vectors, values, _ = np.linalg.svd(design, full_matrices=False)
    return np.ascontiguousarray(vectors[:, values > 1e-10 * values[0]])


def spans(basis: np.ndarray, other: np.ndarray) -> bool:
    """Whether every column of one orthonormal basis lies in the span of the first."""
    return bool(np.abs(other - basis @ (basis.T @ other)).max() < 1e-8)


def regress_out(matrix: np.ndarray, basis: np.ndarray, step: int = 256) -> np.ndarray:
    """Turn X Xᵀ, in place, into the same product of X's residuals on an orthonormal basis."""
    # The second round removes what the first one's rounding left of a large effect.
    for _ in range(2):
        seen = matrix @ basis
        shift = seen - basis @ (basis.T @ seen) / 2
        left, right = np.hstack([basis, shift]), np.hstack([shift, basis])
        for start in range(0, len(matrix), step):
            matrix[start : start + step] -= left[start : start + step] @ right.T
    return symmetrize(matrix)
