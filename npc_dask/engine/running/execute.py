"""Run a kernel over a job's tiles, on threads or a cluster, and hand over its sums in order."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar

from dask.task_spec import TaskRef

from npc_dask.engine.kernels.kernel import Kernel, S
from npc_dask.engine.planning.schedule import sections, split_into_tasks
from npc_dask.engine.running.exchange import RowsLost
from npc_dask.engine.running.graph import Graph, Nodes
from npc_dask.engine.running.tasks import Job, first, merge, sum_tiles
from npc_dask.engine.running.threads import run_on_threads
from npc_dask.errors import NpcError

if TYPE_CHECKING:
    import dask.array as da
    from dask.typing import Key
    from distributed import Client, Future

MOST_SUMS_FETCHED = 128
FAN_IN = 4
MOST_DEATHS = 8  # of workers under a pass, with no sum finished in between
DEATHS_A_TASK = 4  # after which Dask gives a task up
TILES_AHEAD = 4  # for each thread of a cluster, where results grow with their tiles

Progress = Callable[[float], None]
"""Called with the share of the work that is done."""
T = TypeVar("T")


class TaskKilled(NpcError):
    """Dask gave up a task, because the workers that had it died one after another."""


class Cluster(Protocol):
    """Workers, and whoever watches over them."""

    client: Client

    def submit(self, nodes: Nodes, keys: list[Key]) -> list[Future]: ...

    def result_of(self, future: Future[T]) -> T: ...


def execute(
    job: Job,
    kernel: Kernel[S],
    array: da.Array | None,
    cluster: Cluster | None,
    todo: Sequence[range],
    take: Callable[[range, S], None],
    progress: Progress,
) -> None:
    """Call `take` with each stretch of the tiles in `todo` and its sums, in the tiles' order.

    So a plan has one result, to the last bit.
    """
    ledger = _Ledger(job, sum(map(len, todo)), take, progress)
    if not todo:
        return
    tasks = split_into_tasks(job.route, todo, is_dask=array is not None)
    if cluster is None:
        _run_locally(Graph(job, array), kernel, tasks, ledger)
    else:
        groups = _groups(tasks, job)
        # Results that grow with their tiles would fill the workers, were all asked for at once.
        is_apart = array is None and not job.route.shares_columns
        is_paced = is_apart and job.route.footprint.per_feature
        ahead = TILES_AHEAD * job.route.all_threads if is_paced else len(groups)

        def attempt() -> None:
            while batch := groups[ledger.taken :][:ahead]:
                _run_on_cluster(Graph(job, array), kernel, batch, ledger, cluster)

        persevere(attempt, lambda: ledger.taken)
    if ledger.todo:
        raise NpcError(
            "Dask's configured scheduler ran the tasks in other processes: use a "
            "distributed.Client for that, or unset the scheduler."
        )


def persevere(attempt: Callable[[], T], progress: Callable[[], int]) -> T:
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


class _Ledger(Generic[S]):
    """How much of the pass is done."""

    def __init__(
        self, job: Job, todo: int, take: Callable[[range, S], None], progress: Progress
    ) -> None:
        self.take, self.progress = take, progress
        self.n_tiles = job.route.tiling.n_tiles
        self.values = job.route.n * math.prod(job.route.tiling.shape)
        self.todo, self.todo_at_start, self.taken, self.walked = todo, todo, 0, 0
        self.staged, self.staging_share = self.done, 0.0
        progress(self.done)

    @property
    def done(self) -> float:
        return 1 - min(self.todo, self.todo_at_start - self.walked) / self.n_tiles

    def add(self, tiles: range, sums: S, *_earlier: object) -> None:
        self.take(tiles, sums)
        self.taken, self.todo = self.taken + 1, self.todo - len(tiles)
        self._report()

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
    graph: Graph, kernel: Kernel[S], tasks: Sequence[range], ledger: _Ledger[S]
) -> None:
    route, control, shared = graph.job.route, graph.job.control, graph.share("kernel", kernel)
    added: list[TaskRef] = []
    for index, tiles in enumerate(tasks):
        # A task waits until few sums are outstanding. Not so for a Dask array: threads with
        # nothing to multiply would fill the memory with its blocks instead.
        gate = [added[-route.window]] if index >= route.window and graph.blocks is None else []
        column = graph.supply(tiles, *gate)
        sums = graph.add("multiply", index, sum_tiles, graph.shared, shared, tiles, column, *gate)
        added.append(graph.add("added", index, ledger.add, tiles, sums, *added[-1:]))
    control.on_load, control.on_tile = ledger.count_staged, ledger.count_tile
    # Dask starts the task that became ready last, which would leave the oldest holding up the
    # gates. Handed over as they become ready, they start in order.
    run_on_threads(graph, added[-1].key, ahead=route.window if graph.blocks is None else 0)


def _run_on_cluster(
    graph: Graph,
    kernel: Kernel[S],
    groups: Sequence[Sequence[range]],
    ledger: _Ledger[S],
    cluster: Cluster,
) -> None:
    shared = graph.shared, graph.share("kernel", kernel)
    fan_in = 2 if graph.job.route.footprint.is_large else FAN_IN
    keys = []
    order: list[TaskRef] = []
    for index, group in enumerate(groups):
        parts = [
            graph.add("multiply", tiles.start, sum_tiles, *shared, tiles, graph.supply(tiles))
            for tiles in group
        ]
        while len(parts) > 1:
            parts = [
                graph.add(
                    "merge", (index, len(parts), at), merge, shared[1], *parts[at : at + fan_in]
                )
                for at in range(0, len(parts), fan_in)
            ]
        keys.append(parts[0].key)
        # A chain through the groups makes Dask rank them in the order that they are fetched in.
        done = graph.add("done", index, first, None, parts[0])
        order = [graph.add("order", index, first, None, done, *order)]
    *futures, chain = cluster.submit(graph.nodes, [*keys, order[0].key])
    # Ranks are given on arrival. If the chain stayed, losing a worker would rerun all of it.
    chain.release()
    waiting = deque(futures)
    del futures
    try:
        for group in groups:
            ledger.add(range(group[0].start, group[-1].stop), cluster.result_of(waiting[0]))
            waiting.popleft().release()
    finally:
        for future in waiting:
            future.release()


def _groups(tasks: Sequence[range], job: Job) -> list[Sequence[range]]:
    """Consecutive tasks that the workers add up among themselves, each within one section."""
    size = 1 if job.route.footprint.per_feature else -(-len(tasks) // MOST_SUMS_FETCHED)
    parts = sections(job.route.tiling)
    sectioned = itertools.groupby(tasks, lambda tiles: [tiles.start in part for part in parts])
    runs = [list(run) for _, run in sectioned]
    return [run[at : at + size] for run in runs for at in range(0, len(run), size)]
