"""Joining a user's table of annotations to the samples, by label."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, NpcWarning, listing
from npc_dask.support.labels import group_names, label_texts, plain_labels

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

SAMPLE = "sample"
"""As a colour, it stands for the sample labels themselves."""


def join_annotations(
    samples: np.ndarray, annotations: Mapping[str, np.ndarray], labels: pd.DataFrame | None
) -> dict[str, np.ndarray]:
    """The input's own annotations and the table's, one value per sample; warns of a mismatch."""
    joined, mismatches = join_quietly(samples, annotations, labels)
    for sentence in mismatches:
        warnings.warn(sentence, NpcWarning, stacklevel=2)
    return joined


def join_quietly(
    samples: np.ndarray, annotations: Mapping[str, np.ndarray], labels: pd.DataFrame | None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """As `join_annotations`, with the warnings returned. The table's columns come first."""
    if labels is None:
        return dict(annotations), []
    table, unnamed = _as_table(labels)
    key, rows = _best_key(samples, table)
    mismatches = []
    if key is None:
        mismatches.append(
            "The samples have no labels, so the table of labels was joined row by row: check "
            "that it is in the order of the samples."
        )
    elif (unmatched := rows < 0).any():
        names = np.array(label_texts(samples))[unmatched]
        mismatches.append(
            f"The column {key!r} of the table of labels lacks {len(names):,} of the "
            f"{len(samples):,} samples ({listing(names, 4)}), so they stay blank: add their rows."
        )
    chosen = table.reindex(rows)
    joined = {name: plain_values(chosen[name]) for name in table if name not in (key, unnamed)}
    own = {name: values for name, values in annotations.items() if name not in joined}
    return joined | own, mismatches


def names_samples(samples: np.ndarray, labels: pd.DataFrame, every: bool = False) -> bool:
    """Whether a column, or the index, holds the samples' labels.

    Numbers may equal a few labels by chance, so only an index of them counts unless all are there.
    """
    table, _ = _as_table(labels)
    texts, n_columns = np.array(label_texts(samples)), labels.shape[1]
    for at, (_, column) in enumerate(table.items()):
        is_sure = not every and (at >= n_columns or column.dtype.kind not in "biuf")
        is_sure = is_sure and column.nunique() > len(column) / 2
        if _samples_named(column, samples, texts).nunique() >= (1 if is_sure else len(samples)):
            return True
    return False


def check_color(color: str | None, names: Iterable[str]) -> None:
    """Refuse a colour that names no annotation."""
    known = list(names)
    if color is None or (isinstance(color, str) and color in {*known, SAMPLE}):
        return
    cure = (
        f"choose among {listing(known, 20)}"
        if known
        else "the samples have none, so give a table of them with labels="
    )
    raise InputError(f"There is no annotation {color!r:.60} to colour by: {cure}.")


def is_blank(values: np.ndarray) -> np.ndarray:
    return values == "" if values.dtype.kind == "U" else values != values


def value_texts(values: np.ndarray) -> list[str]:
    """As `label_texts`, with blanks left empty and whole numbers spared their ".0"."""
    if values.dtype.kind == "U":
        return values.tolist()
    blank = is_blank(values)
    texts = iter(label_texts(values[~blank]))
    suffix = ".0" if values.dtype.kind == "f" else ""
    return ["" if is_empty else next(texts).removesuffix(suffix) for is_empty in blank]


def _as_table(labels: object) -> tuple[pd.DataFrame, str | None]:
    """Columns with distinct names, the index last, and the name made up for a nameless index."""
    import pandas as pd

    if not isinstance(labels, pd.DataFrame | pd.Series):
        raise InputError(
            f"labels is of type {type(labels).__name__}: give a DataFrame with a row for each "
            "sample."
        )
    table = pd.DataFrame(labels)
    index, is_nameless = table.index.to_frame(index=False), table.index.names == [None]
    if is_nameless and table.index.equals(pd.RangeIndex(len(table))):
        index = index.iloc[:, :0]  # it only counts the rows
    made_up = ["index"] * index.shape[1] if is_nameless else []
    names = distinct_names(map(str, [*table.columns, *(made_up or index.columns)]))
    table = pd.concat([table.reset_index(drop=True), index], axis=1).set_axis(names, axis=1)
    return table, names[-1] if made_up else None


