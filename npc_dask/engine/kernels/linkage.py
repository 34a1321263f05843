"""Pruning: each variant in turn meets the kept ones within the window, the nearest first.

As in plink2, two variants are linked when r², over the samples that have both, is above the limit,
and of a linked pair the rarer goes, or else the later.
Variants are rows: of floats with NaN for missing calls, or for hard calls three planes of bits.
"""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

_EXTENSION = f"{__package__}._linkage"
compiled = importlib.import_module(_EXTENSION) if find_spec(_EXTENSION) else None

_ROUNDING = 1e-9
"""An r² that is exactly at the limit is not above it, whichever way it was rounded."""
_BLOCK_VALUES = 2**17


def planes_of(by_variant: np.ndarray) -> np.ndarray:
    """Variants × (homozygous, two copies, called) × words. All but 0, 1 and 2 is missing."""
    count, n = by_variant.shape
    planes = np.zeros((count, 3, plane_bytes(n)), np.uint8)
    if compiled and by_variant.itemsize == 1:
        compiled.mark(np.ascontiguousarray(by_variant), planes, count)
    else:
        for plane, copies in enumerate((0, 2, 1)):
            planes[:, plane, : -(-n // 8)] = np.packbits(by_variant == copies, 1, bitorder="little")
    words = planes.view(np.uint64)
    words[:, 0] |= words[:, 1]
    words[:, 2] |= words[:, 0]
    return words


def plane_bytes(n: int) -> int:
    """Whole vectors of 256 bits, which are counted faster than any remainder."""
    return 32 * -(-n // 256)


def joined(parts: Sequence[np.ndarray], n: int) -> np.ndarray:
    """In one form: floats, if any part needs them."""
    parts = [part for part in parts if len(part)] or parts[:1]
    if any(part.ndim == 2 for part in parts):
        parts = [_floats(part, n) for part in parts]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def thin(
    rows: np.ndarray,
    places: np.ndarray,
    ranks: np.ndarray,
    *,
    settled: int,
    n: int,
    span: int,
    limit: float,
) -> np.ndarray:
    """Which rows are kept. The first `settled` have met each other; a higher rank wins."""
    keep, limit = np.ones(len(rows), bool), limit + _ROUNDING
    if compiled and rows.ndim == 3:
        compiled.thin(np.ascontiguousarray(rows), places, ranks, keep, settled, n, span, limit)
        return keep
    step = int(np.clip(_BLOCK_VALUES // n, 32, 128))
    reach = np.maximum.accumulate(places)
    for start in range(settled, len(rows), step):
        block = np.arange(start, min(start + step, len(rows)))
        first = min(start, int(np.searchsorted(reach, places[block].min() - span)))
        others = first + np.flatnonzero(keep[first : start + step])
        ours, parts = _zero_filled(rows[block], n), np.split(others, range(step, len(others), step))
        linked = np.hstack([_linked(ours, _zero_filled(rows[part], n), limit) for part in parts])
        linked &= (abs(places[block, None] - places[others]) <= span) & (others < block[:, None])
        for at in np.flatnonzero(linked.any(axis=1)):
            for other in others[linked[at]][::-1].tolist():
                if keep[other] and keep[start + at]:
                    keep[other if ranks[start + at] > ranks[other] else start + at] = False
    return keep


def _floats(rows: np.ndarray, n: int) -> np.ndarray:
    if rows.ndim == 2:
        return rows
    bits = np.unpackbits(np.ascontiguousarray(rows).view(np.uint8), 2, n, bitorder="little")
    values = (1 - bits[:, 0] + 2 * bits[:, 1]).astype(np.float32)
    values[bits[:, 2] == 0] = np.nan
    return values


def _zero_filled(rows: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The values with 0 for missing ones; and if there are any, 1 for each that was called."""
    values = _floats(rows, n).astype(np.float64)
    # One of its own values takes out a variant's offset, and leaves whole numbers whole.
    values -= np.fmin.reduce(values, axis=1, keepdims=True)
    missing = np.isnan(values)
    if not missing.any():
        return values, None
    values[missing] = 0
    return values, 1.0 - missing


def _linked(
    ours: tuple[np.ndarray, np.ndarray | None],
    theirs: tuple[np.ndarray, np.ndarray | None],
    limit: float,
) -> np.ndarray:
    (x, x_called), (y, y_called) = ours, theirs

    def over(values: np.ndarray, called: np.ndarray | None) -> np.ndarray:
        return values.sum(axis=1, keepdims=True) if called is None else values @ called.T

    shared = over(np.ones_like(x[:1]) if x_called is None else x_called, y_called)
    x_sum, y_sum = over(x, y_called), over(y, x_called).T
    xx, yy = shared * over(x * x, y_called), shared * over(y * y, x_called).T
    x_spread, y_spread = xx - x_sum**2, yy - y_sum**2
    vary = (x_spread > 1e-12 * xx) & (y_spread > 1e-12 * yy)
    return vary & ((shared * (x @ y.T) - x_sum * y_sum) ** 2 > limit * (x_spread * y_spread))
