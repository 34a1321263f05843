"""The one n × n matrix of a kernel. Its symmetric part is the sum.

Products are added in place: twice below the diagonal, and not at all above it. That halves the
work with no mirroring, and lets terms that are not symmetric share the matrix.
"""

import mmap

import numpy as np

BAND = 512  # rows of a product that NumPy forms at once
FEWEST_MAPPED = 2048


def zeros(n: int) -> np.ndarray:
    """Of a large matrix, only the pages that are written take memory."""
    if n < FEWEST_MAPPED:
        return np.zeros((n, n))
    # NumPy would ask for huge pages, each of which spans both triangles.
    return np.frombuffer(mmap.mmap(-1, 8 * n * n, access=mmap.ACCESS_COPY)).reshape(n, n)


def packed(matrix: np.ndarray) -> list[np.ndarray]:
    """Bands of its rows, each without what lies right of the diagonal if that is all 0."""
    bands = [(matrix[stop - BAND : stop], stop) for stop in range(BAND, len(matrix) + BAND, BAND)]
    return [band if band[:, stop:].any() else band[:, :stop].copy() for band, stop in bands]


def unpacked(bands: list[np.ndarray]) -> np.ndarray:
    matrix = zeros(sum(map(len, bands)))
    for start, band in zip(range(0, len(matrix), BAND), bands, strict=True):
        matrix[start : start + BAND, : band.shape[1]] = band
    return matrix


def add_square(values: np.ndarray, matrix: np.ndarray, unit: float = 1.0) -> None:
    """Add `unit` × X Xᵀ, multiplied by BLAS in the values' own precision."""
    for start in range(0, len(values), BAND):
        band = slice(start, start + BAND)
        rows = values[band]
        matrix[band, band] += np.multiply(rows @ rows.T, unit, dtype=np.float64)
        matrix[band, :start] += np.multiply(rows @ values[:start].T, 2 * unit, dtype=np.float64)
