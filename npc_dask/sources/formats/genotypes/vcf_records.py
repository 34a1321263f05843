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
    allele_counts,
    look_up,
    summed_dosages,
)
from npc_dask.sources.formats.genotypes.streams import scratch_file

CALLS = "GT"
FIXED_COLUMNS = 9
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
            _parse([rows[at] for at in others], content, field, scratch)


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
        _parse(list(rows), [self.header, *records], field, scratch)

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
    if found and found[1] != b"#CHROM":
        raise BadRecord("its header has no #CHROM line")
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


def _for_htslib(lines: list[list[bytes]], n: int, field: str) -> list[bytes]:
    """The calls under a header of our own, so that faults in what is not read stop nothing."""
    keys, records = {b"GT", field.encode()}, []
    for fields in lines:
        calls = fields[-1].rstrip(b"\t ")
        if (count := len(fields) - FIXED_COLUMNS + calls.count(b"\t")) != n:
            site = b":".join(fields[:2]).decode(errors="replace")
            raise BadRecord(f"the line of {site} has {max(count, 0):,} of {n:,} samples")
        keys.update(fields[8].split(b":"))
        records += [b"1\t1\t.\t%b\t%b\t.\t.\t.\t%b\t" % (*fields[3:5], fields[8]), calls, b"\n"]
    header = [b"##fileformat=VCFv4.2\n##contig=<ID=1>\n"]
    for key in keys - {b"."}:
        kind = b".,Type=Float" if key == field.encode() != b"GT" else b"1,Type=String"
        header.append(b'##FORMAT=<ID=%b,Number=%b,Description="">\n' % (key, kind))
    return [*header, _column_names(n), *records]


@lru_cache(maxsize=1)
def _column_names(n: int) -> bytes:
    samples = b"\t".join(b"%d" % number for number in range(n))
    return b"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t%b\n" % samples


def _parse(
    rows: list[np.ndarray], content: Sequence[bytes], field: str, scratch: str | None
) -> None:
    cyvcf2 = require("cyvcf2", "Reading VCF")
    with scratch_file(content, scratch) as path, closing(cyvcf2.VCF(path)) as variants:
        for row in rows:
            try:
                variant = next(variants)
            except Exception:  # cyvcf2 raises nothing narrower, and htslib has printed the cause
                raise BadRecord(f"htslib cannot parse the {field} of a record") from None
            row[:] = _calls(variant) if field == CALLS else _dosages(variant, field)


def _calls(variant: Any) -> np.ndarray | int:
    if CALLS not in variant.FORMAT:
        return MISSING_CALL
    alleles = variant.genotype.array()
    if alleles.shape[1] != 3:  # the last column is the phase
        return allele_counts(alleles[:, :-1])
    pairs = np.empty((len(alleles), 2), np.int8)
    for side in range(2):
        np.minimum(alleles[:, side], 1, out=pairs[:, side], casting="unsafe")
    return allele_counts(pairs)


def _dosages(variant: Any, field: str) -> np.ndarray:
    """Where a call has no dosage it stands for itself, as plink2 writes and reads it."""
    values = variant.format(field) if field in variant.FORMAT else None
    if values is not None and field == "GP":
        values = _expected_counts(values, len(variant.ALT))
    dosages = np.array(np.nan) if values is None else summed_dosages(values)
    if np.isnan(dosages).any():
        calls = _calls(variant)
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
