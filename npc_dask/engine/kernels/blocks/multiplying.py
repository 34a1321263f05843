"""The products that the solvers for many samples are made of. `applying.py` says what Z is."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from npc_dask.engine.kernels import products, triangle
from npc_dask.engine.kernels.blocks import hard_calls
from npc_dask.engine.kernels.blocks.applying import DENSEST, ApplyingKernel, FittedBlocks
from npc_dask.engine.kernels.blocks.block_kernel import BlockSums
from npc_dask.engine.kernels.panels import Buffer, is_sparse
from npc_dask.engine.planning.memory import Footprint
from npc_dask.records.covariance import View
from npc_dask.support.eigen import product_bands
from npc_dask.support.matrices import symmetrize


def covariance_footprint(blocks: Footprint, d: int) -> Footprint:
    """Blocks must be thick for their squares to be worth adding to a d × d matrix."""
    width = max(blocks.width or 0, min(d // 2, 1024))
    return replace(
        blocks, sums=8 * d * (d + 16), spare=8 * d * triangle.BAND, work=d * d, width=width
    )


class ForwardKernel(ApplyingKernel):
    """Z V, by sample."""

    kind, title = "forward", "Scores"

    def __init__(self, blocks: FittedBlocks, vectors: np.ndarray) -> None:
        super().__init__(blocks, None, by_sample=vectors.shape[1])
        self.vectors = np.ascontiguousarray(vectors, blocks.dtype)

    @property
    def inputs(self) -> list[np.ndarray]:
        return [self.vectors]

    def add_rows(
        self, sums: BlockSums, values: np.ndarray, start: int, skip: int, places: np.ndarray
    ) -> None:
        self.add_by_sample(sums, start, values @ self.vectors[places])


class BandsKernel(ApplyingKernel):
    """By sample: how many values are missing, the bands of Z F² Zᵀ, and Z V."""

    title = "Lengths of the samples"

    def __init__(
        self, blocks: FittedBlocks, factors: np.ndarray, vectors: np.ndarray, lags: int
    ) -> None:
        super().__init__(blocks, None, by_sample=lags + 2 + vectors.shape[1])
        self.kind, self.lags = f"bands{lags}-", lags
        self.factors, self.vectors = factors.astype(blocks.dtype), vectors.astype(blocks.dtype)

    @property
    def inputs(self) -> list[np.ndarray]:
        return [self.factors, self.vectors]

    def add(
        self, sums: BlockSums, stored: np.ndarray, rows: slice, places: np.ndarray, buffer: Buffer
    ) -> None:
        values, missing = self.blocks.filled(stored, rows, places, buffer)
        self.add_filled(sums, values, rows, places)
        if missing is not None:
            counts = np.zeros((len(missing), self.columns[0]))
            counts[:, 0] = missing.view(np.uint8).sum(axis=1, dtype=np.uint32)
            self.add_by_sample(sums, rows.start, counts)

    def add_rows(
        self, sums: BlockSums, values: np.ndarray, start: int, skip: int, places: np.ndarray
    ) -> None:
        n, squares = values.shape[0], self.factors[places] ** 2
        if is_sparse(values):
            rows, bands = values.tocsr(), np.zeros((n, self.lags + 1))
            for lag in range(min(n, self.lags + 1)):
                bands[lag:, lag] = (rows[lag:] * rows[: n - lag]) @ squares
        else:
            bands = product_bands(values * squares, values, self.lags)
        table = np.column_stack([np.zeros(n), bands, values @ self.vectors[places]])
        self.add_by_sample(sums, start + skip, table[skip:])


class SampleProductKernel(ApplyingKernel):
    """Z F² Zᵀ Q, from blocks that hold all samples."""

    kind, title = "product", "Lanczos step"

    def __init__(self, blocks: FittedBlocks, factors: np.ndarray, columns: np.ndarray) -> None:
        super().__init__(blocks, None, by_sample=columns.shape[1])
        self.squares = (factors**2).astype(blocks.dtype)
        self.block = np.ascontiguousarray(columns, blocks.dtype)

    @property
    def inputs(self) -> list[np.ndarray]:
        return [self.squares, self.block]

    @property
    def footprint(self) -> Footprint:
        usual = super().footprint
        width = max(usual.width or 0, hard_calls.WIDTH) // hard_calls.WIDTH * hard_calls.WIDTH
        return replace(usual, width=width, held=usual.held + 2 * self.block.nbytes)

    @cached_property
    def _strips(self) -> np.ndarray:
        return hard_calls.in_strips(self.block)

    def add(
        self, sums: BlockSums, stored: np.ndarray, rows: slice, places: np.ndarray, buffer: Buffer
    ) -> None:
        if (levels := self.blocks.levels(stored, places)) is None:
            return super().add(sums, stored, rows, places, buffer)
        levels *= np.sqrt(self.squares[places, None])
        return products.compiled.call_product(
            stored, levels, self._strips, self.columns[0], sums.summed
        )

    def add_rows(
        self, sums: BlockSums, values: np.ndarray, start: int, skip: int, places: np.ndarray
    ) -> None:
        sums.summed += values @ (values.T @ self.block * self.squares[places, None])


class _WhiteKernel(ApplyingKernel):
    """Works on W Z, over the rows of a view. `over_rows` has columns over those rows."""

    def __init__(
        self, blocks: FittedBlocks, view: View, over_rows: np.ndarray, by_feature: int
    ) -> None:
        super().__init__(blocks, view.rows, by_feature=by_feature)
        self.taps = np.ascontiguousarray(view.whitening.taps, blocks.dtype)
        self.over_rows = np.ascontiguousarray(over_rows, blocks.dtype)
        self.lags = self.taps.shape[1] - 1

    @property
    def inputs(self) -> list[np.ndarray]:
        return [self.kept, self.taps, self.over_rows]

    def filter_of(self, start: int, skip: int, stop: int) -> np.ndarray:
        """The rows of W from `start + skip` on, over the rows of Z from `start` on."""
        from scipy.sparse import diags_array

        lags = range(min(self.lags + 1, stop - start))
        bands = [self.taps[start + lag : stop, lag] for lag in lags]
        return diags_array(bands, offsets=[-lag for lag in lags], format="csr")[skip:]


class BackwardKernel(_WhiteKernel):
    """By feature: (W Z)ᵀ [W Z V, Y]."""

    kind, title = "backward", "Lanczos step"

    def __init__(
        self, blocks: FittedBlocks, view: View, vectors: np.ndarray, over_rows: np.ndarray
    ) -> None:
        super().__init__(blocks, view, over_rows, vectors.shape[1] + over_rows.shape[1])
        self.vectors = np.ascontiguousarray(vectors, blocks.dtype)

    @property
    def inputs(self) -> list[np.ndarray]:
        return [*super().inputs, self.vectors]

    def add_rows(
        self, sums: BlockSums, values: np.ndarray, start: int, skip: int, places: np.ndarray
    ) -> None:
        stop = start + values.shape[0]
        whiten = self.filter_of(start, skip, stop)
        columns = np.hstack([whiten @ (values @ self.vectors), self.over_rows[start + skip : stop]])
        sums.summed += values.T @ (whiten.T @ columns)


class SquaresKernel(_WhiteKernel):
    """By feature: the sum of the squares of W Z, and (W Z)ᵀ Y."""

    kind, title = "squares", "Outlying features"

    def __init__(self, blocks: FittedBlocks, view: View, over_rows: np.ndarray) -> None:
        super().__init__(blocks, view, over_rows, 1 + over_rows.shape[1])

    def add_rows(
        self, sums: BlockSums, values: np.ndarray, start: int, skip: int, places: np.ndarray
    ) -> None:
        stop = start + values.shape[0]
        white = self.filter_of(start, skip, stop) @ values
        products = white.T @ self.over_rows[start + skip : stop]
        self.add_by_feature(sums, places, np.column_stack([(white**2).sum(axis=0), products]))


class CovarianceKernel(_WhiteKernel):
    """(W Z)ᵀ W Z, and in further rows Yᵀ W Z, from blocks that hold all features."""

    kind, title = "covariance", "Covariance matrix"

    def __init__(self, blocks: FittedBlocks, view: View, over_rows: np.ndarray) -> None:
        super().__init__(blocks, view, over_rows, blocks.shape[1] + over_rows.shape[1])

    @property
    def footprint(self) -> Footprint:
        return covariance_footprint(super().footprint, self.blocks.shape[1])

    def zeros(self) -> BlockSums:
        return BlockSums(np.zeros((self.columns[1], self.blocks.shape[1])))

    def add_rows(
        self, sums: BlockSums, values: np.ndarray, start: int, skip: int, places: np.ndarray
    ) -> None:
        (count, d), stop = values.shape, start + values.shape[0]
        matrix, whiten = sums.summed[:d], self.filter_of(start, skip, stop)
        sums.summed[d:] += (values.T @ (whiten.T @ self.over_rows[start + skip : stop])).T
        if is_sparse(values):
            white = whiten @ values
            if products.LEVEL and white.size < DENSEST * count * d:
                found = white.tocoo()
                entries = found.col.astype(np.int64), found.row.astype(np.int64), found.data
                products.compiled.entries(entries, (d, count), matrix)
                return
            values, factors = white.toarray(), np.ones(count - skip)
        elif self.lags:
            values, factors = whiten @ values, np.ones(count - skip)
        else:
            factors = self.taps[start:stop, 0].copy()
        if products.LEVEL and values.dtype == np.float64:
            products.compiled.doubles(np.asfortranarray(values.T), factors, matrix, products.LEVEL)
        else:
            triangle.add_square(values.T * factors, matrix)

    def finish(self, total: BlockSums) -> BlockSums:
        total = super().finish(total)
        symmetrize(total.summed[: self.blocks.shape[1]])
        return total
