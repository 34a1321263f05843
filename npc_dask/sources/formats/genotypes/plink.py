"""PLINK 1 file sets: calls in a .bed, samples in a .fam and variants in a .bim."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import (
    FileReader,
    damaged,
    file_size,
    open_file,
    reading,
    refuse_options,
)
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.formats.genotypes.calls import MISSING_CALL, as_genotypes, look_up
from npc_dask.sources.formats.genotypes.file_sets import (
    bim_coords,
    companion,
    count_line_breaks,
    count_variants,
    sample_coords,
)
from npc_dask.support.boxes import Box

_KIND = "PLINK .bed"
_HEADER_BYTES = 3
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
        bytes_in_file = RawReader(
            self.location, _KIND, _HEADER_BYTES, (rows.stop, self.row_bytes), np.dtype(np.uint8)
        )
        wanted = bytes_in_file.read((rows, slice(calls.start // 4, -(-calls.stop // 4))))
        values = look_up(_CALLS_OF_BYTE, wanted).view(np.int8)
        values = values[:, calls.start % 4 :][:, : calls.stop - calls.start]
        return values.T if self.variant_major else values


def plink_source(location: Location, request: Request) -> Source:
    refuse_options(request, location)
    fam, bim = companion(location, ".fam"), companion(location, ".bim")
    coords, notes = sample_coords(fam)
    n_samples, n_variants = len(coords["samples"].values), count_line_breaks(bim)
    variant_major = _is_variant_major(location)

    def packed_shape(n_variants: int) -> tuple[int, int]:
        rows, calls = (n_variants, n_samples) if variant_major else (n_samples, n_variants)
        return rows, -(-calls // 4)

    def expected_size(n_variants: int) -> int:
        return _HEADER_BYTES + int(np.prod(packed_shape(n_variants)))

    size = file_size(location)
    if size != expected_size(n_variants) or not variant_major:
        n_variants = count_variants(bim)
    if size != expected_size(n_variants):
        raise InputError(
            f"{location} has {size:,} bytes, but the {n_samples:,} samples in {fam.name} and "
            f"the {n_variants:,} variants in {bim.name} need {expected_size(n_variants):,}: "
            "one of the three is truncated or from another set, so copy them again."
        )
    reader = BedReader(location, packed_shape(n_variants)[1], variant_major)
    source = Source(
        name=str(location),
        data=reader,
        dims=("samples", "variants"),
        shape=(n_samples, n_variants),
        dtype=np.dtype(np.int8),
        chunks=None if variant_major else (1, n_variants),
        coords=coords | bim_coords(bim, n_variants),
        ploidies=(2,),  # PLINK counts a haploid call twice
        notes=notes,
        warnings=_unlisted_samples(reader, fam, n_samples, n_variants),
    )
    return as_genotypes(source)


def _is_variant_major(location: Location) -> bool:
    with reading(location, _KIND), open_file(location) as file:
        header = file.read(_HEADER_BYTES)
    if header not in (b"\x6c\x1b\x00", b"\x6c\x1b\x01"):
        raise damaged(location, _KIND, "it does not begin like one")
    return header[2] == 1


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
        f"{fam.name}, so labels may be wrong: check that no line of it was lost.",
    )
