"""Other published rules for the count. All but Leek's read only the eigenvalues."""

from collections.abc import Callable, Sequence

import numpy as np

from npc_dask.records.covariance import Covariance
from npc_dask.stats.tracy_widom import top_eigengaps, upper_quantile

Prefixes = Sequence[tuple[np.ndarray, int]]
"""X_p X_pᵀ, neither centred nor divided, and the width of X_p, for ten nested prefixes of X."""


def kritchman_nadler(covariance: Covariance, level: float = 0.005) -> int:
    """Count while an eigenvalue exceeds the Tracy–Widom bound of the noise beneath it."""
    values, size, d = _sample_variances(covariance)
    quantile, u = upper_quantile(level), np.sqrt(size - 0.5)
    for k in range(1, len(values)):
        v = np.sqrt(d - k - 0.5)
        bound = ((u + v) ** 2 + quantile * (u + v) * np.cbrt(1 / u + 1 / v)) / size
        if values[k - 1] <= _noise_variance(values, k, size, d) * bound:
            return k - 1
    return len(values) - 1


def passemier_yao(covariance: Covariance, level: float = 0.1) -> int:
    """The first k after which two eigengaps in a row are as small as those of noise."""
    values, size, d = _sample_variances(covariance)
    if len(values) < 3:
        return 0
    eigengaps = -np.diff(values)
    wider = np.maximum(eigengaps[:-1], eigengaps[1:])
    threshold = np.quantile(top_eigengaps(size, d), 1 - level) / size
    for k, eigengap in enumerate(wider):
        if eigengap < threshold * _noise_variance(values, k, size, d):
            return k
    return len(wider)


def bai_ng(covariance: Covariance) -> int:
    """The minimum of the criterion IC_p2, sought in the first half: near the rank it is trivial."""
    values, n, d = covariance.spectrum.values, covariance.n_samples, covariance.n_varying
    tails = np.cumsum(values[::-1])[::-1][: (len(values) + 1) // 2 + 1]
    penalty = (n + d) / (n * d) * np.log(min(n, d))
    return int(np.argmin(np.log(tails) + penalty * np.arange(len(tails))))


def gavish_donoho(covariance: Covariance) -> int:
    """Count the singular values above the optimal hard threshold for unknown noise."""
    values, size, d = _sample_variances(covariance)
    singular, ratio = np.sqrt(values), min(size, d) / max(size, d)
    factor = np.polyval([0.56, -0.95, 1.82, 1.43], ratio)
    return int(np.count_nonzero(singular > factor * np.median(singular)))


def variance(covariance: Covariance, share: float = 0.8) -> int:
    """The fewest components that hold this share of the variance."""
    held = np.cumsum(covariance.spectrum.values)
    return int(np.searchsorted(held, (share - 1e-12) * held[-1])) + 1


def elbow(covariance: Covariance) -> int:
    """The components before the point of the scree plot that lies farthest below its chord."""
    values = covariance.spectrum.values
    return int(np.argmax(np.linspace(values[0], values[-1], len(values)) - values))


def leek(prefixes: Prefixes) -> int:
    """The count on the plateau of thresholds where ten prefixes of the features agree."""
    counts = np.column_stack([_leek_counts(*prefix) for prefix in prefixes])
    spread = counts.var(axis=1, ddof=1)
    # sva takes this yardstick from the threshold 0, where the counts differ only by the sign
    # that rounding gives a zero eigenvalue. A fair coin's variance is its expected value.
    yardstick, steps = 0.25, np.arange(len(spread))
    bump = np.argmax(spread > 2 * yardstick)
    start = np.argmax((steps > bump) & (spread < yardstick / 2))
    finish = np.argmax((steps > start) & (spread > yardstick)) or steps[-1]
    return int(np.bincount(counts[start : finish + 1, -1]).argmax())


OTHER_ESTIMATORS: dict[str, Callable[[Covariance], int]] = {
    rule.__name__: rule  # type: ignore[misc]
    for rule in (kritchman_nadler, passemier_yao, bai_ng, gavish_donoho, variance, elbow)
}


def _leek_counts(product: np.ndarray, width: int) -> np.ndarray:
    """How many eigenvalues, less the noise, exceed each of the 100 thresholds."""
    n, means = len(product), product.mean(axis=0)
    noise = np.linalg.eigvalsh(product)[0]
    values = np.linalg.eigvalsh(product - means - means[:, None] + means.mean())[1:]
    thresholds = np.linspace(0, 2, 100) * n / np.cbrt(width)
    return np.count_nonzero((values - noise) / width > thresholds[:, None], axis=1)


def _sample_variances(covariance: Covariance) -> tuple[np.ndarray, int, int]:
    """The covariance's eigenvalues ℓ, the number N of independent samples, and d.

    N is the rank, not n: centring and repeated samples add no information, and at large d the
    bounds are too sharp to forgive one too many. Where d limits the rank, N is counted instead.
    """
    values, d = covariance.spectrum.values, covariance.n_varying
    lost = covariance.centered if covariance.removed is None else covariance.removed.shape[1]
    size = len(values) if len(values) < d else covariance.n_samples - lost
    return values * (covariance.n_features / size), size, d


def _noise_variance(values: np.ndarray, k: int, size: int, d: int) -> float:
    """Kritchman and Nadler's σ², which gives back the noise that k components have absorbed."""
    leading, tail = values[:k], values[k:].sum()
    noise = tail / ((d - k) * (1 - k / size))
    for _ in range(100):
        middle = (leading + noise * (1 - (d - k) / size)) / 2
        discriminant = middle**2 - leading * noise
        if (discriminant < 0).any():
            break
        previous, noise = noise, (tail + (leading - middle - np.sqrt(discriminant)).sum()) / (d - k)
        if abs(noise - previous) <= 1e-10 * previous:
            break
    return float(noise)
