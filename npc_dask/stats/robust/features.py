"""Features so noisy that each would pass for a component: their weights, and a bound on others."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from npc_dask.records.covariance import Covariance, Eigenpairs, View
from npc_dask.records.spectrum import ZERO_EIGENVALUE
from npc_dask.stats.robust import constants as c
from npc_dask.stats.robust.noise import Bulk, by_chance


class FeatureFit(NamedTuple):
    noise_shares: np.ndarray | float = 1.0
    """How much of each candidate's variance is its own noise."""
    weights: np.ndarray | None = None
    """New ones, if they are needed."""
    floor: float = 0.0
    """The largest eigenvalue that a feature without a weight could make."""
    unevenness: float = 0.0
    """The standard deviation of the candidates' weighted noise variances, over their mean."""


def fit_features(
    covariance: Covariance, view: View, pairs: Eigenpairs, count: int, last: FeatureFit
) -> FeatureFit:
    """Measure each candidate's noise as what the first `count` components leave of it."""
    squares, loadings = covariance.feature_parts(view, pairs, count)
    if not squares.any():
        return FeatureFit()
    mean, spread = Bulk.after(count, pairs, view.n_free)
    values, d = pairs.values[:count, None] / mean, covariance.n_varying
    total, held = np.maximum(squares / mean, ZERO_EIGENVALUE), loadings**2 / mean
    kept = view.weights**2 if len(view.weights) else np.ones(len(total))
    left = np.maximum(total - held.sum(axis=0), 0)
    # A feature draws the components towards itself, and says nothing of those it carries alone.
    own = kept * (held / values).sum(axis=0)
    carried = kept * (held / np.maximum(values - 1, spread)).sum(axis=0)
    is_alone = carried > max(c.CARRIED_BY_FEATURE, by_chance(count / d))
    measured = np.minimum(left / total / np.maximum(1 - own, 0.01), 1)
    shares = np.where(is_alone, last.noise_shares, measured)
    noise, others = np.maximum(shares * total, ZERO_EIGENVALUE), max(d - len(total), 0)
    usual = max(view.n_free - count - kept @ left, 0) / max(others, 1)
    typical = np.median(np.append(noise, np.full(min(others, len(noise) + 1), usual)))
    wanted = np.clip(typical / noise, ZERO_EIGENVALUE / 100, 1)

    # A feature makes an eigenvalue of its own from a variance of spread² + spread on.
    harmless = min(c.OUTLYING_FEATURE * typical, max(spread**2, typical) + spread / 2)
    matters = (kept * noise > harmless).any() or (wanted > 2 * kept).any()
    unseen, floor = _noisiest_unseen(noise, total, others, usual), 0.0
    # Features of about one variance push each other up.
    crowd = np.count_nonzero((noise > unseen / c.ALIKE) & (noise < unseen * c.ALIKE))
    unseen *= min(1 + np.sqrt(crowd / view.n_free), c.ALIKE)
    if unseen > spread**2 + spread:
        floor = mean * (1 + unseen + spread**2 / (unseen - spread**2))
    unevenness = float((kept * noise).std() / (kept * noise).mean())
    return FeatureFit(shares, np.sqrt(wanted) if matters else None, floor, unevenness)


def _noisiest_unseen(noise: np.ndarray, total: np.ndarray, others: int, usual: float) -> float:
    """The other features vary less than the candidates, whose noise shows how theirs is spread."""
    if not others:
        return 0.0
    middle, upper = np.quantile(np.log(noise), [0.5, 0.9])
    reach = -NormalDist().inv_cdf(c.UNSEEN_LEVEL / others) / NormalDist().inv_cdf(0.9)
    # Whitening reorders the candidates a little, so the very least of them is no bound.
    bound = np.quantile(total, 1 / 8)
    if middle > np.log(2 * max(usual, ZERO_EIGENVALUE)):  # Their noise, not the signal, chose them.
        bound *= np.quantile(noise / total, 0.9)
    return float(np.exp(min(np.log(bound), middle + (upper - middle) * reach)))
