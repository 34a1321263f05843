"""How much of each component belongs in the denoised data."""

import numpy as np

from npc_dask.records.result_record import ResultRecord

NO_NOISE_FLOOR = (
    "The eigenvalues show no floor of noise, but just go on falling, so what denoising removes may "
    "be mostly signal: use the data as they are, or look at what was removed before relying on it."
)


def optimal_shrinkage(result: ResultRecord, count: int) -> np.ndarray:
    """The factors of least squared error: the Frobenius shrinker of Gavish & Donoho (2017).

    Their √((y² − β − 1)² − 4β) / y² is √((1 − upper/λ)(1 − lower/λ)), with the two edges of the
    noise's eigenvalues. Fitted edges make it hold where the noise is not independent.
    """
    if result.is_noise_free:
        return np.ones(count)
    fit, components = result.fit, result.first_components(count)
    if len(components.heights):
        heights = components.heights
    elif fit and not fit.components:
        heights = np.pad(fit.heights, (0, count))[:count]
    else:  # these ordinary components are not the model's
        heights = components.variances / result.recommendation.edge
    sizes = result.n_samples, result.n_features or 1
    floor = fit.floor if fit else (1 + np.sqrt(min(sizes) / max(sizes))) ** -2
    lower, heights = max(2 * np.sqrt(floor) - 1, 0) ** 2, np.maximum(heights, 1)
    return np.sqrt((1 - 1 / heights) * np.maximum(1 - lower / heights, 0))


def denoising_warnings(result: ResultRecord) -> list[str]:
    return [NO_NOISE_FLOOR] if result.fit and not result.fit.has_noise_floor else []
