"""What ``select=`` means: by label where a dimension has labels that fit, else by position."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Source
from npc_dask.sources.views.axes import coords_of_kind, in_radians, kind_of
from npc_dask.sources.views.parts import Index
from npc_dask.support.labels import label_texts, plain_labels

_DATE = re.compile(r"\d{4}(-\d\d.*)?")
_MONTH_KEY = re.compile(r"(?:(.+)\.)?(?:month|season)s?")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_INITIALS = "".join(month[0] for month in _MONTHS) * 2


def plain_selection(select: Mapping[str | int, Any]) -> dict[str, Any]:
    """The selection in values that JSON can hold, and that `resolve_selection` takes."""

    def plain(value: Any) -> Any:
        if isinstance(value, slice):
            return {key: plain(getattr(value, key)) for key in ("start", "stop", "step")}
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
        return _dates_for(source, key).dims[0]
    if key not in names and key not in numbers:
        raise InputError(
            f"{source.name} has no dimension or label {key!r} to select on: choose among "
            f"{listing(dict.fromkeys([*source.dims, *along]), 20)}."
        )
    return (numbers | names)[key]


def resolve_selection(source: Source, select: Mapping[str, Any]) -> dict[str, Index]:
    """The positions kept along each dimension that the selection cuts."""
    indices: dict[str, Index] = {}
    for key, value in select.items():
        dim = dimension_of(source, key)
        size = source.shape[source.dims.index(dim)]
        labels = plain_labels(source.coords[key].values) if key in source.coords else None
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
                f"The selection '{key}={selection_text(value)}' is not within {source.name}: give "
                f"{known if texts else f'positions from 0 to {size - 1}'}."
            )
        indices[dim] = index
    return indices


def selection_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ":".join("" if end is None else str(end) for end in value.values()).removesuffix(":")
    return listing(value) if isinstance(value, list) else str(value)


def _kept(source: Source, key: str, value: Any, labels: np.ndarray | None, size: int) -> Index:
    if labels is None and key not in source.dims and _MONTH_KEY.fullmatch(key):
        return _in_months(plain_labels(_dates_for(source, key).values), value)
    if labels is None:
        return _positions(value, None, size)
    coord = source.coords[key]
    if _are_dates(labels) and str(next(iter(np.ravel(value)), "")).isalpha():
        return _in_months(labels, value)
    is_longitude = kind_of(key, coord) == "longitude" and not in_radians(coord)
    if is_longitude and labels.dtype.kind in "iuf" and np.asarray(value).dtype != bool:
        return _in_longitudes(labels, value)
    return _positions(value, labels, size)


def _dates_for(source: Source, key: str) -> Coord:
    """The dates behind a key such as "month" or "time.season"."""
    name = key.rpartition(".")[0]
    own = {dim: source.coords[dim] for dim in source.dims if dim in source.coords}
    found = [c for k, c in {**coords_of_kind(source, "time"), **own}.items() if name in ("", k)]
    for coord in sorted(found, key=lambda coord: all(coord is not one for one in own.values())):
        labels = plain_labels(coord.values) if len(coord.dims) == 1 else np.empty(0)
        if len(labels) > 1 and re.match(r"\d{4}-\d\d(-|$)", str(labels[0])):
            return coord
    raise InputError(
        f"{source.name} has no dates, so {key!r} cannot be selected: give it a time coordinate, "
        "or select by position."
    )


def _in_months(dates: np.ndarray, value: Any) -> np.ndarray:
    """Months as numbers, as names, as initials such as "DJF", or as a span, which may wrap."""
    if isinstance(value, Mapping):
        first, last = _months(value["start"] or 1)[0], _months(value["stop"] or 12)[-1]
        steps = range(0, (last - first) % 12 + 1, int(value["step"] or 1))
        wanted = [(first + step - 1) % 12 + 1 for step in steps]
    else:
        wanted = [month for item in np.atleast_1d(value).tolist() for month in _months(item)]
    texts = [f"{month:02}" for month in wanted]
    return np.flatnonzero(np.isin([str(date)[5:7] for date in dates], texts))


def _months(item: Any) -> list[int]:
    word = str(item).lower()
    if word.isdigit() and 1 <= int(word) <= 12:
        return [int(word)]
    if len(word) < 2:
        raise ValueError
    named = [i + 1 for i, name in enumerate(_MONTHS) if len(word) > 2 and name.startswith(word)]
    return named or [(_INITIALS.index(word) + step) % 12 + 1 for step in range(len(word))]


def _in_longitudes(labels: np.ndarray, value: Any) -> Index:
    """A span runs east from its first end, in either convention, across any meridian."""
    slack = 1e-4  # single precision, near 360

    def east_of(west: float) -> np.ndarray:
        return (labels.astype(float) - west + slack) % 360 - slack

    if not isinstance(value, Mapping):
        matches = [np.flatnonzero(east_of(float(one)) <= slack) for one in np.atleast_1d(value)]
        return np.unique(np.concatenate(matches)) if all(map(len, matches)) else range(0)
    if None in (value["start"], value["stop"]) or int(value["step"] or 1) < 1:
        return _positions(value, labels, len(labels))
    west, east = float(value["start"]), float(value["stop"])
    if labels[0] >= west > east >= labels[-1] and (np.diff(labels) < 0).all():
        west, east = east, west  # as xarray wants it on a grid that runs west
    width = 360 if east - west >= 360 else (east - west) % 360
    inside = np.flatnonzero(east_of(west) <= width + slack)
    return np.sort(inside[np.argsort(east_of(west)[inside])][:: int(value["step"] or 1)])


def _positions(value: Any, labels: np.ndarray | None, size: int) -> Index:
    is_span = isinstance(value, Mapping)
    items = [value["start"], value["stop"]] if is_span else np.atleast_1d(value).tolist()
    step = int(value["step"] or 1) if is_span else 1
    if step < 1:
        raise ValueError
    if len(items) == size and all(isinstance(item, bool) for item in items):
        return np.flatnonzero(items)
    given = [item for item in items if item is not None]
    if labels is None or not any(_is_label(item, labels, size) for item in given):
        places = [None if item is None else int(str(item)) for item in items]
        if is_span:
            return range(size)[places[0] : places[1] : step]
        return np.unique([range(size)[place] for place in places if place is not None])
    if is_span:
        return _between(labels, *items)[::step]
    matches = [_equal_to(labels, item) for item in items]
    return np.unique(np.concatenate(matches)) if all(map(len, matches)) else range(0)


def _is_label(item: Any, labels: np.ndarray, size: int) -> bool:
    """Among times and text, a whole number is a position, unless it can only be a label."""
    if labels.dtype.kind in "biuf" or not str(item).lstrip("-").isdigit():
        return True
    if _are_dates(labels):
        return bool(_DATE.fullmatch(str(item))) and (isinstance(item, str) or item > size)
    return str(item) in labels


def _equal_to(labels: np.ndarray, item: Any) -> np.ndarray:
    if labels.dtype.kind in "iuf" or _are_dates(labels):
        return _between(labels, item, item)
    return np.flatnonzero(labels.astype(str) == str(item))


def _between(labels: np.ndarray, first: Any, last: Any) -> np.ndarray:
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
