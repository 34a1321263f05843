"""Close relatives in genotypes, found by the components that their families make.

This needs no Gram matrix. A family too faint to make a component is not found, and need not be.
"""

from collections.abc import Iterator

import numpy as np

from npc_dask.records.covariance import Covariance
from npc_dask.records.fitted_model import FittedModel
from npc_dask.stats.robust.relatives import BEYOND_CHANCE, FIRST_DEGREE, LARGEST_GROUP
from npc_dask.support.eigen import leverage

# A member's leverage, where the components hold a fifth of the largest family's direction.
LEAST_LEVERAGE = 0.2 / LARGEST_GROUP
# Groups share the columns of one product. As they are unrelated, each adds only chance to others.
COLUMNS = 16


def find_families(covariance: Covariance, model: FittedModel) -> dict[int, int]:
    """All but one of each family among the model's samples, each with a close relative."""
    view, values = model.view, model.values[: min(model.high, model.vectors.shape[1])]
    if not covariance.is_of_genotypes or view.whitening.order:
        return {}
    noise = model.noise_variance(covariance.n_varying)
    # Components that are larger than any family could make are ancestry, which is allowed for.
    excess = values[values > model.edge + LARGEST_GROUP * noise] - noise
    ancestry, others = np.hsplit(model.vectors[:, : len(values)], [len(excess)])
    if not (groups := list(_small_groups(others))):
        return {}

    columns = np.zeros((len(view.rows), COLUMNS))
    for number, group in enumerate(groups):
        columns[group[0], number % COLUMNS] = 1
    shared = view.times(covariance, columns) - ancestry @ (excess[:, None] * (ancestry.T @ columns))
    variances = covariance.bands(view, 0)[:, 0] / view.whitening.levels - ancestry**2 @ excess
    spread = np.sqrt(np.maximum(variances, noise / 2))  # ancestry may seem to explain all of one
    chance = np.sqrt(np.ceil(len(groups) / COLUMNS) / covariance.n_varying)

    relatives: dict[int, int] = {}
    for number, group in enumerate(groups):
        correlations = shared[group[1:], number % COLUMNS] / spread[group[1:]] / spread[group[0]]
        if correlations.mean() > max(FIRST_DEGREE, BEYOND_CHANCE * chance):
            central, *close, kept = view.rows[group].tolist()
            relatives |= {central: kept} | dict.fromkeys(close, central)
    return relatives


def _small_groups(vectors: np.ndarray) -> Iterator[np.ndarray]:
    """Those that have a direction to themselves. The member with most of it comes first."""
    leverages = leverage(vectors)
    suspects = np.flatnonzero(leverages > LEAST_LEVERAGE / 4)  # No other can be a member.
    vectors, leverages, is_free = vectors[suspects], leverages[suspects], np.ones_like(suspects)
    for first in np.argsort(-leverages, kind="stable")[: np.sum(leverages > LEAST_LEVERAGE)]:
        shares = vectors @ vectors[first]
        members = np.flatnonzero(shares > leverages[first] / 2)
        if 1 < len(members) <= LARGEST_GROUP and is_free[members].all():
            is_free[members] = False
            yield suspects[members[np.argsort(-shares[members], kind="stable")]]
