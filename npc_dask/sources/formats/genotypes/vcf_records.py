"""The records of a VCF or a BCF: where each ends, which site it is of, and its values."""

from __future__ import annotations

import re
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.formats.genotypes.calls import (
    MISSING_CALL,
    NO_ALLELE,
    PADDING,
    allele_counts,
    look_up,
    summed_dosages,
)
from npc_dask.sources.formats.genotypes.streams import scratch_file

CALLS = "GT"
FIXED_COLUMNS = 9
_BATCH = 64
_DECLARATIONS = {b"DS": b"A,Type=Float", b"HDS": b".,Type=Float", b"GP": b"G,Type=Float"}
_LENGTHS = struct.Struct("<II")
_FIRST, _SECOND, _UNCALLED = 4, 8, 2
"""Codes of half a call: its place, plus 0 for the reference, 1 for another, or 2."""


class BadRecord(ValueError):
    """Its text is the evidence."""


@dataclass
class Records(ABC):
    """One way to store records."""

    header: bytes
    """As it is stored, with whatever comes before its text."""

    @abstractmethod
    def split(self, data: bytes) -> tuple[list[bytes], int]:
        """The whole records that the data begins with, and the bytes that they take."""

    @abstractmethod
    def sites(self, records: list[bytes]) -> bytes:
        """A VCF's first five columns, for one record after another, each ended by a tab."""

    @abstractmethod
    def fill(self, rows: np.ndarray, records: list[bytes], field: str, scratch: str | None) -> None:
        """Put each record's values in its row."""

    @abstractmethod
    def is_haploid(self, record: bytes) -> bool: ...

    @property
    def samples(self) -> list[str]:
        line = self.header[self.header.rindex(b"#CHROM") :].rstrip(b"\0\r\n\t ")
        return line.decode(errors="replace").split("\t")[FIXED_COLUMNS:]

    def declared(self, kind: str) -> Iterator[dict[str, str]]:
        """The header's lines of one kind, such as FORMAT."""
        text = self.header.decode(errors="replace")
        for line in re.findall(rf"^##{kind}=<(.*)>", text, re.MULTILINE):
            yield dict(re.findall(r'(\w+)=("(?:[^"\\]|\\.)*"|[^,]*)', line))


class TextRecords(Records):
    def split(self, data: bytes) -> tuple[list[bytes], int]:
        # bytes.split() looks at each byte in turn, and find() at dozens at once.
        lines, start = [], 0
        while (end := data.find(b"\n", start)) >= 0:
            line = data[start : end - (data[end - 1] == ord("\r"))]
            if line and not line.startswith(b"#"):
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
            cells += fields[:5]
        return b"\t".join([*cells, b""])

    def is_haploid(self, record: bytes) -> bool:
        *_, keys, calls = record.split(b"\t", FIXED_COLUMNS)
        return keys.startswith(b"GT") and not re.search(rb"(^|\t)\d+[/|]|^[.:/|\t]*$", calls)

    def fill(self, rows: np.ndarray, records: list[bytes], field: str, scratch: str | None) -> None:
        n = rows.shape[1]
        lines = [line.split(b"\t", FIXED_COLUMNS) for line in records]
        todo = np.ones(len(lines), bool)
        bare = [at for at, f in enumerate(lines) if f[-2] == b"GT" and len(f[-1]) == 4 * n - 1]
        if bare and field == CALLS:
            counts, is_plain = _plain_counts([lines[at][-1] for at in bare], n)
            rows[bare], todo[bare] = counts, ~is_plain
        others = np.flatnonzero(todo).tolist()
        if others:
            content = _for_htslib([lines[at] for at in others], n, field)
            rows[others] = _parsed(np.empty_like(rows[: len(others)]), content, field, scratch)


