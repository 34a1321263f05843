"""What each component is: how large, how firm, who carries it, and what it goes with."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.records.result_record import ResultRecord
from npc_dask.stats import design
from npc_dask.support.calendars import MIDDLE
from npc_dask.support.eigen import lag_one
from npc_dask.support.labels import MOST_CODES, label_texts
from npc_dask.support.matrices import orthonormal

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.05
"""The chance of naming any annotation in vain, over all components and annotations together."""
LEAST_EXPLAINED = 0.1
"""With thousands of samples an annotation can be significant and still explain next to nothing."""
MOST_TESTED = 20_000
"""So many samples, drawn at random, give the share that is explained to about a per cent."""


def component_table(result: ResultRecord) -> pd.DataFrame:
    """See `Result.components`."""
    import pandas as pd

    found = result.recommendation
    components = (result.fitted_components or result.first_components(found.high)).first(found.high)
    count = len(components)
    names, explained = _explanations(result, components.scores)
    carriers = [tuple(label_texts(result.samples[list(rows)])) for rows in found.carriers[:count]]
    return pd.DataFrame(
        {
            "variance_share": components.variances / components.total,
            "above_noise": np.array(found.heights[:count], float),
            "repeats": np.array(found.repeats[:count], float),
            "carried_by": np.fromiter((one or None for one in carriers), object, count),
            "goes_with": names,
            "explained": explained,
        },
        index=pd.RangeIndex(1, count + 1, name="component"),
    )


def time_axis(result: ResultRecord) -> np.ndarray | None:
    """When each sample was taken, in days or in its labels' unit, if the samples are times."""
    timeline = result.provenance.timeline
    return timeline.when if timeline.is_time else None


def _explanations(result: ResultRecord, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each component, the significant annotation that explains it best, and how much of it."""
    count, order = scores.shape[1], result.provenance.timeline.order()
    if len(order) > MOST_TESTED:
        order = order[np.sort(np.random.default_rng(0).permutation(len(order))[:MOST_TESTED])]
    scores, candidates = scores[order], list(_candidates(result, order)) if count else []
    names = np.full(count, None, object)
    best, shares = np.full(count, -np.inf), np.full(count, np.nan)
    for name, values, known in candidates:
        explained, p = _association(scores[known], values)
        # By the BIC, so that families do not beat the population that they are all in.
        fit = -len(values) * np.log(np.maximum(1 - explained, 1e-12))
        fit -= (_n_terms(values) - 1) * np.log(len(values))
        wins = (
            (p < LEVEL / (count * len(candidates))) & (explained > LEAST_EXPLAINED) & (fit > best)
        )
        names[wins], best[wins], shares[wins] = name, fit[wins], explained[wins]
    return names, shares


def _candidates(
    result: ResultRecord, rows: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each annotation's name, its values where it says anything, and which rows those are."""
    timeline, when = result.provenance.timeline, time_axis(result)
    times, clocks = timeline.times, () if when is None else (timeline.axis, timeline.axis + MIDDLE)
    annotations = {name: one for name, one in result.annotations.items() if name not in clocks}
    if times and times.step < 300 and np.ptp(times.days) > 500:
        annotations.setdefault("season", times.month.astype(str))
    if times and times.step < 0.9 and np.ptp(times.days) > 1.5:
        annotations.setdefault("time of day", (times.minute_of_day // 60).astype(str))
    if when is not None:
        annotations.setdefault("trend", when)
    for name, values in annotations.items():
        for reading, known in _readings(values[rows]):
            if len(reading) and len(reading) >= _n_terms(reading) + 4 and np.ptp(reading):
                yield name, reading, known


def _readings(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As groups (integers from 0), as a quantity (floats), or both: repeated numbers may be ages,
    or subjects."""
    is_text = values.dtype.kind == "U"
    known = values != "" if is_text else values == values
    known &= np.isfinite(values) if values.dtype.kind == "f" else True
    kinds, which, sizes = np.unique(values, return_inverse=True, return_counts=True)
    is_grouped = len(kinds) <= known.sum() // 4
    if is_text or is_grouped:
        grouped = known & (sizes[which] > 1)  # A group of one would explain any outlier.
        yield np.unique(which[grouped], return_inverse=True)[1], grouped
    if known.any() and not is_text and (len(kinds) > MOST_CODES or not is_grouped):
        yield design.columns_for(values[known])[:, 0], known


def _n_terms(reading: np.ndarray) -> int:
    """With the mean."""
    return 2 if reading.dtype.kind == "f" else int(reading.max()) + 1


def _association(scores: np.ndarray, reading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The adjusted R² of each component, and a p-value that must hold for its ranks as well.

    So a few far samples cannot make it significant.
    """
    from scipy.special import ndtri

    def normal_scores(values: np.ndarray) -> np.ndarray:
        ranks = [np.unique(one, return_inverse=True, return_counts=True) for one in values.T]
        middle = [(np.cumsum(sizes) - sizes / 2)[which] for _, which, sizes in ranks]
        return ndtri(np.column_stack(middle) / len(values))

    explained, p = _f_test(scores, reading)
    steady = normal_scores(reading[:, None])[:, 0] if reading.dtype.kind == "f" else reading
    return explained, np.maximum(p, _f_test(normal_scores(scores), steady)[1])


def _f_test(scores: np.ndarray, reading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import betainc

    n, terms, centred = len(scores), _n_terms(reading), scores - scores.mean(axis=0)
    if reading.dtype.kind == "f":
        basis = orthonormal(reading[:, None])
        fitted = basis @ (basis.T @ centred)
    else:
        means = [np.bincount(reading, column) / np.bincount(reading) for column in centred.T]
        fitted = np.column_stack(means)[reading]
    rest = centred - fitted
    total = (centred**2).sum(axis=0)
    left = np.divide((rest**2).sum(axis=0), total, out=np.ones_like(total), where=total > 0)
    # Two slow series agree by chance far more often than independent samples do (Bartlett).
    echo = np.clip(lag_one(rest) * lag_one(fitted), 0, 0.99)
    freedom = np.maximum((n - terms) * (1 - echo) / (1 + echo), 1)
    p = betainc(freedom / 2, (terms - 1) / 2, np.minimum(left, 1))
    return 1 - left * (n - 1) / (n - terms), p
