"""Covariates in any form that users give, as one value for each sample."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.report.annotations import (
    distinct_names,
    is_blank,
    join_quietly,
    names_samples,
    plain_values,
)
from npc_dask.sources.side_inputs import read_annotations
from npc_dask.support.labels import label_texts
from npc_dask.support.urls import shown

_NUMBER = re.compile(r"[-+]?(?!0\d)(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Roster:
    """The samples, in the order in which they are multiplied."""

    labels: np.ndarray
    annotations: Mapping[str, np.ndarray]
    positions: np.ndarray | None
    """Where they stood among all `n_stored` samples of the input, if that is known."""
    n_stored: int | None = None
    order: np.ndarray | None = None
    """The order that the user asked for, if it is another."""
    calendar: str | None = None
    table: Any = None
    """The file of further annotations that the command was given."""

    def known_positions(self, option: str) -> np.ndarray:
        if self.positions is None:
            raise InputError(
                f"This Gram matrix is of chosen samples, whose places {option}= needs and it does "
                "not hold: give the data instead."
            )
        return self.positions


def covariates_of(given: Any, roster: Roster, notes: list[str]) -> dict[str, np.ndarray]:
    """Each covariate by its name, complete for every sample."""
    items = [given] if isinstance(given, str | os.PathLike) else given
    if isinstance(items, list | tuple) and _are_names(items, len(roster.labels)):
        parts = [_named(item, roster, notes) for item in items]
    else:
        is_bare = isinstance(given, np.ndarray | list | tuple | range)
        parts = [_from_table(_as_frame(given), roster, notes, is_bare)]
    names = distinct_names(name for part in parts for name in part)
    found = dict(zip(names, (values for part in parts for values in part.values()), strict=True))
    if not found:
        raise InputError("covariates= holds no covariate: give a column besides the labels.")
    for name, values in found.items():
        lacking = ~np.isfinite(values) if values.dtype.kind == "f" else is_blank(values)
        if lacking.any():
            raise InputError(
                f"The covariate {name!r} has no value for sample "
                f"{listing(np.array(label_texts(roster.labels))[lacking], 4)}: fill it in, or "
                "choose the other samples with samples=."
            )
    return found


def _are_names(items: list[Any] | tuple[Any, ...], n: int) -> bool:
    """A list of text as long as the samples, with repeats, is one covariate's values instead."""
    is_text = all(isinstance(item, str | os.PathLike) for item in items)
    return is_text and not (len(items) >= n and len(set(items)) < len(items))


def _named(name: Any, roster: Roster, notes: list[str]) -> dict[str, np.ndarray]:
    known = dict(roster.annotations)
    if roster.table is not None:
        known = join_quietly(roster.labels, known, read_annotations(roster.table))[0]
    if name in known:
        return {name: known[name]}
    if "://" in str(name) or os.path.exists(name):  # noqa: PTH110 - it never raises
        return _from_table(_with_numbers(read_annotations(name), roster), roster, notes)
    others = f", or choose among {listing(known, 20)}" if known else ""
    raise InputError(
        f"The covariate {shown(os.fspath(name))!r} is neither an annotation of the samples "
        f"nor a file: give a table with a row for each sample{others}."
    )


def _with_numbers(table: Any, roster: Roster) -> Any:
    """A file's first column is kept as text, in case it holds labels. Motion parameters do not."""
    first = table.iloc[:, :1]
    cells = first.iloc[:, 0].astype(str)
    is_numeric = all(_NUMBER.fullmatch(cell) or cell.lower() in ("", "na", "n/a") for cell in cells)
    is_id = re.search(r"(\b|[_fi])id$|sample|subject", str(first.columns[0]), re.IGNORECASE)
    if is_numeric and not is_id and not names_samples(roster.labels, first, every=True):
        numbers = [float(cell) if _NUMBER.fullmatch(cell) else np.nan for cell in cells]
        return table.assign(**{first.columns[0]: numbers})
    return table


def _as_frame(given: Any) -> Any:
    import pandas as pd

    try:
        if hasattr(given, "data_vars"):
            given = given.reset_coords(drop=True).to_dataframe()
        elif hasattr(given, "to_pandas"):
            given = given.to_pandas()
        table = pd.DataFrame(given)
    except (TypeError, ValueError):
        raise InputError(
            f"covariates is a {type(given).__name__} that is no table: give names of annotations, "
            "or a table or an array with a row for each sample."
        ) from None
    is_unnamed = table.columns.equals(pd.RangeIndex(table.shape[1]))
    return table.rename(columns=lambda at: f"column {at + 1}") if is_unnamed else table


def _from_table(
    table: Any, roster: Roster, notes: list[str], is_bare: bool = False
) -> dict[str, np.ndarray]:
    """A bare array has no labels, even if one of its columns counts the samples."""
    if not is_bare and names_samples(roster.labels, table):
        columns = join_quietly(roster.labels, {}, table)[0]
    else:
        rows = table.iloc[_rows_in_order(table, roster)]
        columns = {str(name): plain_values(column) for name, column in rows.items()}
        notes.append("The covariates name no samples, so they were matched row by row.")
    identifiers = [name for name, values in columns.items() if _identifies(name, values)]
    if identifiers:
        notes.append(f"Taken as identifiers, not as covariates: {listing(identifiers)}.")
    return {name: values for name, values in columns.items() if name not in identifiers}


def _rows_in_order(table: Any, roster: Roster) -> np.ndarray:
    n = len(roster.labels)
    texts = [table.index, *(column for _, column in table.items())]
    if roster.labels.dtype.kind == "U" and any(_identifies("", plain_values(one)) for one in texts):
        raise InputError(
            "No column of the covariates holds the sample labels "
            f"({listing(roster.labels, 3)}): spell them alike, or give an array in their order."
        )
    if len(table) == n:
        return np.arange(n) if roster.order is None else np.argsort(roster.order)
    if len(table) == roster.n_stored and roster.positions is not None:
        return roster.positions
    raise InputError(
        f"The covariates have {len(table):,} rows, and there are {n:,} samples: give a row for "
        "each, or a column of the sample labels."
    )


def _identifies(name: str, values: np.ndarray) -> bool:
    """PLINK's family IDs, and any text that differs for every sample."""
    is_unique = values.dtype.kind == "U" and len(set(values)) == len(values)
    return is_unique or name.lstrip("#").upper() == "FID"
