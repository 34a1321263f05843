"""PLINK 2 file sets: calls in a .pgen, samples in a .psam and variants in a .pvar."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Request, Source
from npc_dask.sources.files.access import (
    FileReader,
    damaged,
    local_path,
    open_file,
    reading,
    refuse_options,
)
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.genotypes.calls import MISSING_CALL, as_genotypes, dtype_of
from npc_dask.sources.formats.genotypes.file_sets import companion, sample_coords
from npc_dask.sources.formats.genotypes.glimpse import dosage_note
from npc_dask.sources.formats.genotypes.sites import COLUMNS, column_from, site_coords
from npc_dask.support.boxes import Box
from npc_dask.support.labels import text_of
from npc_dask.support.per_process import PerProcess

if TYPE_CHECKING:
    import pgenlib

_KIND = "PLINK .pgen"
_DOSAGES = ("dosage", "DS", "call_dosage", "call_DS")
_REFERENCE, _GLIMPSES = 0, 64
_VARIANT_FILES = (".pvar", ".pvar.zst", ".pvar.gz", ".bim")


class _IdleFiles(PerProcess):
    def __init__(self) -> None:
        super().__init__()
        self.files: list[pgenlib.PgenReader] = []


@dataclass(eq=False, repr=False)
class PgenReader(FileReader):
    location: Location
    n_samples: int
    allele_counts: np.ndarray | None
    """Of each variant, where any has more than two."""
    are_dosages: bool
    idle: _IdleFiles = field(default_factory=_IdleFiles)

    workspace = 1.0

    def read(self, box: Box) -> np.ndarray:
        samples, variants = box
        shape = (variants.stop - variants.start, samples.stop - samples.start)
        values = np.empty(shape, dtype_of(self.are_dosages))
        with _from_pgenlib(self.location, _KIND), self.opened() as pgen:
            is_all = shape[1] == self.n_samples
            pgen.change_sample_subset(None if is_all else np.r_[samples].astype(np.uint32))
            read = pgen.read_dosages_range if self.are_dosages else pgen.read_range
            read(variants.start, variants.stop, values, _REFERENCE)
        missing = values < 0
        np.subtract(2, values, out=values)
        np.copyto(values, np.nan if self.are_dosages else MISSING_CALL, where=missing)
        return values.T

    @contextmanager
    def opened(self) -> Iterator[pgenlib.PgenReader]:
        """Opening loads an index of every variant, so open files pass from one read to the next."""
        try:
            pgen = self.idle.files.pop()
        except IndexError:
            offsets = self.allele_counts
            if offsets is not None:
                offsets = np.r_[0, np.cumsum(offsets, dtype=np.intp)].astype(np.uintp)
            pgen = require("pgenlib", "Reading .pgen files").PgenReader(
                os.fsencode(self.location.path), self.n_samples, allele_idx_offsets=offsets
            )
        yield pgen
        self.idle.files.append(pgen)


def pgen_source(location: Location, request: Request) -> Source:
    refuse_options(request, location, but=("variable",))
    if request.variable not in (None, "GT", "call_genotype", *_DOSAGES):
        raise InputError(
            f"{location} has no variable {request.variable!r}: read its dosages with "
            'variable="dosage", or leave it out for the hard calls.'
        )
    local_path(location, "A .pgen")
    psam, pvar = companion(location, ".psam", ".fam"), companion(location, *_VARIANT_FILES)
    coords, notes = sample_coords(psam)
    n_samples, are_dosages = len(coords["samples"].values), request.variable in _DOSAGES
    offsets = _variants(pvar).get_allele_idx_offsets()
    counts = np.diff(offsets).astype(np.uint8)
    _check_sizes(location, {psam: n_samples, pvar: len(counts)})
    reader = PgenReader(location, n_samples, counts if counts.max() > 2 else None, are_dosages)
    if _has_dosages(reader, len(counts)) and not are_dosages:
        notes += (f"{dosage_note('dosage')} As hard calls, uncertain ones are missing.",)
    loaders = {name: partial(_site_column, pvar, len(counts), name) for name in COLUMNS}
    source = Source(
        name=str(location),
        data=reader,
        dims=("samples", "variants"),
        shape=(n_samples, len(counts)),
        dtype=dtype_of(are_dosages),
        coords=coords | site_coords(loaders),
        variable="dosage" if are_dosages else None,
        ploidies=(2,),  # PLINK counts a haploid call twice
        notes=notes,
    )
    return as_genotypes(source)


def _has_dosages(reader: PgenReader, n_variants: int) -> bool:
    """Going by some variants. The last is among them, which also shows that the file is whole."""
    calls, dosages = (replace(reader, are_dosages=kind) for kind in (False, True))
    for at in np.unique(np.linspace(0, n_variants - 1, _GLIMPSES).astype(int))[::-1].tolist():
        box = (slice(0, reader.n_samples), slice(at, at + 1))
        if (calls.read(box) != np.nan_to_num(dosages.read(box), nan=MISSING_CALL)).any():
            return True
    return False


@contextmanager
def _from_pgenlib(location: Location, kind: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = text_of(error.args[0])
        raise damaged(location, kind, " ".join(cause.split()).rstrip(".")) from None


def _check_sizes(location: Location, listed: dict[Location, int]) -> None:
    """`listed` counts the samples, then the variants."""
    with reading(location, _KIND), open_file(location) as file:
        header = file.read(11)
    if len(header) < 11 or not header.startswith(b"\x6c\x1b"):
        raise damaged(location, _KIND, "it does not begin like one")
    if header[2] == 1:  # a .bed under another name, which states no sizes
        return
    held = np.frombuffer(header, "<u4", 2, 3)[::-1]
    for (other, count), stated, what in zip(
        listed.items(), held, ("samples", "variants"), strict=True
    ):
        if count != stated:
            raise InputError(
                f"{location} holds {stated:,} {what}, but {other.name} lists {count:,}: one is "
                "truncated or from another set, so copy them again."
            )


def _variants(pvar: Location) -> pgenlib.PvarReader:
    with _from_pgenlib(pvar, "PLINK .pvar"):
        return require("pgenlib", "Reading .pgen files").PvarReader(os.fsencode(pvar.path))


def _site_column(pvar: Location, n_variants: int, name: str) -> np.ndarray:
    variants = _variants(pvar)
    if variants.get_variant_ct() != n_variants:
        raise damaged(pvar, "PLINK .pvar", "it has changed since it was opened")

    def alts(at: int) -> bytes:
        if (count := variants.get_allele_ct(at)) == 2:
            return variants.get_allele_code(at, 1)
        return b",".join([variants.get_allele_code(at, allele) for allele in range(1, count)])

    cells = {
        "chromosome": variants.get_variant_chrom,
        "position": lambda at: b"%d" % variants.get_variant_pos(at),
        "variants": variants.get_variant_id,
        "ref": lambda at: variants.get_allele_code(at, _REFERENCE),
        "alt": alts,
    }
    return column_from(name, cells[name], n_variants)