def distinct_names(names: Iterable[str]) -> list[str]:
    """The names, with _2, _3, … after those that were taken before."""
    found: dict[str, None] = {}
    for name in names:
        free, number = name, 1
        while free in found:
            number += 1
            free = f"{name}_{number}"
        found[free] = None
    return list(found)


def _best_key(samples: np.ndarray, table: pd.DataFrame) -> tuple[str | None, np.ndarray]:
    """The column that names the most samples, and each sample's row in it, or -1.

    No column means that samples without labels are joined in the order of the rows.
    """
    import pandas as pd

    texts = np.array(label_texts(samples))
    named = {name: _samples_named(table[name], samples, texts) for name in table}
    found = {name: column.nunique() for name, column in named.items()}
    key = max(named, key=lambda name: (found[name], -named[name].count()), default=None)
    in_order = np.arange(len(table))
    if np.array_equal(samples, in_order) and (key is None or found[key] < len(samples)):
        return None, in_order
    if key is None or not found[key]:
        raise InputError(
            f"No column of the table of labels ({listing(table.columns)}) holds the sample "
            f"labels ({listing(texts, 3)}): add one that does."
        )
    column = named[key].dropna()
    if column.duplicated().any():  # A row that merely stands twice contradicts nothing.
        column = column[~table.loc[column.index].astype(str).duplicated()]
    if column.duplicated().any():
        raise InputError(
            f"The column {key!r} of the table of labels has "
            f"{listing(column[column.duplicated()].unique())} more than once: keep one row for "
            "each sample."
        )
    return key, np.append(column.index, -1)[pd.Index(column).get_indexer(pd.Index(texts))]


def _samples_named(column: pd.Series, samples: np.ndarray, texts: np.ndarray) -> pd.Series:
    """The label of the sample that each cell names, by its spelling or by its value."""
    import pandas as pd

    if column.dtype.kind in "iuf" and np.strings.isalpha(texts.astype("U1")).all():
        return pd.Series(None, column.index, object)  # spares spelling out every number
    cells = pd.Series(value_texts(plain_values(column)), dtype=object)
    spelled = cells.where(cells.isin(texts) & (cells != ""))
    if samples.dtype.kind == "M":
        times = pd.to_datetime(cells, errors="coerce", format="ISO8601", utc=True)
        values = times.dt.tz_localize(None)
    elif samples.dtype.kind in "iuf":
        values = pd.to_numeric(cells, errors="coerce")
    else:
        return spelled
    text_of = dict(zip(pd.Series(samples), texts, strict=True))
    return spelled.where(spelled.notna(), [text_of.get(value) for value in values])


def plain_values(values: ArrayLike) -> np.ndarray:
    """Any sequence of annotations in the form of `plain_labels`, with missing values blank."""
    import pandas as pd

    column = pd.Series(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return group_names(column.cat.codes.to_numpy(), column.cat.categories)
    if isinstance(column.dtype, pd.StringDtype):
        return column.to_numpy(object, na_value="").astype(str)
    if not isinstance(column.dtype, np.dtype):
        column = column.astype(object)
    if column.dtype.kind != "O":
        return plain_labels(column)
    present = pd.Series(column.dropna().tolist())
    if isinstance(present.dtype, np.dtype) and present.dtype.kind in "iufMm":
        return plain_labels(
            present.set_axis(np.flatnonzero(column.notna())).reindex(range(len(column)))
        )
    return plain_labels(column.where(column.notna(), ""))
