"""The text files beside PLINK's calls: those of the samples, and those of the variants."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from npc_dask.errors import InputError, PathError
from npc_dask.sources.base import Coord
from npc_dask.sources.files.access import damaged, open_file, reading
from npc_dask.sources.files.lines import read_lines
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.genotypes.sites import COLUMNS, column_of, site_coords

_FAM_COLUMNS = ("FID", "IID", "PAT", "MAT", "SEX", "phenotype")
# A .bed counts the first allele, which plink2 takes for the alternative one.
_BIM_COLUMNS = ("chromosome", "variants", "centimorgans", "position", "alt", "ref")
_AS_TABS = bytes.maketrans(b" \n", b"\t\t")
_FIELDS = 6
_SEXES = {"1": "male", "2": "female", "M": "male", "F": "female"}
_UNKNOWN = ("-9", "NA", "nan", "NONE")


def companion(location: Location, *suffixes: str) -> Location:
    """The first file beside this one that has its name and one of the suffixes."""
    prefix = location.name.rpartition(".")[0]
    for suffix in suffixes:
        if (beside := location.with_name(prefix + suffix)).exists():
            return beside
    raise PathError(
        f"{location} needs {prefix}{suffixes[0]} beside it, which is missing: keep PLINK's three "
        "files together under one name."
    )


def sample_coords(location: Location) -> tuple[dict[str, Coord], tuple[str, ...]]:
    """The labels and annotations in a .fam or a .psam, and notes on them."""
    lines = read_lines(location)
    header = next((line for line in lines if line.startswith(("#FID", "#IID"))), None)
    if header:
        names: Sequence[str] = header[1:].split()
    else:  # a .psam may also be a .fam without its phenotype
        is_short = all(len(line.split()) in (0, _FIELDS - 1) for line in lines)
        names = _FAM_COLUMNS[: _FIELDS - (is_short and location.name.endswith(".psam"))]
    rows = list(_rows(lines, location, len(names)))
    if not rows or "IID" not in names:
        raise InputError(f"{location} lists no samples: copy it again.")
    return _described(dict(zip(names, map(list, zip(*rows, strict=True)), strict=True)))


def count_line_breaks(bim: Location) -> int:
    with reading(bim, "text"), open_file(bim) as file:
        return sum(block.count(b"\n") for block in iter(partial(file.read, 2**20), b""))


def count_variants(bim: Location) -> int:
    return sum(block.count(b"\t") for block in _bim_batches(bim)) // _FIELDS


def bim_coords(bim: Location, n_variants: int) -> dict[str, Coord]:
    return site_coords({name: partial(_bim_column, bim, n_variants, name) for name in COLUMNS})


def _described(columns: Mapping[str, list[str]]) -> tuple[dict[str, Coord], tuple[str, ...]]:
    labels = columns["IID"]
    values, notes = {"samples": np.array(labels)}, []
    if "FID" in columns:
        values["family"] = np.array(columns["FID"])
        if len(set(labels)) < len(labels):
            values["individual"] = values["samples"]
            values["samples"] = np.array([*map("_".join, zip(columns["FID"], labels, strict=True))])
            notes.append("Individual IDs repeat, so samples are labelled FID_IID.")
    if "SEX" in columns:
        values["sex"] = np.array([_SEXES.get(code.upper(), "unknown") for code in columns["SEX"]])
    for name, cells in columns.items():
        if name not in (*_FAM_COLUMNS[:-1], *values) and not set(cells) <= set(_UNKNOWN):
            values[name] = _typed(cells)
    return {name: Coord(("samples",), array) for name, array in values.items()}, tuple(notes)


def _typed(cells: list[str]) -> np.ndarray:
    for kind in (int, float):
        with suppress(ValueError, OverflowError):
            return np.array([kind("nan" if cell in _UNKNOWN else cell) for cell in cells], kind)
    return np.array(["" if cell in _UNKNOWN else cell for cell in cells])


def _rows(
    lines: Sequence[str], location: Location, width: int, first: int = 1
) -> Iterator[list[str]]:
    for number, line in enumerate(lines, first):
        fields = line.split()
        if not fields or fields[0].startswith("#"):
            continue
        if len(fields) != width:
            fields = [field.strip() for field in line.strip().split("\t")]
        if len(fields) != width:
            raise InputError(
                f"Line {number:,} of {location} does not have PLINK's {width} fields, separated by "
                "blanks: correct it, or copy the file again if it is truncated."
            )
        yield fields


def _bim_batches(bim: Location) -> Iterator[bytes]:
    """The fields of many lines, each ended by a tab. Only an unusual encoding is read whole."""
    with reading(bim, "text"), open_file(bim) as file:
        is_unusual, number = b"\0" in file.read(64), 1
        file.seek(0)
        while block := file.read(-1 if is_unusual else 2**20) + file.readline():
            cells, n_lines = block.translate(_AS_TABS, b"\r"), block.count(b"\n")
            is_regular = cells.count(b"\t") == _FIELDS * n_lines and block.endswith(b"\n")
            if not (is_regular and block.isascii()) or b"\t\t" in cells or b"#" in cells:
                text = block.decode("utf-8-sig", "replace")
                lines = read_lines(bim) if is_unusual else text.splitlines()
                rows = _rows(lines, bim, _FIELDS, number)
                cells = "".join("\t".join([*row, ""]) for row in rows).encode()
            number += n_lines
            yield cells


def _bim_column(bim: Location, n_variants: int, name: str) -> np.ndarray:
    try:
        values = column_of(name, _bim_batches(bim), _BIM_COLUMNS)
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"{bim} has a position that is no plain number: correct its fourth column."
        ) from None
    if len(values) != n_variants:
        raise damaged(bim, "PLINK .bim", f"it lists {len(values):,} of {n_variants:,} variants")
    return values
