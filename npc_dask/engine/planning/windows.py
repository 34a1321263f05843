"""Which variants pruning compares: those whose places lie within a span of each other."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Source
from npc_dask.support.labels import as_numbers

DEFAULT_BASES, DEFAULT_VARIANTS = 200_000, 200
UNPLACED = 2**62
_CHROMOSOME = 2**38
"""Places on different chromosomes lie this far apart, which no window reaches."""
_UNITS = {"": 1, "bp": 1, "kb": 10**3, "mb": 10**6}
_MOST_DISORDER = 100_000


@dataclass(frozen=True)
class Window:
    places: np.ndarray
    """Of each variant, or `UNPLACED`."""
    span: int
    is_counted: bool
    """If so, a place lacks the number of earlier variants that pass the filters."""

    def __str__(self) -> str:
        return f"{self.span + 1:,} variants" if self.is_counted else f"{self.span / 1000:,g} kb"

    def lowest_from(self) -> np.ndarray:
        """For each variant, the lowest place of it and all later ones; then `UNPLACED`."""
        return np.minimum.accumulate(np.r_[UNPLACED, self.places[::-1]])[::-1]

    def most_held(self) -> int:
        """The most earlier variants that may have to be kept at hand for later ones."""
        if self.is_counted:
            return min(self.span, len(self.places))
        placed = np.flatnonzero(self.places != UNPLACED)
        reach = np.maximum.accumulate(self.places[placed])
        first = np.searchsorted(reach, self.lowest_from()[placed] - self.span)
        return int((np.arange(len(placed)) - first).max())


def parse_window(given: object) -> tuple[int, bool]:
    """The window's size, and whether that counts variants rather than bases."""
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(|bp|kb|mb)", str(given).strip().lower())
    size = float(found[1]) * _UNITS[found[2]] if found else 0
    if not found or (size < 1 if found[2] else size < 2 or size % 1):
        raise InputError(
            f"ld_window is {given!r}: give a number of variants from 2 up, or a length such as "
            '"500kb".'
        )
    return min(round(size), _CHROMOSOME // 4), not found[2]


def window_of(source: Source, given: int | str | None) -> Window:
    """`source` has its samples first."""
    size, is_counted = (DEFAULT_BASES, False) if given is None else parse_window(given)
    if len(source.shape) != 2:
        raise InputError(
            f"ld_prune= is for variants along one dimension, and the features of {source.name} "
            f"have the shape {source.shape[1:]}: leave it out."
        )
    names, positions = (_along(source, name) for name in ("chromosome", "position"))
    has_positions = positions.dtype.kind in "iuf" and (positions > 0).any()
    if not is_counted and not has_positions:
        if given is not None:
            raise InputError(
                f"{source.name} does not give the variants' positions, so a window has no length: "
                f"count it in variants, as with ld_window={DEFAULT_VARIANTS}."
            )
        size, is_counted = DEFAULT_VARIANTS, True
    starts = np.r_[0, np.flatnonzero(names[1:] != names[:-1]) + 1]
    numbers: dict[object, int] = {}
    runs = [numbers.setdefault(name, len(numbers)) for name in names[starts].tolist()]
    lengths = np.diff(np.r_[starts, len(names)])
    if is_counted:
        return Window(np.repeat(np.arange(len(runs)) * _CHROMOSOME, lengths), size - 1, True)
    places = np.repeat(np.array(runs) * _CHROMOSOME, lengths)
    places += np.nan_to_num(positions).astype(np.int64)
    places[~(positions > 0)] = UNPLACED
    window = Window(places, size, False)
    in_order = (np.diff(places[places != UNPLACED]) >= 0).all()
    if not in_order and window.most_held() > _MOST_DISORDER:
        raise InputError(
            f"The variants of {source.name} are not in the order of their chromosomes and "
            "positions, so they cannot be pruned: sort them, as bcftools sort and plink2 "
            "--sort-vars do."
        )
    return window


def _along(source: Source, name: str) -> np.ndarray:
    coord = source.coords.get(name)
    is_known = coord is not None and coord.dims == source.dims[1:]
    return as_numbers(coord.values) if coord and is_known else np.zeros(source.shape[1], bool)
