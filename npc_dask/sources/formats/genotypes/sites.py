"""The labels of variants, under the same names in every format, and loaded only on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from npc_dask.sources.base import Coord
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.views.chromosomes import END

COLUMNS = ("chromosome", "position", "variants", "ref", "alt")
"""In the order of a VCF. "variants" holds the IDs, and "alt" the alleles that are counted."""
BATCH = 2**16

_NUMBERS = ("position", END)
_WIDEST = {"chromosome": 5, "variants": 24, "ref": 2, "alt": 2}
"""A fixed width takes four bytes per letter of the longest text. Beyond these, objects are smaller,
since equal texts share one."""
_LETTERS = np.array([chr(code) for code in range(256)], object)


def site_coords(loaders: Mapping[str, Callable[[], np.ndarray]]) -> dict[str, Coord]:
    """A coordinate for each of the `COLUMNS` that the format has."""
    columns = {name: Lazy(load) for name, load in loaders.items()}
    if columns.keys() >= set(COLUMNS):
        columns["variants"] = Lazy(partial(_named, loaders["variants"], dict(columns)))
    return {name: Coord(("variants",), values) for name, values in columns.items()}


def column_of(name: str, blocks: Iterable[bytes], order: Sequence[str] = ()) -> np.ndarray:
    """From cells that each end with a tab: those of this column alone, or of all in `order`."""
    place, step = (order.index(name), len(order)) if order else (0, 1)
    parts = [np.empty(0, np.int64 if name in _NUMBERS else "U1")]
    for block in filter(None, blocks):
        stops = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\t"))
        starts, stops = np.r_[0, stops[:-1] + 1][place::step], stops[place::step]
        if name in _NUMBERS:
            digits = _padded(block, starts, stops)
            numbers = digits.view(f"S{digits.shape[1]}")[:, 0].astype(float)
            parts.append(np.nan_to_num(numbers, posinf=0, neginf=0).astype(np.int64))
        else:
            parts.append(_texts(block, starts, stops, _WIDEST[name]))
    # Plain texts stay bytes until here, where the first part's type widens them all at once.
    if any(part.dtype == object for part in parts):
        parts = [part.astype(str) if part.dtype.kind == "S" else part for part in parts]
    return np.concatenate(parts)


def column_from(name: str, cell: Callable[[int], bytes], count: int) -> np.ndarray:
    """From a function that gives one variant's cell."""
    batches = (range(count)[start : start + BATCH] for start in range(0, count, BATCH))
    return column_of(name, (b"\t".join([*map(cell, batch), b""]) for batch in batches))


def _padded(block: bytes, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Cells × the bytes of the longest."""
    width = max(1, int((stops - starts).max()))
    cells = sliding_window_view(np.frombuffer(block + bytes(width), np.uint8), width)[starts]
    return cells * (np.arange(width) < (stops - starts)[:, None])


def _texts(block: bytes, starts: np.ndarray, stops: np.ndarray, widest: int) -> np.ndarray:
    if (stops - starts).max() <= widest and (cells := _padded(block, starts, stops)).max() < 128:
        return cells.view(f"S{cells.shape[1]}")[:, 0]
    texts = _LETTERS[np.frombuffer(block, np.uint8)[starts]]
    longer = np.flatnonzero(stops - starts != 1)
    spans = zip(starts[longer].tolist(), stops[longer].tolist(), strict=True)
    words = [block[start:stop] for start, stop in spans]
    shared = {word: word.decode(errors="replace") for word in set(words)}
    texts[longer] = [shared[word] for word in words]
    return texts


def _named(load_ids: Callable[[], np.ndarray], columns: Mapping[str, Lazy]) -> np.ndarray:
    """A variant without an ID gets that of plink2 --set-missing-var-ids '@:#:$r:$a'."""
    ids = load_ids()
    if not ((ids == ".") | (ids == "")).any():
        return ids
    arrays = [ids if name == "variants" else np.asarray(columns[name]) for name in COLUMNS]

    def block(start: int) -> bytes:
        rows = zip(*(array[start : start + BATCH].tolist() for array in arrays), strict=True)
        return "".join(
            f"{chromosome}:{position}:{ref}:{alt}\t" if name in (".", "") else f"{name}\t"
            for chromosome, position, name, ref, alt in rows
        ).encode()

    return column_of("variants", map(block, range(0, len(ids), BATCH)))
