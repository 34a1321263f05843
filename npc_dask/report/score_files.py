"""The scores: as a table that is safe to open in a spreadsheet, or as PLINK's covariates."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, TextIO

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.report.annotations import SAMPLE, distinct_names, join_annotations, value_texts
from npc_dask.support.outputs import PathLike, check_suffix, suffix_of, whole_output

if TYPE_CHECKING:
    import pandas as pd

    from npc_dask.records.result_record import ResultRecord

Annotations = Mapping[str, np.ndarray]

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = {delimiter: re.compile(f'["\r\n{delimiter}]') for delimiter in ",\t"}
_BLOCK_VALUES = 2**18
_COVARIATES = ".eigenvec"
_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", _COVARIATES)


def check_scores_output(
    path: PathLike, samples: np.ndarray | None = None, annotations: Annotations | None = None
) -> None:
    """Find out before the pass whether the scores can be written as the name asks."""
    check_suffix(path, _SUFFIXES)
    if suffix_of(path) == _COVARIATES and samples is not None:
        _plink_ids(samples, annotations or {})


def write_scores(
    result: ResultRecord,
    path: PathLike,
    *,
    labels: pd.DataFrame | None = None,
    n_components: int | None = None,
    overwrite: bool = False,
) -> None:
    """One row per sample, with PC1, PC2, … of the counted components or of `n_components`."""
    scores = result.requested_components(n_components).scores
    annotations = result.annotations
    if suffix_of(path) != _COVARIATES:
        annotations = join_annotations(result.samples, annotations, labels)
    write_table(path, result.samples, annotations, scores, overwrite=overwrite)


def write_table(
    path: PathLike | None,
    samples: np.ndarray,
    annotations: Annotations,
    scores: np.ndarray,
    *,
    components: Iterable[int] | None = None,
    overwrite: bool = False,
) -> None:
    """In the format that the name asks for, or as CSV on standard output."""
    numbers = range(1, scores.shape[1] + 1) if components is None else components
    if path is None:
        _write_rows(sys.stdout, ".csv", samples, annotations, scores, numbers)
        return
    check_scores_output(path)
    with (
        whole_output(path, overwrite=overwrite) as draft,
        draft.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        _write_rows(file, suffix_of(path), samples, annotations, scores, numbers)


def _write_rows(
    file: TextIO,
    suffix: str,
    samples: np.ndarray,
    annotations: Annotations,
    scores: np.ndarray,
    numbers: Iterable[int],
) -> None:
    components = [f"PC{number}" for number in numbers]
    columns: list[Iterable[str]]
    if suffix == _COVARIATES:
        # Without the # that plink2 writes: it reads both forms, and regenie only this one.
        head, columns = ["FID", "IID"], [*_plink_ids(samples, annotations)]
        delimiter, end = "\t", "\n"
    else:
        delimiter, end = "\t" if suffix in (".tsv", ".tab") else ",", "\r\n"
        # An annotation called PC1 gives way, since programs look the scores up by name.
        names = distinct_names([SAMPLE, *components, *annotations])[1 + len(components) :]
        head = [SAMPLE, *(_cell(name, delimiter) for name in names)]
        columns = [
            [_cell(text, delimiter) for text in value_texts(values)]
            for values in (samples, *annotations.values())
        ]
    file.write(delimiter.join([*head, *components]) + end)
    if components:
        columns.append(_number_rows(scores, delimiter))
    file.writelines(delimiter.join(cells) + end for cells in zip(*columns, strict=True))


def _number_rows(scores: np.ndarray, delimiter: str) -> Iterator[str]:
    """In full precision. Arrow finds the digits several times as fast as Python."""
    import pyarrow as pa
    import pyarrow.compute as pc

    rows = max(_BLOCK_VALUES // scores.shape[1], 1)
    for start in range(0, len(scores), rows):
        texts = [pa.array(column).cast(pa.string()) for column in scores[start : start + rows].T]
        yield from pc.binary_join_element_wise(*texts, delimiter).to_pylist()


def _plink_ids(samples: np.ndarray, annotations: Annotations) -> list[list[str]]:
    """Families and individuals. Where there are no families, plink2 takes each to be 0."""
    people = value_texts(
        annotations.get("individual", samples) if "family" in annotations else samples
    )
    families = (
        value_texts(annotations["family"]) if "family" in annotations else ["0"] * len(people)
    )
    if bad := [name for name in dict.fromkeys(people + families) if name.split() != [name]]:
        raise InputError(
            f"The IDs in a {_COVARIATES} file cannot be empty or hold blanks, as {listing(bad, 4)} "
            "would: rename those samples, or write the scores as .csv."
        )
    return [families, people]


def _cell(text: str, delimiter: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES[delimiter].search(text) else text
