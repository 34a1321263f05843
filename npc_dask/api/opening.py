"""Data and options, opened and checked: ready to be planned, or passed over with any kernel."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.api.plan import Plan
from npc_dask.clusters import workers as cluster
from npc_dask.engine.kernels.kernel import GramKernel, Kernel
from npc_dask.engine.kernels.sums import Sums
from npc_dask.engine.planning import memory
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.planning.route import Cuts, Layout, choose_route
from npc_dask.engine.planning.schedule import count_tasks
from npc_dask.engine.running.checkpoint import Checkpoint
from npc_dask.engine.running.execute import execute
from npc_dask.engine.running.resources import cluster_machine, default_budget, this_machine
from npc_dask.engine.running.tasks import Job
from npc_dask.errors import InputError
from npc_dask.options import Options, deciding
from npc_dask.sources.base import Reader, Request, content_stamp
from npc_dask.sources.dispatch import open_source
from npc_dask.sources.files.locations import Location
from npc_dask.sources.views.feature_values import mask_for, weights_for
from npc_dask.sources.views.lazy import as_dask
from npc_dask.sources.views.samples import MOST_SAMPLES, samples_of
from npc_dask.sources.views.selection import plain_selection
from npc_dask.support.boxes import Box, longest_chunk
from npc_dask.support.labels import label_texts
from npc_dask.support.progress import progress_bar
from npc_dask.support.sizes import parse_size, size_text

if TYPE_CHECKING:
    import dask.array as da

# A guess at what the graph behind a Dask array holds while it makes a block.
DASK_WORKSPACE = 2.0


class Pass:
    """Everything that can be known without reading the values is checked on construction."""

    def __init__(self, data: Any, options: Options, fewest_samples: int = 2) -> None:
        self.options = options
        self.budget = None if options["memory"] is None else parse_size(options["memory"])
        self.scratch = str(Path(options["scratch"]).expanduser()) if options["scratch"] else None
        self.select = plain_selection(options["select"]) if options["select"] is not None else None
        self.client = cluster.client_to_use(options["client"])
        request = Request(
            options["variable"], options["sample_dim"], options["level"], options["storage_options"]
        )
        self.samples = samples_of(
            open_source(data, request),
            options["sample_dim"],
            self.select,
            options["samples"],
            range(fewest_samples, MOST_SAMPLES + 1),
        )
        self.source = self.samples.source
        self.preparation = self._preparation()
        if self.client is None:
            self.machine = this_machine(options["threads"], self.budget, self.scratch)
        else:
            self._check_cluster()
            self.machine = cluster_machine(self.client, self.budget, self.scratch)

    @property
    def reader(self) -> Reader | None:
        return self.source.data if isinstance(self.source.data, Reader) else None

    @property
    def array(self) -> da.Array | None:
        return None if isinstance(self.source.data, Reader) else self.source.data

    def settings(self) -> dict[str, Any]:
        """The options that decide the matrix, in values that JSON can hold."""
        given: dict[str, Any] = dict(self.options)
        settings = {name: given[name] for name in deciding()} | {"select": self.select}
        if isinstance(settings["sample_dim"], np.integer):
            settings["sample_dim"] = int(settings["sample_dim"])
        if given["samples"] is not None:
            settings["samples"] = label_texts(self.samples.labels[self.samples.order])
        for name in ("mask", "weights"):
            if isinstance(given[name], str | os.PathLike):
                settings[name] = str(
                    Location.of(given[name]) if "://" in str(given[name]) else given[name]
                )
            elif given[name] is not None:
                settings[name] = f"an array ({content_stamp(getattr(self.preparation, name))})"
        return settings

    def job(self, matrices: int = 1, output_per_feature: int = 0, cuts: Cuts | None = None) -> Job:
        """Plan a pass that forms so many n × n sums, or refuse it."""
        source, preparation = self.source, self.preparation
        held = [values for values in (preparation.mask, preparation.weights) if values is not None]
        demand = memory.Demand(
            n=preparation.n,
            itemsize=source.dtype.itemsize,
            is_integer=source.dtype.kind != "f" and preparation.keeps_integers,
            workspace=self.reader.workspace * self._overread() if self.reader else DASK_WORKSPACE,
            scatters_memory=self.reader is None or self.reader.scatters_memory,
            matrices=matrices,
            output_per_feature=output_per_feature,
            held=sum(values.nbytes for values in held),
        )
        layout = Layout(source.shape, source.chunks, is_dask=self.reader is None)
        route = choose_route(layout, demand, self.machine, cuts)
        return Job(source.name, self.reader, source.dtype, preparation, route, self.scratch)

    def plan(self) -> Plan:
        route, source = self.job().route, self.source
        passes = 2 if self.options["normalize"] else 1
        reads = route.tiling.tiles_per_column if route.strategy == "reread" else 1
        values = math.prod(source.shape) * (self.reader.overread if self.reader else 1)
        return Plan(
            name=source.name,
            sample_dim=self.samples.dim,
            n_samples=source.shape[0],
            n_features=math.prod(source.shape[1:]),
            strategy=route.strategy,
            passes=passes,
            bytes_to_read=round(passes * reads * values * source.dtype.itemsize),
            n_tasks=passes * count_tasks(route, is_dask=self.reader is None),
            workers=self.machine.workers,
            threads=route.threads,
            budget=self.machine.budget,
            peak_memory=route.peak,
            statistics_memory=memory.statistics_peak(source.shape[0]),
            scratch_bytes=route.scratch,
        )

    def check_room_for_statistics(self) -> None:
        n = self.preparation.n
        # On a cluster the budget is a worker's, and the statistics run here.
        budget = default_budget() if self.client else self.machine.budget
        if (need := memory.statistics_peak(n)) > budget:
            self.job()  # if the pass needs still more, that is the budget to name
            raise InputError(
                f"The statistics of {n:,} samples need a memory budget of {size_text(need)}, and "
                f"have {size_text(budget)}: raise memory (--memory) to that, or use fewer samples."
            )

    def run(self, kernel: type[Kernel] = GramKernel, **changes: Any) -> Sums:
        """One pass, with any changes to the preparation that this kernel alone needs."""
        checkpoint = None
        if self.options["checkpoint"] is not None:
            folder = os.fspath(self.options["checkpoint"])
            checkpoint = Checkpoint(folder, kernel.name, self._identity(), self._stamp)
        job = self.job(kernel.matrices, cuts=checkpoint.cuts if checkpoint else None)
        job = replace(job, preparation=replace(job.preparation, **changes))
        with progress_bar(kernel.title, self.options["progress"]) as advance:
            try:
                return execute(job, kernel, self.array, self.client, checkpoint, advance)
            except KeyboardInterrupt as interrupt:
                if checkpoint:
                    interrupt.add_note(f"To resume, make the same call with checkpoint={folder!r}.")
                raise

    def _preparation(self) -> Preparation:
        options, source = self.options, self.source
        mask = weights = None
        if options["mask"] is not None:
            mask = mask_for(self.samples, options["mask"])
        if options["weights"] is not None:
            weights = weights_for(self.samples, options["weights"], mask)
        given: dict[str, Any] = dict(options, mask=mask, weights=weights)
        shared = {name: given[name] for name in deciding() if name in Preparation.__annotations__}
        return Preparation(
            labels=label_texts(self.samples.labels),
            feature_shape=source.shape[1:],
            encoding=source.encoding,
            **shared,
        )

    def _check_cluster(self) -> None:
        assert self.client is not None
        cluster.wait_for_workers(self.client, cluster.WORKER_WAIT)
        cluster.check_versions(self.client)
        if self.reader is not None and self.reader.in_memory:
            self.source = as_dask(self.source)  # so that each worker is sent only its share
        elif self.reader is not None:
            cluster.check_access(self.client, self.reader, self.source.name)

    def _overread(self) -> float:
        """Bytes decoded for each byte used: a chunk is decoded whole, even past the array's end."""
        assert self.reader is not None
        pairs = zip(self.source.chunks or (), self.source.shape, strict=False)
        return self.reader.overread * math.prod(
            max(1, longest_chunk(c) / size) for c, size in pairs
        )

    def _identity(self) -> dict[str, Any]:
        """What a checkpoint must agree in. Long values stand as checksums."""
        source, preparation = self.samples.source, self.preparation
        digests = {
            "the checksum of the sample labels": np.array(preparation.labels),
            "the checksum of the mask": preparation.mask,
            "the checksum of the weights": preparation.weights,
            "the checksum of the chunk sizes": np.array(repr(self.source.chunks).encode(), ndmin=1),
        }
        return {
            "the data": source.name,
            "the shape": source.shape,
            "the type": source.dtype.name,
            "the packing": [
                source.encoding.scale,
                source.encoding.offset,
                *source.encoding.missing,
            ],
            "the Dask array's name": None if isinstance(source.data, Reader) else source.data.name,
            **self.settings(),
            "variable": source.variable,
            "sample_dim": self.samples.dim,
            "samples": None,
            "mask": preparation.mask is not None and preparation.mask.shape,
            "weights": preparation.weights is not None and preparation.weights.shape,
            **{key: None if one is None else content_stamp(one) for key, one in digests.items()},
        }

    def _stamp(self, features: Box) -> str:
        data = self.samples.source.data
        return (
            data.stamp((slice(0, self.preparation.n), *features))
            if isinstance(data, Reader)
            else ""
        )
