"""Where opened data will be passed over, what that would read and hold, and whether it fits."""

import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from npc_dask.api.opening import Opened
from npc_dask.clusters.workers import Workers, client_to_use, local_share
from npc_dask.engine.jobs.solvers.ways import Way, faster_solver
from npc_dask.engine.planning.route import STRATEGIES
from npc_dask.engine.planning.schedule import count_tasks
from npc_dask.engine.running.identity import identity_of
from npc_dask.engine.running.passes import Passes, Saving
from npc_dask.engine.running.resources import parse_size, this_machine
from npc_dask.report.notebook import plan_html
from npc_dask.report.text import SOLVERS, plan_summary
from npc_dask.sources.views.lazy import as_dask
from npc_dask.sources.views.samples import wrong_way_round
from npc_dask.support.advice import spelled
from npc_dask.support.sizes import size_text


@dataclass(frozen=True, repr=False, kw_only=True)
class Plan:
    """What a run would read and hold. `plan` makes one; print it for a summary.

    Sizes are in bytes. On a cluster they are each worker's, as are the threads.

    Attributes
    ----------
    name, sample_dim : str
        The data, and the dimension that holds its samples.
    n_samples, n_features : int
        The features are counted before masks and filters.
    solver : str
        "gram", "covariance" or "iterative".
    strategy : str
        How the chunks are read: "direct", "hold", "stage", "shuffle" or "reread".
    passes : int
        For the solvers other than "gram", the usual number: the data decides how many.
    bytes_to_read, n_tasks : int
        Over all passes, and as decoded.
    workers, threads : int
        There are 0 workers for a run on local threads.
    budget, peak_memory : int
        The memory allowed, and the most that the pass holds above the interpreter's own.
    statistics_memory : int
        The most that the statistics hold, on this machine.
    scratch_bytes : int
        The temporary disk that is needed.
    notes : list of str
        Hints, as when another solver would be much faster.

    Examples
    --------
    >>> npc_dask.plan(data).to_dict()["solver"]
    'gram'
    """

    name: str
    sample_dim: str
    n_samples: int
    n_features: int
    solver: str
    strategy: str
    passes: int
    bytes_to_read: int
    n_tasks: int
    workers: int
    threads: int
    budget: int
    peak_memory: int
    statistics_memory: int
    scratch_bytes: int
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, as ``npc-dask plan --json`` prints them."""
        return asdict(self)

    def rows(self) -> list[tuple[str, str]]:
        """Labels and texts, for display."""
        threads = f"{self.threads} thread{'s' * (self.threads > 1)}"
        workers = f"{self.workers} worker{'s' * (self.workers > 1)} of {threads}"
        each = " on each worker" if self.workers else ""
        passes = "one pass" if self.passes == 1 else f"{self.passes} passes"
        passes = "about " * (self.solver != "gram") + passes
        statistics = f"; then {size_text(self.statistics_memory)} for the statistics"
        if self.solver != "gram" and not self.workers:
            statistics = f", with {size_text(self.statistics_memory)} for the statistics"
        return [
            ("Data", self.name),
            ("Samples", f"{self.n_samples:,} along {self.sample_dim!r}"),
            ("Features", f"{self.n_features:,}"),
            ("Solver", f"{self.solver}: {SOLVERS[self.solver]}"),
            ("Strategy", f"{self.strategy}: {STRATEGIES[self.strategy]}"),
            ("To read", f"{size_text(self.bytes_to_read)} as decoded, in {passes}"),
            ("Tasks", f"{self.n_tasks:,} on {workers if self.workers else threads}"),
            (
                "Peak memory",
                f"at most {size_text(self.peak_memory)} of a budget of {size_text(self.budget)}"
                f"{each}{statistics}",
            ),
            (
                "Scratch disk",
                size_text(self.scratch_bytes) + each if self.scratch_bytes else "none",
            ),
            *(("Note", spelled(note)) for note in self.notes),
        ]

    def __repr__(self) -> str:
        return plan_summary(self.rows())

    def _repr_html_(self) -> str:
        return plan_html(self.rows())


def passes_over(opened: Opened) -> Passes:
    """On the cluster, once it is checked, or else on local threads."""
    options, source = opened.options, opened.samples.source
    budget = None if options["memory"] is None else parse_size(options["memory"])
    scratch = str(Path(options["scratch"]).expanduser()) if options["scratch"] else None
    workers = None
    if (client := client_to_use(options["client"], source.data.dask_array)) is None:
        machine = this_machine(*local_share(options["threads"], budget), scratch)
    else:
        workers = Workers(client)
        if source.data.in_memory:
            source = as_dask(source)  # so that each worker is sent only its share
        workers.check(source)
        machine = workers.machine(budget, scratch)
    saving = None
    if options["checkpoint"] is not None:
        stored = opened.samples.source
        identity = identity_of(opened.samples, source.chunks, opened.preparation, opened.settings)
        saving = Saving(os.fspath(options["checkpoint"]), stored, identity)
    return Passes(
        samples=opened.samples,
        source=source,
        preparation=opened.preparation,
        settings=opened.settings,
        machine=machine,
        cluster=workers,
        scratch=scratch,
        saving=saving,
        progress=options["progress"],
    )


def plan_of(way: Way) -> Plan:
    passes, route, source = way.passes, way.route, way.passes.source
    walked = passes.walked(route.footprint).data
    reads = route.tiling.tiles_per_column if route.strategy == "reread" else 1
    values = math.prod(source.shape) * walked.overread
    return Plan(
        name=source.name,
        sample_dim=passes.samples.dim,
        n_samples=source.shape[0],
        n_features=math.prod(source.shape[1:]),
        solver=way.solver,
        strategy=route.strategy,
        passes=way.n_passes,
        bytes_to_read=round(way.n_passes * reads * values * source.dtype.itemsize),
        n_tasks=way.n_passes * count_tasks(route, is_dask=walked.dask_array is not None),
        workers=passes.machine.workers,
        threads=route.threads,
        budget=passes.machine.budget,
        peak_memory=route.peak,
        statistics_memory=way.statistics_memory,
        scratch_bytes=route.scratch,
        notes=[note for note in (wrong_way_round(passes.samples), faster_solver(way)) if note],
    )
