"""Run a job's graph on local threads or a cluster, and add up the sums in a fixed order."""

from __future__ import annotations

import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Protocol

import dask.config
import dask.local
from dask.task_spec import Task, TaskRef

from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.kernels.kernel import Kernel
from npc_dask.engine.kernels.sums import Sums
from npc_dask.engine.planning.schedule import sections, split_into_tasks
from npc_dask.engine.running.checkpoint import Checkpoint
from npc_dask.engine.running.graph import Graph
from npc_dask.engine.running.tasks import Job, add_tiles, first, merge
from npc_dask.errors import NpcError

if TYPE_CHECKING:
    import dask.array as da
    from distributed import Client, Future

MOST_SUMS_FETCHED = 128
FAN_IN = 4

Progress = Callable[[float], None]
"""Called with the share of the work that is done."""


class Cluster(Protocol):
    """Workers, and whoever watches over them."""

    client: Client

    def result_of(self, future: Future) -> Any: ...


def execute(
    job: Job,
    kernel: type[Kernel],
    array: da.Array | None,
    cluster: Cluster | None,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> Sums:
    """One pass over what the checkpoint, if any, does not hold yet."""
    tiling = job.route.tiling
    total, todo = checkpoint.resume(job.route) if checkpoint else (Sums(), sections(tiling))
    ledger = _Ledger(job, total, sum(map(len, todo)), checkpoint, progress)
    if todo:
        tasks = split_into_tasks(job.route, todo, is_dask=array is not None)
        graph = Graph(job, array)
        try:
            if cluster is None:
                _run_locally(graph, kernel, tasks, ledger)
            else:
                _run_on_cluster(graph, kernel, tasks, ledger, cluster)
        finally:
            if checkpoint:
                checkpoint.flush()
    if ledger.todo:
        raise NpcError(
            "Dask's configured scheduler ran the tasks in other processes: use a "
            "distributed.Client for that, or unset the scheduler."
        )
    return ledger.total


class _Ledger:
    """The running total. Sums enter in the order of their tiles, so a plan has one result."""

    def __init__(
        self, job: Job, total: Sums, todo: int, checkpoint: Checkpoint | None, progress: Progress
    ) -> None:
        self.total, self.checkpoint, self.progress = total, checkpoint, progress
        self.n_tiles = job.route.tiling.n_tiles
        self.values = job.preparation.n * math.prod(job.route.tiling.shape)
        self.control, self.todo, self.next = job.control, todo, 0
        self.early: dict[int, tuple[range, Sums]] = {}
        self.loudness: dict[int, float] = {}
        self.staged = self.done
        self.staging_share = 0.0
        progress(self.done)

    @property
    def done(self) -> float:
        return 1 - self.todo / self.n_tiles

    def add(self, index: int, tiles: range, sums: Sums) -> None:
        """Take the `index`th sum, from any thread. It waits here for those before it."""
        with self.control.lock:
            self.early[index] = tiles, sums
            while self.next in self.early:
                tiles, sums = self.early.pop(self.next)
                self.total.add(sums)
                self.loudness[self.next] = self.total.loudness_to_beat()
                if self.checkpoint:
                    self.checkpoint.record(tiles, sums)
                self.next, self.todo = self.next + 1, self.todo - len(tiles)
            self._report()

    def loudness_after(self, index: int, *_added: object) -> float:
        """Spares later tasks the work of keeping features that are too quiet to matter."""
        return self.loudness.get(index, 0.0)

    def count_staged(self, values: int) -> None:
        self.staging_share = 0.4
        self.staged += values / self.values
        self._report()

    def _report(self) -> None:
        self.progress(self.done + self.staging_share * (min(self.staged, 1) - self.done))


def _run_locally(
    graph: Graph, kernel: type[Kernel], tasks: Sequence[range], ledger: _Ledger
) -> None:
    route, control = graph.job.route, graph.job.control
    added: list[TaskRef] = []
    for index, tiles in enumerate(tasks):
        # A task waits until few sums are outstanding. Not so for a Dask array: threads with
        # nothing to multiply would fill the memory with its blocks instead.
        gate = [added[-route.window]] if index >= route.window and graph.blocks is None else []
        column = graph.supply(tiles, *gate)
        sums = Task(None, add_tiles, graph.shared, kernel, tiles, column, *gate)
        done = graph.add("multiply", index, ledger.add, index, tiles, sums)
        added.append(graph.add("added", index, ledger.loudness_after, index, done, *added[-1:]))
    control.on_load = ledger.count_staged
    with one_blas_thread(), ThreadPoolExecutor(route.threads, "npc-dask") as pool:
        # Dask starts the task that became ready last, which would leave the oldest holding up
        # the gates. Handed over as they become ready, they start in order.
        at_once = route.threads + (route.window if graph.blocks is None else 0)
        try:
            _local_scheduler(pool, at_once)(graph.nodes, [added[-1].key])
        finally:
            control.stopped = True
            pool.shutdown(cancel_futures=True)
            for stage in list(control.stages):
                stage.close()


def _local_scheduler(pool: ThreadPoolExecutor, at_once: int) -> Callable[..., Any]:
    configured = dask.config.get("scheduler", None)
    if callable(configured):
        return configured
    if configured in ("sync", "synchronous", "single-threaded"):
        return dask.local.get_sync
    return functools.partial(dask.local.get_async, pool.submit, at_once, chunksize=1)


def _run_on_cluster(
    graph: Graph, kernel: type[Kernel], tasks: Sequence[range], ledger: _Ledger, cluster: Cluster
) -> None:
    groups = _groups(tasks, sections(graph.job.route.tiling))
    keys = []
    order: list[TaskRef] = []
    for index, group in enumerate(groups):
        parts = [
            graph.add(
                "multiply", tiles.start, add_tiles, graph.shared, kernel, tiles, graph.supply(tiles)
            )
            for tiles in group
        ]
        while len(parts) > 1:
            parts = [
                graph.add("merge", (index, len(parts), at), merge, *parts[at : at + FAN_IN])
                for at in range(0, len(parts), FAN_IN)
            ]
        keys.append(parts[0].key)
        # A chain through the groups makes Dask rank them in the order that they are fetched in.
        order = [
            graph.add(
                "order", index, first, None, graph.add("done", index, first, None, parts[0]), *order
            )
        ]
    *futures, chain = cluster.client.get(graph.nodes, [*keys, order[0].key], sync=False)
    # Ranks are given on arrival. If the chain stayed, losing a worker would rerun all of it.
    chain.release()
    waiting = deque(futures)
    del futures
    try:
        for index, group in enumerate(groups):
            sums = cluster.result_of(waiting[0])
            ledger.add(index, range(group[0].start, group[-1].stop), sums)
            waiting.popleft().release()
    finally:
        for future in waiting:
            future.release()


def _groups(tasks: Sequence[range], parts: Sequence[range]) -> list[Sequence[range]]:
    """Consecutive tasks that the workers add up among themselves, each within one section."""
    size = -(-len(tasks) // MOST_SUMS_FETCHED)
    sectioned = itertools.groupby(tasks, lambda tiles: [tiles.start in part for part in parts])
    runs = [list(run) for _, run in sectioned]
    return [run[at : at + size] for run in runs for at in range(0, len(run), size)]
