"""A mask or weights in a text file: a list of IDs, a column of values, or the two side by side."""

from __future__ import annotations

import re
from contextlib import closing

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.probe import Probe
from npc_dask.sources.formats.tables.sample_sheets import read_annotations, read_labels
from npc_dask.sources.views.feature_values import Given, feature_labels, labelled_vector
from npc_dask.sources.views.samples import Samples
from npc_dask.support.labels import label_texts

_TRUTHS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}
_MISSING = dict.fromkeys(("", "na", "nan"), np.nan)
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x1a]")


def values_in_text(samples: Samples, location: Location, option: str) -> Given | list[str] | None:
    """The values, or for a mask the IDs. None for a bare grid or a row, and for what is no text."""
    location.must_exist()
    with closing(Probe(location)) as probe:
        text, name = probe.text, probe.name
    if not text.strip() or _CONTROLS.search(text) or name.endswith((".pgm", ".ppm", ".hdr")):
        return None
    known = {text for _, labels in feature_labels(samples) for text in label_texts(labels)}
    if re.search(r"\S[ \t,;|]+\S", text) is None:
        return _one_column(read_labels(location.path, known), known, option)
    table = read_annotations(location.path)
    columns = {str(name): [str(cell) for cell in table[name]] for name in table}
    if len(samples.feature_dims) > 1 and len(columns) > 2:
        return _labelled_grid([*columns.values()])
    if len(table) < 2:
        return None
    if len(columns) == 1:
        return _one_column(read_labels(location.path, known), known, option)
    columns = {
        name: cells for name, cells in columns.items() if {*cells} - _MISSING.keys()
    } or columns
    key = max(columns, key=lambda name: _likeness_to_labels(columns[name], known))
    # Titles and further headings have neither a feature's label nor a number.
    rows = enumerate(zip(*columns.values(), strict=True))
    top = next((at for at, row in rows if any(map(_is_entry, row)) or known & {*row}), 0)
    columns = {name: cells[top:] for name, cells in columns.items()}
    numbers = {name: _numbers(cells) for name, cells in columns.items()}
    values = {
        name: column
        for name, column in numbers.items()
        if name != key and column is not None and (len(columns) == 2 or _suits(column, option))
    }
    named = [name for name in values if re.search("mask|keep|use|includ|weight", name.lower())]
    if len(named or values) == 1:
        column, labels = values[(named or [*values])[0]], columns[key]
        is_numbering = labels == [str(row) for row in range(len(labels))]
        return Given(column) if is_numbering else labelled_vector(np.array(labels), column, key)
    if option == "mask" and not values:
        # Values spoilt by a stray word must not turn the table into a list of features to keep.
        for name in columns.keys() - {key}:
            if numbers[name] is None and len(columns) == 2 and any(map(_is_entry, columns[name])):
                raise InputError(
                    f"The column {name!r} in {location} mixes true or false values with text: "
                    "correct it, or keep only the IDs of the features to use."
                )
        return columns[key]
    if not values:
        raise InputError(f"{location} has no column of numbers alone: give one weight per feature.")
    raise InputError(
        f"It is not clear which of the columns {listing(columns)} in {location} is the {option}: "
        "keep one column of labels and one of values."
    )


def _likeness_to_labels(cells: list[str], known: set[str]) -> tuple[int, bool]:
    """Most of them are labels of the data, or else they are text."""
    matches = len(known.intersection(cells))
    return matches * (2 * matches > min(len(cells), len(known))), _numbers(cells[-1:]) is None


def _is_entry(cell: str) -> bool:
    return cell.lower() not in _MISSING and _numbers([cell]) is not None


def _labelled_grid(columns: list[list[str]]) -> Given | None:
    """A grid with numbers, such as degrees, along its top and its side. Its corner is no number."""
    corner, *side = columns[0]
    body = _numbers([cell for column in columns[1:] for cell in column])
    if body is None or _numbers(side) is None or (corner and _numbers([corner]) is not None):
        return None
    grid = body.reshape(len(columns) - 1, -1).T
    labels = {"rows": Coord(("rows",), _numbers(side)), "columns": Coord(("columns",), grid[0])}
    return Given(grid[1:], tuple(labels), labels, is_loose=True)


def _one_column(cells: list[str], known: set[str], option: str) -> Given | list[str]:
    has_heading = _numbers(cells[:1]) is None and cells[0] not in known
    body = cells[has_heading:]
    values = _numbers(body) if body else None
    if values is None:
        if option != "mask":
            raise InputError(f"The weights are text, such as {listing(body, 3)}: give numbers.")
        is_heading = has_heading and (not known.isdisjoint(body) and not re.search(r"\d", cells[0]))
        return body if is_heading and body else cells
    # Genes may be known by numbers, each of which is listed once.
    are_ids = option == "mask" and len({*body}) == len(body) > 2 and not known.isdisjoint(body)
    return body if are_ids else Given(values)


def _numbers(cells: list[str]) -> np.ndarray | None:
    words = _TRUTHS | _MISSING
    try:
        return np.array([float(words.get(cell.lower(), cell)) for cell in cells])
    except ValueError:
        return None


def _suits(column: np.ndarray, option: str) -> bool:
    """Among many columns, a mask's is one of both true and false values."""
    return option != "mask" or set(column[~np.isnan(column)].tolist()) == {0, 1}
