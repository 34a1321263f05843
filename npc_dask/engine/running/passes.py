"""The passes of one run: each planned once, then run with its kernel."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from npc_dask.engine.kernels.kernel import GramKernel, Kernel
from npc_dask.engine.kernels.sums import Sums
from npc_dask.engine.planning.needs import demand_of, layout_of
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.planning.route import Cuts, Machine, Route, choose_route
from npc_dask.engine.running.checkpoint import Checkpoint
from npc_dask.engine.running.execute import Cluster, execute
from npc_dask.engine.running.identity import identity_of, inputs_of
from npc_dask.engine.running.resources import keep_large_blocks
from npc_dask.engine.running.tasks import Job
from npc_dask.sources.base import Reader, Source
from npc_dask.sources.stamps import Stamps
from npc_dask.sources.views.samples import Samples
from npc_dask.support.progress import progress_bar

if TYPE_CHECKING:
    import dask.array as da


@dataclass(kw_only=True)
class Passes:
    samples: Samples
    source: Source
    """The samples' source, in the form that the tasks read."""
    preparation: Preparation
    settings: dict[str, Any]
    machine: Machine
    cluster: Cluster | None
    scratch: str | None
    checkpoint: str | None
    progress: bool
    warnings: list[str] = field(default_factory=list)
    """Doubts that arose in running."""
    _routes: dict[tuple[int, int], Route] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._as_opened = self.preparation
        self._stamps: Stamps | None = None

    @property
    def array(self) -> da.Array | None:
        return None if isinstance(self.source.data, Reader) else self.source.data

    def route(
        self, matrices: int = 1, output_per_feature: int = 0, cuts: Cuts | None = None
    ) -> Route:
        """Plan a pass that forms so many n × n sums, or refuse it. `cuts` are a checkpoint's."""
        route = self._routes.get((matrices, output_per_feature))
        if route is None or cuts not in (None, route.cuts):
            is_saved = self.checkpoint is not None or self.cluster is not None
            demand = demand_of(
                self.source, self.preparation, matrices, output_per_feature, is_saved
            )
            route = choose_route(layout_of(self.source), demand, self.machine, cuts)
            self._routes[matrices, output_per_feature] = route
        return route

    def job(self, route: Route, **changes: Any) -> Job:
        """With any changes to the preparation that one kernel alone needs."""
        self.stamps()
        source, preparation = self.source, replace(self.preparation, **changes)
        reader = source.data if isinstance(source.data, Reader) else None
        return Job(source.name, reader, source.dtype, preparation, route, self.scratch)

    def run(self, kernel: type[Kernel] = GramKernel, **changes: Any) -> Sums:
        checkpoint = self._checkpoint_of(kernel, replace(self.preparation, **changes))
        route = self.route(kernel.matrices, cuts=checkpoint.cuts if checkpoint else None)
        job = self.job(route, **changes)
        if self.cluster is None and self.machine.budget >= 4 * route.peak:
            keep_large_blocks()
        with progress_bar(kernel.title, self.progress) as advance:
            try:
                sums = execute(job, kernel, self.array, self.cluster, checkpoint, advance)
            except KeyboardInterrupt as interrupt:
                if checkpoint:
                    interrupt.add_note(
                        f"To resume, make the same call with checkpoint={self.checkpoint!r}."
                    )
                raise
        if checkpoint and checkpoint.doubt and checkpoint.doubt not in self.warnings:
            self.warnings.append(checkpoint.doubt)
        return sums

    def identity(self) -> dict[str, Any]:
        """What makes this job differ from another, whatever its passes have found so far."""
        return identity_of(self.samples.source, self.source.chunks, self._as_opened, self.settings)

    def stamps(self) -> Stamps | None:
        """With a checkpoint: the state of the data before the first pass read any of it."""
        stored = self.samples.source.data
        if self.checkpoint is not None and self._stamps is None and isinstance(stored, Reader):
            self._stamps = Stamps(stored)
        return self._stamps

    def _checkpoint_of(self, kernel: type[Kernel], preparation: Preparation) -> Checkpoint | None:
        if self.checkpoint is None:
            return None
        stored, inputs = self.samples.source.data, inputs_of(preparation)
        in_memory = isinstance(stored, Reader) and stored.in_memory
        return Checkpoint(
            self.checkpoint, kernel.name, self.identity(), inputs, self.stamps(), in_memory
        )
