"""The passes of one run: each planned once, then run with its kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from npc_dask.engine.kernels.kernel import Kernel, S
from npc_dask.engine.planning.memory import Footprint
from npc_dask.engine.planning.needs import demand_of, layout_of
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.planning.route import Cuts, Machine, Route, choose_route
from npc_dask.engine.planning.schedule import all_tiles
from npc_dask.engine.running.checkpoint import Checkpoint
from npc_dask.engine.running.execute import Cluster, execute
from npc_dask.engine.running.identity import inputs_of
from npc_dask.engine.running.resources import keep_large_blocks
from npc_dask.engine.running.tasks import Job
from npc_dask.records.settings import Settings
from npc_dask.sources.base import Source
from npc_dask.sources.stamps import Stamps
from npc_dask.sources.views.samples import Samples
from npc_dask.sources.views.stacking import transposed
from npc_dask.support.progress import progress_bar


@dataclass(frozen=True)
class Saving:
    """Where the passes of a run keep their sums, and what those must agree in."""

    folder: str
    stored: Source
    identity: dict[str, object]
    """What makes this job differ from another, whatever its passes find."""
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def stamps(self) -> Stamps | None:
        """The state of the data before the first pass read any of it."""
        return Stamps(self.stored.data) if self.stored.data.dask_array is None else None

    def checkpoint_of(self, kernel: Kernel[S]) -> Checkpoint[S]:
        inputs, stamps = inputs_of(kernel.preparation), self.stamps
        if stamps and kernel.footprint.by_samples:
            stamps = stamps.through(transposed(self.stored).data)
        in_memory = self.stored.data.in_memory
        return Checkpoint(self.folder, kernel, self.identity, inputs, stamps, in_memory)


@dataclass(frozen=True)
class Choice:
    """What is to be said of a pass that chose the features."""

    counts: dict[str, int]
    """Of all features that were left out, the mask's among them, by the reason."""
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Passes:
    samples: Samples
    source: Source
    """The samples' source, in the form that the tasks read."""
    preparation: Preparation
    settings: Settings
    machine: Machine
    cluster: Cluster | None
    scratch: str | None
    saving: Saving | None
    progress: bool
    choice: Choice | None = None
    blocks: Footprint | None = None
    """How a solver for many samples walks the data, if one does."""
    made: list[str] = field(default_factory=list)
    """The titles of the passes so far. All `Passes` of one run share it."""
    _routes: dict[Footprint, Route] = field(default_factory=dict, init=False)

    def prepared_by(self, preparation: Preparation) -> Passes:
        """The passes that follow one which has learnt more about the preparation."""
        return replace(self, preparation=preparation)

    @cached_property
    def _transposed(self) -> Source:
        return transposed(self.source)

    def walked(self, footprint: Footprint) -> Source:
        """The source whose first axis every tile has whole."""
        return self._transposed if footprint.by_samples else self.source

    def route(self, footprint: Footprint, cuts: Cuts | None = None) -> Route:
        """Plan a pass, or refuse it. `cuts` are a checkpoint's."""
        route = self._routes.get(footprint)
        if route is None or cuts not in (None, route.cuts):
            is_saved = self.saving is not None or self.cluster is not None
            source = self.walked(footprint)
            demand = demand_of(source, self.preparation, footprint, is_saved)
            route = choose_route(layout_of(source), demand, self.machine, cuts)
            self._routes[footprint] = route
        return route

    def job(self, route: Route, preparation: Preparation) -> Job:
        source = self.walked(route.footprint)
        reader = source.data if source.data.dask_array is None else None
        return Job(source.name, reader, source.dtype, preparation, route, self.scratch)

    def run(self, kernel: Kernel[S]) -> S:
        """The finished total of a pass, of which a checkpoint may hold a part already."""
        checkpoint = self.saving.checkpoint_of(kernel) if self.saving else None
        route = self.route(kernel.footprint, checkpoint.cuts if checkpoint else None)
        total, todo = checkpoint.resume(route) if checkpoint else (None, all_tiles(route))

        def take(tiles: range, sums: S) -> None:
            nonlocal total
            if checkpoint:
                checkpoint.record(tiles, sums)
            # No task needs these sums any more, and a copy could double the memory.
            total = sums if total is None else kernel.added(total, sums)

        try:
            self._execute(kernel, route, todo, take)
        except KeyboardInterrupt as interrupt:
            if self.saving:
                folder = self.saving.folder
                interrupt.add_note(f"To resume, make the same call with checkpoint={folder!r}.")
            raise
        finally:
            if checkpoint:
                checkpoint.flush()
        if self.saving and checkpoint and checkpoint.warning:
            self.saving.warnings.append(checkpoint.warning)
        if self.saving and kernel.feeds_later_passes:
            saved, lacking = self.saving.checkpoint_of(kernel).resume(route)
            total = total if lacking else saved
        assert total is not None
        return kernel.finish(total)

    def scan(self, kernel: Kernel[S], take: Callable[[S], None]) -> None:
        """Hand over the sums one by one, in the tiles' order. No checkpoint keeps them."""
        route = self.route(kernel.footprint)
        self._execute(kernel, route, all_tiles(route), lambda _, sums: take(sums))

    def _execute(
        self,
        kernel: Kernel[S],
        route: Route,
        todo: Sequence[range],
        take: Callable[[range, S], None],
    ) -> None:
        if self.cluster is None and self.machine.budget >= 4 * route.peak:
            keep_large_blocks()
        self.made.append(kernel.title)
        job = self.job(route, kernel.preparation)
        array = self.walked(route.footprint).data.dask_array
        with progress_bar(kernel.title, self.progress) as advance:
            execute(job, kernel, array, self.cluster, todo, take, advance)
