"""From values as they are stored to the numbers that they stand for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Encoding:
    """How stored values become numbers: value × scale + offset, in float64. NaN is a gap too."""

    missing: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0


def marks_in(dtype: np.dtype, encoding: Encoding) -> list[np.generic]:
    """The marks for a gap that this type can hold, rounded as the stored ones were."""
    if not encoding.missing or dtype.kind == "b":
        return []
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = [(dtype.type(mark), mark) for mark in encoding.missing]
        return [value for value, mark in rounded if np.isfinite(value) or np.isinf(mark)]
    limits = np.iinfo(dtype)
    held = [mark for mark in encoding.missing if limits.min <= mark <= limits.max]
    return [dtype.type(mark) for mark in held if mark == int(mark)]


def unpack(stored: np.ndarray, encoding: Encoding, out: np.ndarray | None = None) -> np.ndarray:
    """The numbers that stored values stand for, in float64, with NaN in the gaps.

    `out` is a float64 array of the same shape to put them in.
    """
    values = np.empty_like(stored, np.float64) if out is None else out
    np.copyto(values, stored)
    for mark in marks_in(stored.dtype, encoding):
        np.copyto(values, np.nan, where=stored == mark)
    if (encoding.scale, encoding.offset) != (1, 0):
        values *= encoding.scale
        values += encoding.offset
    return values
