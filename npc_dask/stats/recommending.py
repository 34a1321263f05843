"""The recommended count, and the range in which it moves under choices that should not matter."""

from functools import partial

import numpy as np

from npc_dask.records.gram_record import GramRecord
from npc_dask.records.recommendation import Recommendation
from npc_dask.records.spectrum import Evidence, Spectrum
from npc_dask.records.tridiagonal import LARGE
from npc_dask.stats.eigen import basis_of, leading_pairs, leverage, submatrix
from npc_dask.stats.methods import USUAL_ALPHA, Counter, counter_of
from npc_dask.stats.paper.search import Search
from npc_dask.stats.paper.skewness import MIN_SAMPLES, dagostino
from npc_dask.stats.rank import lost_to
from npc_dask.stats.rivals import gavish_donoho
from npc_dask.stats.robust.fit import RobustFit, robust_fit
from npc_dask.stats.subsets import subsets_of
from npc_dask.support.matrices import project_out

# Eigenvalues that vary about as much as their mean are no floor of noise: they just go on falling.
STEEP = 0.9
# A component this many times as high as the edge stands out whatever lies beneath it.
TOWERING = 30.0
# At most this many samples "carry" a component, when they hold two thirds of it.
FEW_CARRIERS = 4
AT_THE_ENDS = "Some components lie at the ends of the series, where a filter makes its own."
BASE_PERIOD = (
    "These seem to be anomalies from a base period, whose errors pass for components in the "
    "other samples: removing the means of the whole series, as deseasoning does, avoids that."
)


