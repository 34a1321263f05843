"""The recommended count, and the range in which it moves under choices that should not matter."""

from functools import partial

import numpy as np

from npc_dask.records.components import Components
from npc_dask.records.covariance import View
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.fitted_model import FittedModel
from npc_dask.records.gram_record import GramRecord
from npc_dask.records.recommendation import Recommendation
from npc_dask.records.spectrum import Spectrum
from npc_dask.stats.methods import USUAL_ALPHA, Estimators, estimators_of
from npc_dask.stats.paper.search import Search
from npc_dask.stats.paper.skewness import MIN_SAMPLES, dagostino
from npc_dask.stats.rank import lost_to
from npc_dask.stats.robust.constants import STRONG
from npc_dask.support.eigen import LARGE, leading_pairs, leverage
from npc_dask.support.matrices import basis_of, without

FOLDS = 5
# At most this many samples "carry" a component, when they hold two thirds of it.
FEW_CARRIERS = 4
AT_THE_ENDS = "Some components lie at the ends of the series, where a filter makes its own."
BASE_PERIOD = (
    "These seem to be anomalies from a base period, whose errors pass for components in the "
    "other samples: removing the means of the whole series, as deseasoning does, avoids that."
)
SMALL_GROUPS = (
    "Some components are groups of three to five alike samples. If those are replicates or "
    "relatives, and no types of their own, take the bottom of the range."
)


