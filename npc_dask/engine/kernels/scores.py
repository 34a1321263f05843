"""New samples on known components: a preparation that was fitted earlier is only applied."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from npc_dask.engine.kernels.filling import observed_products
from npc_dask.engine.kernels.fitting import Fitted
from npc_dask.engine.kernels.kernel import Kernel, Sums
from npc_dask.engine.kernels.panels import (
    Buffer,
    Panel,
    is_by_feature,
    refuse_infinities,
    transformed,
)
from npc_dask.engine.planning.memory import Footprint
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.sources.decoding import unpack


@dataclass
class Scores(Sums):
    """Each array has one row per sample."""

    values: np.ndarray
    products: np.ndarray
    """Under missing="lowrank", V Vᵀ over the features that the sample has; else empty."""
    n_used: np.ndarray
    n_missing: np.ndarray
    n_ones: np.ndarray
    n_above_one: np.ndarray
    """These two tell haploid calls from diploid ones, and are counted if alleles are swapped."""


class ScoresKernel(Kernel[Scores]):
    name, title, sums = "scores", "Scores", Scores

    def __init__(
        self, preparation: Preparation, table: np.ndarray, swapped: np.ndarray, beside: int
    ) -> None:
        """`table` has rows of loadings, then the means and the scales; NaN for features left out.

        `swapped` marks the features at which the new data counts the other allele.
        `beside` is the bytes that the caller holds meanwhile.
        """
        super().__init__(replace(preparation, mask=~np.isnan(table[-1])))
        flat = table.reshape(len(table), -1)
        self.loadings, self.swapped = flat[:-2], swapped.reshape(-1)
        self.fitted = Fitted(flat[-2], 1 / flat[-1], np.zeros(flat.shape[1], np.uint8))
        self.mends_alleles, self.beside = bool(swapped.any()), beside
        self.n_fitted = len(self.loadings) if preparation.missing == "lowrank" else 0

    @property
    def footprint(self) -> Footprint:
        count, d = self.loadings.shape
        size = 8 * self.preparation.n * (count + self.n_fitted**2 + 4)
        return Footprint(sums=size, spare=size, held=self.beside + 8 * d * (count + 4))

    def sum_of(self, panels: Iterable[Panel]) -> Scores:
        n, buffer = self.preparation.n, Buffer(np.float64)
        values, products = np.zeros((n, len(self.loadings))), np.zeros((n, *[self.n_fitted] * 2))
        sums = Scores(values, products, *np.zeros((4, n), np.int64))
        for panel in panels:
            if panel.values.size:
                self._add(panel, buffer, sums)
            del panel
        return sums

    def _add(self, panel: Panel, buffer: Buffer, sums: Scores) -> None:
        preparation, stored = self.preparation, panel.values
        at = panel.positions(preparation.feature_shape)
        values = buffer.shaped(stored.shape, is_by_feature(stored))
        unpack(stored, preparation.encoding, values)
        sums.n_used += len(at)
        is_missing, loadings = np.isnan(values), self.loadings[:, at].T
        sums.n_missing += np.count_nonzero(is_missing, axis=1)
        if self.mends_alleles:
            sums.n_ones += np.count_nonzero(values == 1, axis=1)
            sums.n_above_one += np.count_nonzero(values > 1, axis=1)
            np.subtract(preparation.ploidy, values, out=values, where=self.swapped[at])
        self.fitted[at].apply(transformed(values, preparation), preparation.center)
        refuse_infinities(values, values.sum(axis=1), preparation)
        if self.n_fitted:
            np.copyto(values, 0, where=is_missing)
            sums.products += observed_products(is_missing.T, loadings)
        sums.values += values @ loadings
