"""The sums that a pass can form, panel by panel. It knows nothing of Dask."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from npc_dask.engine.kernels import triangle
from npc_dask.engine.kernels.floats import Prepared, prepare, survey
from npc_dask.engine.kernels.integers import IntegerSum
from npc_dask.engine.kernels.panels import (
    Buffer,
    Panel,
    columns_of,
    decode,
    is_by_feature,
    sample_with,
)
from npc_dask.engine.kernels.scattered import add_sparse
from npc_dask.engine.kernels.sums import Sums
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.errors import InputError
from npc_dask.support.boxes import shape_of
from npc_dask.support.matrices import LOUDEST, loudest_of

GLIMPSE = 2**14  # stored values from each task, in which to look for undeclared marks of gaps


class Kernel(ABC):
    """Adds up the panels of one task."""

    name: str
    """Tells its checkpoints from those of other kernels."""
    title: str
    """For the progress bar."""
    matrices = 1
    """How many n × n sums it forms."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation
        self.doubles = Buffer(np.float64)
        self.loud_enough = 0.0
        """Features up to this sum of squares are known not to be among the loudest."""

    @abstractmethod
    def add(self, panel: Panel) -> None: ...

    @abstractmethod
    def finish(self) -> Sums: ...


class GramKernel(Kernel):
    """X Xᵀ and the counts around it. The caller makes the total symmetric and centres it."""

    name, title = "gram", "Gram matrix"

    def __init__(self, preparation: Preparation) -> None:
        super().__init__(preparation)
        n = preparation.n
        self.integers = IntegerSum(preparation, self.doubles)
        self.matrix = triangle.zeros(n)
        self.glimpse: np.ndarray | None = None
        self.counts: dict[str, int] = {"masked": 0}
        self.gaps = np.zeros(n, np.int64)
        self.loud = [np.empty((n, 0))]

    def add(self, panel: Panel) -> None:
        self.counts["masked"] += math.prod(shape_of(panel.box)) - panel.values.shape[1]
        if not panel.values.size:
            return
        if self.glimpse is None:
            self.glimpse = _glimpse_of(panel.values)
        if rounded := self.integers.add(panel, self.matrix):
            self._record(rounded)
            return
        if split := add_sparse(panel, self.preparation, self.matrix):
            scattered, panel = split
            self._record(scattered)
        if panel.values.size:
            self._record(self._add_floats(panel))

    def finish(self) -> Sums:
        arrays = {name: np.array(count, np.int64) for name, count in self.counts.items()}
        arrays |= {"matrix": self.matrix, "gaps": self.gaps, "loudest": loudest_of(*self.loud)}
        return Sums(arrays if self.glimpse is None else arrays | {"glimpse": self.glimpse})

    def _add_floats(self, panel: Panel) -> Prepared:
        unscaled = survey(panel, self.preparation, self.doubles)
        loudest = unscaled.power.max(initial=0)
        if self.preparation.precision != "single" or not 0 < loudest < np.inf:
            return unscaled.add_to(self.matrix)
        prepared = unscaled.finished()
        # A power of two brings any unit into float32's range without rounding.
        unit, values = 2.0 ** round(math.log2(loudest) / 2), prepared.values
        singles = self.doubles.other(np.float32).shaped(values.shape, is_by_feature(values))
        np.multiply(values, 1 / unit, out=singles, casting="same_kind")
        triangle.add_square(singles, self.matrix, unit**2)
        return prepared

    def _record(self, prepared: Prepared) -> None:
        for name, count in prepared.verdict.counts.items():
            self.counts[name] = self.counts.get(name, 0) + count
        if prepared.sample_gaps is not None:
            self.gaps += prepared.sample_gaps
            if self.preparation.missing == "raise" and self.gaps.any():
                raise InputError(
                    f"{sample_with(self.gaps[:, None] > 0, self.preparation)} has a gap, and "
                    'missing is "raise": fill gaps with missing="mean", or leave out their '
                    'features with missing="drop".'
                )
        # Standardised features are all equally loud.
        if self.preparation.scale is not True or self.preparation.weights is not None:
            self._keep_loudest(prepared)

    def _keep_loudest(self, prepared: Prepared) -> None:
        louder = np.flatnonzero(prepared.power > self.loud_enough)
        if len(louder) > LOUDEST:
            louder = louder[np.argsort(-prepared.power[louder], kind="stable")[:LOUDEST]]
        if not len(louder):
            return
        self.loud.append(prepared.columns(louder))
        if sum(columns.shape[1] for columns in self.loud) >= 2 * LOUDEST:
            self.loud = [loudest_of(*self.loud)]
            self.loud_enough = Sums({"loudest": self.loud[0]}).loudness_to_beat()


def _glimpse_of(stored: np.ndarray) -> np.ndarray:
    """Evenly spaced features of every sample."""
    step = -(-stored.size // max(GLIMPSE, len(stored)))
    return stored[:, ::step].astype(stored.dtype.newbyteorder("="), order="C").ravel()


class TotalsKernel(Kernel):
    """Each sample's sum, for evening out library sizes."""

    name, title = "totals", "Library sizes"
    matrices = 0

    def __init__(self, preparation: Preparation) -> None:
        super().__init__(preparation)
        self.totals = np.zeros(preparation.n)

    def add(self, panel: Panel) -> None:
        values = decode(panel.values, self.preparation, self.doubles)
        totals = values @ np.ones(values.shape[1])
        if np.isfinite(totals).all() and values.min(initial=0) >= 0:
            self.totals += totals
            return
        faults = (values < 0) | np.isinf(values)
        if faults.any():
            raise InputError(
                f"{sample_with(faults, self.preparation)} has the value {values[faults][0]:g}, and "
                'normalize="total" is for counts: leave it out, or give the raw counts.'
            )
        self.totals += np.nansum(values, axis=1)

    def finish(self) -> Sums:
        return Sums({"totals": self.totals})


class TenthsKernel(Kernel):
    """X Xᵀ for each tenth of the features, as Leek's estimator needs."""

    name, title = "tenths", "Leek's partial matrices"
    matrices = 10

    def __init__(self, preparation: Preparation) -> None:
        super().__init__(preparation)
        self.sums = Sums()

    def add(self, panel: Panel) -> None:
        shape = self.preparation.feature_shape
        position = np.ravel_multi_index(np.ogrid[panel.box], shape).reshape(-1)
        position = position if panel.shown is None else position[panel.shown]
        prepared = prepare(panel, self.preparation, self.doubles)
        tenth = position[prepared.verdict.keep] // max(1, math.prod(shape) // self.matrices)
        for index in np.unique(tenth[tenth < self.matrices]):
            values = columns_of(prepared.values, tenth == index)
            width = np.array(values.shape[1], np.int64)
            self.sums.add(Sums({f"matrix {index}": values @ values.T, f"features {index}": width}))

    def finish(self) -> Sums:
        return self.sums