def recommend(estimators: Estimators, fitted: Components | None = None) -> Recommendation:
    """Stability and carriers are those of the `fitted` components, or else of the ordinary ones."""
    spectrum, covariance, model = estimators.spectrum, estimators.covariance, estimators.model
    if model is not None:
        count, (low, high, reason) = model.count, _range(model, _without_artefacts(estimators))
        heights, edge = model.heights[:high], model.plain_edge
    elif estimators.rank.exact is not None:
        count = low = high = estimators.rank.exact
        reason = "The data have no noise, so every direction in which they vary counts."
    else:
        count, low, high, reason = _from_tests(spectrum)
    if model is None:
        heights, edge = np.full(high, np.nan), np.nan
    vectors = directions = spectrum.leading(high)[1]
    if model and fitted:
        view, directions = model.view, np.zeros_like(fitted.scores[:, :high])
        directions[view.rows] = fitted.scores[view.rows, :high]
        vectors = view.whitening.whiten(directions[view.rows])
        vectors = without(view.lost, vectors)
        for columns in (vectors, directions):
            columns /= np.linalg.norm(columns, axis=0)
        if isinstance(covariance, DenseCovariance):
            covariance = _as_fitted(covariance, model)
    stability = np.full(high, np.nan)
    if isinstance(covariance, DenseCovariance) and high:
        n = spectrum.n_samples
        # More would take longer than the count.
        known = min(high if n < LARGE else max(count, n // 16), vectors.shape[1])
        steps = 2 if low == high else 4
        stability[:known] = _stability(covariance, vectors[:, :known], steps)
    return Recommendation(
        count=count,
        low=low,
        high=high,
        reason=reason,
        edge=float(edge),
        heights=tuple(heights.tolist()),
        repeats=tuple(stability.tolist()),
        carriers=(*map(_carriers, directions.T), *[()] * (high - vectors.shape[1])),
    )


def recommend_stored(
    spectrum: Spectrum, gram: GramRecord | None, n_features: int | None, is_whole: bool
) -> Recommendation:
    """For a result that was saved without one."""
    return recommend(estimators_of(spectrum, gram, n_features, is_whole))


def _as_fitted(covariance: DenseCovariance, model: FittedModel) -> DenseCovariance:
    known = Spectrum(model.values[: model.vectors.shape[1]], model.vectors)
    matrix, lost = covariance.matrix_of(model.view), model.view.lost
    return DenseCovariance(matrix, covariance.n_varying, centered=False, removed=lost, known=known)


def _range(model: FittedModel, others: dict[int, str]) -> tuple[int, int, str]:
    count = model.count
    if model.among_groups is not None and model.among_groups < model.low:
        others = {model.among_groups: SMALL_GROUPS} | others
    low, high = min([model.low, *others]), min(max([model.high, *others]), len(model.values))
    if low == high:
        reason = "They stand clear of the noise, and no other comes near."
        if count < 2:
            reason = ["Nothing stands above the noise.", "It stands clear of the noise."][count]
    elif model.stopped_early:
        reason = "The solver stopped before the count had settled, so there may be more components."
    elif low in others and low < count and model.has_noise_floor:
        reason = others[low]
    elif model.may_be_slow_noise and model.has_noise_floor:
        reason = (
            "Neighbouring samples are alike, and some components are single slow waves, which "
            "drift or autocorrelated noise would give as well."
        )
    elif high - low > 2 or not model.has_noise_floor:
        reason = "There is no eigengap: components fade into the noise, so no one count is true."
    elif low == count > 0 and model.heights[count - 1] > STRONG:
        reason = "What was counted is clear, but the next component comes close to the noise edge."
    else:
        reason = "There is no wide eigengap here, so other samples could give another count."
    return low, high, reason


def _without_artefacts(estimators: Estimators) -> dict[int, str]:
    """The count in the samples where a filter or regression makes no components, and why."""
    given, residual = estimators.given, estimators.covariance
    if not isinstance(given, DenseCovariance) or not isinstance(residual, DenseCovariance):
        return {}
    n = given.n_samples
    if estimators.rank.filtered:
        inner = _among(given, np.arange(n // 5, n - n // 5))
        return {inner.model.count: AT_THE_ENDS} if inner.rank.filtered and inner.model else {}
    if residual.removed is None or given.removed is not None:
        return {}
    # Means of a base period leave its samples short of some directions, and no other samples.
    taken = leverage(residual.removed) - leverage(lost_to(given))
    base = np.flatnonzero(taken > 0.01 * taken.max())
    if len(base) == n or len(base) - residual.removed.shape[1] < MIN_SAMPLES:
        return {}
    if taken[base].min() < 0.2 * taken.max():
        return {}
    inner = _among(residual, base)
    return {inner.model.count: BASE_PERIOD} if inner.model else {}


def _among(covariance: DenseCovariance, rows: np.ndarray) -> Estimators:
    removed = basis_of(lost_to(covariance)[rows])
    matrix = covariance.matrix_of(View.unweighted(rows, removed))
    part = DenseCovariance(matrix, covariance.n_varying, centered=False, removed=removed)
    return Estimators(part.spectrum, part)


def _from_tests(spectrum: Spectrum) -> tuple[int, int, int, str]:
    search = Search(spectrum, dagostino)
    count, low, high = (search.count(USUAL_ALPHA * factor).value for factor in (1, 0.5, 2))
    reason = (
        "The scores were cut short and do not show the noise, so this is the skewness test's "
        "count, which can miss groups and cycles."
    )
    return count, low, high, reason


def _stability(covariance: DenseCovariance, vectors: np.ndarray, steps: int) -> np.ndarray:
    """The share of each component that the leading ones of the least kind subset still span."""
    matrix, lost, (n, width) = covariance.matrix, lost_to(covariance), vectors.shape
    worst = np.ones(width)
    for rows in _subsets_of(matrix, n - lost.shape[1]):
        removed = basis_of(lost[rows])
        view = View.unweighted(rows, removed)
        own = without(removed, vectors[rows])
        # Spare columns let the subset's own noise compete.
        start = np.hstack([own, covariance.spectrum.leading(width + 4)[1][rows, width:]])
        if start.shape[1] * steps < (len(rows) - removed.shape[1]) / 2:
            found = leading_pairs(partial(view.times, covariance), start, steps)[1]
        else:
            found = np.linalg.eigh(covariance.matrix_of(view))[1][:, ::-1]
        held = ((found[:, :width].T @ own) ** 2).sum(axis=0)
        # A component that left with the other samples is not found again, whatever remains of it.
        worst = np.minimum(worst, held / np.maximum((own**2).sum(axis=0), 1 / 3))
    return worst


def _subsets_of(matrix: np.ndarray, rank: int) -> list[np.ndarray]:
    """Five sets of rows, each of which lacks a different fifth of the `rank` samples' worth.

    They depend on the data alone, not on the order that the samples come in.
    """
    n = len(matrix)
    sizes = np.einsum("ij,ij->i", matrix, matrix)
    # Few digits, so that rounding, which differs from plan to plan, does not break ties.
    by_size = np.argsort(np.float32(sizes / sizes.max()), kind="stable")
    shuffled = by_size[np.random.default_rng(0).permutation(n)]
    most = rank // FOLDS + 1
    return [np.delete(np.arange(n), shuffled[fold::FOLDS][:most]) for fold in range(FOLDS)]


def _carriers(vector: np.ndarray) -> tuple[int, ...]:
    shares = vector**2
    # Among few samples, a few hold most of any direction by chance.
    heavy = np.flatnonzero(shares > max(0.1, min(0.6, 9 / len(vector))))
    if len(heavy) > FEW_CARRIERS or shares[heavy].sum() < 2 / 3:
        return ()
    return tuple(heavy[np.argsort(-shares[heavy], kind="stable")].tolist())
