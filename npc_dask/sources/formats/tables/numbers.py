"""How a table spells numbers and missing values."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Iterable
from dataclasses import dataclass

from npc_dask.errors import InputError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "<na>", "null", "none", "missing", "\\n"}
    | {".", "-", "--", "?", "–", "—", "#n/a", "#na", "#div/0!", "#value!", "#num!", "#null!"}
)
"""In lower case."""

_SPACES = " \xa0\u202f\u2009'’"
_EXPONENT = "(?:[eE][-+]?[0-9]+)?"
_PLAIN = {mark: rf"(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+){_EXPONENT}" for mark in ".,"}
_GROUPED = {
    mark: rf"[1-9][0-9]{{0,2}}(?:(?:[{group}][0-9]{{2}})*[{group}][0-9]{{3}})+(?:[{mark}][0-9]*)?"
    for mark, group in ((".", "," + _SPACES), (",", "." + _SPACES))
}
_NUMBER = {mark: re.compile(rf"[-+]?(?:{_PLAIN[mark]}|{_GROUPED[mark]})") for mark in ".,"}
_DECORATED = re.compile(r"[-+<>≤≥=~$€£( ]*(.*?)[-%‰$€£*)\s]*", re.DOTALL)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def resembles_number(cell: str) -> bool:
    """True for numbers in either style, and for the likes of <5, 12% and $3."""
    if cell[:1].isalpha():
        return False
    core = _DECORATED.fullmatch(_tidy(cell))
    return core is not None and any(number.fullmatch(core[1]) for number in _NUMBER.values())


@dataclass(frozen=True)
class NumberStyle:
    decimal: str = "."
    certain: bool = False
    """Whether the file shows its decimal mark. Only then can the other mark group thousands."""

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str, name: object) -> NumberStyle:
        """The style that most of the cells agree on."""
        votes = {".": 0, ",": 0}
        either, whole = [], []
        for cell in map(_tidy, cells):
            marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(cell)]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks and ("." in cell or "," in cell):
                either.append(cell)
            elif marks:
                whole.append(cell)
        if any(votes.values()):
            return cls(max(votes, key=votes.__getitem__), certain=True)
        commas = [cell for cell in either if "," in cell]
        if not either:
            return cls("," if delimiter == ";" else ".")
        if delimiter == ",":
            doubtful = bool(commas) and not whole
            style = cls(".", certain=bool(commas))
        else:
            # Counts with grouped thousands come among whole numbers of up to three digits.
            digits = max((len(cell.lstrip("+-")) for cell in whole), default=0)
            doubtful = len(whole) > len(either) / 10 and (
                digits == 3 or (digits < 3 and bool(commas))
            )
            style = cls("," if commas else ".", certain=bool(commas))
        if doubtful:
            raise InputError(
                f"In {name}, {(commas or either)[0]!r} may have three decimals or a thousands "
                "separator: save the table with decimal points and without such separators."
            )
        return style

    def _for_float(self, cells: list[str]) -> list[str]:
        """The cells respelled so that `float` takes the plain numbers and refuses the rest."""
        if self.decimal == "." and "_" not in "".join(cells[1:]):
            return [cells[0].replace("_", "!"), *cells[1:]]
        joined = "\0".join(cells).replace("_", "!")
        if self.decimal == ",":
            joined = joined.replace(".", "!").replace(",", ".")
        return joined.split("\0")

    def extend(self, numbers: array[float], cells: list[str]) -> list[int]:
        """Append every cell's number. Gives the positions of those that are none, which get NaN."""
        start, others = len(numbers), []
        remaining = iter(self._for_float(cells))
        while len(numbers) < start + len(cells):
            try:
                numbers.extend(map(float, remaining))
            except ValueError:
                position = len(numbers) - start
                if (value := self.parse(cells[position])) is None:
                    others.append(position)
                numbers.append(math.nan if value is None else value)
        return others

    def parse(self, cell: str) -> float | None:
        """A cell's number, NaN for a missing value, and None for anything else."""
        if is_missing(cell):
            return math.nan
        cell, group = _tidy(cell), "," if self.decimal == "." else "."
        if not _NUMBER[self.decimal].fullmatch(cell) or (group in cell and not self.certain):
            return None
        return float(re.sub(f"[{group}{_SPACES}]", "", cell).replace(",", "."))


def _tidy(cell: str) -> str:
    return cell.strip().replace("−", "-")
