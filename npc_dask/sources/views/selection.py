"""What ``select=`` means: by label where a dimension has labels that fit, else by position."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Source
from npc_dask.sources.views.parts import Index
from npc_dask.support.labels import label_texts, plain_labels

_DATE = re.compile(r"\d{4}(-\d\d.*)?")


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
            index = _positions(value, labels, size)
        except (ValueError, TypeError, IndexError):
            index = range(0)
        if dim in indices:
            index = np.intersect1d(indices[dim], index)
        if not len(index):
            texts = label_texts(labels) if labels is not None else []
            known = f"labels such as {listing(dict.fromkeys(texts), 4)}"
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
