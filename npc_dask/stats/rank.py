"""Where the noise lives: in all directions over the samples, in some of them, or in none."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from npc_dask.records.covariance import Covariance
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.spectrum import ZERO_EIGENVALUE, Spectrum
from npc_dask.stats.duplicates import exact_duplicates
from npc_dask.stats.paper.skewness import MIN_SAMPLES
from npc_dask.support.eigen import leverage
from npc_dask.support.matrices import mean_basis

# Data that keep this share of their dimensions are residuals, whatever their spectrum looks like.
NEARLY_FULL = 0.9
MOSTLY_FULL = 0.6
# A filter's pass band is a run of eigenvalues within this factor; its stop band is this far below.
PLATEAU, STOPPED = 3.0, 1e-3
# Noise makes no step of this factor between neighbouring eigenvalues.
CLIFF = 3.0


@dataclass(frozen=True, eq=False)
class RankCheck:
    covariance: Covariance | None
    """The data as the methods should see them. `removed` is None unless they are residuals."""
    exact: int | None = None
    """The rank of data without noise, which is then every method's count."""
    filtered: bool = False
    warning: str | None = None
    note: str | None = None


def check_rank(covariance: DenseCovariance) -> RankCheck:
    """Tell ordinary data from residuals, and both from data whose only noise is rounding."""
    n, d, lost = covariance.n_samples, covariance.n_varying, lost_to(covariance).shape[1]
    is_full = covariance.is_full
    if lost <= 1:
        covariance = _with_removed(covariance, None)
    if is_full:
        return RankCheck(covariance)
    if band := _pass_band(covariance):
        return _within_band(covariance, band)
    rank = _rank_above_rounding(covariance)
    if rank >= min(n - lost, d):
        return _above_residue(covariance) or RankCheck(covariance)
    first = exact_duplicates(covariance)
    distinct = int(np.count_nonzero(first == np.arange(n)))
    possible = min(distinct - lost, d)
    nearly_full = rank >= NEARLY_FULL * possible
    if distinct >= MIN_SAMPLES and (
        rank >= possible or (nearly_full and covariance.spectrum.rank >= possible)
    ):
        return RankCheck(covariance)
    if distinct >= MIN_SAMPLES and rank > 3:
        residual = _cut_to(covariance, rank, first)
        signs = _Signs.of(residual, rank / (distinct - lost))
        # Real data may fall too steeply to show a floor, but keep most of their rank.
        is_real = nearly_full or (rank >= MOSTLY_FULL * possible and signs.is_top_heavy)
        if (d >= 2 * n or signs.is_even) and (is_real or signs.ends_in_noise):
            return _within_subspace(residual, possible)
        if is_real or signs.ends_in_noise:
            return RankCheck(
                covariance,
                note=f"The data have rank {rank:,} where {possible:,} was expected, as when some "
                "features follow from others, and were tested as usual. If they have no noise at "
                f"all, the count is {rank:,}.",
            )
    return _without_noise(covariance, rank)


def check_leading_rank(covariance: Covariance) -> RankCheck:
    """Without the whole matrix, only data whose few components are all that there is stand out."""
    spectrum, free = covariance.spectrum, covariance.n_samples - lost_to(covariance).shape[1]
    if spectrum.leftover is None and spectrum.rank < MOSTLY_FULL * min(free, covariance.n_varying):
        return _without_noise(covariance, spectrum.rank)
    return RankCheck(covariance)


def _without_noise(covariance: Covariance, rank: int) -> RankCheck:
    cause = (
        "check whether they were already reduced or smoothed, or whether a few features dwarf "
        "the rest (scale=True)"
        if lost_to(covariance).shape[1]
        else "if a large common offset hides the rest, centre them (center=True)"
    )
    return RankCheck(
        covariance,
        rank,
        warning=f"The data have rank {rank:,} and no noise beyond rounding error, so the count is "
        f"that rank and not the outcome of a test: {cause}.",
    )


def check_single_precision(covariance: DenseCovariance) -> list[str]:
    """Warn where float32's rounding, 1e-7 of the largest entry, is not small beside the noise."""
    if covariance.is_full:
        return []
    values = covariance.spectrum.values
    largest = covariance.matrix.diagonal().max()
    if values[-1] > 1e-6 * values[0] and np.median(values) > 1e-4 * largest:
        return []
    return [
        f"The smallest eigenvalues are down to {values[-1] / values[0]:.0e} of the largest, where "
        'the rounding of precision="single" can decide the count: run again without it.'
    ]


def lost_to(covariance: Covariance) -> np.ndarray:
    """The directions that regression or centring took, be it the user's own centring."""
    if covariance.removed is not None:
        return covariance.removed
    n, centered = covariance.n_samples, covariance.centered
    if not centered and isinstance(covariance, DenseCovariance):
        centered = covariance.offset <= ZERO_EIGENVALUE * covariance.spectrum.leading(1)[0][0]
    return mean_basis(n, centered)


