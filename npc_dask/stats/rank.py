"""Where the noise lives: in all directions over the samples, in some of them, or in none."""

from dataclasses import dataclass, replace

import numpy as np

from npc_dask.records.spectrum import ZERO_EIGENVALUE, Evidence, Spectrum
from npc_dask.stats.eigen import leverage
from npc_dask.stats.paper.skewness import MIN_SAMPLES

# Data that keep this share of their dimensions were cleaned, whatever their spectrum looks like.
NEARLY_FULL = 0.9
# A filter's pass band is a run of eigenvalues within this factor; its stop band is this far below.
PLATEAU, STOPPED = 3.0, 1e-3


@dataclass(frozen=True, eq=False)
class RankCheck:
    evidence: Evidence | None
    """The data as the methods should see them. `removed` is None unless they were cleaned."""
    exact: int | None = None
    """The rank of data without noise, which is then every method's count."""
    filtered: bool = False
    warning: str | None = None
    note: str | None = None


def check_rank(evidence: Evidence) -> RankCheck:
    """Tell ordinary data from cleaned data, and both from data in which there is only rounding."""
    n, rank, lost = evidence.n_samples, _rank_above_rounding(evidence), lost_to(evidence).shape[1]
    if lost <= 1:
        evidence = _with_removed(evidence, None)
    if band := _pass_band(evidence):
        return _within_band(evidence, band)
    if rank >= min(n - lost, evidence.n_varying):
        return RankCheck(evidence)
    first = first_copies(evidence)
    distinct = int(np.count_nonzero(first == np.arange(n)))
    possible = min(distinct - lost, evidence.n_varying)
    if distinct >= MIN_SAMPLES:
        nearly_full = rank >= NEARLY_FULL * possible
        if rank >= possible or (nearly_full and evidence.spectrum.rank >= possible):
            return RankCheck(evidence)
        if rank > 3:
            cleaned = _cut_to(evidence, rank, first)
            if nearly_full or _holds_noise(cleaned, rank / (distinct - lost)):
                return RankCheck(
                    cleaned,
                    note=f"The data have rank {rank:,} where {possible:,} was expected, as after "
                    "removing seasons, batch means or covariates, and were tested in the space "
                    f"that is left. If they have no noise at all, the count is {rank:,}.",
                )
    cause = (
        "check whether they were already reduced or smoothed, or whether a few features dwarf "
        "the rest (scale=True)"
        if lost
        else "if a large common offset hides the rest, centre them (center=True)"
    )
    return RankCheck(
        evidence,
        rank,
        warning=f"The data have rank {rank:,} and no noise beyond rounding error, so the count is "
        f"that rank and not the outcome of a test: {cause}.",
    )


def check_single_precision(evidence: Evidence) -> list[str]:
    """Warn where float32's rounding, 1e-7 of the largest entry, is not small beside the noise."""
    values = evidence.spectrum.values
    largest = evidence.matrix.diagonal().max()
    if values[-1] > 1e-6 * values[0] and np.median(values) > 1e-4 * largest:
        return []
    return [
        f"The smallest eigenvalues are down to {values[-1] / values[0]:.0e} of the largest, where "
        'the rounding of precision="single" can decide the count: run again without it.'
    ]


def lost_to(evidence: Evidence) -> np.ndarray:
    """The directions that regression or centring took, be it the user's own centring."""
    if evidence.removed is not None:
        return evidence.removed
    n = evidence.n_samples
    centered = evidence.centered or evidence.offset <= ZERO_EIGENVALUE * evidence.spectrum.values[0]
    return np.full((n, int(centered)), n**-0.5)


def first_copies(evidence: Evidence) -> np.ndarray:
    """For each sample, the first one that equals it; -1 for a sample that is zero."""
    matrix, lengths = evidence.matrix, evidence.matrix.diagonal()
    same = 2 * ZERO_EIGENVALUE * evidence.spectrum.values[0]
    first = [
        np.argmax(length + lengths[: j + 1] - 2 * matrix[j, : j + 1] <= same)
        for j, length in enumerate(lengths)
    ]
    return np.where(lengths > same, first, -1)


def _with_removed(evidence: Evidence, removed: np.ndarray | None) -> Evidence:
    if removed is evidence.removed:
        return evidence
    return replace(evidence, removed=removed, known=evidence.spectrum)


def _cut_to(evidence: Evidence, rank: int, first: np.ndarray | None = None) -> Evidence:
    """The data in their leading directions, with all others marked as removed."""
    spectrum = evidence.spectrum
    if rank < spectrum.rank:
        values, vectors = spectrum.leading(rank)
        spectrum = Spectrum(values, vectors)
        loudest = evidence.loudest
        evidence = replace(
            evidence,
            matrix=(vectors * values) @ vectors.T,
            loudest=vectors @ (vectors.T @ loudest) if loudest.size else loudest,
            known=spectrum,
        )
    removed = spectrum.null_space()
    if first is not None and (first != np.arange(len(first))).any():
        # The difference of two copies is empty too, but nobody removed it.
        group = np.unique(first, return_inverse=True)[1]
        sums = np.zeros((group.max() + 1, removed.shape[1]))
        np.add.at(sums, group, removed)
        basis, sizes, _ = np.linalg.svd(sums[group] / np.bincount(group)[group, None], False)
        removed = basis[:, sizes > 0.1]
    return _with_removed(evidence, removed)


