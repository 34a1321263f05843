"""PLINK 2 file sets: calls in a .pgen, samples in a .psam and variants in a .pvar."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any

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
from npc_dask.sources.formats.genotypes.calls import MISSING_CALL, genotype_source
from npc_dask.sources.formats.genotypes.file_sets import companion, must_list, sample_coords
from npc_dask.sources.formats.genotypes.sites import COLUMNS, column_of, site_coords
from npc_dask.support.boxes import Box

_KIND = "PLINK .pgen"
_DOSAGES = ("dosage", "DS", "call_dosage", "call_DS")
_REFERENCE, _BATCH = 0, 2**16
_VARIANT_FILES = (".pvar", ".pvar.zst", ".pvar.gz", ".bim")


@dataclass(eq=False, repr=False)
class PgenReader(FileReader):
    location: Location
    n_samples: int
    allele_counts: np.ndarray | None
    """Of each variant, where any has more than two."""
    are_dosages: bool
    identity: bytes = field(default_factory=partial(os.urandom, 16))
    """Tells this opening from a later one, when the file may have changed."""

    workspace = 1.0

    def read(self, box: Box) -> np.ndarray:
        samples, variants = box
        shape = (variants.stop - variants.start, samples.stop - samples.start)
        values: np.ndarray = np.empty(shape, np.float32 if self.are_dosages else np.int8)
        with _from_pgenlib(self.location, _KIND), self.opened() as pgen:
            is_all = shape[1] == self.n_samples
            pgen.change_sample_subset(None if is_all else np.r_[samples].astype(np.uint32))
            read = pgen.read_dosages_range if self.are_dosages else pgen.read_range
            read(variants.start, variants.stop, values, _REFERENCE)
        gaps = values < 0
        np.subtract(2, values, out=values)
        np.copyto(values, np.nan if self.are_dosages else MISSING_CALL, where=gaps)
        return values.T

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Opening loads an index of every variant, so open files pass from one read to the next."""
        idle = _idle_files(self.identity)
        try:
            pgen = idle.pop()
        except IndexError:
            offsets = self.allele_counts
            if offsets is not None:
                offsets = np.r_[0, np.cumsum(offsets, dtype=np.intp)].astype(np.uintp)
            pgen = require("pgenlib", "Reading .pgen files").PgenReader(
                os.fsencode(self.location.path), self.n_samples, allele_idx_offsets=offsets
            )
        yield pgen
        idle.append(pgen)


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
    reader.read((slice(0, n_samples), slice(len(counts) - 1, len(counts))))  # is it all there?
    columns = cache(partial(_site_columns, pvar, len(counts)))
    loaders = {name: partial(lambda name: columns()[name], name) for name in COLUMNS}
    return genotype_source(
        are_dosages=are_dosages,
        name=str(location),
        data=reader,
        dims=("samples", "variants"),
        shape=(n_samples, len(counts)),
        coords=coords | site_coords(loaders),
        variable="dosage" if are_dosages else None,
        notes=notes,
    )


@lru_cache(maxsize=4)
def _idle_files(identity: bytes) -> list[Any]:
    """Kept by the process, since a worker may get a fresh copy of the reader with each task."""
    return []


@contextmanager
def _from_pgenlib(location: Location, kind: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = error.args[0].decode() if isinstance(error.args[0], bytes) else str(error)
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


def _variants(pvar: Location) -> Any:
    with _from_pgenlib(pvar, "PLINK .pvar"):
        return require("pgenlib", "Reading .pgen files").PvarReader(os.fsencode(pvar.path))


def _site_columns(pvar: Location, n_variants: int) -> dict[str, np.ndarray]:
    variants = _variants(pvar)

    def alts(at: int) -> bytes:
        others = range(1, variants.get_allele_ct(at))
        return b",".join([variants.get_allele_code(at, allele) for allele in others])

    def batches(cell: Callable[[int], bytes]) -> Iterator[list[str]]:
        every = range(variants.get_variant_ct())
        for start in every[::_BATCH]:
            yield [cell(at).decode(errors="replace") for at in every[start : start + _BATCH]]

    cells = {
        "chromosome": variants.get_variant_chrom,
        "position": lambda at: b"%d" % variants.get_variant_pos(at),
        "variants": variants.get_variant_id,
        "ref": lambda at: variants.get_allele_code(at, _REFERENCE),
        "alt": alts,
    }
    return {
        name: must_list(column_of(name, batches(cell)), pvar, n_variants)
        for name, cell in cells.items()
    }
