"""Samples that are copies of others, exactly or nearly."""

import numpy as np

from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.spectrum import ZERO_EIGENVALUE


def exact_duplicates(covariance: DenseCovariance) -> np.ndarray:
    """For each sample, the first one that equals it; -1 for a sample that is zero."""
    matrix, lengths = covariance.matrix, covariance.matrix.diagonal()
    same = 2 * ZERO_EIGENVALUE * covariance.spectrum.leading(1)[0][0]
    first = [
        np.argmax(length + lengths[: j + 1] - 2 * matrix[j, : j + 1] <= same)
        for j, length in enumerate(lengths)
    ]
    return np.where(lengths > same, first, -1)


def near_duplicates(matrix: np.ndarray, exact: np.ndarray, share: float) -> np.ndarray:
    """As `exact`, with samples within this share of the usual squared distance to the nearest."""
    n, lengths, original = (
        len(matrix),
        matrix.diagonal(),
        np.where(exact < 0, exact.argmin(), exact),
    )
    copies = original != np.arange(n)
    if n - copies.sum() < 3:
        return original
    distance = -2 * matrix
    distance += lengths
    distance += lengths[:, None]
    distance[copies] = distance[:, copies] = np.inf
    np.fill_diagonal(distance, np.inf)
    close = distance < share * np.median(distance.min(axis=1)[~copies])
    # Two quiet samples are close as well, but no closer to each other than to the mean.
    centered = lengths - 2 * matrix.mean(axis=1) + matrix.mean()
    close &= distance < 2 * share * centered
    close &= close.T
    # Many samples close together are a quiet group, not duplicates.
    few = close.sum(axis=1) <= max(2, n // 20)
    close &= few
    close &= few[:, None]
    np.fill_diagonal(close, True)
    return np.argmax(close, axis=1)[original]
