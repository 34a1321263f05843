"""All eigenvalues of a large symmetric matrix, and eigenvectors only as they are asked for."""

import numpy as np


class Tridiagonal:
    """The first half of an eigendecomposition, at half its time and a third of its memory."""

    def __init__(self, matrix: np.ndarray) -> None:
        from scipy.linalg import eigvalsh_tridiagonal, lapack

        n = len(matrix)
        # LAPACK's bisection squares the entries, whatever their units.
        unit = float(np.ldexp(1.0, np.frexp(matrix.diagonal().max())[1]))
        packed, self._main, self._beside, self._factors, _ = lapack.dsytrd(
            np.divide(matrix, unit, order="C").T, lower=1, lwork=64 * n, overwrite_a=1
        )
        # Seen one entry further on, the reflectors are those of a QR with a last row of zeros.
        packed[0] = 0
        self._reflectors = packed.ravel("F")[1 : 1 + n * (n - 1)].reshape(n, n - 1, order="F")
        rising = eigvalsh_tridiagonal(self._main, self._beside, lapack_driver="sterf")
        self.values: np.ndarray = unit * rising[::-1]
        """Largest first."""

    def vectors(self, start: int, stop: int) -> np.ndarray:
        """The eigenvectors of ``values[start:stop]``, as columns."""
        from scipy.linalg import eigh_tridiagonal, lapack

        n = len(self.values)
        if stop <= start:
            return np.empty((n, 0))
        first, last = n - stop, n - 1 - start
        if stop - start > n / 8:  # One by one they would take longer than all together.
            inner = eigh_tridiagonal(self._main, self._beside)[1][:, first : last + 1]
        else:
            inner = eigh_tridiagonal(
                self._main, self._beside, select="i", select_range=(first, last)
            )[1]
        vectors = np.zeros(inner.shape, order="F")
        vectors[:-1] = inner[1:, ::-1]
        work = 64 * (vectors.shape[1] + 65)
        vectors = lapack.dormqr("L", "N", self._reflectors, self._factors, vectors, work, 1)[0]
        for column, top in zip(vectors.T, inner[0, ::-1], strict=True):
            column[1:], column[0] = column[:-1], top
        return vectors
