"""The sums that a pass can form, panel by panel. It knows nothing of Dask."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from npc_dask.engine.kernels.floats import Prepared, prepare
from npc_dask.engine.kernels.integers import IntegerSum
from npc_dask.engine.kernels.panels import Buffer, Panel, columns_of, decode, sample_with
from npc_dask.engine.kernels.sums import Sums
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.errors import InputError
from npc_dask.support.boxes import shape_of
from npc_dask.support.matrices import LOUDEST, loudest_of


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
        self.singles = Buffer(np.float32)
        self.matrix: np.ndarray | None = None
        self.counts: dict[str, int] = {"masked": 0}
        self.gaps = np.zeros(n, np.int64)
        self.loud = [np.empty((n, 0))]

    def add(self, panel: Panel) -> None:
        self.counts["masked"] += math.prod(shape_of(panel.box)) - panel.values.shape[1]
        if not panel.values.size:
            return
        prepared = self._add_integers(panel) or self._add_floats(panel)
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
        if self.preparation.scale is not True or panel.weights is not None:
            self._keep_loudest(prepared)

    def finish(self) -> Sums:
        arrays = {name: np.array(count, np.int64) for name, count in self.counts.items()}
        arrays |= {"gaps": self.gaps, "loudest": loudest_of(*self.loud)}
        exact = self.integers.finish()
        if exact is not None:
            self._accumulate(exact)
        if self.matrix is not None:
            arrays["matrix"] = self.matrix
        return Sums(arrays)

    def _add_integers(self, panel: Panel) -> Prepared | None:
        if panel.values.dtype.kind == "f" or not self.preparation.keeps_integers:
            return None
        rounded = self.integers.add(panel)
        if rounded is not None and len(rounded.fractions[0]):
            if self.matrix is None:
                self.matrix = np.zeros((self.preparation.n,) * 2)
            self.integers.products.add_gaps(rounded.values, rounded.fractions, self.matrix)
        return rounded

    def _add_floats(self, panel: Panel) -> Prepared:
        prepared = prepare(panel, self.preparation, self.doubles)
        values, loudest = prepared.values, prepared.power.max(initial=0)
        if self.preparation.precision == "single" and 0 < loudest < np.inf:
            # A power of two brings any unit into float32's range without rounding.
            unit = 2.0 ** round(math.log2(loudest) / 2)
            values *= 1 / unit
            singles = self.singles.copy_of(values)
            self._accumulate(np.multiply(singles @ singles.T, unit**2, dtype=np.float64))
        else:
            self._accumulate(values @ values.T)
        return prepared

    def _accumulate(self, product: np.ndarray) -> None:
        if self.matrix is None:
            self.matrix = product
        else:
            self.matrix += product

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


class TotalsKernel(Kernel):
    """Each sample's sum, for evening out library sizes."""

    name, title = "totals", "Library sizes"
    matrices = 0

    def __init__(self, preparation: Preparation) -> None:
        super().__init__(preparation)
        self.totals = np.zeros(preparation.n)

    def add(self, panel: Panel) -> None:
        values = decode(panel.values, self.preparation, self.doubles)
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
