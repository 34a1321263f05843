"""What the fields of a VCF's records mean, as allele counts or as dosages."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.formats.genotypes.calls import (
    MISSING_CALL,
    NO_ALLELE,
    allele_counts,
    copies_in,
    dtype_of,
    summed_dosages,
)
from npc_dask.sources.formats.genotypes.glimpse import Glimpse
from npc_dask.sources.formats.genotypes.streams import scratch_file
from npc_dask.sources.formats.genotypes.vcf_records import CALLS, DEPTH, DOSAGES, BadRecord, Parser

if TYPE_CHECKING:
    import cyvcf2

_ROUNDING = 0.01
"""Dosages and probabilities are written with few decimals."""


@dataclass(frozen=True)
class Decoder:
    """From a file's records to the values of one field."""

    parser: Parser
    field: str
    scratch: str | None
    ploidy: int | None = None
    """If given, calls of any ploidy are counted on its scale."""
    has_fractions: bool = False
    drops_unread: bool = False

    @property
    def dtype(self) -> np.dtype:
        return dtype_of(self.field != CALLS or self.has_fractions)

    def values(self, records: list[bytes]) -> np.ndarray:
        """Records × samples."""
        rows = np.empty((len(records), len(self.parser.samples)), self.dtype)
        may_be_plain = self.dtype == np.int8 and self.ploidy in (None, 2) and not self.drops_unread
        plain, counts = self.parser.plain_calls(records if may_be_plain else [])
        rows[plain] = counts
        if not len(others := np.setdiff1d(np.arange(len(rows)), plain)):
            return rows
        records = [records[at] for at in others]
        if self.field != CALLS:
            rows[others] = list(map(self._dosages, self.parsed(records)))
        else:
            alike = groupby(map(self.alleles, self.parsed(records)), np.shape)
            stacks = (np.stack(list(group))[..., :-1] for _, group in alike)
            whole = not self.has_fractions
            rows[others] = np.vstack([allele_counts(one, self.ploidy, whole) for one in stacks])
        return rows

    def stays_within(self, records: list[bytes], copies: np.ndarray) -> bool:
        """Whether there are calls, and no dosage is above the ploidy of its call."""
        is_above = self.values(records) > copies + _ROUNDING
        return bool(copies.any() and not is_above[copies > 0].any())

    def parsed(self, records: list[bytes]) -> Iterator[cyvcf2.Variant]:
        open_vcf = require("cyvcf2", "Reading VCF").VCF
        content = self.parser.for_htslib(records, self.field)
        with scratch_file(content, self.scratch) as path, closing(open_vcf(path)) as variants:
            for _ in records:
                try:
                    variant = next(variants)
                except Exception:  # cyvcf2 raises nothing narrower; htslib has printed the cause
                    raise BadRecord(f"htslib cannot parse the {self.field} of a record") from None
                yield variant

    def alleles(self, variant: cyvcf2.Variant) -> np.ndarray:
        """Samples × ploidy, and as in cyvcf2 one more column, for the phase."""
        if CALLS not in variant.FORMAT:
            return np.full((len(self.parser.samples), 2), NO_ALLELE)
        alleles = variant.genotype.array()
        if self.drops_unread:
            alleles[_unread(variant), 0] = NO_ALLELE
        return alleles

    def _dosages(self, variant: cyvcf2.Variant) -> np.ndarray:
        """Where a call has no dosage it stands for itself, as plink2 writes and reads it."""
        values = variant.format(self.field) if self.field in variant.FORMAT else None
        if values is not None and self.field == "GP":
            values = _expected_counts(values, len(variant.ALT))
        dosages = np.array(np.nan) if values is None else summed_dosages(values)
        if np.isnan(dosages).any() or self.ploidy:
            alleles = self.alleles(variant)[:, :-1]
            calls = allele_counts(alleles)
            dosages = np.where(np.isnan(dosages) & (calls != MISSING_CALL), calls, dosages)
            if self.ploidy:
                copies = copies_in(alleles)
                dosages = dosages * self.ploidy / np.where(copies, copies, self.ploidy)
        return dosages


def glimpse_of(
    parser: Parser, some: Mapping[int, bytes], scratch: str | None
) -> tuple[Glimpse, list[str]]:
    """Of these records by their numbers; and the kinds of dosage that they hold."""
    records, shape = list(some.values()), (len(some), len(parser.samples))
    counts, copies, unread = (np.zeros(shape, dtype) for dtype in (np.int8, np.int8, bool))
    decoder, fields = Decoder(parser, CALLS, scratch), set[str]()
    bare = records if parser.fields(records).isdisjoint([DEPTH, *DOSAGES]) else []
    plain, found = parser.plain_calls(bare)
    counts[plain], copies[plain] = found, 2 * (found != MISSING_CALL)
    if len(others := np.setdiff1d(np.arange(len(records)), plain)):
        variants = decoder.parsed([records[at] for at in others])
        for at, variant in zip(others, variants, strict=True):
            alleles = decoder.alleles(variant)[:, :-1]
            counts[at], copies[at] = allele_counts(alleles), copies_in(alleles)
            unread[at, _unread(variant)] = True
            fields.update(variant.FORMAT)
    glimpse = Glimpse(np.array(list(some), int), counts, copies, unread)
    return glimpse, [field for field in DOSAGES if field in fields]


def _unread(variant: cyvcf2.Variant) -> np.ndarray:
    """The samples whose depth is 0. In a text it is not parsed, so its faults stop nothing."""
    depths = variant.format(DEPTH) if DEPTH in variant.FORMAT else None
    if depths is None:
        return np.empty(0, int)
    return np.flatnonzero(depths == "0" if depths.dtype.kind == "U" else depths[:, 0] == 0)


def _expected_counts(chances: np.ndarray, n_alts: int) -> np.ndarray:
    """Each genotype's share of the dosage. A haploid call has one chance per allele."""
    width = chances.shape[1]
    copies = [(low > 0) + (high > 0) for high in range(n_alts + 1) for low in range(high + 1)]
    copies = list(range(width)) if n_alts == 1 else copies  # whatever the ploidy
    with np.errstate(invalid="ignore"):
        if width > len(copies) or (chances > 1.001).any():
            raise InputError(
                "GP does not hold the probabilities of genotypes, or those of a polyploid with "
                'several alternative alleles: read the dosages with variable="DS", or leave it out '
                "for the hard calls."
            )
        is_haploid = (chances >= 0).sum(axis=1, keepdims=True) <= n_alts + 1
        shares = chances * np.where(is_haploid, np.arange(width) > 0, copies[:width])
        return np.where((chances > 0).any(axis=1, keepdims=True), shares, np.nan)  # 0,0,0 is none
