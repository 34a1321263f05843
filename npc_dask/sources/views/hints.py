"""What a sample of the values suggests: undeclared codes for missing values."""

from __future__ import annotations

import re

import numpy as np

from npc_dask.sources.base import Source
from npc_dask.sources.decoding import ANY_VALUE, Encoding, missing_in, unpack

_NINES = re.compile(r"-?(9{2,}(\.9*)?|8{3,}|7{3,})|-9(\.9*)?")
_CEILINGS = (-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1)


def value_warnings(stored: np.ndarray, source: Source) -> list[str]:
    """Warnings about codes among some stored values, and about a range that hides real ones."""
    are_counts = source.ploidy > 2 or (source.genotypes and source.dtype == np.int8)
    if stored.dtype.kind not in "iuf" or are_counts:
        return []
    encoding = source.encoding
    known = stored[~np.isnan(unpack(stored, encoding))]
    return [*_range_warnings(stored, encoding), *_code_warnings(known, encoding)]


def _range_warnings(stored: np.ndarray, encoding: Encoding) -> list[str]:
    if encoding.valid == ANY_VALUE or not stored.size:
        return []
    outside = missing_in(stored, Encoding(valid=encoding.valid))
    # Flags for land or cloud are few. Many different values are measurements.
    if outside is None or outside.mean() < 0.05 or len(np.unique(stored[outside])) < 50:
        return []
    low, high = encoding.valid
    return [
        f"Many different values lie outside the file's valid range, {low:g} to {high:g} as "
        "stored, and were read as missing: if they are real, remove that attribute."
    ]


def _code_warnings(known: np.ndarray, encoding: Encoding) -> list[str]:
    levels, counts = np.unique(known[np.isfinite(known)], return_counts=True)
    if len(levels) < 2:
        return []
    where, codes = "among allele counts", _odd_among_genotypes(levels, counts)
    if not codes:
        where, codes = "far from its other values", _far_codes(levels, counts, encoding)
    if not codes:
        return []
    texts = [_typed(code) for code in codes]
    value = texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
    return [
        f"The data holds {' and '.join(texts)} {where}, read as a number: if that is a code for "
        f"a missing value, give missing_value={value}."
    ]


def _odd_among_genotypes(levels: np.ndarray, counts: np.ndarray) -> list[np.generic]:
    is_call = (levels >= 0) & (levels <= 2)
    odd = levels[~is_call]
    if not 0 < len(odd) <= 2 or not np.isin([0, 1, 2], levels).all() or (odd % 1).any():
        return []
    share = counts[~is_call].sum() / counts.sum()
    # Small counts thin out beyond 2, and a scale may go on to 3, or begin at -1.
    fours_due = counts[levels == 3].sum() ** 2 / counts[levels == 2].sum()
    if 4 in odd or (3 in odd and (share > 0.1 or fours_due < 20)):
        return []
    return [] if odd[0] in (-1, -2) and share > 0.2 else list(odd)


def _far_codes(levels: np.ndarray, counts: np.ndarray, encoding: Encoding) -> list[np.generic]:
    """The extreme values that look like codes, and that lie far from all the others."""
    values, suspects = levels.astype(float), encoding.suspects
    unpacked = (values * encoding.scale + encoding.offset).round(4)
    ends = sorted({0, 1, len(levels) - 2, len(levels) - 1})
    marked = [
        i
        for i in ends
        if values[i] in suspects or any(map(_looks_like_code, (levels[i], unpacked[i])))
    ]
    # One next to the extreme counts only if the extreme does.
    marked = [i for i in marked if (0 if i < len(levels) / 2 else len(levels) - 1) in marked]
    others, weights = np.delete(values, marked), np.delete(counts, marked)
    if not marked or len(others) < 2:
        return []
    low, high = others[np.searchsorted(weights.cumsum(), np.array([0.02, 0.98]) * weights.sum())]
    spread = max(high - low, 2 * np.diff(others).min())
    codes = []
    for i in marked:
        distance = max(others[0] - values[i], values[i] - others[-1])
        needed = spread / 2 if values[i] in suspects else spread
        if values[i] > others[-1] or counts[i] == 1:  # it may just end a long tail
            needed = max(needed, np.ptp(others) * (10 if counts[i] == 1 else 0.5))
        if distance > needed:
            codes.append(levels[i])
    return codes


def _looks_like_code(value: np.generic) -> bool:
    number = value.item()
    return abs(number) >= 1e15 or number in _CEILINGS or bool(_NINES.fullmatch(_typed(value)))


def _typed(value: np.generic) -> str:
    """The shortest text that gives the stored value back."""
    return str(value).removesuffix(".0")