def _with_removed(covariance: DenseCovariance, removed: np.ndarray | None) -> DenseCovariance:
    if removed is covariance.removed:
        return covariance
    return replace(covariance, removed=removed, known=covariance.spectrum)


def _cut_to(
    covariance: DenseCovariance, rank: int, first: np.ndarray | None = None
) -> DenseCovariance:
    """The data in their leading directions, with all others marked as removed."""
    spectrum = covariance.spectrum
    if rank < spectrum.rank:
        values, vectors = spectrum.leading(rank)
        spectrum = Spectrum(values, vectors)
        columns = covariance.highest_variance
        covariance = replace(
            covariance,
            matrix=(vectors * values) @ vectors.T,
            highest_variance=vectors @ (vectors.T @ columns) if columns.size else columns,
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
    return _with_removed(covariance, removed)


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
    def of(cls, residual: DenseCovariance, share: float) -> "_Signs":
        values, n = residual.spectrum.values, residual.n_samples
        rank, taken = len(values), leverage(lost_to(residual))
        fall = float(np.log(np.median(values) / values[-2:].mean()))
        # Random scores give about a Wishart matrix of this shape, whose median is 1 − ratio/3.
        ratio = min(share + rank / residual.n_varying * (1 - share), 1)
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


def _above_residue(covariance: DenseCovariance) -> RankCheck | None:
    """Residuals that were then rounded or packed: a residue lies below the noise."""
    values, n = covariance.spectrum.values, covariance.n_samples
    cliffs = np.flatnonzero(values[:-1] > CLIFF * values[1:]) + 1
    cliffs = cliffs[cliffs >= max(MOSTLY_FULL * len(values), MIN_SAMPLES)]
    if not len(cliffs) or covariance.n_varying < 2 * n:
        return None
    residual = _cut_to(covariance, int(cliffs[0]))
    signs = _Signs.of(residual, cliffs[0] / len(values))
    # Quiet samples and near copies leave such a residue too, each in one or two samples.
    taken = leverage(lost_to(residual)) - leverage(lost_to(covariance))
    if taken.max() > 0.45 or not (signs.has_floor or signs.is_even):
        return None
    return _within_subspace(residual, len(values))


def _within_subspace(residual: DenseCovariance, possible: int) -> RankCheck:
    rank = residual.spectrum.rank
    return RankCheck(
        residual,
        note=f"The data have rank {rank:,} where {possible:,} was expected, as after removing "
        "seasons, batch means or covariates, and were tested in the space that is left. If they "
        f"have no noise at all, the count is {rank:,}.",
    )


def _pass_band(covariance: DenseCovariance) -> int | None:
    """How many directions a filter along the samples let through, if there was such a filter.

    It leaves a plateau of noise in the spectrum, from which the rest rolls off towards zero;
    and what rolls off are frequencies, not quiet samples or the lack of features.
    """
    values = covariance.spectrum.values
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
    if covariance.n_samples - band - rolling < covariance.n_samples / 10:
        return None
    power = _power_by_frequency(covariance.matrix)
    return band if np.quantile(power, 0.08) < STOPPED * level else None


def _power_by_frequency(matrix: np.ndarray) -> np.ndarray:
    """The features' mean periodogram, tapered so that a pass band does not leak."""
    n = len(matrix)
    taper = np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2
    lags = [matrix.diagonal(lag) @ (taper[lag:] * taper[: n - lag]) for lag in range(n)]
    return (2 * np.fft.rfft(lags, 2 * n).real - lags[0]) / (taper @ taper)


def _within_band(covariance: DenseCovariance, band: int) -> RankCheck:
    return RankCheck(
        _cut_to(covariance, band),
        filtered=True,
        note=f"The samples seem to have been filtered or smoothed in their order, which left "
        f"{band:,} of {covariance.n_samples:,} directions at full strength. The data were "
        "tested in those. Unfiltered data would show fainter components, and none made by the "
        "filter's ends.",
    )


def _rank_above_rounding(covariance: DenseCovariance) -> int:
    """The rank, less a tail that lies below a cliff and is no larger than the values' rounding.

    Stored as float32 on a large offset, low-rank data gain such a tail far above the
    eigensolver's own error.
    """
    values, d = covariance.spectrum.values, covariance.n_varying
    cliffs = np.flatnonzero(values[:-1] > 100 * values[1:]) + 1
    if not len(cliffs):
        return len(values)
    edge = (1 + np.sqrt(covariance.n_samples / d)) ** 2 * d / covariance.n_features
    floor = 4 * edge * _rounding_variance(covariance.highest_variance)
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
