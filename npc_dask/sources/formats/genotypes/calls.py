"""What the genotype formats share: allele counts as int8, with one code for a missing call."""

from __future__ import annotations

from typing import Any

import numpy as np

from npc_dask.sources.base import Source
from npc_dask.sources.decoding import Encoding

MISSING_CALL = -1
_CACHED_CODES = 2**16


def genotype_source(**fields: Any) -> Source:
    return Source(
        dtype=np.dtype(np.int8),
        encoding=Encoding(missing=(MISSING_CALL,)),
        sample_dim="samples",
        genotypes=True,
        **fields,
    )


def look_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`table[codes]`, in pieces, since NumPy first widens every code to eight bytes."""
    flat = codes.reshape(-1)
    values = np.empty(len(flat), table.dtype)
    for start in range(0, len(flat), _CACHED_CODES):
        piece = slice(start, start + _CACHED_CODES)
        table.take(flat[piece], out=values[piece], mode="wrap")
    return values.reshape(codes.shape)
