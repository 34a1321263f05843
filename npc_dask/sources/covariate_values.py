"""A covariate's values as people type them: what they mean, and where that is in doubt."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.formats.tables.layout import is_identifier
from npc_dask.sources.formats.tables.numbers import NumberStyle, resembles_number
from npc_dask.sources.formats.tables.sample_sheets import typed
from npc_dask.support.calendars import times_of
from npc_dask.support.labels import MOST_CODES, label_texts

_DIFFERENCE = re.compile(r"derivative|displacement|dvars|rmsd|diff|delta|^fd$", re.IGNORECASE)
_OTHER_DATE = re.compile(r"\d\d?[-/. ](\d\d?|[^\W\d]+)[-/. ]\d{2,4}( .*)?")
_MISSING_CODES = (-9, -99, -999, -9999, 999, 9999)


@dataclass
class Remarks:
    """Sentences for the summary."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def retyped(values: np.ndarray) -> np.ndarray:
    """A file's column without the rows that are no sample's, such as one of units."""
    return typed(values.tolist(), NumberStyle()) if values.dtype.kind == "U" else values


def as_meant(name: str, values: np.ndarray, remarks: Remarks) -> np.ndarray:
    """Text is a name for each group, unless it varies so much that it must be a measurement."""
    if values.dtype.kind != "U" or is_identifier(name):
        return values
    kinds, which, sizes = np.unique(values, return_inverse=True, return_counts=True)
    is_varied = len(kinds) > len(values) / 2
    if is_varied and (times := times_of(values)) and not kinds[0].isdigit():
        return times.days
    if is_varied and all(map(_OTHER_DATE.fullmatch, kinds.tolist())):
        remarks.warnings.append(
            f"The dates of the covariate {name!r} were taken as mere names: to have them fitted as "
            "times, write them like 2020-01-31."
        )
        return values
    if not is_varied and len(kinds) <= MOST_CODES:
        return values
    is_amount = [resembles_number(kind.partition(" ")[0]) for kind in kinds.tolist()]
    if sizes[is_amount].sum() <= len(values) / 2:
        return values
    numbers = [NumberStyle().parse(kind) for kind in kinds.tolist()]
    if words := [kind for kind, number in zip(kinds, numbers, strict=True) if number is None]:
        fault = f"The covariate {name!r} holds {listing(words, 3)} among its numbers"
        if is_varied:
            raise InputError(f"{fault}: write plain numbers, or leave that column out.")
        remarks.warnings.append(
            f"{fault}, so it was taken as {len(kinds):,} groups: if it is a quantity, write plain "
            "numbers."
        )
        return values
    amounts = np.array(numbers, float)[which]
    return amounts if is_varied and (amounts % 1 > 0).any() else values


def identifies(name: str, values: np.ndarray) -> bool:
    """PLINK's other IDs, and text or serial numbers that differ for every sample."""
    if name.lstrip("#").upper() in ("FID", "IID", "SID", "PAT", "MAT"):
        return True
    may_name = values.dtype.kind == "U" or (values.dtype.kind in "iu" and is_identifier(name))
    return may_name and len(np.unique(values)) == len(values)


def complete(
    name: str, values: np.ndarray, labels: np.ndarray, is_first: np.ndarray, remarks: Remarks
) -> np.ndarray:
    """With a value for every sample. `is_first` marks those that begin a series."""
    if values.dtype.kind == "U":
        values = _spelled_alike(name, values, remarks)
    lacking = values == "" if values.dtype.kind == "U" else ~np.isfinite(values)
    if lacking.any():
        is_difference = values.dtype.kind == "f" and _DIFFERENCE.search(name)
        if not is_difference or lacking[~is_first].any():
            raise InputError(
                f"The covariate {name!r} has no value for sample "
                f"{listing(label_texts(labels[lacking]), 4)}: fill it in, or choose the other "
                "samples with samples=."
            )
        remarks.notes.append("Differences that a first sample lacks were set to their mean.")
        return np.where(lacking, values[~lacking].mean(), values)
    kinds, sizes = np.unique(values, return_counts=True)
    if values.dtype.kind == "U" and (sizes == 1).any():
        remarks.warnings.append(
            f"In the covariate {name!r}, only one sample has {listing(kinds[sizes == 1], 4)}, so "
            "nothing is left of it: if that is a slip of typing, correct it."
        )
    elif values.dtype.kind in "iuf" and len(kinds) > 2:
        _remark_on_numbers(name, kinds.astype(float), len(values), remarks)
    return values


def _spelled_alike(name: str, values: np.ndarray, remarks: Remarks) -> np.ndarray:
    """Blanks and case make no groups, except in symbols as short as the genotypes AA and Aa."""
    kinds, which = np.unique(values, return_inverse=True)
    kinds = np.array([unicodedata.normalize("NFKC", " ".join(kind.split())) for kind in kinds])
    spellings: dict[str, set[str]] = {}
    for kind in kinds.tolist():
        spellings.setdefault(kind.casefold(), set()).add(kind)
    for word, forms in spellings.items():
        found = f"In the covariate {name!r}, {listing(sorted(forms))} were taken as"
        if len(forms) > 1 and len(word) > 2:
            kinds[np.isin(kinds, list(forms))] = min(forms)
            remarks.notes.append(f"{found} one group.")
        elif len(forms) > 1:
            remarks.warnings.append(f"{found} different groups: if they are one, spell them alike.")
    return kinds[which]


def _remark_on_numbers(name: str, kinds: np.ndarray, n: int, remarks: Remarks) -> None:
    for end, rest in ((kinds[0], kinds[1:]), (kinds[-1], kinds[:-1])):
        is_apart = (end < 0 <= rest[0] and rest[-1] > 0) or abs(end) > 5 * np.abs(rest).max()
        if end in _MISSING_CODES and is_apart:
            remarks.warnings.append(
                f"The covariate {name!r} holds {end:g}, which was taken as a number: if it marks "
                "a missing value, fill it in, or choose the other samples with samples=."
            )
    if len(kinds) <= min(MOST_CODES, n / 3) and not (kinds % 1).any():
        remarks.notes.append(
            f"The covariate {name!r} was fitted as a line through its {len(kinds)} values: if they "
            "stand for groups, write them as words."
        )
