"""Samples that share their noise with a few others alone, as relatives and replicates do.

All is read from the inverse of the matrix: it tells how alike two samples are once all others,
and with them the components, are allowed for.
"""

from typing import NamedTuple

import numpy as np

from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.spectrum import ZERO_EIGENVALUE
from npc_dask.stats.rank import lost_to
from npc_dask.support.eigen import LARGE, inverse_of, leverage, submatrix
from npc_dask.support.matrices import BLOCK, basis_of, project_out, subtract_product

LEAST_TIE = 0.1
# A tie is this many times as strong as chance makes them, and as the sample's next strongest.
BEYOND_CHANCE, BEYOND_NEXT = 7.0, 2.5
# Given their child, two parents' partial correlation is −1/3 or lower; with it, 1/2 or so.
PARENTS_APART, PARENT_TIE = -0.15, 0.25
# Siblings correlate by 1/2 and half-siblings by 1/4. This is the geometric mean.
FIRST_DEGREE = 2**-1.5
# More samples that are alike are a population, or a type.
LARGEST_GROUP = 5


class Kin(NamedTuple):
    """Each maps a sample to one that can stand for it."""

    relatives: dict[int, int]
    """Children of two others, and the noisier of two twins."""
    grouped: dict[int, int]
    """All but the quietest of each small group, whose members are as alike as siblings."""


def find_kin(covariance: DenseCovariance, rows: np.ndarray) -> Kin:
    lost = basis_of(lost_to(covariance)[rows])
    if min(len(rows) - max(lost.shape[1], 1), covariance.spectrum.rank) < 4:
        return Kin({}, {})
    inverse = _ridge_inverse(covariance, rows, lost)
    eligible = leverage(lost) < 0.25  # Samples tied by a lost direction look alike for that reason.
    ties = _Ties(inverse)
    # Autocorrelated noise ties most neighbours together; pairs of replicates tie half at most.
    index = np.arange(len(inverse))
    is_series = np.quantile(ties.between(index[:-1], index[1:]), 1 / 3) > 3 * ties.chance

    children = _children(ties) & eligible & (not is_series)
    parents = ties.partners[0]
    if children.any():
        these = np.flatnonzero(children)
        own = np.linalg.pinv(inverse[np.ix_(these, these)], hermitian=True)
        subtract_product(inverse, inverse[:, these] @ own, inverse[:, these])
        inverse[these, these] = ties.precision[these]
        ties = _Ties(inverse)

    partner, (best, runner_up) = ties.partners[0], ties.strengths[:2]
    twin = best > np.maximum(BEYOND_NEXT * runner_up, max(BEYOND_CHANCE * ties.chance, LEAST_TIE))
    twin &= eligible
    twin &= twin[partner] & (partner[partner] == index)
    if is_series:
        twin &= np.abs(partner - index) > 1
    place = np.argsort(np.argsort(-ties.precision, kind="stable"))
    aside, closest = (
        children | (twin & (place[partner] < place)),
        np.where(children, parents, partner),
    )
    relatives = dict(zip(rows[aside].tolist(), rows[closest[aside]].tolist(), strict=True))
    grouped: dict[int, int] = {}
    for group in _small_groups(ties, eligible & ~aside):
        first, *others = rows[group[np.argsort(place[group])]].tolist()
        grouped |= dict.fromkeys(others, first)
    return Kin(relatives, grouped)


def _ridge_inverse(covariance: DenseCovariance, rows: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """In units of a low eigenvalue, and zero along the lost directions."""
    n, d, spectrum = len(rows), covariance.n_varying, covariance.spectrum
    free, largest = n - lost.shape[1], spectrum.leading(1)[0][0]
    rank = min(free, spectrum.rank)
    if covariance.is_full:
        unit, is_tame = covariance.matrix.diagonal().mean() / 2, True
    else:
        unit = spectrum.values[rank * 3 // 4] * n / covariance.n_samples
        is_tame = largest < 1e4 * unit * min(n / d, 1)
    ridge = max(n / d if d > free == rank else 1.0, ZERO_EIGENVALUE * largest / unit)
    matrix = project_out(submatrix(covariance.matrix, rows), lost)
    matrix /= unit
    subtract_product(matrix, -lost, lost)
    matrix[np.diag_indices(n)] += ridge
    inverse = inverse_of(matrix.astype(np.float32) if is_tame and n >= LARGE else matrix)
    subtract_product(inverse, lost, lost / (1 + ridge))
    return inverse


class _Ties:
    """Partial correlations less the usual one, and each sample's few strongest."""

    def __init__(self, inverse: np.ndarray) -> None:
        n, self._inverse = len(inverse), inverse
        diagonal = inverse.diagonal().astype(float)
        self.precision = np.maximum(diagonal, 1e-15 * diagonal.max())
        self._scale = (self.precision**-0.5).astype(inverse.dtype)
        some = self._rows(np.argsort(self.precision)[:: 1 + n // BLOCK])
        self.usual = float(np.median(some))
        self.chance = 1.4826 * float(np.median(np.abs(some - self.usual)))
        self.strengths = np.empty((LARGEST_GROUP - 1, n))
        self.partners = np.empty(self.strengths.shape, int)
        for start in range(0, n, BLOCK):
            rows = np.arange(start, min(start + BLOCK, n))
            partial, line, found = self._rows(rows), rows - start, rows
            for partners, strengths in zip(self.partners, self.strengths, strict=True):
                partial[line, found] = self.usual
                partners[rows] = found = partial.argmax(axis=1)
                strengths[rows] = partial[line, found] - self.usual

    def between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return -self._inverse[one, other] * self._scale[one] * self._scale[other] - self.usual

    def within(self, group: np.ndarray) -> float:
        """The mean correlation in a group, once all other samples are allowed for."""
        own = np.linalg.pinv(self._inverse[np.ix_(group, group)], hermitian=True)
        return float(own[np.triu_indices(len(group), 1)].mean() / own.diagonal().mean())

    def _rows(self, rows: np.ndarray) -> np.ndarray:
        return self._inverse[rows] * -self._scale[rows, None] * self._scale


def _children(ties: _Ties) -> np.ndarray:
    """Samples tied to two others that, given the sample, are opposed: it is a blend of them."""
    (mother, father), (second, third) = ties.partners[:2], ties.strengths[1:3]
    child = second > np.maximum(BEYOND_NEXT * third, max(BEYOND_CHANCE * ties.chance, PARENT_TIE))
    child &= ties.between(mother, father) < PARENTS_APART
    # In a smooth series every sample is a blend of its neighbours.
    return child & ~(child[mother] & child[father]) & (child.mean() < 0.7)


def _small_groups(ties: _Ties, eligible: np.ndarray) -> list[np.ndarray]:
    """Three or more samples, each of which is tied to all the others before any further sample."""
    groups, free = [], eligible.copy()
    least = max(FIRST_DEGREE, BEYOND_CHANCE * ties.chance)
    for size in range(LARGEST_GROUP, 2, -1):
        nearest = np.column_stack([np.arange(len(free)), *ties.partners[: size - 1]])
        circles, votes = np.unique(np.sort(nearest[free]), axis=0, return_counts=True)
        for group in circles[votes == size]:
            if ties.within(group) > least:
                groups.append(group)
                free[group] = False
    return groups
