"""Subsets of the samples that depend on the data alone, not on the order they come in."""

import numpy as np

FOLDS = 5


def subsets_of(matrix: np.ndarray, rank: int) -> list[np.ndarray]:
    """Five sets of rows, each of which lacks a different fifth of the `rank` samples' worth."""
    n = len(matrix)
    sizes = np.einsum("ij,ij->i", matrix, matrix)
    # Few digits, so that rounding, which differs from plan to plan, does not break ties.
    by_size = np.argsort(np.float32(sizes / sizes.max()), kind="stable")
    shuffled = by_size[np.random.default_rng(0).permutation(n)]
    most = rank // FOLDS + 1
    return [np.delete(np.arange(n), shuffled[fold::FOLDS][:most]) for fold in range(FOLDS)]
