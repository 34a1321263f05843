"""The part of the Dask graph that brings tiles to the tasks that use them."""

from __future__ import annotations

import bisect
import itertools
import uuid
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from npc_dask.engine.running.columns import Held
from npc_dask.engine.running.exchange import Spread
from npc_dask.engine.running.tasks import Job, first, load, open_stage, write_own_stage, write_stage
from npc_dask.support.boxes import Box

if TYPE_CHECKING:
    import dask.array as da
    from dask.typing import Key

Nodes = dict["Key", object]


class Graph:
    """Nodes by key, and the means to add those that supply a stretch of tiles."""

    def __init__(self, job: Job, array: da.Array | None) -> None:
        self.job, self.token = job, uuid.uuid4().hex
        self.nodes: Nodes = {}
        self.shared = self.share("job", job)
        self.columns: dict[int, TaskRef] = {}
        self.blocks = None if array is None else _Blocks(array, self.nodes)

    def share(self, name: str, value: object) -> TaskRef:
        """As a node of its own, a value travels to each worker once."""
        key = self.name(name)
        self.nodes[key] = DataNode(key, value)
        return TaskRef(key)

    def add(
        self,
        name: str,
        index: int | tuple[int, ...],
        function: Callable[..., object],
        *args: object,
    ) -> TaskRef:
        key = (self.name(name), *np.atleast_1d(index).tolist())
        self.nodes[key] = Task(key, function, *args)
        return TaskRef(key)

    def name(self, prefix: str) -> str:
        return f"{prefix}-{self.token}"

    def supply(self, tiles: range, *gate: TaskRef) -> TaskRef | Task | None:
        """The `column` argument of a task. Reads that it takes wait for the gate."""
        route, n = self.job.route, self.job.route.n
        if route.shares_columns:
            column = tiles.start // route.tiling.tiles_per_column
            if column not in self.columns:
                self.columns[column] = self._column(column, gate)
            return self.columns[column]
        box = route.tiling.tile(tiles.start)
        if self.blocks is None or box is None:
            return None
        boxes, blocks = zip(*self.blocks.touching((slice(0, n), *box)), strict=True)
        return Task(None, Held, n, self.job.dtype, boxes, *blocks)

    def _column(self, column: int, gate: tuple[TaskRef, ...]) -> TaskRef:
        n, tiling = self.job.route.n, self.job.route.tiling
        features = tiling.column(column)
        blocks: list[tuple[Box, TaskRef | None]]
        if self.blocks is None:
            blocks = [((rows, *features), None) for rows in self.job.batches]
        else:
            blocks = list(self.blocks.touching((slice(0, n), *features)))
        if self.job.route.strategy == "hold":
            loaded = [
                block or self.add("read", (column, i), load, self.shared, box, *gate)
                for i, (box, block) in enumerate(blocks)
            ]
            return self.add(
                "hold", column, Held, n, self.job.dtype, [box for box, _ in blocks], *loaded
            )
        if self.job.route.strategy == "shuffle":
            key = self.shared.key
            written = [
                self.add(
                    "stage", (column, i), write_own_stage, self.shared, key, column, box[0], block
                )
                for i, (box, block) in enumerate(blocks)
            ]
            return self.add("staged", column, Spread.of, key, column, self.job.dtype, *written)
        tiles = range(column * tiling.tiles_per_column, (column + 1) * tiling.tiles_per_column)
        # An array's blocks cannot be made to wait, so neither may the file that takes them.
        gate = gate if self.blocks is None else ()
        stage = self.add("scratch", column, open_stage, self.shared, column, tiles, *gate)
        written = [
            self.add("stage", (column, i), write_stage, self.shared, stage, box[0], block)
            for i, (box, block) in enumerate(blocks)
        ]
        return self.add("staged", column, first, stage, *written)


class _Blocks:
    """A Dask array's blocks, by where they lie."""

    def __init__(self, array: da.Array, nodes: Nodes) -> None:
        import dask

        (array,) = dask.optimize(array)
        nodes.update(array.__dask_graph__())
        self.name = array.name
        self.edges = [list(itertools.accumulate(lengths, initial=0)) for lengths in array.chunks]

    def touching(self, box: Box) -> Iterator[tuple[Box, TaskRef]]:
        along = [
            [
                (at, slice(edges[at], edges[at + 1]))
                for at in range(
                    bisect.bisect_right(edges, part.start) - 1, bisect.bisect_left(edges, part.stop)
                )
                if edges[at] < edges[at + 1]
            ]
            for edges, part in zip(self.edges, box, strict=True)
        ]
        for block in itertools.product(*along):
            place, parts = zip(*block, strict=True)
            yield parts, TaskRef((self.name, *place))
