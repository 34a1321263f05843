"""The passes that score new samples: one for each block of samples and slab of loadings.

Both may be larger than memory. A slab is read here and sent to the workers with its kernel.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from npc_dask.engine.jobs.assembly import evened_out
from npc_dask.engine.jobs.known import Table
from npc_dask.engine.kernels.scores import Scores, ScoresKernel
from npc_dask.engine.running.passes import Passes
from npc_dask.errors import InputError
from npc_dask.sources.views.parts import take
from npc_dask.support.boxes import Box, cut, longest_chunk, whole_box

BLOCK_VALUES, WIDEST_PANEL = 2**22, 2_000  # more samples at once would outgrow the cache
LEAST_CARRIED = 1e-9  # of a component, by a sample's features: less is rounding

__all__ = ["LEAST_CARRIED", "Overlay", "Scores", "scores_of"]


@dataclass(frozen=True)
class Overlay:
    """A table laid over the features of new data."""

    table: Table
    columns: np.ndarray | None
    """The table's column for each feature, unless both have the same features."""
    swapped: np.ndarray
    """Where the new data counts the other allele."""
    held: int = 0
    """Bytes of labels and places that stay in memory beside it."""


def scores_of(passes: Passes, overlay: Overlay, library_size: float | None) -> Scores:
    (n, *features), table, columns = passes.source.shape, overlay.table, overlay.columns
    slabs, swapped = table.slabs(tuple(features)), overlay.swapped
    # The scores by blocks and joined, and the slabs that are not the kernel's.
    held = (
        overlay.held
        + 2 * 8 * n * (table.n_rows + 3)
        + (table.decoding + 3 * table.slab_bytes) * (len(slabs) > 1)
    )

    @functools.lru_cache(maxsize=1)
    def loaded(index: int) -> np.ndarray:
        return table.read(slabs[index]) if columns is None else table.take(columns[slabs[index]])

    def on_slab(block: Passes, index: int) -> tuple[Passes, ScoresKernel]:
        part = _part(block, (slice(0, block.preparation.n), *slabs[index]))
        beside = 0 if passes.cluster else held
        return part, ScoresKernel(part.preparation, loaded(index), swapped[slabs[index]], beside)

    def scratch_for(rows: int) -> int:
        part, kernel = on_slab(_part(passes, whole_box((rows, *features))), 0)
        return part.route(kernel.footprint).scratch

    found = []
    for rows in _blocks(passes, scratch_for):
        block, total = _part(passes, (rows, *whole_box(features))), None
        if library_size is not None:
            block = evened_out(block, library_size)
        for index in range(len(slabs)):
            part, kernel = on_slab(block, index)
            total = kernel.added(total, part.run(kernel))
        assert total is not None
        found.append((_least_squares(total) if total.products.size else total).to_arrays())
    return Scores(**{name: np.concatenate([one[name] for one in found]) for name in found[0]})


def _least_squares(sums: Scores) -> Scores:
    """The scores that fit each sample's own values. Of its products, the least eigenvalue stays."""
    carried, axes = np.linalg.eigh(sums.products)
    along = np.einsum("ijk,ij->ik", axes, sums.values) / np.maximum(carried, LEAST_CARRIED)
    values = np.einsum("ijk,ik->ij", axes, along)
    return replace(sums, values=values, products=carried[:, :1, None].copy())


def _blocks(passes: Passes, scratch_for: Callable[[int], int]) -> Iterator[slice]:
    """As many samples at once as fit without scratch space, in whole chunks if those fit."""
    (n, *features), chunks = passes.source.shape, passes.source.chunks
    chunk = longest_chunk(chunks[0]) if chunks else 1
    rows = min(n, chunk * -(-BLOCK_VALUES // min(math.prod(features), WIDEST_PANEL) // chunk))
    while True:
        try:
            if not scratch_for(rows) or rows <= chunk:
                return (part for (part,) in cut(whole_box([n]), [rows]))
        except InputError:
            if rows == 1:
                raise
        rows = max(chunk, rows // 2 // chunk * chunk) if rows > chunk else -(-rows // 2)


def _part(passes: Passes, box: Box) -> Passes:
    """The same passes over a box of the data."""
    source, preparation, rows = passes.source, passes.preparation, box[0]
    cuts = {
        dim: range(size)[part]
        for dim, size, part in zip(source.dims, source.shape, box, strict=True)
        if part != slice(0, size)
    }
    source = take(source, cuts)
    preparation = replace(preparation.of_rows(rows), feature_shape=source.shape[1:])
    return replace(passes, source=source, preparation=preparation)
