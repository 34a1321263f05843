"""Where opened data will be passed over, and whether that fits."""

import math
import os
from pathlib import Path

from npc_dask.api.opening import Opened
from npc_dask.api.plan import Plan
from npc_dask.clusters.workers import Workers, client_to_use
from npc_dask.engine.planning import memory
from npc_dask.engine.planning.schedule import count_tasks
from npc_dask.engine.running.choosing import chooses
from npc_dask.engine.running.passes import Passes
from npc_dask.engine.running.resources import default_budget, this_machine
from npc_dask.errors import InputError
from npc_dask.sources.base import Reader
from npc_dask.sources.views.lazy import as_dask
from npc_dask.support.sizes import parse_size, size_text


def passes_over(opened: Opened) -> Passes:
    """On the cluster, once it is checked, or else on local threads."""
    options, source = opened.options, opened.samples.source
    budget = None if options["memory"] is None else parse_size(options["memory"])
    scratch = str(Path(options["scratch"]).expanduser()) if options["scratch"] else None
    workers = None
    if (client := client_to_use(options["client"])) is None:
        machine = this_machine(options["threads"], budget, scratch)
    else:
        workers = Workers(client)
        if isinstance(source.data, Reader) and source.data.in_memory:
            source = as_dask(source)  # so that each worker is sent only its share
        workers.check(source)
        machine = workers.machine(budget, scratch)
    return Passes(
        samples=opened.samples,
        source=source,
        preparation=opened.preparation,
        settings=opened.settings,
        machine=machine,
        cluster=workers,
        scratch=scratch,
        checkpoint=None if options["checkpoint"] is None else os.fspath(options["checkpoint"]),
        progress=options["progress"],
    )


def plan_of(passes: Passes) -> Plan:
    route, source = passes.route(), passes.source
    reader = source.data if isinstance(source.data, Reader) else None
    count = 1 + bool(passes.settings["normalize"]) + chooses(passes.settings)
    reads = route.tiling.tiles_per_column if route.strategy == "reread" else 1
    values = math.prod(source.shape) * (reader.overread if reader else 1)
    return Plan(
        name=source.name,
        sample_dim=passes.samples.dim,
        n_samples=source.shape[0],
        n_features=math.prod(source.shape[1:]),
        strategy=route.strategy,
        passes=count,
        bytes_to_read=round(count * reads * values * source.dtype.itemsize),
        n_tasks=count * count_tasks(route, is_dask=reader is None),
        workers=passes.machine.workers,
        threads=route.threads,
        budget=passes.machine.budget,
        peak_memory=route.peak,
        statistics_memory=memory.statistics_peak(source.shape[0]),
        scratch_bytes=route.scratch,
    )


def check_room_for_statistics(passes: Passes) -> None:
    n = passes.preparation.n
    # On a cluster the budget is a worker's, and the statistics run here.
    budget = default_budget() if passes.cluster else passes.machine.budget
    if (need := memory.statistics_peak(n)) > budget:
        passes.route()  # if the pass needs still more, that is the budget to name
        raise InputError(
            f"The statistics of {n:,} samples need a memory budget of {size_text(need)}, and "
            f"have {size_text(budget)}: raise memory= to that, or use fewer samples."
        )
