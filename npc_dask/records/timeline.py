"""When each sample was taken, and in which series.

It follows from the labels and annotations alone, so stored results and their subsets have it too.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from npc_dask.support.calendars import MIDDLE, Times, times_of

_TIME = re.compile(r"t|.*time.*|(frame|page|volume|year|day|date)s?", re.IGNORECASE)
_RUNS = ("file", "run", "session", "scan", "recording")
"""Series that each start a clock of their own."""
_MEMBERS = ("member", "member_id", "realization", "ensemble", "number", "subject")


@dataclass(frozen=True, eq=False)
class Timeline:
    axis: str
    """The dimension or the annotation along which each series runs."""
    when: np.ndarray | None
    """In days for dates, else in the axis' own numbers. None if only the order is known."""
    times: Times | None
    is_time: bool
    """False where `when` may count something else, such as depth."""
    series: np.ndarray
    """Each sample's ensemble member or run, numbered from 0."""
    series_names: tuple[str, ...] = ()
    """The annotations that tell the series apart."""

    @property
    def n_series(self) -> int:
        return int(self.series.max()) + 1

    @property
    def are_runs(self) -> bool:
        """Whether each series drifts by itself. An ensemble's members share their dates."""
        return self.times is None and any(name in _RUNS for name in self.series_names)

    def order(self) -> np.ndarray:
        """The samples series by series, each in the order of time."""
        if self.when is None or not self.is_time:
            return np.argsort(self.series, kind="stable")
        return np.lexsort((self.when, self.series))


def timeline_of(
    labels: np.ndarray, annotations: Mapping[str, np.ndarray], dim: str, calendar: str | None
) -> Timeline:
    """`dim` is the samples' dimension, or several with commas, each of which then annotates."""
    axes = {name: annotations[name] for name in dim.split(", ") if name in annotations}
    axes = axes if len(axes) > 1 else {dim: labels}
    if all(name in axes and axes[name].dtype.kind in "iu" for name in ("year", "month")):
        axes["month"] = 100 * axes.pop("year").astype(np.int64) + axes["month"]
    beside = {name: annotations[name] for name in ("time", "valid_time") if name in annotations}
    when: np.ndarray | None
    for axis, values in (axes | beside).items():
        if times := times_of(annotations.get(axis + MIDDLE, values), calendar):
            when, is_time = times.days, True
            break
    else:
        axis = max(reversed(axes), key=lambda name: bool(_TIME.fullmatch(name)))
        is_time = bool(_TIME.fullmatch(axis)) or axes[axis].dtype.kind == "m"
        when = _numbers(axes[axis], in_any_order=is_time or len(axes) > 1)
    names = [name for name in axes if name != axis] if axis in axes else []
    if is_time and when is not None and not names:
        recurs = len(np.unique(when)) < len(when)
        possible = (*_MEMBERS, *_RUNS) if recurs else () if times else _RUNS
        names = [name for name in possible if name in annotations]
    series = series_of([annotations[name] for name in names] or [np.zeros(len(labels))])
    return Timeline(axis, when, times, is_time, series, tuple(names) if series.any() else ())


def series_of(names: list[np.ndarray]) -> np.ndarray:
    """A number from 0 for each combination of these annotations."""
    series = np.zeros(len(names[0]), np.intp)
    for values in names:
        kinds, which = np.unique(values, return_inverse=True)
        series = np.unique(series * len(kinds) + which, return_inverse=True)[1]
    return series


def turns(series: np.ndarray) -> np.ndarray:
    """How many samples of its own series come before each one."""
    order = np.argsort(series, kind="stable")
    counts = np.empty_like(order)
    counts[order] = np.arange(len(order)) - np.searchsorted(series[order], series[order])
    return counts


def _numbers(values: np.ndarray, in_any_order: bool) -> np.ndarray | None:
    """Numbers that are not known to be times are a clock only if they run one way."""
    if values.dtype.kind not in "iufm" or np.isnan(values).any():
        return None
    numbers = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(float)
    steps = np.diff(numbers)
    return numbers if in_any_order or (steps > 0).all() or (steps < 0).all() else None
