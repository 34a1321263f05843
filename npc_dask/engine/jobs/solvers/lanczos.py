"""Block Lanczos, for a matrix that is known only by its products, each of which is dear.

The start block is random, so the first rows of the Ritz vectors are also the weights of a Gauss
quadrature for the whole spectrum (Golub & Meurant 2010). That gives the moments of the noise long
before its eigenvalues converge. Ritz values only rise, so too few steps can miss a component but
cannot invent one.
"""

from collections.abc import Callable

import numpy as np

from npc_dask.records.covariance import Eigenpairs, Needed, Rest
from npc_dask.records.spectrum import ZERO_EIGENVALUE
from npc_dask.support.matrices import without

PROBES = 12  # random columns, at least; the quadrature's error falls with their root
PROBE_VALUES = 2**15  # and with the root of their length, so short ones must be many
NARROWEST, WIDEST = 16, 64  # columns of a block
SPARE = 12  # Ritz values that are shown beyond those needed
FEWEST_STEPS = 6  # brings out a component at twice the limit of detection
MOST_STEPS = 30
TOLERANCE = 3e-3  # of a needed pair's residual, over its value
STILL_RISING = 0.03  # of its height: noise's top gains less in a step, after FEWEST_STEPS
SINGLE = 3.0  # a Ritz value with the weight of fewer eigenvalues stands for itself alone
STANDARD_ERRORS = 2.0  # by which the rest is raised, lest the quadrature's error make a component


def lanczos(
    times: Callable[[np.ndarray], np.ndarray],
    guess: np.ndarray,
    rank: int,
    needed: Needed,
    most_columns: int,
    n_vectors: Callable[[int], int],
) -> Eigenpairs:
    """Deepen until the needed pairs are steady, or the basis would outgrow `most_columns`.

    The basis has the type of `guess`. `n_vectors` says from those needed how many to give.
    """
    size, rng = len(guess), np.random.default_rng(0)
    widest = int(np.clip(most_columns // 24, NARROWEST, WIDEST))  # so as to leave room for depth
    guess = guess[:, : widest - PROBES]
    probes = max(PROBES, PROBE_VALUES // size)
    width = min(size, widest, max(NARROWEST, -(-(guess.shape[1] + probes) // 8) * 8))
    probes = max(width - guess.shape[1], min(width, PROBES))
    block = np.hstack([rng.standard_normal((size, probes), guess.dtype), guess])[:, :width]
    basis: list[np.ndarray] = []
    projected, before, count = np.empty((0, 0)), np.empty(0), 0
    while True:
        basis.append(_orthonormal(block, basis))
        product = times(basis[-1]).astype(guess.dtype, copy=False)
        column = np.vstack([earlier.T @ product for earlier in basis])
        projected = np.pad(projected, (0, width))
        projected[:, -width:], projected[-width:] = column, column.T
        values, mixtures = (part[..., ::-1] for part in np.linalg.eigh(projected))
        residual = product - _mixed(basis, column)
        last, held, counted = mixtures[-width:], len(values), count

        fewest = max(count + SPARE, 2 * SPARE, n_vectors(0))
        shown, rest, count = _judged(values, mixtures[:probes], size, rank, needed, fewest)
        errors = np.einsum("ij,ij->j", last, (residual.T @ residual) @ last)[:count]
        is_settled = rest is None or (
            len(basis) >= FEWEST_STEPS
            and shown >= min(n_vectors(0), rank // 2)
            and count == counted < min(shown, len(before))
            and (errors <= (TOLERANCE * values[:count]) ** 2).all()
            and values[count] - before[count] <= STILL_RISING * (values[count] - rest.center)
        )
        width = min(size - held, max(width, min(widest, count // 16 * 8)))
        if is_settled or len(basis) >= MOST_STEPS or held + width > most_columns:
            vectors = _mixed(basis, mixtures[:, : min(shown, n_vectors(count))])
            return Eigenpairs(values[:shown], vectors, rest, stopped_early=not is_settled)
        fresh = rng.standard_normal((size, max(0, width - residual.shape[1])), guess.dtype)
        block, before = np.hstack([residual, fresh])[:, :width], values


def _judged(
    values: np.ndarray, first_rows: np.ndarray, size: int, rank: int, needed: Needed, fewest: int
) -> tuple[int, Rest | None, int]:
    """How many Ritz values to show, the rest after them, and how many of them are needed."""
    nonzero = min(rank, int(np.count_nonzero(values > ZERO_EIGENVALUE * values[0])))
    # A Krylov space with room to spare has run out of directions, and holds every eigenvalue.
    if len(values) == size or len(values) - nonzero >= 2 * len(first_rows):
        return nonzero, None, needed(values[:nonzero], None)
    most = max(1, min(len(values), rank) // 2)
    while True:
        shown = min(most, fewest)
        rest = _rest(values, first_rows, shown, size, rank)
        if (count := needed(values[:shown], rest)) < shown or shown == most:
            return shown, rest, count
        fewest = count + SPARE


def _rest(values: np.ndarray, first_rows: np.ndarray, shown: int, size: int, rank: int) -> Rest:
    """The moments of all non-zero eigenvalues but the first `shown`."""
    masses = size * first_rows**2  # how many eigenvalues each probe puts at each Ritz value
    pooled = masses[:, :shown].mean(axis=0)
    masses[:, :shown] *= np.where(pooled < SINGLE, 0, 1 - 1 / np.maximum(pooled, 1))
    is_zero = values < 0.01 * np.median(values)
    if size > 2 * rank and is_zero.sum() >= len(first_rows):  # the null space has been found
        masses[:, is_zero], n_zeros = 0, 0
    else:
        n_zeros = size - rank
    masses = np.column_stack([masses, np.full(len(masses), -n_zeros)])
    unit = values[shown]
    nodes = np.append(values, 0) / unit

    def moments(weights: np.ndarray) -> tuple[float, float, float]:
        weights = weights / weights.sum()
        offsets = nodes - (mean := weights @ nodes)
        return mean, max(weights @ offsets**2, 0), weights @ offsets**3

    edges = [mean + 2 * np.sqrt(variance) for mean, variance, _ in map(moments, masses)]
    mean, variance, third = moments(masses.sum(axis=0))
    error, left = np.std(edges) / np.sqrt(len(edges)), rank - shown
    center = mean + STANDARD_ERRORS * error
    return Rest(left, center * unit, (0.0, left * variance / center**2, left * third / center**3))


def _orthonormal(block: np.ndarray, basis: list[np.ndarray]) -> np.ndarray:
    for _ in range(2):  # A block that has converged is rounding error, and needs both.
        for earlier in basis:
            block = without(earlier, block)
        block = np.linalg.qr(block)[0]
    return block


def _mixed(basis: list[np.ndarray], mixtures: np.ndarray) -> np.ndarray:
    """The basis, whose blocks are never put side by side, times the mixtures."""
    total, start = np.zeros((len(basis[0]), mixtures.shape[1]), basis[0].dtype), 0
    for block in basis:
        total += block @ mixtures[start : start + block.shape[1]].astype(block.dtype)
        start += block.shape[1]
    return total
