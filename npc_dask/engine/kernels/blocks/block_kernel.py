"""What the kernels on blocks share. A block has all samples, or else all features."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from npc_dask.engine.kernels.kernel import Kernel, Sums
from npc_dask.engine.kernels.panels import Buffer, Panel, columns_of, is_sparse, joined_glimpses
from npc_dask.engine.kernels.patterns import joined_marks
from npc_dask.engine.planning.memory import Footprint
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.sources.base import content_stamp

BLOCK_VALUES = 2**19  # a block stays in the cache between the steps that walk it
THINNEST = 32  # a thinner block takes less time than adding its product to the sums
BYTES_PER_VALUE = 20  # float64 values before and after filling, and masks


class Stretch(NamedTuple):
    """Consecutive rows, of which the first few still wait for the rows before them."""

    start: int
    stop: int
    head: np.ndarray
    tail: np.ndarray


@dataclass
class BlockSums(Sums):
    summed: np.ndarray
    """Over the axis that every block has whole."""
    pieces: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    """Along the other axis: positions, and a row of results for each."""
    stretches: list[Stretch] = field(default_factory=list)
    glimpse: np.ndarray | None = None
    """Some of the values as they are stored."""
    marks: np.ndarray | None = None
    """Those of the `MaskSample`, once a value was missing."""

    def add(self, other: BlockSums) -> None:
        self.summed += other.summed
        self.pieces += other.pieces
        self.stretches += other.stretches
        self.glimpse = joined_glimpses(self.glimpse, other.glimpse)
        self.marks = joined_marks(self.marks, other.marks)

    def gathered(self, shape: tuple[int, int]) -> np.ndarray:
        """The pieces as one table, which takes them over."""
        table = np.zeros(shape, order="F")
        while self.pieces:
            positions, values = self.pieces.pop()
            table[positions] += values
        return table

    def to_arrays(self) -> dict[str, np.ndarray]:
        given = {"summed": self.summed, "glimpse": self.glimpse, "marks": self.marks}
        arrays = {name: values for name, values in given.items() if values is not None}
        for kind, records in (("piece", self.pieces), ("stretch", self.stretches)):
            for at, record in enumerate(records):
                arrays |= {f"{kind} {at} {part}": np.asarray(x) for part, x in enumerate(record)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> BlockSums:
        def records(kind: str, size: int) -> list[list[np.ndarray]]:
            count = sum(name.startswith(kind) for name in arrays) // size
            return [[arrays[f"{kind} {at} {part}"] for part in range(size)] for at in range(count)]

        return cls(
            arrays["summed"],
            [(positions, values) for positions, values in records("piece", 2)],
            [Stretch(int(a), int(b), head, tail) for a, b, head, tail in records("stretch", 4)],
            arrays.get("glimpse"),
            arrays.get("marks"),
        )

    def __sizeof__(self) -> int:
        return sum(values.nbytes for values in self.to_arrays().values())


@dataclass(frozen=True)
class Blocks:
    """How a run walks the data."""

    preparation: Preparation
    by_samples: bool
    is_sparse: bool
    """Whether blocks may come as sparse matrices."""
    used: np.ndarray
    """The flat positions of the features that the kernels take, in rising order."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.preparation.n, len(self.used)

    def footprint(self, by_sample: int = 0, by_feature: int = 0, held: int = 0) -> Footprint:
        """For a kernel with so many results for each sample and each feature, and these inputs."""
        n, d = self.shape
        summed, pieces = d * by_feature, n * by_sample
        if not self.by_samples:
            summed, pieces = pieces, summed
        whole = self.preparation.n_features if self.by_samples else n
        share = d / self.preparation.n_features if self.by_samples else 1
        return Footprint(
            sums=8 * summed,
            spare=8 * summed,
            held=held + 8 * pieces + 32 * d,  # the last is for the features' fit
            work=32 * whole,
            width=max(THINNEST, BLOCK_VALUES // whole),
            per_value=math.ceil(BYTES_PER_VALUE * share),
            by_samples=self.by_samples,
            takes_sparse=self.is_sparse,
        )

    def stored(self, panel: Panel) -> tuple[np.ndarray, slice, np.ndarray]:
        """The panel's used values, samples first; its rows; and its places among `used`."""
        if self.by_samples:
            values, rows = panel.values.T, panel.box[0]
            places, keep = np.arange(len(self.used)), self._is_used
        else:
            values, rows = panel.values, slice(0, self.preparation.n)
            positions = panel.positions(self.preparation.feature_shape)
            keep = self._is_used[positions]
            places = np.searchsorted(self.used, positions[keep])
        if is_sparse(values):
            return (values if keep.all() else values[:, np.flatnonzero(keep)]), rows, places
        return columns_of(values, keep), rows, places

    @cached_property
    def _is_used(self) -> np.ndarray:
        is_used = np.zeros(self.preparation.n_features, bool)
        is_used[self.used] = True
        return is_used


class BlockKernel(Kernel[BlockSums]):
    """Its results are two tables, with a row for each sample and for each used feature."""

    sums, feeds_later_passes = BlockSums, True
    kind: str
    """The start of its checkpoints' names."""

    def __init__(self, blocks: Blocks, by_sample: int = 0, by_feature: int = 0) -> None:
        super().__init__(replace(blocks.preparation, mask=None, weights=None))
        self.blocks, self.columns = blocks, (by_sample, by_feature)

    @property
    @abstractmethod
    def inputs(self) -> list[np.ndarray]:
        """All that decides its sums, besides the data and the preparation."""

    @abstractmethod
    def add(
        self, sums: BlockSums, stored: np.ndarray, rows: slice, places: np.ndarray, buffer: Buffer
    ) -> None:
        """Add one block, as `Blocks.stored` gives it."""

    @cached_property
    def name(self) -> str:  # type: ignore[override]
        """A run makes many passes with one kernel, and a rerun knows each by its inputs."""
        stamps = [content_stamp(values) for values in (self.blocks.used, *self.inputs)]
        return f"{self.kind}{int(self.blocks.by_samples)}-{content_stamp(np.array(stamps))}"

    @property
    def footprint(self) -> Footprint:
        return self.blocks.footprint(*self.columns, sum(one.nbytes for one in self.inputs))

    def zeros(self) -> BlockSums:
        axis = int(self.blocks.by_samples)
        return BlockSums(np.zeros((self.blocks.shape[axis], self.columns[axis])))

    def sum_of(self, panels: Iterable[Panel]) -> BlockSums:
        sums, buffer = self.zeros(), Buffer(np.float64)
        for panel in panels:
            stored, rows, places = self.blocks.stored(panel)
            if len(places):
                self.add(sums, stored, rows, places, buffer)
            del panel, stored
        return sums

    def add_by_sample(self, sums: BlockSums, start: int, table: np.ndarray) -> None:
        if self.blocks.by_samples:
            sums.pieces.append((np.arange(start, start + len(table)), table))
        else:
            sums.summed += table

    def add_by_feature(self, sums: BlockSums, places: np.ndarray, table: np.ndarray) -> None:
        if self.blocks.by_samples:
            sums.summed += table
        else:
            sums.pieces.append((places, table))

    def by_sample(self, sums: BlockSums) -> np.ndarray:
        shape = self.blocks.shape[0], self.columns[0]
        return sums.gathered(shape) if self.blocks.by_samples else sums.summed

    def by_feature(self, sums: BlockSums) -> np.ndarray:
        shape = self.blocks.shape[1], self.columns[1]
        return sums.summed if self.blocks.by_samples else sums.gathered(shape)
