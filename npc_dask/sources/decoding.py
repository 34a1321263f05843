"""From values as they are stored to the numbers that they stand for: missing values, packing.

The rules are those of the CF conventions and the NetCDF user guide, which other formats borrow.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from npc_dask.errors import InputError
from npc_dask.support.labels import text_of

ANY_VALUE = (-math.inf, math.inf)
UNREAD_CALLS = "Calls of 0/0 without reads (DP=0) were read as missing."

# CF's names come first. The others are those of GDAL, rioxarray and NASA's HDF5 products.
_MISSING_NAMES = (
    *("_FillValue", "missing_value", "fmissing_value", "nodata", "nodatavals", "_NoDataValue"),
    *("NoDataValue", "FillValue", "MissingValue", "CodeMissingValue"),
)
_PACKING_NAMES = (("scale_factor", "add_offset"), ("ScaleFactor", "Offset"), ("Slope", "Intercept"))
RANGE_NAMES = ("valid_range", "valid_min", "valid_max")

_MOST_CODES = 16
"""Flags for land, cloud or saturation are few. More different values are measurements."""
_ROUNDED_ENDS = {float(np.finfo("f4").max): 3.39e38, math.inf: 1.79e308}
"""Writers round a code at a float's very end, each in its own way, so all beyond these match it."""

# Bytes have none: the user guide takes all of their few values for data.
_NETCDF_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class Encoding:
    """How stored values become numbers: value × scale + offset, in float64. NaN is missing too."""

    missing: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] = ANY_VALUE
    """The least and the greatest stored value that is not missing."""
    other_valid: tuple[float, float] | None = field(default=None, compare=False)
    """What the file's range may mean instead, until `with_range_settled` has decided."""
    units: str | None = field(default=None, compare=False)
    """Of the numbers. Files are joined only in one unit."""
    suspects: tuple[float, ...] = field(default=(), compare=False)
    """Stored values that are read as numbers, though the file may mean them as missing."""

    def with_missing(self, marks: Iterable[float]) -> Encoding:
        """With these stored values as missing too."""
        numbers = {mark for mark in (*self.missing, *marks) if not math.isnan(mark)}
        return replace(self, missing=tuple(sorted(numbers)))


def marks_in(dtype: np.dtype, encoding: Encoding) -> list[np.generic]:
    """The codes for missing values that this type can hold, rounded as the stored ones were."""
    if not encoding.missing:
        return []
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = [(dtype.type(mark), mark) for mark in encoding.missing]
        # Doubles that were once singles hold a mark such as 1e20 as a single rounds it.
        rounded += [(dtype.type(_as_single(mark)), mark) for _, mark in rounded]
        return list({value: 0 for value, mark in rounded if np.isfinite(value) or math.isinf(mark)})
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return [dtype.type(m) for m in encoding.missing if low <= m <= high and m == int(m)]


def missing_in(
    stored: np.ndarray, encoding: Encoding, span: tuple[float, float] = ANY_VALUE
) -> np.ndarray | None:
    """True where a stored value is a mark or is not valid. None if none can be. NaN is not seen.

    `span`, the least and the greatest of the values if they are known, spares comparisons.
    """
    marks = [one for one in marks_in(stored.dtype, encoding) if span[0] <= one.item() <= span[1]]
    tests: list[tuple[np.ufunc, int | np.generic]] = [(np.equal, mark) for mark in marks]
    least, greatest = encoding.valid
    if least > span[0]:
        tests.append((np.less, _bound(least, stored.dtype, math.ceil)))
    if greatest < span[1]:
        tests.append((np.greater, _bound(greatest, stored.dtype, math.floor)))
    found = (compare(stored, value) for compare, value in tests)
    return functools.reduce(np.logical_or, found) if tests else None


def unpack(stored: np.ndarray, encoding: Encoding, out: np.ndarray | None = None) -> np.ndarray:
    """The numbers that stored values stand for, in float64, with NaN for those missing.

    `out` is a float64 array of the same shape to put them in.
    """
    values = np.empty_like(stored, np.float64) if out is None else out
    np.copyto(values, stored)
    if (missing := missing_in(stored, encoding)) is not None:
        np.copyto(values, np.nan, where=missing)
    if (encoding.scale, encoding.offset) != (1, 0):
        values *= encoding.scale
        values += encoding.offset
    return values


def netcdf_fill(dtype: np.dtype) -> dict[str, float]:
    """The attribute that a NetCDF variable has unless it says otherwise."""
    fill = _NETCDF_FILLS.get(f"{dtype.kind}{dtype.itemsize}")
    return {} if fill is None else {"_FillValue": fill}


def meant_dtype(attrs: Mapping[str, Any], dtype: np.dtype) -> np.dtype:
    """Classic NetCDF keeps unsigned integers in signed ones, and OPeNDAP does the reverse."""
    kind = {"true": "u", "false": "i"}.get(text_of(attrs.get("_Unsigned")).lower())
    if kind is None or dtype.kind not in "iu":
        return dtype
    return np.dtype(dtype.str.replace(dtype.kind, kind))