class BinaryRecords(Records):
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
                contig, position, n_alleles = struct.unpack_from("<8xii10xH", record)
                name, ref, *alts = _typed_texts(record, 32, 1 + n_alleles)
                cells += [self._contigs[contig], b"%d" % (position + 1), name, ref]
                cells.append(b",".join(alts) or b".")
        except (struct.error, LookupError, ValueError):
            raise BadRecord("a record does not follow the format") from None
        return b"\t".join([*cells, b""])

    def fill(self, rows: np.ndarray, records: list[bytes], field: str, scratch: str | None) -> None:
        n, bare, others = rows.shape[1], {}, []
        for at, record in enumerate(records):
            start = _LENGTHS.size + _LENGTHS.unpack_from(record)[0] + 3
            calls = record[start : start + 2 * n]
            if (
                field == CALLS
                and record[start - 3 : start] == self._diploid
                and len(calls) == 2 * n
            ):
                bare[at] = calls
            else:
                others.append(at)
        codes = np.frombuffer(b"".join(bare.values()), "<u2").reshape(-1, n)
        rows[list(bare)] = look_up(_binary_calls(), codes)
        if others:
            content = [self.header, *(records[at] for at in others)]
            rows[others] = _parsed(np.empty_like(rows[: len(others)]), content, field, scratch)

    def is_haploid(self, record: bytes) -> bool:
        start = record[_LENGTHS.size + _LENGTHS.unpack_from(record)[0] :][:3]
        return self._diploid is not None and start == self._diploid[:2] + b"\x11"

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


def records_of(start: bytes) -> Records | None:
    """The kind of record, if these first bytes of a file hold its whole header."""
    if start.startswith(b"BCF"):
        end = 9 + int.from_bytes(start[5:9], "little")
        return BinaryRecords(start[:end]) if end <= len(start) else None
    found = re.search(rb"^(#CHROM|[^#\s\xef]).*\n", start, re.MULTILINE)
    if found and not found[0].startswith(b"#CHROM\t"):
        raise BadRecord("it has no #CHROM line, in UTF-8 and with tabs between the columns")
    return TextRecords(start[: found.end()]) if found else None


def _typed_texts(record: bytes, at: int, count: int) -> Iterator[bytes]:
    """BCF puts a length of up to 14 in the byte of the type, and a longer one after it."""
    for _ in range(count):
        length, at = record[at] >> 4, at + 1
        if length == 15:
            size = 2 ** ((record[at] & 15) - 1)
            length, at = int.from_bytes(record[at + 1 : at + 1 + size], "little"), at + 1 + size
        yield record[at : at + length].rstrip(b"\0") or b"."
        at += length


def _plain_counts(lines: list[bytes], n: int) -> tuple[np.ndarray, np.ndarray]:
    """The counts of calls such as 0|1 and ./., and which lines have no other kind.

    Phased and imputed cohorts are mostly such lines, which this reads ten times as fast as htslib.
    """
    cells = np.frombuffer(b"\t".join([*lines, b""]), "<u2").reshape(len(lines), 2 * n)
    # Each allele is one character and its separator, so one look-up checks and counts both.
    halves = look_up(_half_calls(), cells).view("<u2")
    counts = look_up(_whole_calls(), halves)
    return counts, counts.min(axis=1) >= MISSING_CALL


@cache
def _half_calls() -> np.ndarray:
    table = np.zeros((256, 256), np.uint8)
    for separator, place in zip(b"/|\t", (_FIRST, _FIRST, _SECOND), strict=True):
        table[separator, list(b"0123456789.")] = place + np.array([0, *[1] * 9, _UNCALLED])
    return table.ravel()


@cache
def _whole_calls() -> np.ndarray:
    table = np.full((256, 256), MISSING_CALL - 1, np.int8)
    table[_SECOND : _SECOND + 3, _FIRST : _FIRST + 3] = MISSING_CALL
    table[_SECOND : _SECOND + 2, _FIRST : _FIRST + 2] = [[0, 1], [1, 2]]
    return table.ravel()


@cache
def _binary_calls() -> np.ndarray:
    """A byte is twice the allele's number plus 2, and the phase. −127 pads a haploid call."""
    pairs = np.arange(2**16, dtype="<u2").view(np.int8).reshape(-1, 2)
    return allele_counts(np.where(pairs == -127, PADDING, np.maximum((pairs >> 1) - 1, NO_ALLELE)))


