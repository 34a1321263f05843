"""The scores as a CSV table that is safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import re
from typing import TYPE_CHECKING

from npc_dask.report.annotations import SAMPLE, distinct_names, join_annotations, value_texts
from npc_dask.support.outputs import PathLike, whole_output

if TYPE_CHECKING:
    import pandas as pd

    from npc_dask.records.result_record import ResultRecord

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def write_scores(
    result: ResultRecord,
    path: PathLike,
    *,
    labels: pd.DataFrame | None = None,
    overwrite: bool = False,
) -> None:
    """One row a sample: its label, its annotations, and PC1, PC2, … of the counted components."""
    annotations = join_annotations(result.samples, result.annotations, labels)
    components = [f"PC{number + 1}" for number in range(result.n_components)]
    # An annotation called PC1 gives way, since programs look the scores up by name.
    names = distinct_names([SAMPLE, *components, *annotations])[1 + len(components) :]
    columns = [value_texts(values) for values in (result.samples, *annotations.values())]
    with (
        whole_output(path, overwrite=overwrite) as draft,
        draft.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        table = csv.writer(file)
        table.writerow([SAMPLE, *map(_inert, names), *components])
        for *texts, scores in zip(*columns, result.scores, strict=True):
            table.writerow([*map(_inert, texts), *scores.tolist()])


def _inert(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