def declared_encoding(attrs: Mapping[str, Any], dtype: np.dtype) -> Encoding:
    """What a variable's attributes say about values that are stored in `dtype`.

    It applies to those values once they are viewed as `meant_dtype`.
    """
    meant = meant_dtype(attrs, dtype)

    def as_meant(value: float) -> float:
        if meant == dtype or not math.isfinite(value) or value != int(value):
            return value
        whole, half = 256**dtype.itemsize, 256**dtype.itemsize // 2
        if not -half <= value < whole:
            return value
        return int(value) % whole if meant.kind == "u" else (int(value) + half) % whole - half

    names = next((pair for pair in _PACKING_NAMES if attrs.keys() & set(pair)), _PACKING_NAMES[0])
    if names != _PACKING_NAMES[0] and names[0] not in attrs:
        names = _PACKING_NAMES[0]  # "Offset" alone could be a position or a time
    scale, offset = _one_number(attrs, names[0], 1.0), _one_number(attrs, names[1], 0.0)
    if scale == 0:
        raise InputError(f"The attribute {names[0]} is 0, which erases the values: correct it.")
    stated = _numbers(attrs, "valid_range")
    if len(stated) != 2:
        stated = [*_numbers(attrs, "valid_min"), -math.inf][:1]
        stated += [*_numbers(attrs, "valid_max"), math.inf][:1]
    valid, other = (as_meant(stated[0]), as_meant(stated[1])), None
    if unpacked := _unpacked_range(stated, meant, scale, offset):
        # CF says that it is of stored values, and many files mean the others.
        valid, other = (valid, unpacked) if _can_hold(meant, valid) else (unpacked, None)
    marks = [as_meant(mark) for name in _MISSING_NAMES for mark in _numbers(attrs, name)]
    low, high = valid if valid[0] < valid[1] else ANY_VALUE
    for mark in marks if dtype.kind == "f" else ():
        for end, rounded in _ROUNDED_ENDS.items():
            if rounded <= abs(mark) <= end * 1.001:
                low, high = (max(low, -rounded), high) if mark < 0 else (low, min(high, rounded))
    return Encoding(
        scale=scale,
        offset=offset,
        valid=(low, high),
        other_valid=other,
        units=text_of(attrs.get("units")).strip() or None,
    ).with_missing(marks)


def with_range_settled(encoding: Encoding, sample: np.ndarray) -> tuple[Encoding, bool]:
    """By the narrower reading of its range, if that holds the measurements and omits only codes.

    Also whether that is the other reading.
    """
    first, other = encoding.valid, encoding.other_valid or encoding.valid
    narrow, wide = sorted((first, other), key=lambda ends: ends[1] - ends[0])
    known = sample[~np.isnan(unpack(sample, Encoding(encoding.missing)))]
    in_narrow, in_wide = ((known >= low) & (known <= high) for low, high in (narrow, wide))
    disputed, counts = np.unique(known[in_wide & ~in_narrow], return_counts=True)
    are_codes = len(disputed) <= _MOST_CODES and counts.sum() >= 2 * len(disputed)
    valid = narrow if are_codes and len(np.unique(known[in_narrow])) > _MOST_CODES else wide
    return replace(encoding, valid=valid, other_valid=None), valid != first


def _unpacked_range(
    stated: list[float], dtype: np.dtype, scale: float, offset: float
) -> tuple[float, float] | None:
    """What a range of packed integers means if it is of the unpacked values, as its type hints."""
    ends = [end for end in stated if isinstance(end, float) and math.isfinite(end)]
    if not ends or dtype.kind not in "iu" or (scale, offset) == (1, 0):
        return None
    low, high = sorted((end - offset) / scale for end in stated)
    limits = np.iinfo(dtype)
    # Whole numbers that would exclude nothing are stored ones, written in the wrong type.
    is_idle = low <= limits.min and high >= limits.max
    if is_idle and not offset and all(end.is_integer() for end in ends):
        return None
    return low - 0.5, high + 0.5  # packing rounded the values


def _can_hold(dtype: np.dtype, ends: Iterable[float]) -> bool:
    limits = np.iinfo(dtype)
    return all(
        limits.min <= end <= limits.max and end == int(end) for end in ends if math.isfinite(end)
    )


def _bound(end: float, dtype: np.dtype, inwards: Callable[[float], int]) -> int | np.generic:
    """An end of the valid range, in a form that the stored type compares with exactly."""
    if dtype.kind != "f":
        return inwards(end)
    with np.errstate(over="ignore"):
        return dtype.type(end)


def _as_single(value: float) -> np.float32:
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return single if single or not value else np.float32(np.nan)


def _numbers(attrs: Mapping[str, Any], name: str) -> list[float]:
    """Whole numbers stay integers. Some writers spell numbers as text."""
    numbers: list[float] = []
    for item in np.ravel(attrs.get(name, [])).tolist():
        if isinstance(item, int | float):
            numbers.append(item)
            continue
        for word in text_of(item).strip("[]() ").replace(",", " ").split():
            try:
                numbers.append(int(word) if word.lstrip("+-").isdigit() else float(word))
            except ValueError:
                if name in (*_MISSING_NAMES[:2], *_PACKING_NAMES[0]):
                    raise InputError(
                        f"The attribute {name} is {attrs[name]!r}: make it a number."
                    ) from None
    return numbers


def _one_number(attrs: Mapping[str, Any], name: str, default: float) -> float:
    numbers = set(_numbers(attrs, name)) or {default}
    if len(numbers) > 1 or not math.isfinite(max(numbers)):
        raise InputError(
            f"The attribute {name} is {attrs[name]!r}, and not one finite number: unpack the "
            "values first, and give the array."
        )
    return numbers.pop()
