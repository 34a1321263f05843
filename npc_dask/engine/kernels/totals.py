"""Each sample's sum, for evening out library sizes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from npc_dask.engine.kernels.kernel import Kernel, Sums
from npc_dask.engine.kernels.panels import (
    Buffer,
    Panel,
    decode,
    decode_sparse,
    is_sparse,
    sample_with,
)
from npc_dask.engine.planning.memory import Footprint
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.errors import InputError


@dataclass
class Totals(Sums):
    totals: np.ndarray


class TotalsKernel(Kernel[Totals]):
    name, title, sums = "totals", "Library sizes", Totals

    def __init__(self, preparation: Preparation, blocks: Footprint | None = None) -> None:
        """`blocks` says how to walk data of many samples."""
        super().__init__(replace(preparation, mask=None, weights=None, transform=None))
        self.blocks = blocks or Footprint()
        self.feeds_later_passes = blocks is not None
        self.name += "-by-samples" * self.blocks.by_samples

    @property
    def footprint(self) -> Footprint:
        return replace(self.blocks, sums=8 * self.preparation.n)

    def sum_of(self, panels: Iterable[Panel]) -> Totals:
        totals, buffer = np.zeros(self.preparation.n), Buffer(np.float64)
        for panel in panels:
            stored, rows = panel.values, slice(None)
            if self.blocks.by_samples:
                stored, rows = stored.T, panel.box[0]
            totals[rows] += _totals(stored, self.preparation.of_rows(rows), buffer)
            del panel, stored
        return Totals(totals)


def _totals(stored: np.ndarray, preparation: Preparation, buffer: Buffer) -> np.ndarray:
    if is_sparse(stored):
        entries = decode_sparse(stored, preparation)
        if entries is not None and entries.data.min(initial=0) >= 0:
            return entries @ np.ones(stored.shape[1])
        stored = stored.toarray()
    values = decode(stored, preparation, buffer)
    totals = values @ np.ones(values.shape[1])
    if np.isfinite(totals).all() and values.min(initial=0) >= 0:
        return totals
    faults = (values < 0) | np.isinf(values)
    if faults.any():
        raise InputError(
            f"{sample_with(faults, preparation)} has the value {values[faults][0]:g}, and "
            'normalize="total" is for counts: leave it out, or give the raw counts.'
        )
    return np.nansum(values, axis=1)
