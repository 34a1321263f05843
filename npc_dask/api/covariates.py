"""Covariates in any form that users give, as one value for each sample."""

from __future__ import annotations

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.records.provenance import LOG_TOTAL
from npc_dask.records.timeline import Timeline
from npc_dask.report.annotations import distinct_names, join_quietly, names_samples, plain_values
from npc_dask.sources.covariate_values import Remarks, as_meant, complete, identifies, retyped
from npc_dask.sources.side_inputs import is_file, read_annotations, read_covariates
from npc_dask.support.labels import label_texts, natural_order, same_labels
from npc_dask.support.outputs import PathLike
from npc_dask.support.urls import shown

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Roster:
    """The samples, in the order in which they are multiplied."""

    labels: np.ndarray
    annotations: Mapping[str, np.ndarray]
    timeline: Timeline
    steps: np.ndarray | None
    """Where each stood in its series, before any was left out. None if that is not known."""
    positions: np.ndarray | None
    """Where each stood among all `n_stored` samples of the input, likewise."""
    n_stored: int
    order: np.ndarray | None = None
    """The order that the user asked for, if it is another."""
    table: PathLike | None = None
    """The file of further annotations that the command was given."""
    awaits_totals: bool = False
    """Whether a pass is still to find `log_total`."""

    def known_steps(self, option: str) -> np.ndarray:
        if self.steps is None:
            raise InputError(
                f"This Gram matrix is of chosen samples, whose places {option}= needs and it does "
                "not hold: give the data instead."
            )
        return self.steps


@dataclass(frozen=True)
class _Table:
    frame: pd.DataFrame
    origin: Literal["file", "object", "array"]
    """An array has no labels, even if one of its columns counts the samples."""


def covariates_of(given: object, roster: Roster, remarks: Remarks) -> tuple[Columns, bool]:
    """Each covariate by its name, and whether `log_total` is to join them once it is known."""
    known = dict(roster.annotations)
    if roster.table is not None:
        known = join_quietly(roster.labels, known, read_annotations(roster.table))[0]
    parts: list[Columns | _Table] = []
    awaits_totals = False
    for item in _items(given, len(roster.labels)):
        if not isinstance(item, str | os.PathLike):
            is_bare = isinstance(item, np.ndarray | list | tuple | range)
            parts.append(_Table(_as_frame(item), "array" if is_bare else "object"))
        elif isinstance(item, str) and item in known:
            parts.append({item: as_meant(item, known[item], remarks)})
        elif item == LOG_TOTAL and roster.awaits_totals:
            awaits_totals = True
        else:
            parts += _in_files(item, roster, known)
    columns = [
        pair
        for part in _with_pieces_stacked(parts, roster, remarks)
        for pair in (part if isinstance(part, dict) else _columns(part, roster, remarks)).items()
    ]
    if not columns and not awaits_totals:
        raise InputError("covariates= holds no covariate: give a column besides the labels.")
    is_first = np.zeros(len(roster.labels), bool) if roster.steps is None else roster.steps == 0
    named = zip(distinct_names(name for name, _ in columns), columns, strict=True)
    found = {
        name: complete(name, one, roster.labels, is_first, remarks) for name, (_, one) in named
    }
    return found, awaits_totals


def _items(given: object, n: int) -> Sequence[object]:
    """A list holds names, files and tables, unless it holds a value or a row for each sample."""
    if not isinstance(given, list | tuple):
        return [given]
    is_name = [isinstance(item, str | os.PathLike) for item in given]
    if all(is_name):
        return [given] if len(given) >= n and len(set(given)) < len(given) else given
    has_parts = any(is_name) or all(hasattr(item, "shape") and item.shape for item in given)
    return given if has_parts and len(given) < n else [given]


