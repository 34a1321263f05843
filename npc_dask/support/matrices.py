"""Steps on a Gram matrix that both the pass and a finished matrix need."""

import numpy as np

HIGHEST_VARIANCE = 256
# Work on this many rows at a time, so that no temporary is as large as the matrix.
BLOCK = 256


def highest_variance_of(*groups: np.ndarray) -> np.ndarray:
    """The columns with the largest sums of squares, largest first."""
    columns = np.hstack(groups)
    power = np.einsum("ij,ij->j", columns, columns)
    order = np.argsort(-power, kind="stable")[:HIGHEST_VARIANCE]
    return columns[:, order[power[order] > 0]]


def symmetrize(matrix: np.ndarray) -> np.ndarray:
    """Replace a matrix with its symmetric part, in place."""
    for start in range(0, len(matrix), BLOCK):
        band, rest = slice(start, start + BLOCK), slice(start, None)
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


def mean_basis(n: int, is_centered: bool = True) -> np.ndarray:
    """An orthonormal basis of what centring takes from n samples: one column, or none."""
    return np.full((n, int(is_centered)), n**-0.5)


def basis_of(columns: np.ndarray) -> np.ndarray:
    """A basis of the columns' span, which may have fewer dimensions than there are columns."""
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, sizes > 1e-10 * sizes.max(initial=0)]


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of the columns and the constant, whatever their units and however they overlap."""
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > 1e-12 * np.linalg.norm(columns, axis=0)
    design = np.column_stack(
        [np.full(len(columns), len(columns) ** -0.5), centred[:, varies] / lengths[varies]]
    )
    return np.ascontiguousarray(basis_of(design))


def without(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The columns less their parts in the span of an orthonormal basis."""
    return columns - basis @ (basis.T @ columns)


def spans(basis: np.ndarray, other: np.ndarray) -> bool:
    """Whether every column of one orthonormal basis lies in the span of the first."""
    return bool(np.abs(without(basis, other)).max() < 1e-8)


def subtract_product(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for start in range(0, len(matrix) if left.size else 0, BLOCK):
        matrix[start : start + BLOCK] -= left[start : start + BLOCK] @ right.T


def project_out(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Remove the span of an orthonormal basis from both sides, in place."""
    seen = matrix @ basis
    shift = seen - basis @ (basis.T @ seen) / 2
    subtract_product(matrix, np.hstack([basis, shift]), np.hstack([shift, basis]))
    return matrix


def regress_out(matrix: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Turn X Xᵀ, in place, into the same product of X's residuals on an orthonormal basis."""
    # The second round removes what the first one's rounding left of a large effect.
    return symmetrize(project_out(project_out(matrix, basis), basis))
