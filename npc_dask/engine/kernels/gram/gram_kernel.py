"""X Xᵀ, of all features or of each tenth of them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from npc_dask.engine.kernels import triangle
from npc_dask.engine.kernels.floats import Prepared, prepare, prepare_unscaled
from npc_dask.engine.kernels.gram.integers import IntegerSum
from npc_dask.engine.kernels.gram.scattered import add_sparse
from npc_dask.engine.kernels.kernel import Kernel, Sums
from npc_dask.engine.kernels.panels import (
    Buffer,
    Panel,
    columns_of,
    glimpse_of,
    is_by_feature,
    joined_glimpses,
    refuse_missing,
)
from npc_dask.engine.kernels.patterns import MaskSample, joined_marks
from npc_dask.engine.planning.memory import Footprint
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.support.boxes import shape_of
from npc_dask.support.matrices import (
    HIGHEST_VARIANCE,
    double_center,
    highest_variance_of,
    regress_out,
    symmetrize,
)

TENTHS = 10


@dataclass
class GramSums(Sums):
    matrix: np.ndarray
    n_missing: np.ndarray
    """For each sample."""
    highest_variance: np.ndarray
    """The few features of highest variance, as prepared."""
    glimpse: np.ndarray | None = None
    """Some of the values as they are stored."""
    counts: Counter[str] = field(default_factory=Counter)
    """Of the features: kept, constant, and left out for each reason."""
    marks: np.ndarray | None = None
    """Those of the `MaskSample`, once a value was missing."""

    def add(self, other: GramSums) -> None:
        self.matrix += other.matrix
        self.n_missing += other.n_missing
        self.counts.update(other.counts)
        if other.highest_variance.size:
            self.highest_variance = highest_variance_of(
                self.highest_variance, other.highest_variance
            )
        self.glimpse = joined_glimpses(self.glimpse, other.glimpse)
        self.marks = joined_marks(self.marks, other.marks)

    def __getstate__(self) -> dict[str, object]:
        """Workers send a triangle, which takes half as long."""
        return vars(self) | {"matrix": triangle.packed(self.matrix)}

    def __setstate__(self, state: dict[str, list[np.ndarray]]) -> None:
        vars(self).update(state, matrix=triangle.unpacked(state["matrix"]))

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: np.array(count, np.int64) for name, count in self.counts.items()}
        arrays |= {"matrix": self.matrix, "gaps": self.n_missing, "loudest": self.highest_variance}
        optional = {"glimpse": self.glimpse, "marks": self.marks}
        return arrays | {name: one for name, one in optional.items() if one is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> GramSums:
        counts = Counter({name: int(one) for name, one in arrays.items() if not one.ndim})
        matrix, n_missing, columns = arrays["matrix"], arrays["gaps"], arrays["loudest"]
        return cls(matrix, n_missing, columns, arrays.get("glimpse"), counts, arrays.get("marks"))


class GramKernel(Kernel[GramSums]):
    """X Xᵀ and the counts around it."""

    name, title, sums = "gram", "Gram matrix", GramSums

    def __init__(self, preparation: Preparation) -> None:
        super().__init__(preparation)
        self.feeds_later_passes = preparation.missing == "lowrank"
        self.mask_sample = MaskSample(preparation)
        self.least_variance = 0.0
        """What a sum of squares must exceed to be kept, going by this process's earlier tasks."""

    @property
    def footprint(self) -> Footprint:
        n = self.preparation.n
        size = 8 * n * (n + 2 * HIGHEST_VARIANCE)
        return Footprint(sums=size, spare=int(size * min(2, 2 * triangle.BAND / n)), work=n * n)

    def sum_of(self, panels: Iterable[Panel]) -> GramSums:
        n, doubles = self.preparation.n, Buffer(np.float64)
        integers, highest = IntegerSum(self.preparation, doubles), [np.empty((n, 0))]
        sums = GramSums(triangle.zeros(n), np.zeros(n, np.int64), highest[0])
        for panel in panels:
            sums.counts["masked"] += math.prod(shape_of(panel.box)) - panel.values.shape[1]
            if sums.glimpse is None and panel.values.size:
                sums.glimpse = glimpse_of(panel.values)
            for prepared in self._multiplied(panel, sums.matrix, integers, doubles):
                self._count(prepared, sums)
                if prepared.missing_by_sample is not None and prepared.missing_by_sample.any():
                    positions = panel.positions(self.preparation.feature_shape)
                    marks = self.mask_sample.marks_in(panel.values, slice(0, n), positions)
                    sums.marks = joined_marks(sums.marks, marks)
                self._keep_highest(prepared, highest)
            del panel
        sums.highest_variance = self._highest_of(highest)
        return sums

    def finish(self, total: GramSums) -> GramSums:
        """Make the matrix symmetric, and centre it: some panels were added as they are."""
        with np.errstate(invalid="ignore", over="ignore"):  # the caller has a message for that
            symmetrize(total.matrix)
            if self.preparation.center:
                double_center(total.matrix)
            if self.preparation.removed is not None:
                regress_out(total.matrix, self.preparation.removed)
        return total

    def _multiplied(
        self, panel: Panel, matrix: np.ndarray, integers: IntegerSum, doubles: Buffer
    ) -> Iterable[Prepared]:
        """Add the panel by the fastest way that its values allow, and describe each part."""
        if not panel.values.size:
            return
        if rounded := integers.add(panel, matrix):
            yield rounded
            return
        if split := add_sparse(panel, self.preparation, matrix):
            scattered, panel = split
            yield scattered
        if panel.values.size:
            yield self._add_floats(panel, matrix, doubles)

    def _add_floats(self, panel: Panel, matrix: np.ndarray, doubles: Buffer) -> Prepared:
        unscaled = prepare_unscaled(panel, self.preparation, doubles)
        largest = unscaled.power.max(initial=0)
        if self.preparation.precision != "single" or not 0 < largest < np.inf:
            return unscaled.add_to(matrix)
        prepared = unscaled.finished()
        # A power of two brings any unit into float32's range without rounding.
        unit, values = 2.0 ** round(math.log2(largest) / 2), prepared.values
        singles = doubles.other(np.float32).shaped(values.shape, is_by_feature(values))
        np.multiply(values, 1 / unit, out=singles, casting="same_kind")
        triangle.add_square(singles, matrix, unit**2)
        return prepared

    def _count(self, prepared: Prepared, sums: GramSums) -> None:
        sums.counts.update(prepared.fitted.counts)
        if prepared.missing_by_sample is not None:
            sums.n_missing += prepared.missing_by_sample
            if self.preparation.missing == "raise":
                refuse_missing(sums.n_missing, self.preparation)

    def _keep_highest(self, prepared: Prepared, highest: list[np.ndarray]) -> None:
        if not self.preparation.keeps_candidates:
            return
        above = np.flatnonzero(prepared.power > self.least_variance)
        if len(above) > HIGHEST_VARIANCE:
            above = above[np.argsort(-prepared.power[above], kind="stable")[:HIGHEST_VARIANCE]]
        if len(above):
            highest.append(prepared.columns(above))
            if sum(columns.shape[1] for columns in highest) >= 2 * HIGHEST_VARIANCE:
                highest[:] = [self._highest_of(highest)]

    def _highest_of(self, groups: list[np.ndarray]) -> np.ndarray:
        columns = highest_variance_of(*groups)
        if columns.shape[1] == HIGHEST_VARIANCE:
            # A little less, so that ties do not depend on which task ran first.
            least = 0.999 * float(columns[:, -1] @ columns[:, -1])
            self.least_variance = max(self.least_variance, least)
        return columns


