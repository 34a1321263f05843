"""The pass that regresses each feature's observed values, for missing="lowrank"."""

import numpy as np

from npc_dask.engine.kernels.blocks.applying import FittedBlocks
from npc_dask.engine.kernels.blocks.block_kernel import BlockKernel, BlockSums
from npc_dask.engine.kernels.filling import groups_of, observed_products, ridge_solution
from npc_dask.engine.kernels.panels import Buffer


class RegressionKernel(BlockKernel):
    """Blocks of all samples give the coefficients; others add up the normal equations."""

    kind, title = "regression", "Filling missing values"
    blocks: FittedBlocks

    def __init__(self, blocks: FittedBlocks, predictors: np.ndarray) -> None:
        """The blocks must be centred, and hold 0 for a missing value."""
        count = predictors.shape[1]
        self.predictors, self.upper = np.ascontiguousarray(predictors), np.triu_indices(count)
        super().__init__(blocks, by_feature=count + len(self.upper[0]) * blocks.by_samples)

    @property
    def inputs(self) -> list[np.ndarray]:
        return [self.predictors]

    def add(
        self, sums: BlockSums, stored: np.ndarray, rows: slice, places: np.ndarray, buffer: Buffer
    ) -> None:
        values, missing = self.blocks.filled(stored, rows, places, buffer)
        missing = np.zeros(values.shape, bool) if missing is None else missing
        predictors = self.predictors[rows]
        table = np.empty((len(places), self.columns[1]))
        for at in groups_of(np.arange(len(places)), predictors.shape):
            products, sides = (
                observed_products(missing[:, at], predictors),
                values.T[at] @ predictors,
            )
            if self.blocks.by_samples:
                table[at] = np.hstack([sides, products[:, *self.upper]])
            else:
                table[at] = ridge_solution(products, sides)
        self.add_by_feature(sums, places, table)

    def coefficients(self, sums: BlockSums) -> np.ndarray:
        table, count = self.by_feature(sums), self.predictors.shape[1]
        if self.blocks.by_samples:
            for at in groups_of(np.arange(len(table)), (1, count)):
                products = np.empty((len(at), count, count))
                products[:, *self.upper] = products[:, *self.upper[::-1]] = table[at, count:]
                table[at, :count] = ridge_solution(products, table[at, :count])
        return table[:, :count]