def _for_htslib(lines: list[list[bytes]], n: int, field: str) -> list[bytes]:
    """The calls under a header of our own, so that faults in what is not read stop nothing."""
    wanted, formats, records = (b"GT", field.encode()), {}, []
    for fields in lines:
        calls = fields[-1].rstrip(b"\t ")
        if (count := len(fields) - FIXED_COLUMNS + calls.count(b"\t")) != n:
            site = b":".join(fields[:2]).decode(errors="replace")
            raise BadRecord(f"the line of {site} has {max(count, 0):,} of {n:,} samples")
        _, position, _, ref, alt, _, _, _, keys, _ = fields
        if keys not in formats:
            numbered = enumerate(keys.split(b":"))
            formats[keys] = [key if key in wanted else b"X%d" % at for at, key in numbered]
        start = (position, ref, alt, b":".join(formats[keys]))
        records += [b"position\t%b\t.\t%b\t%b\t.\t.\t.\t%b\t" % start, calls, b"\n"]
    header = [b"##fileformat=VCFv4.4\n##contig=<ID=position>\n"]
    for key in set().union(*formats.values()):
        kind = _DECLARATIONS.get(key, b"1,Type=String")
        header.append(b'##FORMAT=<ID=%b,Number=%b,Description="">\n' % (key, kind))
    return [*header, _column_names(n), *records]


@lru_cache(maxsize=1)
def _column_names(n: int) -> bytes:
    samples = b"\t".join(b"%d" % number for number in range(n))
    return b"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t%b\n" % samples


def _parsed(
    rows: np.ndarray, content: Sequence[bytes], field: str, scratch: str | None
) -> np.ndarray:
    """The rows, filled by cyvcf2 from a file with this content."""
    cyvcf2 = require("cyvcf2", "Reading VCF")
    diploid: dict[int, np.ndarray] = {}
    with scratch_file(content, scratch) as path, closing(cyvcf2.VCF(path)) as variants:
        for at in range(len(rows)):
            try:
                variant = next(variants)
            except Exception:  # cyvcf2 raises nothing narrower, and htslib has printed the cause
                raise BadRecord(f"htslib cannot parse the {field} of a record") from None
            if field != CALLS:
                rows[at] = _dosages(variant, field)
            elif (alleles := _alleles(variant)).shape == (rows.shape[1], 2):
                diploid[at] = alleles
            else:
                rows[at] = allele_counts(alleles)
            if diploid and (len(diploid) == _BATCH or at == len(rows) - 1):
                rows[list(diploid)] = _diploid_counts(list(diploid.values()))
                diploid.clear()
    return rows


def _alleles(variant: Any) -> np.ndarray:
    """Samples × ploidy. cyvcf2's last column is the phase."""
    return variant.genotype.array()[:, :-1] if CALLS in variant.FORMAT else np.array([[NO_ALLELE]])


def _diploid_counts(alleles: list[np.ndarray]) -> np.ndarray:
    pairs = np.empty((len(alleles), len(alleles[0]), 2), np.int8)
    for side in range(2):
        pairs[..., side] = np.minimum([one[:, side] for one in alleles], 1)
    return allele_counts(pairs)


def _dosages(variant: Any, field: str) -> np.ndarray:
    """Where a call has no dosage it stands for itself, as plink2 writes and reads it."""
    values = variant.format(field) if field in variant.FORMAT else None
    if values is not None and field == "GP":
        values = _expected_counts(values, len(variant.ALT))
    dosages = np.array(np.nan) if values is None else summed_dosages(values)
    if np.isnan(dosages).any():
        calls = allele_counts(_alleles(variant))
        dosages = np.where(np.isnan(dosages) & (calls != MISSING_CALL), calls, dosages)
    return dosages


def _expected_counts(chances: np.ndarray, n_alts: int) -> np.ndarray:
    """Each genotype's share of the dosage. A haploid call has one chance an allele."""
    diploid = [(low > 0) + (high > 0) for high in range(n_alts + 1) for low in range(high + 1)]
    width = chances.shape[1]
    with np.errstate(invalid="ignore"):
        if width > len(diploid) or (chances > 1.001).any():
            raise InputError(
                "GP does not hold the probabilities of haploid or diploid genotypes: read the "
                'dosages with variable="DS", or leave it out for the hard calls.'
            )
        is_haploid = (chances >= 0).sum(axis=1, keepdims=True) <= n_alts + 1
        return chances * np.where(is_haploid, np.arange(width) > 0, diploid[:width])
