"""The loadings of the fitted model: about its own mean, and with its weights on the features."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from npc_dask.engine.jobs.directions import EXTRA_ROWS, directions
from npc_dask.engine.running.passes import Passes
from npc_dask.records.components import Components

if TYPE_CHECKING:
    import dask.array as da

SAME_FEATURE = 1e-4
"""Fingerprints agree to this, also in single precision. Those of others do so once in 1e16."""


def directions_of(components: Components, passes: Passes, rows: np.ndarray) -> da.Array:
    """As `directions` gives them. `rows` has each sample's row in the result, in reading order."""
    combinations = components.combinations
    if not (components.centre.any() or len(components.feature_weights)):
        return directions(passes, np.ascontiguousarray(combinations[rows].T))
    columns = np.column_stack([combinations, components.centre, components.probes])
    array = directions(passes, np.ascontiguousarray(columns[rows].T))
    chunks = ((len(components) + EXTRA_ROWS,), *array.chunks[1:])
    known = components.fingerprints, components.feature_weights
    meta = np.empty((0,) * array.ndim)
    return array.map_blocks(_adjusted, *known, chunks=chunks, meta=meta)


def _adjusted(block: np.ndarray, fingerprints: np.ndarray, weights: np.ndarray) -> np.ndarray:
    flat = block.reshape(len(block), -1)
    count = len(flat) - 1 - fingerprints.shape[1] - EXTRA_ROWS
    level, mean, scale = flat[-EXTRA_ROWS:]
    shift = np.nan_to_num(flat[count] * scale)
    weight = _weights_of(flat[count + 1 : -EXTRA_ROWS].T, fingerprints, weights)
    adjusted = np.vstack([flat[:count] * weight, level + shift, mean + shift, scale / weight])
    return adjusted.reshape(-1, *block.shape[1:])


def _weights_of(found: np.ndarray, fingerprints: np.ndarray, weights: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    result = np.ones(len(found))
    if len(weights):
        sizes = np.linalg.norm(fingerprints, axis=1)
        large = np.flatnonzero(np.linalg.norm(found, axis=1) > sizes.min() / 2)
        distance, nearest = KDTree(fingerprints).query(found[large])
        is_same = distance < SAME_FEATURE * sizes[nearest]
        result[large[is_same]] = weights[nearest[is_same]]
    return result