def recommend(counter: Counter) -> Recommendation:
    spectrum, evidence, ceiling = counter.spectrum, counter.evidence, np.nan
    if evidence is None:
        count, low, high, reason = _from_tests(spectrum)
    elif counter.rank.exact is not None:
        count = low = high = counter.rank.exact
        reason = "The data have no noise, so every direction in which they vary counts."
    else:
        count, ceiling = counter.robust.count, counter.robust.ceiling
        low, high, reason = _range(evidence, counter.robust, _where_cleaning_holds(counter))
    values, vectors = spectrum.leading(high)
    edge = _edge_between(counter.tested.values, count, ceiling)
    repeats = np.full(high, np.nan)
    if evidence is not None and high:
        n = spectrum.n_samples
        known = high if n < LARGE else max(count, n // 16)  # More would take longer than the count.
        repeats[:known] = _repeats(evidence, vectors[:, :known], steps=2 if low == high else 4)
    return Recommendation(
        count=count,
        low=low,
        high=high,
        reason=reason,
        edge=edge,
        heights=tuple((values / edge).tolist()),
        repeats=tuple(repeats.tolist()),
        carriers=tuple(map(_carriers, vectors.T)),
    )


def recommend_stored(
    spectrum: Spectrum, gram: GramRecord | None, n_features: int | None, is_whole: bool
) -> Recommendation:
    """For a result that was saved without one."""
    return recommend(counter_of(spectrum, gram, n_features, is_whole))


def _range(evidence: Evidence, fit: RobustFit, others: dict[int, str]) -> tuple[int, int, str]:
    count, edge = fit.count, fit.edge
    # Fewer samples show less, so one subset that finds more than the whole did so by chance.
    counts = [count, edge.possible, *sorted(fit.recounts)[:-1], *others]
    shuffled = count
    if fit.rests_on_order:
        shuffled = robust_fit(evidence, ordered=False, recount=False).count
    if is_steep := _is_steep(fit, evidence.spectrum.rank):
        # All that would count if the features' noise were independent.
        counts += [count + 1, gavish_donoho(evidence)]
    low, high = min(*counts, shuffled), min(max(*counts, shuffled), evidence.spectrum.rank)

    if low == high:
        reason = "They stand clear of the noise, and no other comes near."
        if count < 2:
            reason = ["Nothing stands above the noise.", "It stands clear of the noise."][count]
    elif abs(shuffled - count) > 1 and not is_steep:
        reason = (
            "Neighbouring samples are alike, and no gap in the spectrum parts slow components "
            "from noise that lingers, so the count depends on the samples' order."
        )
    elif low in others and low < count and not is_steep:
        reason = others[low]
    elif is_steep or high - low > 2:
        reason = "The spectrum has no gap: components fade into the noise, so no one count is true."
    else:
        reason = "The spectrum has no wide gap here, so other samples could give another count."
    return low, high, reason


def _is_steep(fit: RobustFit, rank: int) -> bool:
    """Whether what lies below the count may be more components, and no noise at all."""
    count, edge = fit.count, fit.edge
    if edge.spread < max(STEEP, 1.25 * edge.least_spread):
        return False
    # Smooth noise is as wide, but many of its eigenvalues show the law that noise follows.
    is_lawful = rank - count >= 64 and edge.extra_skew < 0.3 and edge.clear == count
    return not (is_lawful or (0 < count < rank / 4 and fit.strengths[-1] > TOWERING))


def _where_cleaning_holds(counter: Counter) -> dict[int, str]:
    """The count among the samples in which cleaning makes no components, with its reason."""
    given, cleaned = counter.given, counter.evidence
    if given is None or cleaned is None:
        return {}
    n = given.n_samples
    if counter.rank.filtered:
        inner = _among(given, np.arange(n // 5, n - n // 5))
        return {inner.robust.count: AT_THE_ENDS} if inner.rank.filtered else {}
    if cleaned.removed is None or given.removed is not None:
        return {}
    # Means of a base period leave its samples short of some directions, and no other samples.
    taken = leverage(cleaned.removed) - leverage(lost_to(given))
    base = np.flatnonzero(taken > 0.01 * taken.max())
    if len(base) == n or len(base) - cleaned.removed.shape[1] < MIN_SAMPLES:
        return {}
    if taken[base].min() < 0.2 * taken.max():
        return {}
    inner = _among(cleaned, base)
    return {inner.robust.count: BASE_PERIOD} if inner.rank.exact is None else {}


def _among(evidence: Evidence, rows: np.ndarray) -> Counter:
    removed = basis_of(lost_to(evidence)[rows])
    matrix = project_out(submatrix(evidence.matrix, rows), removed)
    part = Evidence(matrix, evidence.n_varying, centered=False, removed=removed)
    return Counter(part.spectrum, part)


def _from_tests(spectrum: Spectrum) -> tuple[int, int, int, str]:
    search = Search(spectrum, dagostino)
    count, low, high = (search.count(USUAL_ALPHA * factor).value for factor in (1, 0.5, 2))
    reason = (
        "The scores were cut short and do not show the noise, so this is the skewness test's "
        "count, which can miss groups and cycles."
    )
    return count, low, high, reason


def _edge_between(values: np.ndarray, count: int, ceiling: float) -> float:
    """Where the samples' noise differs, only the eigenvalues on either side pin the edge down."""
    above = values[count - 1] if count else np.inf
    return float(np.clip(ceiling, values[count] if count < len(values) else 0, above))


def _repeats(evidence: Evidence, vectors: np.ndarray, steps: int) -> np.ndarray:
    """The share of each component that the leading ones of the least kind subset still span."""
    matrix, lost, (n, width) = evidence.matrix, lost_to(evidence), vectors.shape
    worst = np.ones(width)
    for rows in subsets_of(matrix, n - lost.shape[1]):
        removed = basis_of(lost[rows])
        own = vectors[rows] - removed @ (removed.T @ vectors[rows])
        # Spare columns let the subset's own noise compete.
        start = np.hstack([own, evidence.spectrum.leading(width + 4)[1][rows, width:]])
        if start.shape[1] * steps < (len(rows) - removed.shape[1]) / 2:
            found = leading_pairs(partial(_times, matrix, rows, removed), start, steps)[1]
        else:
            found = np.linalg.eigh(project_out(submatrix(matrix, rows), removed))[1][:, ::-1]
        held = ((found[:, :width].T @ own) ** 2).sum(axis=0)
        # A component that left with the other samples is not found again, whatever remains of it.
        worst = np.minimum(worst, held / np.maximum((own**2).sum(axis=0), 1 / 3))
    return worst


def _times(
    matrix: np.ndarray, rows: np.ndarray, removed: np.ndarray, block: np.ndarray
) -> np.ndarray:
    """`block` times the matrix of these rows, cleaned anew, which is never formed."""
    padded = np.zeros((len(block), len(matrix)))
    padded[:, rows] = block - (block @ removed) @ removed.T
    product = (padded @ matrix)[:, rows]
    return product - (product @ removed) @ removed.T


def _carriers(vector: np.ndarray) -> tuple[int, ...]:
    shares = vector**2
    # Among few samples, a few hold most of any direction by chance.
    heavy = np.flatnonzero(shares > max(0.1, min(0.6, 9 / len(vector))))
    if len(heavy) > FEW_CARRIERS or shares[heavy].sum() < 2 / 3:
        return ()
    return tuple(heavy[np.argsort(-shares[heavy], kind="stable")].tolist())
