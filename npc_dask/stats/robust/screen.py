"""Take out what would pass for a component but is one sample, one pair or one feature."""

from dataclasses import dataclass, replace

import numpy as np

from npc_dask.records.spectrum import ZERO_EIGENVALUE, Evidence
from npc_dask.stats.robust.noise import BLOCK, Noise

# Near-repeats are this much closer, in squared distance, than nearest neighbours usually are.
NEAR = 0.2
# Above this size the eigenproblem's memory matters more than a second BLAS thread pool.
IN_PLACE_FROM = 1000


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
    rank: int
    wide: bool
    """Whether the samples, not the features, bound the rank."""

    def only(self, kept: np.ndarray) -> "Screened":
        return replace(self, rows=self.rows[kept], surplus=self.surplus[kept], lost=self.lost[kept])

    def decompose(self, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        """Eigenpairs of the whitened matrix, smallest first, with `lost` projected out.

        The last ``lost.shape[1]`` vectors span what was projected out, and have no value.
        """
        matrix = self.evidence.matrix[np.ix_(self.rows, self.rows)]
        _subtract_product(matrix, self.surplus, self.surplus)
        noise.whiten(noise.whiten(matrix).T)
        basis = np.linalg.qr(noise.whiten(self.lost.copy()))[0]
        seen = matrix @ basis
        # Lifting the lost directions above all others keeps them apart from true zeros.
        lift = 2 * np.trace(matrix) * np.eye(basis.shape[1])
        shift = seen - basis @ (basis.T @ seen + lift) / 2
        _subtract_product(matrix, np.hstack([basis, shift]), np.hstack([shift, basis]))
        if len(matrix) < IN_PLACE_FROM:
            values, vectors = np.linalg.eigh(matrix)
        else:
            from scipy.linalg import eigh

            values, vectors = eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
        return np.maximum(values[: len(values) - basis.shape[1]], 0), vectors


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


def screen(evidence: Evidence, original: np.ndarray) -> tuple[Screened, Noise, int] | None:
    """The screened data, first noise levels, and how many features are components on their own.

    All come from a ridge inverse of the matrix, in which strong components hardly show: it
    tells how much of a sample, or of a feature, the others cannot predict. None if too few
    samples or features are left to tell noise from signal.
    """
    lengths = evidence.matrix.diagonal()
    rows = np.flatnonzero(
        (original == np.arange(len(original))) & (lengths > ZERO_EIGENVALUE * lengths.max())
    )
    if min(len(rows) - 1, evidence.spectrum.rank) < 4:
        return None
    n, d = len(rows), evidence.n_varying
    lost = np.full((n, int(evidence.centered)), n**-0.5)
    values, vectors = _spectrum_of(evidence, rows, lost)
    rank = len(values)
    if rank < 4:
        return None
    wide = d >= n and rank >= n / 2
    if wide:
        probes = np.random.default_rng(0).standard_normal((n, n - rank))
        lost = np.linalg.qr(probes - vectors @ (vectors.T @ probes))[0]

    # In units of a typical noise eigenvalue, whatever the data's own units.
    unit = values[rank * 3 // 4]
    values, ridge = values / unit, n / d if wide else 1.0
    if wide:
        inverse = (vectors / (values + ridge)) @ vectors.T
    else:
        inverse = (vectors * (1 / (values + ridge) - 1 / ridge)) @ vectors.T
        inverse[np.diag_indices(n)] += 1 / ridge
        _subtract_product(inverse, lost, lost / ridge)
    del vectors

    loudest = evidence.loudest[rows] if evidence.loudest.size else np.empty((n, 0))
    loudest = loudest / np.sqrt(evidence.n_features)
    typical = np.sum(values / (values + ridge)) / max(d, rank + 1)
    loudness = _loudness(loudest / np.sqrt(unit), inverse, typical)
    surplus = loudest * np.sqrt(1 - 1 / np.maximum(loudness, 1))
    n_lone_features = int(np.count_nonzero(loudness > 4 * (1 + np.sqrt(d / n))))

    visible = np.maximum(1 - np.einsum("ij,ij->i", lost, lost), 1e-3)
    kept, precision = _without_twins(inverse, eligible=visible > 0.75)
    levels = np.maximum(visible[kept] / precision - ridge, 1e-3 / precision) * unit
    screened = Screened(evidence, rows, surplus, lost, rank, wide).only(kept)
    return screened, Noise.independent(levels), n_lone_features


def _spectrum_of(
    evidence: Evidence, rows: np.ndarray, lost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The non-zero eigenpairs of these samples' matrix, largest first."""
    if len(rows) == evidence.n_samples:
        return evidence.spectrum.values, evidence.spectrum.vectors
    subset = Screened(evidence, rows, np.empty((len(rows), 0)), lost, len(rows), wide=True)
    values, vectors = subset.decompose(Noise.independent(np.ones(len(rows))))
    nonzero = np.flatnonzero(values > ZERO_EIGENVALUE * evidence.spectrum.values[0])[::-1]
    return values[nonzero], vectors[:, nonzero]


def _loudness(columns: np.ndarray, inverse: np.ndarray, typical: float) -> np.ndarray:
    """What the other features cannot predict of each column, over that of a typical feature."""
    leverage = np.clip(np.einsum("ij,ij->j", columns, inverse @ columns), 0, 1 - 1e-12)
    return leverage / (1 - leverage) * (1 - typical) / typical


def _without_twins(inverse: np.ndarray, eligible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the second of two samples that share their noise with each other alone, as kin do.

    Samples tied by a lost direction look alike for that reason, and are not `eligible`.
    Returns the samples kept and their diagonal of the inverse. Overwrites `inverse`.
    """
    index = np.arange(len(inverse))
    precision = np.maximum(inverse.diagonal(), 1e-15 * inverse.diagonal().max())
    partial = inverse
    partial /= -np.sqrt(precision)
    partial /= np.sqrt(precision)[:, None]
    some = partial[:: 1 + len(index) // BLOCK]
    usual = np.median(some)
    chance = 1.4826 * np.median(np.abs(some - usual))
    # Lingering noise ties most neighbours together; pairs of replicates tie half at most.
    lingers = np.quantile(partial.diagonal(1), 1 / 3) - usual > 3 * chance

    np.fill_diagonal(partial, usual)
    partner = partial.argmax(axis=1)
    best = partial[index, partner]
    partial[index, partner] = usual
    runner_up = partial.max(axis=1)
    twin = best - usual > np.maximum(2.5 * (runner_up - usual), max(7 * chance, 0.1))
    twin &= eligible
    twin &= twin[partner] & (partner[partner] == index)
    if lingers:
        twin &= np.abs(partner - index) > 1
    precision = np.where(twin, precision * np.maximum(1 - best**2, 1e-12), precision)
    kept = ~(twin & (partner < index))
    return kept, precision[kept]


def _subtract_product(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for start in range(0, len(matrix), BLOCK):
        matrix[start : start + BLOCK] -= left[start : start + BLOCK] @ right.T
