"""What each component is: how large, how firm, who carries it, and what it goes with."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.records.result_record import ResultRecord
from npc_dask.stats import design
from npc_dask.support.calendars import times_of
from npc_dask.support.labels import label_texts
from npc_dask.support.matrices import orthonormal

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.05
"""The chance of naming any annotation in vain, over all components and annotations together."""
LEAST_EXPLAINED = 0.1
"""With thousands of samples an annotation can be significant and still explain next to nothing."""
MOST_CODES = 12
"""So few distinct numbers are codes for groups, such as batches."""
_TIME_NAME = re.compile(r"t|.*time.*|(frame|page|volume|year|day)s?")


def component_table(result: ResultRecord) -> pd.DataFrame:
    """See `Result.components`."""
    import pandas as pd

    found, labels = result.recommendation, label_texts(result.samples)
    count = len(values := result.first_eigenvalues(found.high))
    names, explained = _explanations(result, result.first_scores(count))
    carriers = [tuple(labels[row] for row in rows) for rows in found.carriers[:count]]
    return pd.DataFrame(
        {
            "variance_share": values / result.residual_lengths(0).sum(),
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
    origin = result.gram.origin if result.gram else None
    times = times_of(result.samples, origin.calendar if origin else None)
    is_named_so = origin is not None and _TIME_NAME.fullmatch(origin.sample_dim.lower())
    is_time = times is not None or result.samples.dtype.kind == "m" or is_named_so
    return design.clock(result.samples, times) if is_time else None


def _explanations(result: ResultRecord, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each component, the significant annotation that explains it best, and how much of it."""
    count, when = scores.shape[1], time_axis(result)
    order = np.arange(len(scores)) if when is None else np.argsort(when, kind="stable")
    candidates = list(_candidates(result, when)) if count else []
    names = np.full(count, None, object)
    best, shares = np.full(count, -np.inf), np.full(count, np.nan)
    for name, columns, known in candidates:
        rows = order[known[order]]
        explained, p = _association(scores[rows], columns[rows])
        # By the BIC, so that families do not beat the population that they are all in.
        fit = -len(rows) * np.log(np.maximum(1 - explained, 1e-12))
        fit -= max(columns.shape[1] - 1, 1) * np.log(len(rows))
        wins = (
            (p < LEVEL / (count * len(candidates))) & (explained > LEAST_EXPLAINED) & (fit > best)
        )
        names[wins], best[wins], shares[wins] = name, fit[wins], explained[wins]
    return names, shares


def _candidates(
    result: ResultRecord, when: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each annotation's name, its columns, and the samples for which it says anything."""
    annotations = dict(result.annotations)
    times = times_of(result.samples, result.gram.origin.calendar if result.gram else None)
    if times and times.step < 300 and np.ptp(times.days) > 500:
        annotations.setdefault("season", times.month.astype(str))
    if times and times.step < 0.9 and np.ptp(times.days) > 1.5:
        annotations.setdefault("time of day", (times.minute_of_day // 60).astype(str))
    if when is not None:
        annotations.setdefault("trend", when.astype(float))
    for name, values in annotations.items():
        for columns, known in _readings(values):
            if known.sum() >= columns.shape[1] + 4 and np.ptp(columns[known], axis=0).any():
                yield name, columns, known


def _readings(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As groups, as a quantity, or both: many repeated numbers may be ages, or subjects."""
    is_text = values.dtype.kind == "U"
    known = values != "" if is_text else values == values
    known &= np.isfinite(values) if values.dtype.kind == "f" else True
    kinds, which, sizes = np.unique(values, return_inverse=True, return_counts=True)
    repeats = len(kinds) <= known.sum() // 4
    if is_text or repeats:
        grouped = known & (sizes[which] > 1)  # A group of one would explain any outlier.
        columns = np.zeros((len(values), len(np.unique(which[grouped]))))
        columns[grouped] = design.indicators(which[grouped])
        yield columns, grouped
    if not is_text and (len(kinds) > MOST_CODES or not repeats):
        columns = np.zeros((len(values), 1))
        columns[known] = design.columns_for(values[known]) if known.any() else 0
        yield columns, known


def _association(scores: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The adjusted R² of each component, and a p-value that must hold for its ranks as well.

    So a few far samples cannot make it significant.
    """
    from scipy.special import ndtri

    def normal_scores(values: np.ndarray) -> np.ndarray:
        ranks = [np.unique(one, return_inverse=True, return_counts=True) for one in values.T]
        middle = [(np.cumsum(sizes) - sizes / 2)[which] for _, which, sizes in ranks]
        return ndtri(np.column_stack(middle) / len(values))

    explained, p = _f_test(scores, orthonormal(columns))
    steady = normal_scores(columns) if columns.shape[1] == 1 else columns
    return explained, np.maximum(p, _f_test(normal_scores(scores), orthonormal(steady))[1])


def _f_test(scores: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import betainc

    (n, terms), centred = basis.shape, scores - scores.mean(axis=0)
    fitted = basis @ (basis.T @ centred)
    rest = centred - fitted
    total = (centred**2).sum(axis=0)
    left = np.divide((rest**2).sum(axis=0), total, out=np.ones_like(total), where=total > 0)
    # Two slow series agree by chance far more often than independent samples do (Bartlett).
    echo = np.clip(_lag_one(rest) * _lag_one(fitted), 0, 0.99)
    freedom = np.maximum((n - terms) * (1 - echo) / (1 + echo), 1)
    p = betainc(freedom / 2, (terms - 1) / 2, np.minimum(left, 1))
    return 1 - left * (n - 1) / (n - terms), p


def _lag_one(columns: np.ndarray) -> np.ndarray:
    squares = np.maximum((columns**2).sum(axis=0), np.finfo(float).tiny)
    return (columns[1:] * columns[:-1]).sum(axis=0) / squares
