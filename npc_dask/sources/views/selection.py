"""What ``select=`` means: by label where a dimension has labels that fit, else by position."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Source
from npc_dask.sources.views.axes import coords_of_kind, in_radians, kind_of
from npc_dask.sources.views.parts import Index
from npc_dask.support.calendars import MIDDLE, Times, times_of
from npc_dask.support.labels import as_numbers, label_texts, plain_labels

_DATE = re.compile(r"\d{4}(-\d\d.*)?")
_MONTH, _DAY = re.compile(r"\d{4}(-\d\d)?"), re.compile(r"\d{4}(-\d\d){0,2}")
_MONTH_KEY = re.compile(r"(?:(.+)\.)?(?:month|season)s?")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_INITIALS = "".join(month[0] for month in _MONTHS) * 2
_SPAN = ("start", "stop", "step")

Label = str | float
Wanted = slice | list[Label] | Label
"""What is selected along one dimension."""


def plain_selection(select: Mapping[str | int, Any]) -> dict[str, object]:
    """The selection in values that JSON can hold, and that `resolve_selection` takes."""

    def plain(value: Any) -> object:
        if isinstance(value, slice):
            return {key: plain(getattr(value, key)) for key in _SPAN}
        if value is None or isinstance(value, Mapping):
            return value
        labels = plain_labels(np.ravel(value))
        items = label_texts(labels) if labels.dtype.kind in "Mm" else labels.tolist()
        return items if np.ndim(value) else items[0]

    if not isinstance(select, Mapping):
        raise InputError(
            f'select is {select!r}: give a dictionary, such as {{"c": 0, "y": slice(0, 100)}}.'
        )
    return {str(key): plain(value) for key, value in select.items()}


def dimension_of(source: Source, key: str) -> str:
    """The dimension that a key of the selection cuts: its own, a label's, or an axis number's."""
    along = {name: c.dims[0] for name, c in source.coords.items() if len(c.dims) == 1}
    names = along | {dim: dim for dim in source.dims}
    numbers = {str(axis): dim for axis, dim in enumerate(source.dims)}
    if key not in names and _MONTH_KEY.fullmatch(key):
        return _dates_for(source, key)[0]
    if key not in names and key not in numbers:
        raise InputError(
            f"{source.name} has no dimension or label {key!r} to select on: choose among "
            f"{listing(dict.fromkeys([*source.dims, *along]), 20)}."
        )
    return (numbers | names)[key]


def resolve_selection(source: Source, select: Mapping[str, Any]) -> dict[str, Index]:
    """The positions kept along each dimension that the selection cuts."""
    indices: dict[str, Index] = {}
    for key, plain in select.items():
        value = slice(*map(plain.get, _SPAN)) if isinstance(plain, Mapping) else plain
        dim = dimension_of(source, key)
        size = source.sizes[dim]
        labels = (
            plain_labels(as_numbers(source.coords[key].values)) if key in source.coords else None
        )
        try:
            index = _kept(source, key, value, labels, size)
        except InputError:
            raise
        except (ValueError, TypeError, IndexError):
            index = range(0)
        if dim in indices:
            index = np.intersect1d(indices[dim], index)
        if not len(index):
            texts = label_texts(labels) if labels is not None else []
            known = f"labels such as {listing(dict.fromkeys(texts), 4)}"
            if labels is None and key not in source.dims and _MONTH_KEY.fullmatch(key):
                texts, known = [key], "months that it has, as 1 to 12, 'Jan' or 'DJF'"
            raise InputError(
                f"The selection '{key}={_typed(value)}' is not within {source.name}: give "
                f"{known if texts else f'positions from 0 to {size - 1}'}."
            )
        indices[dim] = index
    return indices


def _typed(value: Wanted) -> str:
    if isinstance(value, slice):
        ends = (value.start, value.stop, value.step)
        return ":".join("" if end is None else str(end) for end in ends).removesuffix(":")
    return listing(value) if isinstance(value, list) else str(value)


def _kept(source: Source, key: str, value: Wanted, labels: np.ndarray | None, size: int) -> Index:
    if labels is None and key not in source.dims and _MONTH_KEY.fullmatch(key):
        return _in_months(_dates_for(source, key)[1], value)
    if labels is None:
        return _positions(value, None, size)
    coord = source.coords[key]
    is_span = isinstance(value, slice)
    ends = [value.start, value.stop] if isinstance(value, slice) else np.ravel(value).tolist()
    words = [str(end) for end in ends if end is not None]
    if not is_span and "".join(words[:1]).isalpha() and (times := _times(source, key)):
        return _in_months(times, value)
    # A single day is the label that the user sees. Longer periods hold what was measured in them.
    period = _MONTH if _are_dates(labels) and not is_span else _DAY
    if words and all(map(period.fullmatch, words)) and (times := _times(source, key)):
        return _positions(value, times.dates() + " 00:", size)
    is_longitude = kind_of(key, coord) == "longitude" and not in_radians(coord)
    if is_longitude and labels.dtype.kind in "iuf" and np.asarray(value).dtype != bool:
        return _in_longitudes(labels, value)
    return _positions(value, labels, size)


def _times(source: Source, name: str) -> Times | None:
    coord = source.coords.get(name + MIDDLE, source.coords[name])
    return times_of(plain_labels(coord.values), coord.attrs.get("calendar"))


def _dates_for(source: Source, key: str) -> tuple[str, Times]:
    """The dimension and the dates behind a key such as "month" or "time.season"."""
    own = [dim for dim in source.dims if dim in source.coords]
    for name in dict.fromkeys([*own, *coords_of_kind(source, "time")]):
        dim, *others = source.coords[name].dims
        is_meant = key.rpartition(".")[0] in ("", name) and not others and source.sizes[dim] > 1
        if is_meant and (times := _times(source, name)):
            return dim, times
    raise InputError(
        f"{source.name} has no dates, so {key!r} cannot be selected: give it a time coordinate, "
        "or select by position."
    )


def _in_months(times: Times, value: Wanted) -> np.ndarray:
    """Months as numbers, as names, as initials such as "DJF", or as a span, which may wrap."""
    if isinstance(value, slice):
        first, last = _months(value.start or 1)[0], _months(value.stop or 12)[-1]
        steps = range(0, (last - first) % 12 + 1, int(value.step or 1))
        wanted = [(first + step - 1) % 12 + 1 for step in steps]
    else:
        wanted = [month for item in np.atleast_1d(value).tolist() for month in _months(item)]
    return np.flatnonzero(np.isin(times.month, wanted))


def _months(item: Label) -> list[int]:
    word = str(item).lower()
    if word.isdigit() and 1 <= int(word) <= 12:
        return [int(word)]
    if len(word) < 2:
        raise ValueError
    named = [i + 1 for i, name in enumerate(_MONTHS) if len(word) > 2 and name.startswith(word)]
    return named or [(_INITIALS.index(word) + step) % 12 + 1 for step in range(len(word))]


def _in_longitudes(labels: np.ndarray, value: Wanted) -> Index:
    """A span runs east from its first end, in either convention, across any meridian."""
    slack = 1e-4  # single precision, near 360

    def east_of(west: float) -> np.ndarray:
        return (labels.astype(float) - west + slack) % 360 - slack

    if not isinstance(value, slice):
        matches = [np.flatnonzero(east_of(float(one)) <= slack) for one in np.atleast_1d(value)]
        return _any_of(matches)
    if None in (value.start, value.stop) or int(value.step or 1) < 1:
        return _in_span(value, labels, len(labels))
    west, east = float(value.start), float(value.stop)
    if labels[0] >= west > east >= labels[-1] and (np.diff(labels) < 0).all():
        west, east = east, west  # as xarray wants it on a grid that runs west
    width = 360 if east - west >= 360 else (east - west) % 360
    inside = np.flatnonzero(east_of(west) <= width + slack)
    return np.sort(inside[np.argsort(east_of(west)[inside])][:: int(value.step or 1)])


def _positions(value: Wanted, labels: np.ndarray | None, size: int) -> Index:
    if isinstance(value, slice):
        return _in_span(value, labels, size)
    items = np.atleast_1d(value).tolist()
    if len(items) == size and all(isinstance(item, bool) for item in items):
        return np.flatnonzero(items)
    if labels is None or not any(_is_label(item, labels, size) for item in items):
        return np.unique([range(size)[int(str(item))] for item in items])
    return _any_of([_equal_to(labels, item) for item in items])


def _in_span(span: slice, labels: np.ndarray | None, size: int) -> Index:
    ends, step = (span.start, span.stop), int(span.step or 1)
    if step < 1:
        raise ValueError
    if labels is not None and any(_is_label(end, labels, size) for end in ends if end is not None):
        return _between(labels, *ends)[::step]
    start, stop = (None if end is None else int(str(end)) for end in ends)
    return range(size)[start:stop:step]


def _any_of(matches: list[np.ndarray]) -> Index:
    """Nothing, unless every item was found."""
    return np.unique(np.concatenate(matches)) if all(map(len, matches)) else range(0)


def _is_label(item: Label, labels: np.ndarray, size: int) -> bool:
    """Among times and text, a whole number is a position, unless it can only be a label."""
    if labels.dtype.kind in "biuf" or not str(item).lstrip("-").isdigit():
        return True
    if _are_dates(labels):
        return bool(_DATE.fullmatch(str(item))) and (isinstance(item, str) or item > size)
    return str(item) in labels


def _equal_to(labels: np.ndarray, item: Label) -> np.ndarray:
    if labels.dtype.kind in "iuf" or _are_dates(labels):
        return _between(labels, item, item)
    return np.flatnonzero(labels.astype(str) == str(item))


def _between(labels: np.ndarray, first: Label | None, last: Label | None) -> np.ndarray:
    """Both ends are included, as in xarray."""
    keep = np.ones(len(labels), bool)
    if labels.dtype.kind in "iuf":
        ends = [-np.inf if first is None else float(first), np.inf if last is None else float(last)]
        # In the labels' own precision, and either way round: latitudes often descend.
        low, high = np.sort(np.array(ends, labels.dtype if labels.dtype.kind == "f" else float))
        keep = (labels >= low) & (labels <= high)
    elif _are_dates(labels):
        exact = labels.astype("datetime64[us]") if labels.dtype.kind == "M" else labels
        texts = np.char.replace(exact.astype(str), "T", " ")
        for end, within in ((first, np.greater_equal), (last, np.less_equal)):
            if end is not None:
                prefix = str(end).replace("T", " ")
                if not _DATE.fullmatch(prefix):
                    raise ValueError
                keep &= within(texts.astype(f"U{len(prefix)}"), prefix)
    else:
        start = 0 if first is None else _equal_to(labels, first)[0]
        return np.arange(start, len(labels) if last is None else _equal_to(labels, last)[-1] + 1)
    return np.flatnonzero(keep)


def _are_dates(labels: np.ndarray) -> bool:
    """Dates in calendars that NumPy lacks arrive as text."""
    return labels.dtype.kind == "M" or bool(re.match(r"\d{4}-\d\d-\d\d \d\d:", str(labels[0])))