@dataclass
class Tenths(Sums):
    """Only those that the tiles touch: "matrix 0", "features 0", "matrix 1" and so on."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, other: Tenths) -> None:
        for name, values in other.arrays.items():
            self.arrays[name] = self.arrays.get(name, 0) + values

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self.arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Tenths:
        return cls(dict(arrays))

    def __sizeof__(self) -> int:
        return sum(values.nbytes for values in self.arrays.values())

    def prefixes(self, n: int) -> list[tuple[np.ndarray, int]]:
        """The matrix and the number of features for the first tenth, two tenths, and so on."""
        matrix, count, prefixes = np.zeros((n, n)), 0, []
        for tenth in range(TENTHS):
            matrix = matrix + self.arrays.pop(f"matrix {tenth}", 0)
            count += int(self.arrays.get(f"features {tenth}", 0))
            prefixes.append((matrix, count))
        return prefixes


class TenthsKernel(Kernel[Tenths]):
    """Uncentred X Xᵀ for each tenth of the features, as Leek's estimator needs."""

    name, title, sums = "tenths", "Leek's partial matrices", Tenths

    def __init__(self, preparation: Preparation) -> None:
        super().__init__(replace(preparation, center=False))

    @property
    def footprint(self) -> Footprint:
        n = self.preparation.n
        return Footprint(sums=TENTHS * 8 * n * n, spare=8 * n * n, work=n * n)

    def sum_of(self, panels: Iterable[Panel]) -> Tenths:
        sums, shape, buffer = Tenths(), self.preparation.feature_shape, Buffer(np.float64)
        for panel in panels:
            prepared = prepare(panel, self.preparation, buffer)
            kept = panel.positions(shape)[prepared.fitted.keep]
            tenth = kept // max(1, math.prod(shape) // TENTHS)
            for index in np.unique(tenth[tenth < TENTHS]):
                values = columns_of(prepared.values, tenth == index)
                matrix, width = values @ values.T, np.array(values.shape[1], np.int64)
                sums.add(Tenths({f"matrix {index}": matrix, f"features {index}": width}))
            del panel
        return sums
