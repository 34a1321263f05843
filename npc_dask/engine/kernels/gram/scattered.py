"""Features that are mostly zero, multiplied entry by entry and centred afterwards."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from npc_dask.engine.kernels import products
from npc_dask.engine.kernels.fitting import Moments, fit
from npc_dask.engine.kernels.floats import Prepared, positions_of
from npc_dask.engine.kernels.panels import Panel, columns_of, decode_entries
from npc_dask.engine.kernels.products import Entries
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.sources.decoding import unpack

# Times, in dense multiplications. Only their order of magnitude matters.
ENTRY_COST, PAIR_COST = 800, 25
DENSEST = PAIR_COST**-0.5  # the share of entries at which a feature's pairs cost as much as it


@dataclass(frozen=True)
class Scattered(Prepared):
    """Its `values` are those of the entries, scaled but not centred."""

    entries: Entries
    offset: np.ndarray
    n: int

    def columns(self, wanted: np.ndarray) -> np.ndarray:
        taken = np.tile(-self.offset[wanted], (self.n, 1))
        self.entries.add_to(taken, wanted, len(self.offset))
        return taken


def add_sparse(
    panel: Panel, preparation: Preparation, matrix: np.ndarray
) -> tuple[Scattered, Panel] | None:
    """Add the sparse features. Return them and the rest of the panel, or None if it cannot pay."""
    if not _may_pay(panel.values, preparation):
        return None
    n, stored = preparation.n, panel.values
    is_entry = stored != 0
    if np.count_nonzero(is_entry) > DENSEST * stored.size:  # their positions would not fit the plan
        return None
    rows, columns = positions_of(is_entry)
    is_sparse = np.bincount(columns, minlength=stored.shape[1]) <= DENSEST * n
    entries = Entries(rows, columns, stored[rows, columns]).of_columns(is_sparse)
    totals = None if preparation.totals is None else preparation.totals[entries.rows]
    values = decode_entries(entries.values, totals, preparation)
    if values is None:
        return None
    width, columns = int(is_sparse.sum()), entries.columns
    mean = np.bincount(columns, values, width) / n
    # Four fifths of the values are 0, so this difference loses no digit.
    squares = np.bincount(columns, values**2, width) - n * mean**2
    weights = panel.weights
    own_weights = None if weights is None else weights[is_sparse]
    fitted = fit(preparation, Moments(mean, squares, None), own_weights)
    keep, factor = fitted.keep, fitted.factor
    entries = entries._replace(values=values * factor[columns]).of_columns(keep)
    products.compiled.entries(entries, (n, int(keep.sum())), matrix)
    offset = mean * preparation.center
    scattered = Scattered(
        values=entries.values,
        power=((squares + n * (mean - offset) ** 2) * factor**2)[keep],
        fitted=fitted,
        missing_by_sample=None,
        entries=entries,
        offset=(offset * factor)[keep],
        n=n,
    )
    dense = ~is_sparse
    rest = columns_of(stored, dense), None if weights is None else weights[dense]
    return scattered, replace(panel, values=rest[0], weights=rest[1])


def _may_pay(stored: np.ndarray, preparation: Preparation) -> bool:
    """Going by a few of the values."""
    if not products.LEVEL or preparation.removed is not None:
        return False
    n, some = preparation.n, stored[:: max(1, len(stored) // 8), :: 1 + stored.shape[1] // 256]
    share = np.count_nonzero(some != 0) / some.size
    is_cheaper = share * ENTRY_COST + share**2 * PAIR_COST * n / 2 < n / 2
    return bool(is_cheaper and unpack(np.zeros(1, stored.dtype), preparation.encoding)[0] == 0)
