"""Whether data have any noise to test: the rank they have against the rank they could have."""

from dataclasses import dataclass

import numpy as np

from npc_dask.records.spectrum import ZERO_EIGENVALUE, Evidence
from npc_dask.stats.paper.skewness import MIN_SAMPLES

# Removing batch means or covariates costs noisy data a few dimensions, not most of them.
NEARLY_FULL = 0.9


@dataclass(frozen=True)
class RankCheck:
    exact: int | None = None
    """The rank of data without noise, which is then every method's count."""
    warning: str | None = None


def check_rank(evidence: Evidence) -> RankCheck:
    """Find data of exactly low rank, in which a test would read rounding error."""
    rank, lost = _rank_above_rounding(evidence), int(is_centered(evidence))
    if rank >= min(evidence.n_samples - lost, evidence.n_varying):
        return RankCheck()
    distinct = count_distinct(evidence)
    possible = min(distinct - lost, evidence.n_varying)
    if rank >= possible and distinct >= MIN_SAMPLES:
        return RankCheck()
    if possible > rank >= NEARLY_FULL * possible:
        if evidence.spectrum.rank >= possible:
            return RankCheck()
        return RankCheck(
            warning=f"The data have rank {rank:,} where {possible:,} was expected, as after "
            "removing batch means or covariates, and were tested as usual; if they have no noise "
            f"at all, take {rank:,} as the count."
        )
    cause = (
        "check whether they were already reduced or smoothed, or whether a few features dwarf "
        "the rest (scale=True)"
        if lost
        else "if a large common offset hides the rest, centre them (center=True)"
    )
    return RankCheck(
        rank,
        f"The data have rank {rank:,} and no noise beyond rounding error, so the count is that "
        f"rank and not the outcome of a test: {cause}.",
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


def is_centered(evidence: Evidence) -> bool:
    """Whether the features sum to zero, as they also do when the user centred them."""
    matrix = evidence.matrix
    return evidence.centered or bool(
        matrix.sum() / len(matrix) <= ZERO_EIGENVALUE * evidence.spectrum.values[0]
    )


def count_distinct(evidence: Evidence) -> int:
    """How many samples differ from zero and from every earlier sample."""
    matrix, lengths = evidence.matrix, evidence.matrix.diagonal()
    same = 2 * ZERO_EIGENVALUE * evidence.spectrum.values[0]
    return sum(
        bool((length + lengths[:j] - 2 * matrix[j, :j]).min(initial=length) > same)
        for j, length in enumerate(lengths)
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
