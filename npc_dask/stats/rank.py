"""Where the noise lives: in all directions over the samples, in some of them, or in none."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from npc_dask.records.spectrum import ZERO_EIGENVALUE, Evidence, Spectrum
from npc_dask.stats.eigen import leverage
from npc_dask.stats.paper.skewness import MIN_SAMPLES

# Data that keep this share of their dimensions were cleaned, whatever their spectrum looks like.
NEARLY_FULL = 0.9
MOSTLY_FULL = 0.6
# A filter's pass band is a run of eigenvalues within this factor; its stop band is this far below.
PLATEAU, STOPPED = 3.0, 1e-3
# Noise makes no step of this factor between neighbouring eigenvalues.
CLIFF = 3.0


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
    n, d, lost = evidence.n_samples, evidence.n_varying, lost_to(evidence).shape[1]
    if lost <= 1:
        evidence = _with_removed(evidence, None)
    if band := _pass_band(evidence):
        return _within_band(evidence, band)
    rank = _rank_above_rounding(evidence)
    if rank >= min(n - lost, d):
        return _above_residue(evidence) or RankCheck(evidence)
    first = first_copies(evidence)
    distinct = int(np.count_nonzero(first == np.arange(n)))
    possible = min(distinct - lost, d)
    nearly_full = rank >= NEARLY_FULL * possible
    if distinct >= MIN_SAMPLES and (
        rank >= possible or (nearly_full and evidence.spectrum.rank >= possible)
    ):
        return RankCheck(evidence)
    if distinct >= MIN_SAMPLES and rank > 3:
        cleaned = _cut_to(evidence, rank, first)
        signs = _Signs.of(cleaned, rank / (distinct - lost))
        # Real data may fall too steeply to show a floor, but keep most of their rank.
        is_real = nearly_full or (rank >= MOSTLY_FULL * possible and signs.is_top_heavy)
        if (d >= 2 * n or signs.is_even) and (is_real or signs.ends_in_noise):
            return _within_subspace(cleaned, possible)
        if is_real or signs.ends_in_noise:
            return RankCheck(
                evidence,
                note=f"The data have rank {rank:,} where {possible:,} was expected, as when some "
                "features follow from others, and were tested as usual. If they have no noise at "
                f"all, the count is {rank:,}.",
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


class _Signs(NamedTuple):
    """What tells noise in a subspace from components with scores of their own and no noise."""

    share: float
    """The share of the dimensions that the data fill."""
    rank: int
    fall: float
    """From the median eigenvalue to the smallest, as a logarithm."""
    has_floor: bool
    """Noise puts a floor under the spectrum, where that of random scores falls away."""
    is_top_heavy: bool
    is_even: bool
    """Seasons and filters take alike from every sample, which random scores do not."""

    @classmethod
    def of(cls, cleaned: Evidence, share: float) -> "_Signs":
        values, n = cleaned.spectrum.values, cleaned.n_samples
        rank, taken = len(values), leverage(lost_to(cleaned))
        fall = float(np.log(np.median(values) / values[-2:].mean()))
        # Random scores give about a Wishart matrix of this shape, whose median is 1 − ratio/3.
        ratio = min(share + rank / cleaned.n_varying * (1 - share), 1)
        lowest, highest = (1 - ratio**0.5 * (1 - 1.5 / rank)) ** 2, (1 + ratio**0.5) ** 2
        return cls(
            share,
            rank,
            fall,
            has_floor=fall < 0.5 * np.log((1 - ratio / 3) / lowest),
            is_top_heavy=values[0] > 2 * highest * np.median(values) / (1 - ratio / 3),
            is_even=taken.std() < 0.4 * np.sqrt(2 * taken.mean() * (1 - taken.mean()) / n),
        )

    @property
    def ends_in_noise(self) -> bool:
        if self.share >= 0.45:
            return self.has_floor or self.is_even
        is_band = self.is_even and self.fall < 1.5
        return self.rank >= 2 * MIN_SAMPLES and (is_band or (self.has_floor and self.share >= 0.2))


def _above_residue(evidence: Evidence) -> RankCheck | None:
    """Cleaned data that were then rounded or packed: a residue lies below the noise."""
    values, n = evidence.spectrum.values, evidence.n_samples
    cliffs = np.flatnonzero(values[:-1] > CLIFF * values[1:]) + 1
    cliffs = cliffs[cliffs >= max(MOSTLY_FULL * len(values), MIN_SAMPLES)]
    if not len(cliffs) or evidence.n_varying < 2 * n:
        return None
    cleaned = _cut_to(evidence, int(cliffs[0]))
    signs = _Signs.of(cleaned, cliffs[0] / len(values))
    # Quiet samples and near copies leave such a residue too, each in one or two samples.
    taken = leverage(lost_to(cleaned)) - leverage(lost_to(evidence))
    if taken.max() > 0.45 or not (signs.has_floor or signs.is_even):
        return None
    return _within_subspace(cleaned, len(values))


def _within_subspace(cleaned: Evidence, possible: int) -> RankCheck:
    rank = cleaned.spectrum.rank
    return RankCheck(
        cleaned,
        note=f"The data have rank {rank:,} where {possible:,} was expected, as after removing "
        "seasons, batch means or covariates, and were tested in the space that is left. If they "
        f"have no noise at all, the count is {rank:,}.",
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
        "those. Unfiltered data would show fainter components, and none made by the filter's ends.",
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
