"""What the genotype formats share: allele counts as int8, with one code for a missing call."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from npc_dask.sources.base import Source
from npc_dask.sources.decoding import Encoding

MISSING_CALL = -1
NO_ALLELE, PADDING = -1, -2
"""In a call's alleles, as VCF Zarr and cyvcf2 both have them."""
HAPLOID = (
    'Haploid calls count 0 or 1, though min_maf= and scale="binomial" assume two copies: leave '
    "such chromosomes out, or use scale=True and min_std=."
)
_CACHED_CODES = 2**16


def genotype_source(*, are_dosages: bool = False, **fields: Any) -> Source:
    """Of hard calls, or of dosages in float32 with NaN for a gap."""
    return Source(
        dtype=np.dtype(np.float32 if are_dosages else np.int8),
        encoding=Encoding() if are_dosages else Encoding(missing=(MISSING_CALL,)),
        sample_dim="samples",
        genotypes=True,
        **fields,
    )


def allele_counts(calls: np.ndarray) -> np.ndarray:
    """How many alleles of each call are not the reference. A half-missing call is missing."""
    if calls.dtype == np.int8 and calls.shape[-1] == 2:
        return look_up(_diploid_counts(), np.ascontiguousarray(calls).view(np.uint16)[..., 0])
    return _count_alleles(calls)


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


def _count_alleles(calls: np.ndarray) -> np.ndarray:
    counts = np.zeros(calls.shape[:-1], np.int8)
    gaps = calls[..., 0] == PADDING
    for allele in np.moveaxis(calls, -1, 0):
        counts += allele > 0
        gaps |= (allele == NO_ALLELE) | np.isnan(allele)
    counts[gaps] = MISSING_CALL
    return counts


@cache
def _diploid_counts() -> np.ndarray:
    return _count_alleles(np.arange(2**16, dtype=np.uint16).view(np.int8).reshape(-1, 2))
