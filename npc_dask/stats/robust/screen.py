"""Take out what would pass for a component but is one sample, one pair or one feature."""

from dataclasses import dataclass, replace

import numpy as np

from npc_dask.records.spectrum import ZERO_EIGENVALUE, Evidence
from npc_dask.records.tridiagonal import LARGE
from npc_dask.stats.eigen import basis_of, inverse_of, leverage, submatrix
from npc_dask.stats.rank import lost_to
from npc_dask.stats.robust.kin import without_kin
from npc_dask.stats.robust.noise import Noise, product_bands
from npc_dask.stats.robust.whitened import Whitened
from npc_dask.support.matrices import project_out, subtract_product

# Near-repeats are this much closer, in squared distance, than nearest neighbours usually are.
NEAR = 0.2


@dataclass(frozen=True, eq=False)
class Screened:
    """The data that the robust estimator counts on."""

    evidence: Evidence
    rows: np.ndarray
    """The samples kept."""
    surplus: np.ndarray
    """The part of the loudest features that is taken out of the matrix, for those samples."""
    lost: np.ndarray
    """Directions that centring or regression removed, as columns. They hold no information."""
    wide: bool
    """Whether the samples, not the features, bound the rank."""

    def only(self, kept: np.ndarray) -> "Screened":
        lost = basis_of(self.lost[kept])
        return replace(self, rows=self.rows[kept], surplus=self.surplus[kept], lost=lost)

    def bands(self, lags: int) -> np.ndarray:
        bands, rows = -product_bands(self.surplus, self.surplus, lags), self.rows
        for lag in range(lags + 1):
            bands[lag:, lag] += self.evidence.matrix[rows[lag:], rows[: len(rows) - lag]]
        return bands

    def times(self, columns: np.ndarray) -> np.ndarray:
        padded = np.zeros((columns.shape[1], self.evidence.n_samples))
        padded[:, self.rows] = columns.T
        product = (padded @ self.evidence.matrix).T[self.rows]
        return product - self.surplus @ (self.surplus.T @ columns)

    def whitened(self, noise: Noise) -> Whitened:
        matrix = submatrix(self.evidence.matrix, self.rows)
        subtract_product(matrix, self.surplus, self.surplus)
        noise.whiten(noise.whiten(matrix).T)
        lost = np.linalg.qr(noise.whiten(self.lost.copy()))[0]
        most, free = self.evidence.spectrum.rank, len(matrix) - lost.shape[1]
        return Whitened(
            project_out(matrix, lost),
            lost,
            most=most,
            n_features=self.evidence.n_varying,
            fitted=(len(matrix) - 1) * (noise.order + 1) if self.wide else min(most, free),
        )


def find_repeats(matrix: np.ndarray) -> np.ndarray:
    """For each sample, the first one that it repeats or nearly repeats, else itself."""
    n, lengths = len(matrix), matrix.diagonal()
    distance = -2 * matrix
    distance += lengths
    distance += lengths[:, None]
    original = np.argmax(distance <= ZERO_EIGENVALUE * lengths.max(), axis=1)
    copies = original != np.arange(n)
    if n - copies.sum() < 3:
        return original
    distance[copies] = distance[:, copies] = np.inf
    np.fill_diagonal(distance, np.inf)
    close = distance < NEAR * np.median(distance.min(axis=1)[~copies])
    # Two quiet samples are close as well, but no closer to each other than to the mean.
    centered = lengths - 2 * matrix.mean(axis=1) + matrix.mean()
    close &= distance < 2 * NEAR * centered
    close &= close.T
    # Many samples close together are a quiet group, not repeats.
    few = close.sum(axis=1) <= max(2, n // 20)
    close &= few
    close &= few[:, None]
    np.fill_diagonal(close, True)
    return np.argmax(close, axis=1)[original]


def screen(
    evidence: Evidence, original: np.ndarray, *, ordered: bool
) -> tuple[Screened, Noise, int] | None:
    """The screened data, first noise levels, and how many features are components on their own.

    All come from a ridge inverse of the matrix, in which strong components hardly show: it
    tells how much of a sample, or of a feature, the others cannot predict. None if too few
    samples or features are left to tell noise from signal.
    """
    lengths, values = evidence.matrix.diagonal(), evidence.spectrum.values
    rows = np.flatnonzero(
        (original == np.arange(len(original))) & (lengths > ZERO_EIGENVALUE * lengths.max())
    )
    n, d, lost = len(rows), evidence.n_varying, basis_of(lost_to(evidence)[rows])
    free = n - lost.shape[1]
    rank = min(free, len(values))
    if min(n - 1, rank) < 4:
        return None
    wide = d > free == rank

    # In units of a typical noise eigenvalue, whatever the data's own units.
    unit = values[rank * 3 // 4] * n / evidence.n_samples
    ridge = max(n / d if wide else 1.0, ZERO_EIGENVALUE * values[0] / unit)
    condition = values[0] / (unit * ridge + (values[-1] if rank == free else 0))
    matrix = project_out(submatrix(evidence.matrix, rows), lost)
    matrix /= unit
    subtract_product(matrix, -lost, lost)
    matrix[np.diag_indices(n)] += ridge
    if n >= LARGE and condition < 1e4:  # First guesses need few digits.
        matrix = matrix.astype(np.float32)
    inverse = inverse_of(matrix)
    subtract_product(inverse, lost, lost / (1 + ridge))

    loudest = evidence.loudest[rows] if evidence.loudest.size else np.empty((n, 0))
    loudest = loudest / np.sqrt(evidence.n_features)
    typical = max(free - ridge * float(inverse.trace(dtype=float)), 1e-3) / max(d, rank + 1)
    loudness = _loudness((loudest / np.sqrt(unit)).astype(inverse.dtype), inverse, typical)
    surplus = loudest[:, loudness > 1] * np.sqrt(1 - 1 / loudness[loudness > 1])
    n_lone_features = int(np.count_nonzero(loudness > 4 * (1 + np.sqrt(d / n))))

    visible = np.maximum(1 - leverage(lost), 1e-3)
    kept, precision = without_kin(inverse, eligible=visible > 0.75, ordered=ordered)
    levels = np.maximum(visible[kept] / precision - ridge, 1e-3 / precision) * unit
    screened = Screened(evidence, rows, surplus, lost, wide).only(kept)
    return screened, Noise.independent(levels), n_lone_features


def _loudness(columns: np.ndarray, inverse: np.ndarray, typical: float) -> np.ndarray:
    """What the other features cannot predict of each column, over that of a typical feature."""
    own = np.clip(np.einsum("ij,ij->j", columns, inverse @ columns, dtype=float), 0, 1 - 1e-12)
    return own / (1 - own) * (1 - typical) / typical
