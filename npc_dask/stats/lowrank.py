"""The rounds of missing="lowrank", and the warning that calls for them.

Each round fills the missing values from the last round's components, as in Soft-Impute (Mazumder,
Hastie & Tibshirani 2010), with the largest eigenvalue of the noise for the threshold.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from npc_dask.records.covariance import Covariance
from npc_dask.records.provenance import Provenance
from npc_dask.records.spectrum import Spectrum
from npc_dask.stats.methods import Estimators
from npc_dask.stats.paper.skewness import MIN_SAMPLES
from npc_dask.stats.robust.turns import first_pairs

MOST_ROUNDS = 20
MOST_COMPONENTS = 50  # a feature's regression costs the square of this for each missing value
SETTLED = 0.05  # copies shrink by a tenth or more in each round, until they are gone
LEAST_THRESHOLD = 1e-10  # of the first eigenvalue: data without noise still needs a ridge
COPY_MARGIN = 8  # a component that few samples carry is copied more than the average one


C = TypeVar("C", bound=Covariance)
P = TypeVar("P", bound=Provenance)


def settled(solve: Callable[[np.ndarray | None], tuple[C, P]]) -> tuple[C, P]:
    """Solve once; or with ever better `Preparation.filling`, until the eigenvalues settle."""
    (covariance, provenance), shrinkage = solve(None), np.empty(0)
    is_lowrank = provenance.origin.settings.missing == "lowrank" and provenance.gaps.any()
    if not is_lowrank or covariance.n_samples < MIN_SAMPLES or not covariance.n_varying:
        return covariance, provenance
    for _ in range(1, MOST_ROUNDS):
        count = _count_for_filling(covariance, provenance)
        values, vectors = _leading(covariance, count + 1)
        shrinkage = _shrinkage(values, shrinkage, provenance)
        if not len(shrinkage) and provenance.filling is None:
            return covariance, provenance
        filling = vectors[:, : len(shrinkage)] * np.sqrt(shrinkage / (1 - shrinkage))
        del covariance, provenance, vectors  # the next round needs the room
        # Rounded, so that a rerun from a checkpoint finds the same filling and its sums.
        covariance, provenance = solve(filling.astype(np.float32).astype(np.float64))
        if (abs(_leading(covariance, count + 1)[0] - values) <= SETTLED * values).all():
            return covariance, provenance
    warning = (
        f"Filling from the components had not settled after {MOST_ROUNDS} rounds, so the last "
        "components may come from the missing values: leave out the features that lack most, as "
        "with max_missing=0.3, and see if the count holds."
    )
    origin = replace(provenance.origin, warnings=[*provenance.origin.warnings, warning])
    return covariance, replace(provenance, origin=origin)


def _leading(covariance: Covariance, count: int) -> tuple[np.ndarray, np.ndarray]:
    """So many eigenvalues, with 0 beyond the rank, and the vectors."""
    first_pairs(covariance, at_least=count)
    values, vectors = covariance.spectrum.leading(count)
    return _padded(values, count), vectors


def _count_for_filling(covariance: Covariance, provenance: Provenance) -> int:
    """The model's count; more if noisy samples or outlying features stand among those."""
    first_pairs(covariance)
    estimators = Estimators(covariance.spectrum, covariance, timeline=provenance.timeline)
    if (model := estimators.model) is None:
        return min(estimators.rank.exact or 0, MOST_COMPONENTS)
    usual_edge = model.edge * model.view.whitening.typical
    above = np.count_nonzero(covariance.spectrum.leading(MOST_COMPONENTS)[0] > 2 * usual_edge)
    return min(max(model.count, int(above)), MOST_COMPONENTS)


def _shrinkage(values: np.ndarray, before: np.ndarray, provenance: Provenance) -> np.ndarray:
    """What share of each component goes into the filling. The last value is the noise's.

    Filling strengthens the very directions that it fills from, and would keep a direction of the
    noise above the threshold for ever. So each is judged as the observed values alone show it.
    """
    share = provenance.gaps.mean() / provenance.n_features
    gain = 1 + share / (1 - share) * _padded(before, len(values) - 1)
    observed, threshold = values[:-1] / gain**2, max(values[-1], LEAST_THRESHOLD * values[0])
    shares = np.maximum(1 - threshold / observed, 0)
    if len(before):  # a faint component would swing in and out, so it comes in by halves
        halfway = (shares + _padded(before, len(shares))) / 2
        shares = np.where(shares < 0.5, np.minimum(shares, halfway), shares)
    return np.trim_zeros(shares, "b")


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    return np.pad(values[:length], (0, max(0, length - len(values))))


def copies_warning(provenance: Provenance, spectrum: Spectrum, count: int) -> str | None:
    """If any of the counted components is as weak as a copy of the first would be."""
    share, count = provenance.origin.copied_share, min(count, spectrum.rank)
    if not share or count < 2:
        return None
    noise = spectrum.residual_lengths(count).sum() / max(provenance.n_samples - 1 - count, 1)
    excess = spectrum.leading(count)[0] - noise
    if not (is_suspect := excess[1:] <= COPY_MARGIN * share * excess[0]).any():
        return None
    return (
        "Samples share their missing values, as batches and merged panels do, and filling those "
        "with means makes faint copies of the strong components: those from number "
        f'{2 + int(np.argmax(is_suspect))} on may be such copies. Use missing="lowrank", which '
        "fills from the components."
    )
