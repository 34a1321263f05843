"""Why residual lengths can be skewed although no component is left."""

import numpy as np

from npc_dask.errors import listing
from npc_dask.records.covariance import Covariance
from npc_dask.records.fitted_model import FittedModel
from npc_dask.stats.paper.skewness import MIN_SAMPLES, dagostino

# An outlying residual lies this many robust standard deviations above the median.
OUTLYING = 4.0
NAMED = 5


def sample_names(covariance: Covariance, rows: np.ndarray) -> list[str]:
    labels = np.arange(covariance.n_samples) if covariance.labels is None else covariance.labels
    return [str(label) for label in labels[rows]]


def unequal_missing(covariance: Covariance, lengths: np.ndarray) -> str | None:
    """A filled value has no noise, which shortens a residual, and no signal, which lengthens it."""
    if covariance.missing is None:
        return None
    share = covariance.missing / covariance.n_features
    if np.ptp(share) < 0.02 or np.ptp(lengths) == 0:
        return None
    usual = np.median(lengths[share <= np.quantile(share, 0.2)])
    shift = (lengths - usual) / lengths.mean()
    # Shifts may go both ways at once, so also try how many samples shift less.
    size_rank = np.sort(np.abs(shift)).searchsorted(np.abs(shift))
    correlation = max(
        abs(np.corrcoef(share, each)[0, 1]) for each in (shift, size_rank) if np.ptp(each)
    )
    if correlation < np.clip(3.5 / np.sqrt(len(share)), 0.3, 0.9):
        return None
    worst = np.argsort(-share, kind="stable")[:3]
    worst = worst[share[worst] >= (share.min() + share.max()) / 2]
    return (
        f"unequal shares of missing values: {share.min():.0%} to {share.max():.0%} of a "
        f"sample's values (most in {listing(sample_names(covariance, worst))}), and filling them "
        f"shifts its residual (correlation {correlation:.2f})"
    )


def outliers(covariance: Covariance, lengths: np.ndarray, alpha: float) -> str | None:
    """The few samples without which the lengths are no longer skewed."""
    n, median = len(lengths), np.median(lengths)
    excess = lengths - median
    far = np.flatnonzero(excess > max(OUTLYING * _scatter(lengths), excess.max() / 10))
    rest = np.delete(lengths, far)
    if not 0 < len(far) <= max(3, n // 10) or median <= 0:
        return None
    # Far outliers dominate the test whatever the other samples do.
    dominant = excess.max() > 3 * (rest.max() - median)
    if not dominant and (len(rest) < MIN_SAMPLES or not np.ptp(rest) or dagostino(rest) <= alpha):
        return None
    far = far[np.argsort(-lengths[far], kind="stable")]
    return (
        f"{len(far):,} outlying sample{'s' * (len(far) > 1)} "
        f"({listing(sample_names(covariance, far), NAMED)}), with a squared residual up to "
        f"{lengths.max() / median:.3g} times the median"
    )


def unequal_noise(covariance: Covariance, model: FittedModel) -> str | None:
    """Noise levels that differ by more than chance."""
    levels = model.view.whitening.levels / model.view.whitening.typical
    spread = min(model.edge / model.noise_mean - 1, 2) / 2
    chance = max(np.sqrt(2 / covariance.n_varying), spread * np.sqrt(2 / len(levels)))
    if np.log(levels).std() < max(2 * chance, 0.01):
        return None
    noisiest = sample_names(covariance, model.view.rows[[np.argmax(levels)]])
    return (
        f"unequal noise: its variance runs from {levels.min():.2g} to {levels.max():.3g} times "
        f"the median sample's (most in {listing(noisiest)})"
    )


def autocorrelated_noise(model: FittedModel) -> str | None:
    if abs(correlation := model.view.whitening.autocorrelation) < 0.05:
        return None
    return f"autocorrelated noise ({correlation:.2f} between neighbouring samples)"


def outlying_features(model: FittedModel) -> str | None:
    if not (number := model.n_outlying_features):
        return None
    subject = "1 feature that varies" if number == 1 else f"{number:,} features that each vary"
    return f"{subject} enough to make a component alone"


def _scatter(values: np.ndarray) -> float:
    """A standard deviation that outliers do not move."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))
