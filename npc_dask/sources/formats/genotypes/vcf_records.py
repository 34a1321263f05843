"""The records of a VCF or a BCF: where each ends, which site it is of, and its plain calls."""

from __future__ import annotations

import re
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from npc_dask.sources.formats.genotypes.calls import (
    MISSING_CALL,
    NO_ALLELE,
    allele_counts,
    look_up,
)
from npc_dask.sources.formats.genotypes.sites import COLUMNS
from npc_dask.sources.views.chromosomes import END, UNSEEN_ALLELES

CALLS = "GT"
DEPTH, DOSAGES = "DP", ("DS", "HDS", "GP")
FIXED_COLUMNS = 9
SITE = (*COLUMNS, END)
"""The end is that of a gVCF's block of reference calls, and 0 in other records."""
_NO_ALTS = tuple(allele.encode() for allele in (".", *UNSEEN_ALLELES))
_END_IN_INFO = re.compile(rb"[^\t]*\t[^\t]*\t(?:[^\t]*;)?END=(\d+)")
_DECLARATIONS = {b"DS": b"A,Type=Float", b"HDS": b".,Type=Float", b"GP": b"G,Type=Float"}
_LENGTHS = struct.Struct("<II")
_NOT_PLAIN = MISSING_CALL - 1
_FIRST, _SECOND, _UNCALLED = 4, 8, 2
"""Codes of half a call: its place, plus 0 for the reference, 1 for another, or 2."""


class BadRecord(ValueError):
    """Its text says what is wrong."""