def _in_files(name: PathLike, roster: Roster, known: Columns) -> list[_Table]:
    matches = [name] if is_file(name) else glob.glob(os.path.expanduser(name))  # noqa: PTH111, PTH207
    if not matches:
        cure = f"give a table with a row for each sample, or choose among {listing(known, 20)}"
        if name == LOG_TOTAL:
            cure = 'add normalize="total", which finds it'
        raise InputError(
            f"The covariate {shown(os.fspath(name))!r} is neither an annotation of the samples "
            f"nor a file: {cure if known or name == LOG_TOTAL else cure.partition(',')[0]}."
        )
    is_numbering = roster.positions is not None and same_labels(roster.labels, roster.positions)
    labels = set() if is_numbering else set(label_texts(roster.labels))
    paths = sorted(matches, key=lambda path: natural_order(str(path)))
    return [_Table(read_covariates(path, labels), "file") for path in paths]


def _as_frame(given: Any) -> pd.DataFrame:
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


def _with_pieces_stacked(
    parts: list[Columns | _Table], roster: Roster, remarks: Remarks
) -> list[Columns | _Table]:
    """Tables that each hold some of the samples, such as one per run, go end to end."""
    pieces = {
        at: part
        for at, part in enumerate(parts)
        if isinstance(part, _Table)
        and len(part.frame) < roster.n_stored
        and not names_samples(roster.labels, part.frame, every=True)
    }
    lengths = [len(piece.frame) for piece in pieces.values()]
    if len(pieces) < 2 or (set(lengths) == {len(roster.labels)} and sum(lengths) % roster.n_stored):
        return parts
    whole = [part for at, part in enumerate(parts) if at not in pieces]
    waiting: list[_Table] = []
    for at, piece in pieces.items():
        waiting.append(piece)
        if sum(len(one.frame) for one in waiting) == roster.n_stored or at == max(pieces):
            whole.append(_stacked(waiting, roster, remarks))
            waiting = []
    return whole


def _stacked(pieces: list[_Table], roster: Roster, remarks: Remarks) -> _Table:
    import pandas as pd

    frames = [piece.frame for piece in pieces]
    if names_samples(roster.labels, frames[0]) and pieces[0].origin != "array":
        return replace(pieces[0], frame=pd.concat(frames))
    lengths, series = list(map(len, frames)), roster.timeline.series
    runs = np.bincount(series)[pd.unique(series)].tolist()
    if len(series) == roster.n_stored and len(runs) == len(lengths) and runs != lengths:
        raise InputError(
            f"The tables of covariates have {listing(lengths)} rows, and the series have "
            f"{listing(runs)} samples: give one table per series, in the same order."
        )
    names = list(dict.fromkeys(name for frame in frames for name in frame))
    remarks.notes.append(f"Joined {len(frames):,} tables of covariates end to end.")
    if partial := [name for name in names if not all(name in frame for frame in frames)]:
        remarks.notes.append(f"Taken as 0 in the tables that lack them: {listing(partial, 3)}.")
    filled = [frame.reindex(columns=names, fill_value=0) for frame in frames]
    return replace(pieces[0], frame=pd.concat(filled, ignore_index=True))


def _columns(table: _Table, roster: Roster, remarks: Remarks) -> Columns:
    if table.origin != "array" and names_samples(roster.labels, table.frame):
        columns = join_quietly(roster.labels, {}, table.frame)[0]
    else:
        rows = table.frame.iloc[_rows_in_order(table.frame, roster)]
        columns = {str(name): plain_values(column) for name, column in rows.items()}
        remarks.notes.append("The covariates name no samples, so they were matched row by row.")
    for name, values in columns.items():
        columns[name] = as_meant(
            name, retyped(values) if table.origin == "file" else values, remarks
        )
    if identifiers := [name for name, values in columns.items() if identifies(name, values)]:
        remarks.notes.append(f"Taken as identifiers, not as covariates: {listing(identifiers)}.")
    return {name: values for name, values in columns.items() if name not in identifiers}


def _rows_in_order(table: pd.DataFrame, roster: Roster) -> np.ndarray:
    n = len(roster.labels)
    columns = [("", table.index), *table.items()]
    texts = (as_meant(str(name), plain_values(column), Remarks()) for name, column in columns)
    if roster.labels.dtype.kind == "U" and any(identifies("", one) for one in texts):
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
