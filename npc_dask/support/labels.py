"""Sample labels: one plain form for them, and matching them to what users type."""

from __future__ import annotations

import re
from collections import Counter
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from npc_dask.errors import InputError, listing

if TYPE_CHECKING:
    import xarray as xr

MOST_CODES = 12
"""So few distinct numbers are codes for groups, such as batches."""
FROM_GEOMETRY = {"comment": "Positions by the pixel size or the affine of the input."}


def text_of(value: object) -> str:
    """Any one value as text. Bytes are read as UTF-8, and missing values are empty."""
    if isinstance(value, np.ndarray) and value.size == 1:  # as HDF5 holds some attributes
        value = value.item()
    is_pandas_blank = type(value).__name__ in ("NAType", "NaTType")  # pandas is slow to import
    if value is None or is_pandas_blank or (isinstance(value, float) and np.isnan(value)):
        return ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts frame2 before Frame10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], name


def plain_labels(values: Any) -> np.ndarray:
    """Numbers, booleans and times as they are; anything else as text."""
    array = np.asarray(values)
    if array.dtype.kind in "biufMm":
        return array.astype(array.dtype.newbyteorder("="))
    return np.array([text_of(value) for value in array.tolist()], dtype=str)


def label_texts(labels: np.ndarray) -> list[str]:
    """Labels as they are shown and typed. Times drop the digits that none of them needs."""
    if labels.dtype.kind == "M":
        for unit in ("D", "m", "s"):
            if (labels.astype(f"datetime64[{unit}]") == labels).all():
                return [str(label) for label in labels.astype(f"datetime64[{unit}]")]
    return labels.tolist() if labels.dtype.kind == "U" else [str(label) for label in labels]


def group_names(codes: np.ndarray, categories: ArrayLike) -> np.ndarray:
    """A declared category as text, so that numbers name its groups and are no amounts."""
    names = plain_labels(categories)
    suffix = ".0" if names.dtype.kind == "f" else ""
    return np.array([*(name.removesuffix(suffix) for name in label_texts(names)), ""])[codes]


def numbered_groups(codes: np.ndarray, categories: np.ndarray) -> np.ndarray:
    """A category of numbers as objects: text for `plain_labels`, and numbers for `as_numbers`."""
    numbers = [int(one) if float(one).is_integer() else one for one in categories]
    return np.array([*numbers, None], object)[codes]


def as_numbers(values: ArrayLike) -> np.ndarray:
    """`numbered_groups` as numbers, to select or weight by. All other values stay as they are."""
    array = np.asarray(values)
    if array.dtype != object or not all(isinstance(one, Real | None) for one in array.flat):
        return array
    return np.array([np.nan if one is None else one for one in array.flat]).reshape(array.shape)


def positions_of(wanted: Any, labels: np.ndarray, what: str = "sample") -> np.ndarray:
    """Where the wanted labels stand, in the order asked for. A boolean mask also selects."""
    asked = np.atleast_1d(list(wanted) if isinstance(wanted, set | frozenset) else wanted)
    if asked.dtype.kind == "b" and labels.dtype.kind != "b":
        if asked.shape != labels.shape:
            raise InputError(
                f"The boolean mask has {asked.size:,} entries: give one for each of the "
                f"{len(labels):,} {what}s."
            )
        return np.flatnonzero(asked)
    keys, asked_keys = _comparable(labels, plain_labels(asked))
    counts = Counter(keys)
    unknown = [label for label, key in zip(asked, asked_keys, strict=True) if key not in counts]
    if unknown:
        raise InputError(
            f"No {what} is labelled {listing(unknown)}: choose among "
            f"{listing(label_texts(labels))}."
        )
    asked_counts = Counter(asked_keys)
    repeated = {
        str(label): None
        for label, key in zip(asked, asked_keys, strict=True)
        if counts[key] > 1 or asked_counts[key] > 1
    }
    if repeated:
        raise InputError(
            f"The {what} label {listing(repeated)} occurs more than once, so it cannot be "
            "matched: make the labels unique."
        )
    where = {key: position for position, key in enumerate(keys)}
    return np.array([where[key] for key in asked_keys], dtype=np.intp)


def same_labels(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether they are equal, in one order. Numbers need only agree to rounding."""
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if ours.shape == theirs.shape and "f" in kinds and kinds <= {*"iuf"}:
        return bool(np.allclose(ours, theirs, rtol=0, atol=_rounding(ours), equal_nan=True))
    return np.array_equal(ours, theirs)


def _rounding(labels: np.ndarray) -> float:
    """What single precision or a few decimals may change, but far less than the labels' steps."""
    distinct = np.unique(labels[np.isfinite(labels)]).astype(float)
    step = np.diff(distinct).min(initial=np.inf) if labels.ndim == 1 else np.inf
    return min(
        2e-6 * np.abs(distinct).max(initial=0), step / 20, 0.4 if len(distinct) < 2 else np.inf
    )


def _snapped(asked: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each number as the label that it equals to rounding, if there is one."""
    distinct = np.unique(labels).astype(float)
    nearest = distinct[np.searchsorted((distinct[1:] + distinct[:-1]) / 2, asked)]
    return np.where(np.abs(nearest - asked) <= _rounding(labels), nearest, asked)


def _comparable(labels: np.ndarray, asked: np.ndarray) -> tuple[list[Any], list[Any]]:
    """Labels typed as text match the numbers and times that they spell."""
    try:
        if labels.dtype.kind in "Mm":
            common = f"{labels.dtype.kind}8[us]"
            return labels.astype(common).tolist(), asked.astype(common).tolist()
        if labels.dtype.kind in "iuf":
            if "f" in (labels.dtype.kind, asked.dtype.kind) and labels.size:
                return labels.tolist(), _snapped(asked.astype(float), labels).tolist()
            exact = asked.dtype.kind in "iu"
            return labels.tolist(), (asked if exact else asked.astype(labels.dtype)).tolist()
    except (ValueError, OverflowError):
        pass
    return label_texts(labels), label_texts(asked)


def by_pixel_index(array: xr.DataArray) -> xr.DataArray:
    """Without the coordinates that only an image's geometry gave it. Options count its pixels."""
    coords = array.coords.items()
    return array.drop_vars(
        [name for name, one in coords if one.attrs.get("comment") == FROM_GEOMETRY["comment"]]
    )
