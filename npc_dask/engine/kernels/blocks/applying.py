"""Kernels that apply a fitted preparation, and whose rows may rest on the few before them.

They work on Z: the values decoded and filled, less each feature's `offset`. The prepared data is
P Z F, where F holds the features' factors and P regresses out the mean and any covariates. Both
are applied to the thin matrices on either side, so sparse data stays sparse.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from npc_dask.engine.kernels import products
from npc_dask.engine.kernels.blocks.block_kernel import BlockKernel, Blocks, BlockSums, Stretch
from npc_dask.engine.kernels.blocks.hard_calls import DOSAGES, are_calls
from npc_dask.engine.kernels.fitting import Fitted
from npc_dask.engine.kernels.panels import Buffer, decode, decode_sparse, is_by_feature, is_sparse
from npc_dask.engine.planning.memory import Footprint
from npc_dask.sources.decoding import missing_in

DENSEST = 0.12  # above this share of entries, products are quicker with a dense block


@dataclass(frozen=True)
class FittedBlocks(Blocks):
    fitted: Fitted
    """Of the used features, all of which are kept."""
    is_complete: bool
    """Whether none of them lacks a value."""
    dtype: type[np.floating] = np.float64
    predicted: tuple[np.ndarray, np.ndarray] | None = None
    """Under missing="lowrank": a missing value is its sample's row times its feature's."""

    def footprint(self, by_sample: int = 0, by_feature: int = 0, held: int = 0) -> Footprint:
        held += sum(rows.nbytes for rows in self.predicted or ())
        return super().footprint(by_sample, by_feature, held)

    @property
    def _is_offset(self) -> bool:
        """Taking the means off first saves digits, but would fill a sparse matrix."""
        return self.preparation.center and not self.is_sparse

    @property
    def offset(self) -> np.ndarray:
        return self.fitted.mean * self._is_offset

    def only(self, places: np.ndarray) -> FittedBlocks:
        predicted = self.predicted and (self.predicted[0], self.predicted[1][places])
        return replace(
            self, used=self.used[places], fitted=self.fitted[places], predicted=predicted
        )

    def levels(self, stored: np.ndarray, places: np.ndarray) -> np.ndarray | None:
        """For a block of hard calls in single precision: features × the value of each in Z."""
        if self.dtype != np.float32 or self.predicted or not are_calls(stored, self.preparation):
            return None
        mean = self.fitted.mean[places, None]
        values = np.where(np.isnan(DOSAGES), mean, DOSAGES) - mean * self._is_offset
        return values.astype(np.float32)

    def filled(
        self, stored: np.ndarray, rows: slice, places: np.ndarray, buffer: Buffer
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A block of Z, which lives until the next one, and where its values were missing."""
        preparation, mean = self.preparation.of_rows(rows), self.fitted.mean[places]
        if is_sparse(stored):
            if (entries := decode_sparse(stored, preparation)) is not None:
                entries = entries.astype(self.dtype, copy=False)
                if entries.size < DENSEST * math.prod(entries.shape):
                    return entries, None
                dense = buffer.other(self.dtype).shaped(entries.shape, entries.format == "csc")
                return entries.toarray(out=dense), None
            stored = stored.toarray()
        elif (levels := self.levels(stored, places)) is not None:
            values = buffer.other(self.dtype).shaped(stored.shape, by_feature=True)
            products.compiled.look_up_calls(stored, levels, values.T)
            return values, None if self.is_complete else stored < 0
        missing = None
        if not preparation.keeps_integers:
            stored = decode(stored, preparation, buffer)
        elif not self.is_complete:
            missing = missing_in(stored, preparation.encoding)
        if stored.dtype.kind == "f" and not self.is_complete:
            missing = np.isnan(stored) if missing is None else missing | np.isnan(stored)
        values = buffer.other(self.dtype).shaped(stored.shape, is_by_feature(stored))
        offset = mean * self._is_offset
        exact = np.result_type(stored.dtype, self.dtype)
        np.subtract(stored, offset.astype(exact), out=values, casting="same_kind")
        if missing is not None:
            if self.predicted:
                mean = self.predicted[0][rows] @ self.predicted[1][places].T
            np.copyto(values, (mean - offset).astype(self.dtype), where=missing)
        return values, missing


class ApplyingKernel(BlockKernel):
    """It takes the rows that `kept` marks, and numbers them from 0."""

    blocks: FittedBlocks
    lags = 0
    """How many rows before its own each row's result needs, where blocks are of rows."""

    def __init__(
        self, blocks: FittedBlocks, kept: np.ndarray | None, by_sample: int = 0, by_feature: int = 0
    ) -> None:
        super().__init__(blocks, by_sample, by_feature)
        self.kept = np.arange(blocks.shape[0]) if kept is None else kept

    @abstractmethod
    def add_rows(
        self, sums: BlockSums, values: np.ndarray, start: int, skip: int, places: np.ndarray
    ) -> None:
        """Add rows of Z from number `start` on. The first `skip` only serve those after them."""

    def add(
        self, sums: BlockSums, stored: np.ndarray, rows: slice, places: np.ndarray, buffer: Buffer
    ) -> None:
        self.add_filled(sums, self.blocks.filled(stored, rows, places, buffer)[0], rows, places)

    def add_filled(
        self, sums: BlockSums, values: np.ndarray, rows: slice, places: np.ndarray
    ) -> None:
        start, stop = map(int, np.searchsorted(self.kept, (rows.start, rows.stop)))
        if stop - start < values.shape[0]:
            values = values[self.kept[start:stop] - rows.start]
        lags = self.lags * self.blocks.by_samples
        if stop - start > lags:
            self.add_rows(sums, values, start, lags, places)
        if lags and stop > start:
            sums.stretches.append(
                Stretch(start, stop, _dense(values[:lags]), _dense(values[-lags:]))
            )
            self._sew(sums)

    def merge(self, total: BlockSums, part: BlockSums) -> None:
        total.add(part)
        self._sew(total)

    def finish(self, total: BlockSums) -> BlockSums:
        for first in total.stretches:  # one is left, and nothing comes before it
            self.add_rows(total, first.head, 0, 0, np.arange(self.blocks.shape[1]))
        return replace(total, stretches=[])

    def _sew(self, sums: BlockSums) -> None:
        """Join stretches that meet, and add the rows that were waiting for that."""
        lags, sewn = self.lags, list[Stretch]()
        for later in sorted(sums.stretches, key=lambda stretch: stretch.start):
            if not sewn or sewn[-1].stop != later.start:
                sewn.append(later)
                continue
            earlier = sewn.pop()
            seam, start = np.vstack([earlier.tail, later.head]), later.start - len(earlier.tail)
            if (skip := max(len(earlier.tail), earlier.start + lags - start)) < len(seam):
                self.add_rows(sums, seam, start, skip, np.arange(self.blocks.shape[1]))
            head = np.vstack([earlier.head, later.head])[:lags]
            tail = np.vstack([earlier.tail, later.tail])[-lags:]
            sewn.append(Stretch(earlier.start, later.stop, head, tail))
        sums.stretches = sewn


def _dense(rows: np.ndarray) -> np.ndarray:
    return rows.toarray() if is_sparse(rows) else rows.copy()
