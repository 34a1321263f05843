"""Samples that share their noise with one or two others alone, as relatives and replicates do.

All is read from the inverse of the matrix: it tells how alike two samples are once all others,
and with them the components, are allowed for.
"""

import numpy as np

from npc_dask.support.matrices import BLOCK, subtract_product

# A tie is this many times as strong as chance makes them, and as the sample's next strongest.
BEYOND_CHANCE, BEYOND_NEXT = 7.0, 2.5
# Given their child, two parents' partial correlation is −1/3 or lower; with it, 1/2 or so.
PARENTS_APART, PARENT_TIE = -0.15, 0.25


def without_kin(
    inverse: np.ndarray, *, eligible: np.ndarray, ordered: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Drop children of two other samples, and the noisier of two twins.

    Samples tied by a lost direction look alike for that reason, and are not `eligible`.
    Returns the samples kept and their diagonal of the inverse. Overwrites `inverse`.
    """
    ties = _Ties(inverse)
    # Lingering noise ties most neighbours together; pairs of replicates tie half at most.
    index = np.arange(len(inverse))
    lingers = ordered and np.quantile(ties.between(index[:-1], index[1:]), 1 / 3) > 3 * ties.chance

    children = _children(ties) & eligible & (not lingers)
    if children.any():
        rows = np.flatnonzero(children)
        own = np.linalg.pinv(inverse[np.ix_(rows, rows)], hermitian=True)
        subtract_product(inverse, inverse[:, rows] @ own, inverse[:, rows])
        inverse[rows, rows] = ties.precision[rows]
        ties = _Ties(inverse)

    partner, (best, runner_up) = ties.partners[0], ties.strengths[:2]
    twin = best > np.maximum(BEYOND_NEXT * runner_up, max(BEYOND_CHANCE * ties.chance, 0.1))
    twin &= eligible
    twin &= twin[partner] & (partner[partner] == index)
    if lingers:
        twin &= np.abs(partner - index) > 1
    place = np.argsort(np.argsort(-ties.precision, kind="stable"))
    kept = ~children & ~(twin & (place[partner] < place))
    unshared = np.where(twin, np.maximum(1 - (best + ties.usual) ** 2, 1e-12), 1)
    return kept, (ties.precision * unshared)[kept]


class _Ties:
    """Partial correlations less the usual one, and each sample's three strongest."""

    def __init__(self, inverse: np.ndarray) -> None:
        n, self._inverse = len(inverse), inverse
        diagonal = inverse.diagonal().astype(float)
        self.precision = np.maximum(diagonal, 1e-15 * diagonal.max())
        self._scale = (self.precision**-0.5).astype(inverse.dtype)
        some = self._rows(np.argsort(self.precision)[:: 1 + n // BLOCK])
        self.usual = float(np.median(some))
        self.chance = 1.4826 * float(np.median(np.abs(some - self.usual)))
        self.partners, self.strengths = np.empty((3, n), int), np.empty((3, n))
        for start in range(0, n, BLOCK):
            rows = np.arange(start, min(start + BLOCK, n))
            partial, line, found = self._rows(rows), rows - start, rows
            for partners, strengths in zip(self.partners, self.strengths, strict=True):
                partial[line, found] = self.usual
                partners[rows] = found = partial.argmax(axis=1)
                strengths[rows] = partial[line, found] - self.usual

    def between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return -self._inverse[one, other] * self._scale[one] * self._scale[other] - self.usual

    def _rows(self, rows: np.ndarray) -> np.ndarray:
        return self._inverse[rows] * -self._scale[rows, None] * self._scale


def _children(ties: _Ties) -> np.ndarray:
    """Samples tied to two others that, given the sample, are opposed: it is a blend of them."""
    (mother, father, _), (_, second, third) = ties.partners, ties.strengths
    child = second > np.maximum(BEYOND_NEXT * third, max(BEYOND_CHANCE * ties.chance, PARENT_TIE))
    child &= ties.between(mother, father) < PARENTS_APART
    # In a smooth series every sample is a blend of its neighbours.
    return child & ~(child[mother] & child[father]) & (child.mean() < 0.7)
