"""The first pass over blocks: what the preparation is fitted from."""

from __future__ import annotations

import numpy as np

from npc_dask.engine.kernels.blocks.block_kernel import BlockKernel, Blocks, BlockSums
from npc_dask.engine.kernels.blocks.hard_calls import DOSAGES, are_calls, counts_of
from npc_dask.engine.kernels.fitting import Moments
from npc_dask.engine.kernels.floats import centred
from npc_dask.engine.kernels.panels import (
    Buffer,
    decode_sparse,
    glimpse_of,
    is_sparse,
    joined_glimpses,
)
from npc_dask.engine.kernels.patterns import MaskSample, joined_marks


class MomentsKernel(BlockKernel):
    """Each feature's moments, and its products with some columns over the samples.

    A row of its table has the number of values, their mean and their centred sum of squares; then
    the columns' products with the centred values; then their sums over the samples with a value.
    """

    kind, title = "moments", "Means and variances"

    def __init__(self, blocks: Blocks, columns: np.ndarray) -> None:
        super().__init__(blocks, by_feature=3 + 2 * columns.shape[1])
        self.basis, self.mask_sample = np.ascontiguousarray(columns), MaskSample(blocks.preparation)

    @property
    def inputs(self) -> list[np.ndarray]:
        return [self.basis]

    def add(
        self, sums: BlockSums, stored: np.ndarray, rows: slice, places: np.ndarray, buffer: Buffer
    ) -> None:
        if sums.glimpse is None:
            sums.glimpse = glimpse_of(stored[:1].toarray() if is_sparse(stored) else stored)
        table = self._table(stored, rows, buffer)
        if table[:, 0].min() < stored.shape[0]:
            dense = stored.toarray() if is_sparse(stored) else stored
            marks = self.mask_sample.marks_in(dense, rows, self.blocks.used[places])
            sums.marks = joined_marks(sums.marks, marks)
        if self.blocks.by_samples:
            _pool(sums.summed, table)
        else:
            sums.pieces.append((places, table))

    def merge(self, total: BlockSums, part: BlockSums) -> None:
        if self.blocks.by_samples:
            _pool(total.summed, part.summed)
            total.glimpse = joined_glimpses(total.glimpse, part.glimpse)
            total.marks = joined_marks(total.marks, part.marks)
        else:
            total.add(part)

    def results(self, sums: BlockSums) -> tuple[Moments, np.ndarray]:
        """The moments, and features × columns of products with the centred, filled values."""
        table, n = self.by_feature(sums), self.preparation.n
        count, mean, squares = table[:, :3].T.copy()
        # The means of a constant feature's blocks differ by their rounding.
        squares[squares <= n * (8 * np.finfo(float).eps * mean) ** 2] = 0
        moments = Moments(mean, squares, None if (count == n).all() else n - count)
        return moments, np.hsplit(table[:, 3:], 2)[0] * (squares > 0)[:, None]

    def _table(self, stored: np.ndarray, rows: slice, buffer: Buffer) -> np.ndarray:
        preparation, basis, (n, width) = (
            self.preparation.of_rows(rows),
            self.basis[rows],
            stored.shape,
        )
        count, reach = np.full(width, n), np.tile(basis.sum(axis=0), (width, 1))
        if is_sparse(stored) and (entries := decode_sparse(stored, preparation)) is not None:
            ones = np.ones(n)
            mean, products = entries.T @ ones / n, entries.T @ basis
            entries.data **= 2
            raw_squares = entries.T @ ones
            squares = raw_squares - n * mean**2
            squares[squares <= 1e-13 * raw_squares] = 0
            return np.column_stack([count, mean, squares, products - mean[:, None] * reach, reach])
        if not basis.size and are_calls(stored, preparation):
            counts, dosages = counts_of(stored)[:, :3], DOSAGES[:3]
            mean = counts @ dosages / np.maximum(count := counts.sum(axis=1), 1)
            return np.column_stack([count, mean, (counts * (dosages - mean[:, None]) ** 2).sum(1)])
        dense = stored.toarray() if is_sparse(stored) else stored
        values, held, (mean, squares, n_missing), missing = centred(dense, preparation, buffer)
        products = np.zeros_like(reach)
        products[held] = values.T @ basis
        if n_missing is not None:
            count, reach[~held] = n - n_missing, 0
            if missing and basis.size:
                lacking = n_missing[held] > 0
                reach[np.flatnonzero(held)[lacking]] -= missing.mask[:, lacking].T @ basis
        return np.column_stack([count, mean, squares, products, reach])


def _pool(total: np.ndarray, part: np.ndarray) -> None:
    """Merge the tables of two sets of samples, without cancellation (Chan, Golub & LeVeque)."""
    share, step = part[:, 0] / np.maximum(total[:, 0] + part[:, 0], 1), part[:, 1] - total[:, 1]
    (products, reach), (more, further) = (np.hsplit(table[:, 3:], 2) for table in (total, part))
    products += more + step[:, None] * (further * (1 - share)[:, None] - reach * share[:, None])
    reach += further
    total[:, 2] += part[:, 2] + step * (step * (total[:, 0] * share))
    total[:, 1] += step * share
    total[:, 0] += part[:, 0]
