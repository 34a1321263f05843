"""What the genotype formats share: allele counts as int8, with one code for a missing call."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from npc_dask.sources.base import Source
from npc_dask.sources.decoding import Encoding

MISSING_CALL = -1
NO_ALLELE, PADDING = -1, -2
"""In a call's alleles, as VCF Zarr and cyvcf2 both have them."""
_CACHED_CODES = 2**16


def as_genotypes(source: Source) -> Source:
    """Of hard calls in int8, or of dosages in float32 with NaN where they are missing."""
    encoding = Encoding(missing=(MISSING_CALL,) if source.dtype == np.int8 else ())
    return replace(source, encoding=encoding, sample_dim="samples", genotypes=True)


def dtype_of(are_dosages: bool) -> np.dtype:
    return np.dtype(np.float32 if are_dosages else np.int8)


def allele_counts(calls: np.ndarray, ploidy: int | None = None, whole: bool = True) -> np.ndarray:
    """How many alleles of each call are not the reference. A half-missing call is missing.

    With `ploidy`, as if every call had so many alleles: rounded, or else as dosages.
    """
    if calls.dtype == np.int8 and calls.shape[-1] == 2 and whole:
        return look_up(_pair_counts(ploidy), np.ascontiguousarray(calls).view(np.uint16)[..., 0])
    return _count_alleles(calls, ploidy, whole)


def copies_in(calls: np.ndarray) -> np.ndarray:
    """The ploidy of each call, and 0 where it is missing."""
    copies = sum((allele >= 0 for allele in np.moveaxis(calls, -1, 0)), np.int8(0))
    return np.where(allele_counts(calls) == MISSING_CALL, 0, copies)


def summed_dosages(by_allele: np.ndarray) -> np.ndarray:
    """The dosage of all alternative alleles together. NaN and negative numbers are no dosages."""
    with np.errstate(invalid="ignore"):  # the NaNs of BCF and VCF Zarr signal
        known = by_allele >= 0
        total = np.where(known, by_allele, 0).sum(axis=-1, dtype=np.float32)
    total[~known.any(axis=-1)] = np.nan
    return total


def look_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`table[codes]`, in pieces, since NumPy first widens every code to eight bytes."""
    flat = codes.reshape(-1)
    values = np.empty(len(flat), table.dtype)
    for start in range(0, len(flat), _CACHED_CODES):
        piece = slice(start, start + _CACHED_CODES)
        table.take(flat[piece], out=values[piece], mode="wrap")
    return values.reshape(codes.shape)


def _count_alleles(calls: np.ndarray, ploidy: int | None, whole: bool) -> np.ndarray:
    counts = np.zeros(calls.shape[:-1], np.int8)
    missing = calls[..., 0] == PADDING
    for allele in np.moveaxis(calls, -1, 0):
        counts += allele > 0
        missing |= (allele == NO_ALLELE) | np.isnan(allele)
    if ploidy and (not whole or calls.shape[-1] != ploidy or (calls[..., -1] == PADDING).any()):
        dosages = counts * np.float32(ploidy) / np.maximum(copies_in(calls), 1)
        if not whole:
            return np.where(missing, np.nan, dosages)
        counts = np.rint(dosages).astype(np.int8)
    counts[missing] = MISSING_CALL
    return counts


@cache
def _pair_counts(ploidy: int | None) -> np.ndarray:
    pairs = np.arange(2**16, dtype=np.uint16).view(np.int8).reshape(-1, 2)
    return _count_alleles(pairs.astype(np.int16), ploidy, True)