@dataclass
class Parser(ABC):
    """Reads the records of a file, which are text or binary."""

    header: bytes
    """As it is stored, with whatever comes before its text."""
    ending = b""
    """What the last record may lack."""

    @abstractmethod
    def split(self, data: bytes) -> tuple[list[bytes], int]:
        """The whole records that the data begins with, and the bytes that they take."""

    @abstractmethod
    def sites(self, records: list[bytes]) -> bytes:
        """The `SITE` of one record after another, each cell ended by a tab."""

    @abstractmethod
    def plain_calls(self, records: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
        """Which records hold only diploid calls that a table can read, and their counts."""

    @abstractmethod
    def for_htslib(self, records: list[bytes], field: str) -> list[bytes]:
        """The content of a file that holds them."""

    def fields(self, records: list[bytes]) -> set[str]:
        """Those that the records may hold."""
        return {line.get("ID", "") for line in self.declared("FORMAT")}

    @cached_property
    def samples(self) -> list[str]:
        line = self.header[self.header.rindex(b"#CHROM") :].rstrip(b"\0\r\n\t ")
        return line.decode(errors="replace").split("\t")[FIXED_COLUMNS:]

    def declared(self, kind: str) -> Iterator[dict[str, str]]:
        """The header's lines of one kind, such as FORMAT."""
        text = self.header.decode(errors="replace")
        for line in re.findall(rf"^##{kind}=<(.*)>", text, re.MULTILINE):
            yield dict(re.findall(r'(\w+)=("(?:[^"\\]|\\.)*"|[^,]*)', line))


class TextParser(Parser):
    ending = b"\n"

    def split(self, data: bytes) -> tuple[list[bytes], int]:
        # bytes.split() looks at each byte in turn, and find() at dozens at once.
        lines, start = [], 0
        while (end := data.find(b"\n", start)) >= 0:
            line = data[start : end - (data[end - 1] == ord("\r"))]
            if line and not (line.startswith(b"#") or line.isspace()):
                lines.append(line)
            elif line.startswith(b"#CHROM") and not self.header.rstrip().endswith(line.rstrip()):
                raise BadRecord("a second header names other samples")
            start = end + 1
        return lines, start

    def sites(self, records: list[bytes]) -> bytes:
        cells = []
        for line in records:
            fields = line.split(b"\t", 5)
            if len(fields) < 6 or not fields[1].isdigit():
                raise BadRecord(f"a line begins with {line[:30].decode(errors='replace')!r}")
            end = fields[4] in _NO_ALTS and _END_IN_INFO.match(fields[5])
            cells += [*fields[:5], end[1] if end else b"0"]
        return b"\t".join([*cells, b""])

    def fields(self, records: list[bytes]) -> set[str]:
        formats = {line.split(b"\t", FIXED_COLUMNS)[-2] for line in records}
        return set(b":".join(formats).decode(errors="replace").split(":"))

    def plain_calls(self, records: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
        # Phased and imputed cohorts are mostly calls such as 0|1 and ./. with nothing beside
        # them, which this reads ten times as fast as htslib.
        n = len(self.samples)
        lines = [line.split(b"\t", FIXED_COLUMNS) for line in records]
        bare = [at for at, f in enumerate(lines) if f[-2] == b"GT" and len(f[-1]) == 4 * n - 1]
        cells = np.frombuffer(b"\t".join([*(lines[at][-1] for at in bare), b""]), "<u2")
        # Each allele is one character and its separator, so one look-up checks and counts both.
        halves = look_up(_half_calls(), cells).view("<u2")
        return _all_plain(bare, look_up(_whole_calls(), halves).reshape(len(bare), n))

    def for_htslib(self, records: list[bytes], field: str) -> list[bytes]:
        """Under a header of our own, so that faults in what is not read stop nothing."""
        n, formats, lines = len(self.samples), {}, []
        wanted = [key.encode() for key in (CALLS, DEPTH, *DOSAGES)]
        for record in records:
            fields = record.split(b"\t", FIXED_COLUMNS)
            calls = fields[-1].rstrip(b"\t ")
            if (count := len(fields) - FIXED_COLUMNS + calls.count(b"\t")) != n:
                site = b":".join(fields[:2]).decode(errors="replace")
                raise BadRecord(f"the line of {site} has {max(count, 0):,} of {n:,} samples")
            _, position, _, ref, alt, _, _, _, keys, _ = fields
            if keys not in formats:
                numbered = enumerate(keys.split(b":"))
                formats[keys] = [key if key in wanted else b"X%d" % at for at, key in numbered]
            # Since VCF 4.4 a call may begin with its phase, which older htslib cannot read.
            calls = calls.replace(b"\t|", b"\t").replace(b"\t/", b"\t").lstrip(b"|/")
            start = (position, ref, alt, b":".join(formats[keys]))
            lines += [b"position\t%b\t.\t%b\t%b\t.\t.\t.\t%b\t" % start, calls, b"\n"]
        header = [b"##fileformat=VCFv4.4\n##contig=<ID=position>\n"]
        for key in set().union(*formats.values()):
            is_read = key == field.encode() and key in _DECLARATIONS
            kind = _DECLARATIONS[key] if is_read else b"1,Type=String"
            header.append(b'##FORMAT=<ID=%b,Number=%b,Description="">\n' % (key, kind))
        return [*header, self._column_names, *lines]

    @cached_property
    def _column_names(self) -> bytes:
        samples = b"\t".join(b"%d" % number for number in range(len(self.samples)))
        return b"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t%b\n" % samples


class BinaryParser(Parser):
    def split(self, data: bytes) -> tuple[list[bytes], int]:
        records, start = [], 0
        while start + _LENGTHS.size <= len(data):
            end = start + _LENGTHS.size + sum(_LENGTHS.unpack_from(data, start))
            if end > len(data):
                break
            records.append(data[start:end])
            start = end
        return records, start

    def sites(self, records: list[bytes]) -> bytes:
        cells = []
        try:
            for record in records:
                contig, position, length, n_alleles = struct.unpack_from("<8xiii6xH", record)
                name, ref, *alts = _typed_texts(record, 32, 1 + n_alleles)
                cells += [self._contigs[contig], b"%d" % (position + 1), name, ref]
                alt = b",".join(alts) or b"."
                is_block = alt in _NO_ALTS and length > len(ref)
                cells += [alt, b"%d" % (position + length if is_block else 0)]
        except (struct.error, LookupError, ValueError):
            raise BadRecord("a record does not follow the format") from None
        return b"\t".join([*cells, b""])

    def plain_calls(self, records: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
        n, bare = len(self.samples), {}
        for at, record in enumerate(records):
            start = _LENGTHS.size + _LENGTHS.unpack_from(record)[0] + 3
            if record[start - 3 : start] == self._diploid and len(record) >= start + 2 * n:
                bare[at] = record[start : start + 2 * n]
        codes = np.frombuffer(b"".join(bare.values()), "<u2").reshape(-1, n)
        return _all_plain([*bare], look_up(_binary_calls(), codes))

    def for_htslib(self, records: list[bytes], field: str) -> list[bytes]:
        return [self.header, *records]

    @cached_property
    def _diploid(self) -> bytes | None:
        """What stands before calls of two bytes each, which a table reads five times as fast."""
        numbers = [line.get("IDX") for line in self.declared("FORMAT") if line.get("ID") == CALLS]
        return next(
            (bytes([0x11, int(one), 0x21]) for one in numbers if one and int(one) < 128), None
        )

    @cached_property
    def _contigs(self) -> dict[int, bytes]:
        lines = enumerate(self.declared("contig"))
        return {int(line.get("IDX", at)): line["ID"].encode() for at, line in lines}


def parser_for(start: bytes) -> Parser | None:
    """The parser of its records, if these first bytes of a file hold its whole header."""
    if start.startswith(b"BCF"):
        end = 9 + int.from_bytes(start[5:9], "little")
        return BinaryParser(start[:end]) if end <= len(start) else None
    found = re.search(rb"^(#CHROM|[^#\s\xef]).*\n", start, re.MULTILINE)
    if found and not found[0].startswith(b"#CHROM\t"):
        raise BadRecord("it has no #CHROM line, in UTF-8 and with tabs between the columns")
    return TextParser(start[: found.end()]) if found else None


def _typed_texts(record: bytes, at: int, count: int) -> Iterator[bytes]:
    """BCF puts a length of up to 14 in the byte of the type, and a longer one after it."""
    for _ in range(count):
        length, at = record[at] >> 4, at + 1
        if length == 15:
            size = 2 ** ((record[at] & 15) - 1)
            length, at = int.from_bytes(record[at + 1 : at + 1 + size], "little"), at + 1 + size
        yield record[at : at + length].rstrip(b"\0") or b"."
        at += length


def _all_plain(records: list[int], counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_plain = counts.min(axis=1) > _NOT_PLAIN
    return np.array(records, int)[is_plain], counts[is_plain]


@cache
def _half_calls() -> np.ndarray:
    table = np.zeros((256, 256), np.uint8)
    for separator, place in zip(b"/|\t", (_FIRST, _FIRST, _SECOND), strict=True):
        table[separator, list(b"0123456789.")] = place + np.array([0, *[1] * 9, _UNCALLED])
    return table.ravel()


@cache
def _whole_calls() -> np.ndarray:
    table = np.full((256, 256), _NOT_PLAIN, np.int8)
    table[_SECOND : _SECOND + 3, _FIRST : _FIRST + 3] = MISSING_CALL
    table[_SECOND : _SECOND + 2, _FIRST : _FIRST + 2] = [[0, 1], [1, 2]]
    return table.ravel()


@cache
def _binary_calls() -> np.ndarray:
    """A byte is twice the allele's number plus 2, and the phase. −127 pads a haploid call."""
    pairs = np.arange(2**16, dtype="<u2").view(np.int8).reshape(-1, 2)
    counts = allele_counts(np.maximum((pairs >> 1) - 1, NO_ALLELE))
    return np.where((pairs[:, 1] == -127) & (pairs[:, 0] > 1), _NOT_PLAIN, counts)