def _holds_noise(cleaned: Evidence, share: float) -> bool:
    """Whether data that fill this share of their dimensions end in noise, not in components.

    Noise puts a floor under the spectrum, where components with scores of their own fall away.
    Seasons and filters also take alike from every sample, which such scores do not.
    """
    values, n, d = cleaned.spectrum.values, cleaned.n_samples, cleaned.n_varying
    rank = len(values)
    fall = np.log(np.median(values) / values[-2:].mean())
    # How far a Wishart matrix's eigenvalues fall from their median, here that of random scores.
    ratio = min(share + rank / d * (1 - share), 1)
    random_fall = np.log((1 - ratio / 3) / (1 - np.sqrt(ratio) * (1 - 1.5 / rank)) ** 2)
    has_floor = fall < 0.5 * random_fall
    taken = leverage(lost_to(cleaned))
    is_even = taken.std() < 0.4 * np.sqrt(2 * taken.mean() * (1 - taken.mean()) / n)
    if share >= 0.45:
        return bool(has_floor or is_even)
    return rank >= 2 * MIN_SAMPLES and bool(
        (is_even and fall < 1.5) or (has_floor and share >= 0.2)
    )


def _pass_band(evidence: Evidence) -> int | None:
    """How many directions a filter along the samples let through, if there was such a filter.

    It leaves a plateau of noise in the spectrum, from which the rest rolls off towards zero;
    and what rolls off are frequencies, not quiet samples or the lack of features.
    """
    values = evidence.spectrum.values
    logs = -np.log(values[values > 1e-9 * values[0]])
    within = logs.searchsorted(logs + np.log(PLATEAU)) - np.arange(len(logs))
    start = int(within.argmax())
    level = np.median(values[start : start + within[start]])
    band = int(np.count_nonzero(values > level / 2))
    beneath = values[band:] / level
    rolling = np.count_nonzero(beneath > STOPPED)
    # A spectrum that falls at one pace all the way has as many values in any such window.
    is_plateau = within[start] >= max(MIN_SAMPLES, 2 * rolling * np.log(PLATEAU) / -np.log(STOPPED))
    if not is_plateau or not rolling or np.count_nonzero(beneath < 100 * STOPPED) < 2:
        return None
    if evidence.n_samples - band - rolling < evidence.n_samples / 10:
        return None
    power = _power_by_frequency(evidence.matrix)
    return band if np.quantile(power, 0.08) < STOPPED * level else None


def _power_by_frequency(matrix: np.ndarray) -> np.ndarray:
    """The features' mean periodogram, tapered so that a pass band does not leak."""
    n = len(matrix)
    taper = np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2
    lags = [matrix.diagonal(lag) @ (taper[lag:] * taper[: n - lag]) for lag in range(n)]
    return (2 * np.fft.rfft(lags, 2 * n).real - lags[0]) / (taper @ taper)


def _within_band(evidence: Evidence, band: int) -> RankCheck:
    return RankCheck(
        _cut_to(evidence, band),
        filtered=True,
        note=f"The samples seem to have been filtered or smoothed in their order, which left "
        f"{band:,} of {evidence.n_samples:,} directions at full strength. The data were tested in "
        "those; unfiltered data would show fainter components.",
    )


def _rank_above_rounding(evidence: Evidence) -> int:
    """The rank, less a tail that lies below a cliff and is no larger than the values' rounding.

    Stored as float32 on a large offset, low-rank data gain such a tail far above the
    eigensolver's own error.
    """
    values, d = evidence.spectrum.values, evidence.n_varying
    cliffs = np.flatnonzero(values[:-1] > 100 * values[1:]) + 1
    if not len(cliffs):
        return len(values)
    edge = (1 + np.sqrt(evidence.n_samples / d)) ** 2 * d / evidence.n_features
    floor = 4 * edge * _rounding_variance(evidence.loudest)
    return int(min(cliffs[values[cliffs] <= floor], default=len(values)))


def _rounding_variance(columns: np.ndarray) -> float:
    """The variance of rounding to the binary grid on which these features' values lie."""
    columns = columns[:, np.ptp(columns, axis=0) > 0] if columns.size else columns
    if not columns.size:
        return 0.0
    differences = columns - columns[0]
    unit = np.ldexp(1.0, np.frexp(np.abs(differences).max(axis=0))[1] - 44)
    bits = np.bitwise_or.reduce(np.rint(differences / unit).astype(np.int64), axis=0)
    step = unit * (bits & -bits)
    # A coarse grid is the nature of counts and genotypes, not an error in them.
    return float(np.mean(np.where(step < columns.std(axis=0) / 64, step, 0) ** 2) / 12)
