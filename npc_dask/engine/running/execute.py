"""Run a job's graph on local threads or a cluster, and add up the sums in a fixed order."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from dask.task_spec import Task, TaskRef

from npc_dask.engine.kernels.kernel import Kernel
from npc_dask.engine.kernels.sums import Sums
from npc_dask.engine.planning.schedule import sections, split_into_tasks
from npc_dask.engine.running.checkpoint import Checkpoint
from npc_dask.engine.running.exchange import RowsLost
from npc_dask.engine.running.graph import Graph
from npc_dask.engine.running.tasks import Job, add_tiles, first, merge
from npc_dask.engine.running.threads import run_on_threads
from npc_dask.errors import NpcError

if TYPE_CHECKING:
    import dask.array as da
    from distributed import Client, Future

MOST_SUMS_FETCHED = 128
FAN_IN = 4
MOST_DEATHS = 8  # of workers under a pass, with no sum finished in between
DEATHS_A_TASK = 4  # after which Dask gives a task up

Progress = Callable[[float], None]
"""Called with the share of the work that is done."""


class TaskKilled(NpcError):
    """Dask gave up a task, because the workers that had it died one after another."""


class Cluster(Protocol):
    """Workers, and whoever watches over them."""

    client: Client

    def submit(self, nodes: dict[Any, Any], keys: list[Any]) -> list[Future]: ...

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
        try:
            if cluster is None:
                _run_locally(Graph(job, array), kernel, tasks, ledger)
            else:
                groups = _groups(tasks, sections(tiling))
                persevere(
                    lambda: _run_on_cluster(Graph(job, array), kernel, groups, ledger, cluster),
                    lambda: ledger.next,
                )
        finally:
            if checkpoint:
                checkpoint.flush()
    if ledger.todo:
        raise NpcError(
            "Dask's configured scheduler ran the tasks in other processes: use a "
            "distributed.Client for that, or unset the scheduler."
        )
    return ledger.total


def persevere(attempt: Callable[[], Any], progress: Callable[[], int] = int) -> Any:
    """Try again when workers die, as batch jobs do, for as long as `progress` changes."""
    deaths = 0
    while True:
        before = progress()
        try:
            return attempt()
        except (RowsLost, TaskKilled) as error:
            deaths *= progress() == before
            deaths += DEATHS_A_TASK if isinstance(error, TaskKilled) else 1
            if deaths >= MOST_DEATHS:
                raise NpcError(
                    f"{deaths} workers died in turn before any more of the pass was finished: if "
                    "their logs speak of memory, lower memory= or give them more, and if they "
                    "ran out of time, let them live longer."
                ) from None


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
        self.staging_share = 0.0
        self.is_remote, self.todo_at_start, self.walked = job.route.is_remote, todo, 0
        self.staged = self.done
        progress(self.done)

    @property
    def done(self) -> float:
        return 1 - min(self.todo, self.todo_at_start - self.walked) / self.n_tiles

    def add(self, index: int, tiles: range, sums: Sums) -> None:
        """Take the `index`th sum, from any thread. It waits here for those before it."""
        with self.control.lock:
            self.early[index] = tiles, sums
            while self.next in self.early:
                tiles, sums = self.early.pop(self.next)
                if self.checkpoint:
                    self.checkpoint.record(tiles, sums)
                if self.total.arrays or self.is_remote:
                    self.total.add(sums)
                else:  # a copy would be one more n × n matrix
                    self.total = sums
                self.loudness[self.next] = self.total.loudness_to_beat()
                self.next, self.todo = self.next + 1, self.todo - len(tiles)
            self._report()

    def loudness_after(self, index: int, *_added: object) -> float:
        """Spares later tasks the work of keeping features that are too quiet to matter."""
        return self.loudness.get(index, 0.0)

    def count_tile(self) -> None:
        self.walked += 1
        self._report()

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
    control.on_load, control.on_tile = ledger.count_staged, ledger.count_tile
    # Dask starts the task that became ready last, which would leave the oldest holding up the
    # gates. Handed over as they become ready, they start in order.
    run_on_threads(graph, [added[-1].key], ahead=route.window if graph.blocks is None else 0)


def _run_on_cluster(
    graph: Graph,
    kernel: type[Kernel],
    groups: Sequence[Sequence[range]],
    ledger: _Ledger,
    cluster: Cluster,
) -> None:
    groups = groups[ledger.next :]
    fan_in = 2 if graph.job.route.has_large_sums else FAN_IN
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
                graph.add("merge", (index, len(parts), at), merge, *parts[at : at + fan_in])
                for at in range(0, len(parts), fan_in)
            ]
        keys.append(parts[0].key)
        # A chain through the groups makes Dask rank them in the order that they are fetched in.
        order = [
            graph.add(
                "order", index, first, None, graph.add("done", index, first, None, parts[0]), *order
            )
        ]
    *futures, chain = cluster.submit(graph.nodes, [*keys, order[0].key])
    # Ranks are given on arrival. If the chain stayed, losing a worker would rerun all of it.
    chain.release()
    waiting = deque(futures)
    del futures
    try:
        for index, group in enumerate(groups, ledger.next):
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
