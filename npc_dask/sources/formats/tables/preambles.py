"""What GCT and GEO files say above their tables."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Source
from npc_dask.sources.files.access import damaged
from npc_dask.sources.formats.tables.delimited import split_cells

_GEO_MARK = re.compile(r'"?!(series_matrix|dataset)_table_(begin|end)')


@dataclass(frozen=True)
class Preamble:
    name: str
    own_lines: set[int]
    """Those that are no part of the table."""
    labels: tuple[int, int] = (1, 1)
    """How many leading rows and columns are not data."""
    shape: tuple[int, int] | None = None
    is_cut_short: bool = False
    sample_lines: list[str] = field(default_factory=list)

    def check_whole(self, source: Source, rows: np.ndarray, kept: np.ndarray) -> None:
        """`rows` and `kept` mark the rows and columns of data."""
        found = source.shape[0] + (~rows).sum() - self.labels[0], len(kept) - self.labels[1]
        if self.is_cut_short:
            raise damaged(source.name, self.name, "the line that ends its table is not there")
        if self.shape and found != self.shape:
            holds, declares = ("{:,} rows × {:,} columns".format(*s) for s in (found, self.shape))
            raise damaged(source.name, self.name, f"it declares {declares} and holds {holds}")

    def annotations(self, delimiter: str, kept: np.ndarray) -> dict[str, list[str]]:
        """What differs between the samples in these columns."""
        found: dict[str, list[str]] = {}
        width = len(kept)
        for line in self.sample_lines:
            name, *cells = split_cells(line, delimiter)[:width]
            name = name.removeprefix("!Sample_").removesuffix("_ch1")
            if name.startswith(("geo_accession", "supplementary_file", "relation")):
                continue
            for column, cell in enumerate(cells, 1):
                key, value = name, cell
                # A sample that lacks one characteristic has the next in its place.
                if name.startswith("characteristics") and ": " in cell:
                    key, value = cell.split(": ", 1)
                    key += name.removeprefix("characteristics")
                values = found.setdefault(key, [""] * width)
                values[column] = "; ".join(filter(None, [values[column], value.strip()]))
        found = {name: list(compress(cells, kept)) for name, cells in found.items()}
        return {name: cells for name, cells in found.items() if len(set(cells)) > 1}


def preamble_of(lines: dict[int, str], name: object) -> Preamble | None:
    return _gct(lines) or _geo(lines, name)


def _gct(lines: dict[int, str]) -> Preamble | None:
    filled = [number for number in range(1, 21) if lines.get(number, "").strip()]
    if len(filled) < 3 or not re.fullmatch(r"\W*#1\.[23]\W*", lines[filled[0]]):
        return None
    counts = [int(count) for count in re.findall("[0-9]+", lines[filled[1]])]
    if len(counts) not in (2, 4):
        return None
    rows, columns, row_annotations, column_annotations = [*counts, 1, 0][:4]
    labels = 1 + column_annotations, 1 + row_annotations
    return Preamble("GCT", set(filled[:2]), labels, (rows, columns))


def _geo(lines: dict[int, str], name: object) -> Preamble | None:
    marks = {found[2]: n for n, line in lines.items() if (found := _GEO_MARK.match(line))}
    if "begin" not in marks:
        return None
    begin, end = marks["begin"], marks.get("end", np.inf)
    if end <= begin + 2:
        raise InputError(
            f"{name} describes the samples but holds no values, as is usual for sequencing "
            "studies: give the table of counts among the series' supplementary files."
        )
    own = {number for number in lines if not begin < number < end}
    return Preamble(
        "a GEO series matrix",
        own,
        is_cut_short="end" not in marks,
        sample_lines=[lines[n] for n in sorted(own) if re.match('"?!Sample_', lines[n])],
    )
