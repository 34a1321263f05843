"""VCF and BCF. One scan finds where the records lie; then any of them is read on its own."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.access import FileReader, damaged, reading, refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.genotypes.calls import HAPLOID, genotype_source
from npc_dask.sources.formats.genotypes.sites import COLUMNS, column_of, site_coords
from npc_dask.sources.formats.genotypes.streams import STEP_BYTES, Stream
from npc_dask.sources.formats.genotypes.vcf_records import (
    CALLS,
    BadRecord,
    Records,
    TextRecords,
    records_of,
)
from npc_dask.support.boxes import Box, shape_of

_DOSAGES = ("DS", "HDS", "GP")


@dataclass(eq=False, repr=False)
class VcfReader(FileReader):
    location: Location
    stream: Stream
    records: Records
    field: str
    n_samples: int
    edges: np.ndarray
    """Where each piece of whole records begins in the stream, and where the last ends."""
    firsts: np.ndarray
    """The number of the first record at each of those places."""

    workspace = 4.0

    def read(self, box: Box) -> np.ndarray:
        samples, variants = box
        values = np.empty(shape_of(box)[::-1], np.int8 if self.field == CALLS else np.float32)
        at = variants.start
        while at < variants.stop:
            piece = int(np.searchsorted(self.firsts, at, "right")) - 1
            with _parsing(self.location):
                data = self.stream.read(*self.edges[piece : piece + 2].tolist())
                records = self.records.split(_ended(data, self.records))[0]
                if len(records) != self.firsts[piece + 1] - self.firsts[piece]:
                    raise BadRecord("it has changed since it was opened")
                records = records[at - self.firsts[piece] : variants.stop - self.firsts[piece]]
                rows = np.empty((len(records), self.n_samples), values.dtype)
                self.records.fill(rows, records, self.field, self.stream.scratch)
            values[at - variants.start :][: len(rows)] = rows[:, samples]
            at += len(rows)
        return values.T


def vcf_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    stream = Stream(location, request.scratch)
    with _parsing(location), closing(stream.scan()) as steps:
        records, rest = _header(steps)
        samples = records.samples
        if not samples:
            raise InputError(f"{location} lists sites but no samples: give a VCF with genotypes.")
        field = _field(records, request.variable, location)
        edges, counts, sites, is_haploid = _pieces(records, itertools.chain([rest], steps))
    stream.keep_marks_for(edges)
    firsts = np.cumsum([0, *counts])
    loaders = {name: partial(_site_column, sites, name) for name in COLUMNS}
    cut_short = (
        f"{location} lacks the mark that ends a bgzip file, so it may be truncated: check that it "
        "holds all its variants."
    )
    return genotype_source(
        are_dosages=field != CALLS,
        name=str(location),
        data=VcfReader(location, stream, records, field, len(samples), edges, firsts),
        dims=("samples", "variants"),
        shape=(len(samples), int(firsts[-1])),
        chunks=(len(samples), tuple(counts)),
        coords={"samples": Coord(("samples",), np.array(samples)), **site_coords(loaders)},
        variable=None if field == CALLS else field,
        notes=(HAPLOID,) * is_haploid,
        warnings=(cut_short,) * stream.lacks_end_mark,
    )


@contextmanager
def _parsing(location: Location) -> Iterator[None]:
    with reading(location, "VCF"):
        try:
            yield
        except (BadRecord, zlib.error) as error:
            raise damaged(location, "VCF", str(error)) from None


def _header(steps: Iterator[bytes]) -> tuple[Records, bytes]:
    """The kind of record, and the bytes that were read past the header."""
    start = b""
    for step in itertools.chain(steps, [b"\n"]):
        start += step
        if records := records_of(start):
            return records, start[len(records.header) :]
    raise BadRecord("it ends inside its header")


def _field(records: Records, asked: str | None, location: Location) -> str:
    """A text file need not declare its calls."""
    declared = [line.get("ID") for line in records.declared("FORMAT")]
    known = [field for field in (CALLS, *_DOSAGES) if field in declared] or [CALLS]
    aliases = {"call_genotype": CALLS, "dosage": next((f for f in known if f != CALLS), "DS")}
    field = known[0] if asked is None else aliases.get(asked, asked.removeprefix("call_"))
    if field not in (CALLS, *known):
        raise InputError(
            f"{location} has no calls or dosages named {asked!r}: choose among {listing(known)}."
        )
    return field


def _pieces(
    records: Records, steps: Iterator[bytes]
) -> tuple[np.ndarray, list[int], list[bytes], bool]:
    """The pieces' edges, their counts of records, their sites, and whether any begins haploid."""
    edges, counts, sites, rest = [len(records.header)], [], [], b""
    is_haploid = False
    for step in itertools.chain(steps, [None]):
        rest += step or b""
        if step is not None and len(rest) < STEP_BYTES // 2:
            continue
        found, used = records.split(rest if step is not None else _ended(rest, records))
        if found:
            edges.append(edges[-1] + min(used, len(rest)))
            counts.append(len(found))
            sites.append(zlib.compress(records.sites(found), 1))
            is_haploid = is_haploid or records.is_haploid(found[0])
            rest = rest[used:]
    if rest.strip() and not rest.startswith(b"#"):
        raise BadRecord("it ends inside a record")
    return np.array(edges), counts, sites, is_haploid


def _ended(data: bytes, records: Records) -> bytes:
    """A text's last line may lack its line break."""
    return data + b"\n" if isinstance(records, TextRecords) and data[-1:] != b"\n" else data


def _site_column(sites: list[bytes], name: str) -> np.ndarray:
    cells = (zlib.decompress(piece).decode(errors="replace").split("\t") for piece in sites)
    return column_of(name, (piece[COLUMNS.index(name) : -1 : len(COLUMNS)] for piece in cells))
