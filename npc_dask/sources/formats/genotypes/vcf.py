"""VCF and BCF. One scan finds where the records lie; then any of them is read on its own."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.decoding import UNREAD_CALLS
from npc_dask.sources.files.access import FileReader, damaged, reading, refuse_options
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.genotypes.calls import as_genotypes
from npc_dask.sources.formats.genotypes.glimpse import dosage_note
from npc_dask.sources.formats.genotypes.sites import column_of, site_coords
from npc_dask.sources.formats.genotypes.streams import STEP_BYTES, Stream
from npc_dask.sources.formats.genotypes.vcf_fields import Decoder, glimpse_of
from npc_dask.sources.formats.genotypes.vcf_records import (
    CALLS,
    DOSAGES,
    SITE,
    BadRecord,
    Parser,
    parser_for,
)
from npc_dask.sources.views.chromosomes import END
from npc_dask.support.boxes import Box, shape_of

_GLIMPSE_BYTES, _GLIMPSE_RECORDS = 2**21, range(16, 2048)


@dataclass(eq=False, repr=False)
class VcfReader(FileReader):
    location: Location
    stream: Stream
    decoder: Decoder
    edges: np.ndarray
    """Where each piece of whole records begins in the stream, and where the last ends."""
    firsts: np.ndarray
    """The number of the first record at each of those places."""

    workspace = 4.0

    def read(self, box: Box) -> np.ndarray:
        (samples, variants), parser = box, self.decoder.parser
        values = np.empty(shape_of(box)[::-1], self.decoder.dtype)
        at = variants.start
        while at < variants.stop:
            piece = int(np.searchsorted(self.firsts, at, "right")) - 1
            with _parsing(self.location):
                data = self.stream.read(*self.edges[piece : piece + 2].tolist())
                records = parser.split(data + parser.ending)[0]
                if len(records) != self.firsts[piece + 1] - self.firsts[piece]:
                    raise BadRecord("it has changed since it was opened")
                records = records[at - self.firsts[piece] : variants.stop - self.firsts[piece]]
                rows = self.decoder.values(records)
            values[at - variants.start :][: len(rows)] = rows[:, samples]
            at += len(rows)
        return values.T


@dataclass
class _Scan:
    """What is kept of a file's records, which come in pieces."""

    edges: list[int]
    counts: list[int] = field(default_factory=list)
    sites: list[bytes] = field(default_factory=list)
    """Compressed."""
    has_blocks: bool = False
    some: dict[int, bytes] = field(default_factory=dict)
    """Every `step`th record, by its number."""
    step: int = 1
    total: int = 0

    def add(self, records: list[bytes], size: int, sites: bytes) -> None:
        self.edges.append(self.edges[-1] + size)
        self.counts.append(len(records))
        self.sites.append(zlib.compress(sites, 1))
        self.has_blocks = self.has_blocks or bool(column_of(END, [sites], SITE).any())
        for at in range(-self.total % self.step, len(records), self.step):
            self.some[self.total + at] = records[at]
        self.total += len(records)
        room = _GLIMPSE_BYTES * len(records) // size
        while len(self.some) > np.clip(room, 2 * _GLIMPSE_RECORDS.start, _GLIMPSE_RECORDS.stop):
            self.step *= 2
            self.some = {at: one for at, one in self.some.items() if at % self.step == 0}


def vcf_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    stream = Stream(location, request.scratch)
    with _parsing(location), closing(stream.scan()) as steps:
        parser, rest = _header(steps)
        if not (samples := parser.samples):
            raise InputError(f"{location} lists sites but no samples: give a VCF with genotypes.")
        asked = request.variable and _field(parser, request.variable, location)
        scan = _scanned(parser, itertools.chain([rest], steps))
        glimpse, dosages = glimpse_of(parser, scan.some, request.scratch)
        chosen = asked or (dosages[0] if dosages and not glimpse.ploidies else CALLS)
        decoder = Decoder(parser, chosen, request.scratch)
        if chosen == CALLS:
            decoder = replace(decoder, drops_unread=glimpse.has_calls_without_reads)
        # Some tools give haploid calls dosages up to 2, and then the calls' ploidy tells nothing.
        has_ploidy = chosen == CALLS or decoder.stays_within([*scan.some.values()], glimpse.copies)
    if request.evens_ploidy and has_ploidy:
        decoder = replace(decoder, ploidy=glimpse.ploidy, has_fractions=glimpse.has_fractions)
    edges, firsts = np.array(scan.edges), np.cumsum([0, *scan.counts])
    stream.keep_marks_for(edges)
    names = SITE if scan.has_blocks else SITE[:-1]
    loaders = {name: partial(_site_column, scan.sites, name) for name in names}
    notes = [UNREAD_CALLS] * decoder.drops_unread
    if dosages and not asked:
        only = f"The records hold no calls, so their dosages ({chosen}) were read."
        notes.append(dosage_note(dosages[0]) if chosen == CALLS else only)
    cut_short = (
        f"{location} lacks the mark that ends a bgzip file, so it may be truncated: check that it "
        "holds all its variants."
    )
    source = Source(
        name=str(location),
        data=VcfReader(location, stream, decoder, edges, firsts),
        dims=("samples", "variants"),
        shape=(len(samples), scan.total),
        dtype=decoder.dtype,
        chunks=(len(samples), tuple(scan.counts)),
        coords={"samples": Coord(("samples",), np.array(samples)), **site_coords(loaders)},
        variable=None if chosen == CALLS else chosen,
        notes=tuple(notes),
        warnings=(cut_short,) * stream.lacks_end_mark,
    )
    return as_genotypes(glimpse.described(source, request.evens_ploidy) if has_ploidy else source)


@contextmanager
def _parsing(location: Location) -> Iterator[None]:
    with reading(location, "VCF"):
        try:
            yield
        except (BadRecord, zlib.error) as error:
            raise damaged(location, "VCF", str(error)) from None


def _header(steps: Iterator[bytes]) -> tuple[Parser, bytes]:
    """The parser of its records, and the bytes that were read past the header."""
    start = b""
    for step in itertools.chain(steps, [b"\n"]):
        start += step
        if parser := parser_for(start):
            return parser, start[len(parser.header) :]
    raise BadRecord("it ends inside its header")


def _field(parser: Parser, asked: str, location: Location) -> str:
    """A text file need not declare its calls."""
    declared = [line.get("ID") for line in parser.declared("FORMAT")]
    known = [key for key in (CALLS, *DOSAGES) if key in declared] or [CALLS]
    aliases = {"call_genotype": CALLS, "dosage": next((f for f in known if f != CALLS), "DS")}
    chosen = aliases.get(asked, asked.removeprefix("call_"))
    if chosen not in (CALLS, *known):
        raise InputError(
            f"{location} has no calls or dosages named {asked!r}: choose among {listing(known)}."
        )
    return chosen


def _scanned(parser: Parser, steps: Iterator[bytes]) -> _Scan:
    scan, rest = _Scan([len(parser.header)]), b""
    for step in itertools.chain(steps, [None]):
        rest += step or b""
        if step is not None and len(rest) < STEP_BYTES // 2:
            continue
        found, used = parser.split(rest if step is not None else rest + parser.ending)
        if found:
            scan.add(found, min(used, len(rest)), parser.sites(found))
            rest = rest[used:]
    if rest and not parser.ending:  # text may end with blanks or comments
        raise BadRecord("it ends inside a record")
    return scan


def _site_column(sites: list[bytes], name: str) -> np.ndarray:
    return column_of(name, map(zlib.decompress, sites), SITE)
