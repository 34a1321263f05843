"""Blocks of hard genotype calls, for which `loops/calls.c` has shortcuts."""

import numpy as np

from npc_dask.engine.kernels import products
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.sources.decoding import unpack

STRIP = 16
WIDTH = 128  # features, for which the compiled product walks the samples once
_CALLS = np.array([0, 1, 2, -1], np.int8)  # in the order of their last two bits
DOSAGES = np.array([0, 1, 2, np.nan])


def are_calls(stored: np.ndarray, preparation: Preparation) -> bool:
    """Whether the values are 0, 1, 2, or −1 for a missing one, and lie feature by feature."""
    if not (products.LEVEL and isinstance(stored, np.ndarray) and stored.dtype == np.int8):
        return False
    if stored.strides[0] != 1 or not preparation.keeps_integers or preparation.ploidy < 2:
        return False
    is_coded_so = np.array_equal(unpack(_CALLS, preparation.encoding), DOSAGES, equal_nan=True)
    return is_coded_so and stored.min() >= -1 and stored.max() <= 2


def counts_of(calls: np.ndarray) -> np.ndarray:
    """Features × how often each of `DOSAGES` occurs."""
    counts = np.zeros((calls.shape[1], 4), np.int64)
    products.compiled.count_calls(calls, counts)
    return counts


def in_strips(columns: np.ndarray) -> np.ndarray:
    padded = np.pad(columns, ((0, 0), (0, -columns.shape[1] % STRIP)))
    return np.ascontiguousarray(padded.reshape(len(columns), -1, STRIP).swapaxes(0, 1), np.float32)
