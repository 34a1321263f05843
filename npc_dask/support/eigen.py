"""Linear algebra on symmetric matrices too large to copy freely or to decompose whole."""

from collections.abc import Callable

import numpy as np

from npc_dask.support.matrices import BLOCK

# From this many samples on, it pays to load SciPy and leave most eigenvectors uncomputed.
LARGE = 600


def leverage(basis: np.ndarray) -> np.ndarray:
    """The share of each sample that lies in the span of an orthonormal basis."""
    return np.einsum("ij,ij->i", basis, basis)


def lag_one(columns: np.ndarray) -> np.ndarray:
    """Each column's correlation between neighbouring rows."""
    squares = np.maximum(np.einsum("ij,ij->j", columns, columns), np.finfo(float).tiny)
    return np.einsum("ij,ij->j", columns[1:], columns[:-1]) / squares


def cosine_transform(columns: np.ndarray) -> np.ndarray:
    """The orthonormal DCT-II of each column."""
    if (n := len(columns)) < LARGE:
        waves = np.cos(np.pi / n * np.outer(np.arange(n), np.arange(n) + 0.5))
        return (waves / np.linalg.norm(waves, axis=1, keepdims=True)) @ columns
    from scipy.fft import dct

    return dct(columns, axis=0, norm="ortho")


def product_bands(left: np.ndarray, right: np.ndarray, lags: int) -> np.ndarray:
    """``bands[j, lag]`` is entry (j, j − lag) of left @ right.T."""
    n = len(left)
    bands = np.zeros((n, lags + 1))
    for lag in range(lags + 1):
        bands[lag:, lag] = np.einsum("ij,ij->i", left[lag:], right[: n - lag])
    return bands


def submatrix(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A copy of these rows and columns."""
    if np.array_equal(rows, np.arange(len(matrix))):
        return matrix.copy()
    part = np.empty((len(rows), len(rows)))
    for start in range(0, len(rows), BLOCK):
        part[start : start + BLOCK] = matrix[rows[start : start + BLOCK]].take(rows, axis=1)
    return part


def is_positive_definite(matrix: np.ndarray) -> bool:
    """By Cholesky's factorisation, which may overwrite the matrix."""
    if len(matrix) < LARGE:
        return bool(np.linalg.eigvalsh(matrix)[0] > 0)
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs("potrf", (matrix,))(matrix.T, clean=0, overwrite_a=1)[1] == 0


def inverse_of(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix, which may be overwritten."""
    if len(matrix) < LARGE:
        return np.linalg.inv(matrix)
    from scipy.linalg import get_lapack_funcs

    factor, invert = get_lapack_funcs(("potrf", "potri"), (matrix,))
    inverse = invert(factor(matrix.T, clean=0, overwrite_a=1)[0], overwrite_c=1)[0].T
    for start in range(0, len(inverse), BLOCK):  # LAPACK fills one triangle.
        band, after = slice(start, start + BLOCK), slice(start + BLOCK, None)
        inverse[band, band] = np.tril(inverse[band, band]) + np.tril(inverse[band, band], -1).T
        inverse[band, after] = inverse[after, band].T
    return inverse


def leading_pairs(
    times: Callable[[np.ndarray], np.ndarray], start: np.ndarray, depth: int
) -> tuple[np.ndarray, np.ndarray]:
    """As many leading eigenpairs as `start` has columns, from `depth` block Lanczos steps.

    `times` multiplies the matrix by columns. Values converge from below, the separated ones first.
    """
    n, width = start.shape
    basis, seen = np.empty((2, depth * width, n))
    block = start.T
    for step in range(depth):
        earlier, own = basis[: step * width], slice(step * width, (step + 1) * width)
        for _ in range(2):  # A block that has converged is rounding error, and needs both.
            block = np.linalg.qr((block - (block @ earlier.T) @ earlier).T)[0].T
        basis[own] = block
        block = seen[own] = times(basis[own].T).T
    values, mixtures = np.linalg.eigh(basis @ seen.T)
    return values[::-1][:width], basis.T @ mixtures[:, ::-1][:, :width]


def trace_of_cube(matrix: np.ndarray) -> float:
    """The sum of the eigenvalues' cubes, at a sixth of the cost of one matrix product."""
    half = len(matrix) // 2
    if half < BLOCK:
        return float(((matrix @ matrix) * matrix).sum(dtype=float))
    first, second, between = matrix[:half, :half], matrix[half:, half:], matrix[:half, half:]
    mixed = sum(
        np.einsum("ij,ij->i", side @ side.T, own).sum(dtype=float)
        for side, own in ((between, first), (between.T, second))
    )
    return trace_of_cube(first) + trace_of_cube(second) + 3 * float(mixed)
