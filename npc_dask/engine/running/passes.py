"""The passes of one run: each planned once, then run with its kernel."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from npc_dask.engine.kernels.kernel import GramKernel, Kernel
from npc_dask.engine.kernels.sums import Sums
from npc_dask.engine.planning.needs import demand_of, layout_of
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.planning.route import Cuts, Machine, Route, choose_route
from npc_dask.engine.running.checkpoint import Checkpoint
from npc_dask.engine.running.execute import Cluster, execute
from npc_dask.engine.running.identity import identity_of, stamp_of
from npc_dask.engine.running.tasks import Job
from npc_dask.sources.base import Reader, Source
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
    _routes: dict[tuple[int, int], Route] = field(default_factory=dict)

    @property
    def array(self) -> da.Array | None:
        return None if isinstance(self.source.data, Reader) else self.source.data

    def route(
        self, matrices: int = 1, output_per_feature: int = 0, cuts: Cuts | None = None
    ) -> Route:
        """Plan a pass that forms so many n × n sums, or refuse it. `cuts` are a checkpoint's."""
        route = self._routes.get((matrices, output_per_feature))
        if route is None or cuts not in (None, route.cuts):
            demand = demand_of(self.source, self.preparation, matrices, output_per_feature)
            route = choose_route(layout_of(self.source), demand, self.machine, cuts)
            self._routes[matrices, output_per_feature] = route
        return route

    def job(self, route: Route, **changes: Any) -> Job:
        """With any changes to the preparation that one kernel alone needs."""
        source, preparation = self.source, replace(self.preparation, **changes)
        reader = source.data if isinstance(source.data, Reader) else None
        return Job(source.name, reader, source.dtype, preparation, route, self.scratch)

    def run(self, kernel: type[Kernel] = GramKernel, **changes: Any) -> Sums:
        checkpoint = self._checkpoint_of(kernel)
        route = self.route(kernel.matrices, cuts=checkpoint.cuts if checkpoint else None)
        job = self.job(route, **changes)
        with progress_bar(kernel.title, self.progress) as advance:
            try:
                return execute(job, kernel, self.array, self.cluster, checkpoint, advance)
            except KeyboardInterrupt as interrupt:
                if checkpoint:
                    interrupt.add_note(
                        f"To resume, make the same call with checkpoint={self.checkpoint!r}."
                    )
                raise

    def _checkpoint_of(self, kernel: type[Kernel]) -> Checkpoint | None:
        if self.checkpoint is None:
            return None
        stored = self.samples.source
        identity = identity_of(stored, self.source.chunks, self.preparation, self.settings)
        return Checkpoint(self.checkpoint, kernel.name, identity, partial(stamp_of, stored))
