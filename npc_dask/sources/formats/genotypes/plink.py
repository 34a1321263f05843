"""PLINK 1 file sets: calls in a .bed, samples in a .fam and variants in a .bim."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from npc_dask.errors import InputError, PathError, require
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.access import (
    FileReader,
    Lazy,
    damaged,
    file_name,
    file_size,
    open_file,
    reading,
    refuse_options,
)
from npc_dask.sources.files.lines import read_lines
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import read_into
from npc_dask.sources.formats.genotypes.calls import MISSING_CALL, genotype_source, look_up
from npc_dask.sources.formats.tables.table_annotations import typed
from npc_dask.sources.formats.tables.table_numbers import NumberStyle
from npc_dask.support.boxes import Box

_KIND = "PLINK .bed"
_HEADER_BYTES = 3
_BIM_COLUMNS = {"chromosome": 0, "variants": 1, "position": 3}
# A byte holds four calls, the first in its lowest bits. They count the .bim's first allele.
_CALLS = np.array([2, MISSING_CALL, 1, 0], np.int8)
_CALLS_OF_BYTE = _CALLS[(np.arange(256)[:, None] >> [0, 2, 4, 6]) & 3].view(np.uint32).ravel()


@dataclass
class BedReader(FileReader):
    """Unpacks calls by table: bed-reader's own loop is ten times slower, and holds the GIL."""

    location: Location
    row_bytes: int
    variant_major: bool

    workspace = 0.5

    def read(self, box: Box) -> np.ndarray:
        calls, rows = box if self.variant_major else box[::-1]
        packed = np.empty((rows.stop - rows.start, self.row_bytes), np.uint8)
        with reading(self.location, _KIND), open_file(self.location) as file:
            read_into(packed, file, _HEADER_BYTES + rows.start * self.row_bytes)
        wanted = packed[:, calls.start // 4 : -(-calls.stop // 4)]
        values = look_up(_CALLS_OF_BYTE, wanted).view(np.int8)
        values = values[:, calls.start % 4 :][:, : calls.stop - calls.start]
        return values.T if self.variant_major else values


def plink_source(location: Location, request: Request) -> Source:
    refuse_options(request, location)
    fam, bim = (_companion(location, suffix) for suffix in (".fam", ".bim"))
    people = list(_rows(read_lines(fam), fam))
    if not people:
        raise InputError(f"{fam} lists no samples: copy it again.")
    n_samples, n_variants = len(people), _count_line_breaks(bim)
    variant_major = _is_variant_major(location, n_samples, n_variants)

    def packed_shape(n_variants: int) -> tuple[int, int]:
        rows, calls = (n_variants, n_samples) if variant_major else (n_samples, n_variants)
        return rows, -(-calls // 4)

    def expected_size(n_variants: int) -> int:
        return _HEADER_BYTES + int(np.prod(packed_shape(n_variants)))

    size = file_size(location)
    if size != expected_size(n_variants) or not variant_major:
        n_variants = sum(1 for _ in _rows(_lines(bim), bim))
    if size != expected_size(n_variants):
        raise InputError(
            f"{location} has {size:,} bytes, but the {n_samples:,} samples in {file_name(fam)} and "
            f"the {n_variants:,} variants in {file_name(bim)} need {expected_size(n_variants):,}: "
            "one of the three is truncated or from another set, so copy them again."
        )
    reader = BedReader(location, packed_shape(n_variants)[1], variant_major)
    coords, notes = _sample_coords(people)
    for name, column in _BIM_COLUMNS.items():
        coords[name] = Coord(("variants",), Lazy(partial(_bim_column, bim, column, n_variants)))
    return genotype_source(
        name=str(location),
        data=reader,
        dims=("samples", "variants"),
        shape=(n_samples, n_variants),
        chunks=None if variant_major else (1, n_variants),
        coords=coords,
        notes=notes,
        warnings=_unlisted_samples(reader, fam, n_samples, n_variants),
    )


def _companion(location: Location, suffix: str) -> Location:
    path, mark, query = (
        (location.path, "", "") if location.is_local else location.path.partition("?")
    )
    companion = replace(location, path=path.rpartition(".")[0] + suffix + mark + query)
    try:
        companion.must_exist()
    except PathError:
        raise PathError(
            f"{location} needs {file_name(companion)} beside it, which is missing: keep the .bed, "
            ".bim and .fam together under one name."
        ) from None
    return companion


def _is_variant_major(location: Location, n_samples: int, n_variants: int) -> bool:
    bed_reader = require("bed_reader", "Reading PLINK files")
    with reading(location, _KIND):
        if location.is_local:
            return bed_reader.open_bed(location.path, n_samples, n_variants).major == "SNP"
        with open_file(location) as file:
            header = file.read(_HEADER_BYTES)
    if header not in (b"\x6c\x1b\x00", b"\x6c\x1b\x01"):
        raise damaged(location, _KIND, "it does not begin like one")
    return header[2] == 1


def _count_line_breaks(bim: Location) -> int:
    with reading(bim, "text"), open_file(bim) as file:
        return sum(block.count(b"\n") for block in iter(partial(file.read, 2**20), b""))


def _lines(bim: Location) -> Iterator[str]:
    """A .bim can be too long to hold, so it is streamed unless its encoding is unusual."""
    with reading(bim, "text"), open_file(bim) as file:
        unusual = b"\0" in file.read(64)
        file.seek(0)
        yield from read_lines(bim) if unusual else io.TextIOWrapper(file, "utf-8-sig", "replace")


def _rows(lines: Iterable[str], location: Location) -> Iterator[list[str]]:
    for number, line in enumerate(lines, 1):
        fields = line.split()
        if not fields or fields[0].startswith("#"):
            continue
        if len(fields) != 6:
            fields = [field.strip() for field in line.strip().split("\t")]
        if len(fields) != 6:
            raise InputError(
                f"Line {number:,} of {location} does not have PLINK's six fields, separated by "
                "blanks: correct it, or copy the file again if it is truncated."
            )
        yield fields


def _bim_column(bim: Location, column: int, n_variants: int) -> np.ndarray:
    cells = (fields[column] for fields in _rows(_lines(bim), bim))
    batches: Iterator[Any] = iter(lambda: list(islice(cells, 2**16)), [])
    with reading(bim, "PLINK .bim"):
        is_position = column == _BIM_COLUMNS["position"]
        values = np.concatenate(
            [np.array(batch, float if is_position else str) for batch in batches]
        )
    if len(values) != n_variants:
        raise damaged(bim, "PLINK .bim", f"it lists {len(values):,} of {n_variants:,} variants")
    return values.astype(np.int64) if is_position else values


def _sample_coords(people: list[list[str]]) -> tuple[dict[str, Coord], tuple[str, ...]]:
    family, labels, _, _, sex, phenotype = map(list, zip(*people, strict=True))
    notes: tuple[str, ...] = ()
    if len(set(labels)) < len(labels):
        labels = [f"{fid}_{iid}" for fid, iid in zip(family, labels, strict=True)]
        notes = ("Individual IDs repeat, so samples are labelled FID_IID.",)
    sexes = {"1": "male", "2": "female", "M": "male", "F": "female"}
    values = {
        "samples": np.array(labels),
        "family": np.array(family),
        "sex": np.array([sexes.get(code.upper(), "unknown") for code in sex]),
        "phenotype": typed(["NA" if code == "-9" else code for code in phenotype], NumberStyle()),
    }
    if set(phenotype) == {"-9"}:
        del values["phenotype"]
    return {name: Coord(("samples",), array) for name, array in values.items()}, notes


def _unlisted_samples(
    reader: BedReader, fam: Location, n_samples: int, n_variants: int
) -> tuple[str, ...]:
    """A .fam that lost up to three lines still fits the file's size, but leaves calls over."""
    if not reader.variant_major or not n_variants:
        return ()
    spare = reader.read((slice(n_samples, 4 * reader.row_bytes), slice(0, min(n_variants, 64))))
    if (spare == spare[:, :1]).all():
        return ()
    return (
        f"{reader.location} holds calls of more samples than the {n_samples:,} in "
        f"{file_name(fam)}, so labels may be wrong: check that no line of it was lost.",
    )
