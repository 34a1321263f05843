"""Known loadings with their means and scales, which may be larger than memory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import dask
import numpy as np

from npc_dask.engine.jobs.directions import scheduler_for
from npc_dask.engine.running.resources import return_freed_memory
from npc_dask.errors import InputError
from npc_dask.support.boxes import Box, cut, piece_shape, whole_box

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

# Of the budget. A slab is held in parts, whole and reordered, beside the one before it.
SLAB_SHARE = 1 / 20
CHUNK_COPIES = 4  # stored, decoded and cut


class Table:
    """Rows of loadings, then the means and the scales; NaN for features that were left out.

    It is read in this process and sent on, so workers need not see the loadings' files.
    """

    def __init__(self, known: xr.DataArray, budget: int, client: Client | None) -> None:
        self.arrays = [known.data, known["mean"].data[None], known["scale"].data[None]]
        self.shape, self.n_rows = known.shape[1:], len(known) + 2
        self.slab_bytes = int(SLAB_SHARE * budget)
        self.scheduler = scheduler_for(known.data, client)
        self.decoding = CHUNK_COPIES * 8 * math.prod(map(max, known.chunks or [[0]]))
        self._last: tuple[Box, np.ndarray] | None = None

    def labels(self, coord: xr.DataArray) -> np.ndarray:
        """One of the loadings' coordinates, read where they are."""
        return np.asarray(dask.compute(coord.data, scheduler=self.scheduler)[0])

    def budget_for(self, other_bytes: int) -> int:
        """The budget in which it can be read beside so much else."""
        return int((other_bytes + self.decoding) / (1 - 4 * SLAB_SHARE))

    def slabs(self, shape: tuple[int, ...]) -> list[Box]:
        return list(cut(whole_box(shape), piece_shape(shape, self.slab_bytes / (8 * self.n_rows))))

    def read(self, box: Box) -> np.ndarray:
        if self._last is None or self._last[0] != box:
            self._last = None
            parts = (array[(slice(None), *box)] for array in self.arrays)
            slab = np.concatenate(dask.compute(*parts, scheduler=self.scheduler))
            if any((row != first).any() for first, row in itertools.pairwise(np.isnan(slab))):
                raise InputError(
                    "The loadings have lost some of their values: compute or copy them again."
                )
            self._last = box, slab
            return_freed_memory()
        return self._last[1]

    def __iter__(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Slab after slab, for features along one dimension."""
        return ((box[0], self.read(box)) for box in self.slabs(self.shape))

    def take(self, columns: np.ndarray) -> np.ndarray:
        taken = np.empty((self.n_rows, len(columns)))
        for (part,) in self.slabs(self.shape):
            if len(at := np.flatnonzero((part.start <= columns) & (columns < part.stop))):
                taken[:, at] = self.read((part,))[:, columns[at] - part.start]
        return taken
