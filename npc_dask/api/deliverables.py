"""The files that ``npc-dask estimate`` writes: checked before the pass, written after it."""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from dask.callbacks import Callback

from npc_dask.api.components import as_loadings, second_pass
from npc_dask.api.gram import Gram
from npc_dask.api.opening import Opened
from npc_dask.api.reconstruction import as_data
from npc_dask.clusters.workers import Workers
from npc_dask.engine.running.assembly import annotations_of
from npc_dask.engine.running.directions import rebuilt
from npc_dask.engine.running.passes import Passes
from npc_dask.errors import InputError, NpcError
from npc_dask.options import Options, running
from npc_dask.report.score_files import check_scores_output, write_scores
from npc_dask.sources.base import dtype_with_nan
from npc_dask.stored.block_file import BlockFile
from npc_dask.stored.datasets import check_store_output, local_threads
from npc_dask.stored.image_outputs import DATASET, Target, check_array_output, target_for
from npc_dask.support.boxes import piece_shape
from npc_dask.support.outputs import PathLike, check_not_an_input, check_output, destination
from npc_dask.support.progress import progress_bar
from npc_dask.support.scratch import in_scratch

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from npc_dask.api.result import Result

CHEAP_BYTES = 2**30
"""Up to so much data, the report gets its pictures from a second pass that nobody asked for."""
_BLOCK_BYTES = 2**24
_BLOCKS_A_THREAD = 10
"""What making, converting and compressing one block may hold, in blocks."""


@dataclass(kw_only=True)
class Deliverables:
    output: PathLike | None
    scores: PathLike | None
    loadings: PathLike | None
    report: PathLike | None
    labels: str | None
    color: str | None
    denoised: PathLike | None = None
    n_components: int | None = None
    overwrite: bool
    say: Callable[[str], None]
    table: pd.DataFrame | None = field(default=None, init=False)

    def check(self, data: list[str], options: dict[str, Any]) -> None:
        paths = []
        for name in ("output", "scores", "loadings", "report", "denoised"):
            if given := getattr(self, name):
                paths.append(destination(given, options.get("storage_options")))
                setattr(self, name, paths[-1])
                check_not_an_input(paths[-1], [*data, self.labels, *options.values()])
        if len({os.path.realpath(path) for path in paths}) < len(paths):
            raise InputError("Two outputs have the same path: give each its own.")
        if self.output:
            check_store_output(self.output, overwrite=self.overwrite)
        if self.scores:
            check_output(self.scores, overwrite=self.overwrite)
            check_scores_output(self.scores)
        for path in self._arrays:
            check_array_output(path, overwrite=self.overwrite)
        uses_labels = self.report or self.scores or options.get("covariates")
        if (self.color and not self.report) or (self.labels and not uses_labels):
            raise InputError(
                "--color is for the report, and --labels for the report, the scores or covariates: "
                "add --report or --scores."
            )
        if self.report:
            from npc_dask.report.drawing.gallery import check_drawing

            check_output(self.report, overwrite=self.overwrite, suffixes=(".html", ".htm"))
            check_drawing()

    def check_against(self, data: Gram | Opened) -> list[str]:
        """Refuse what does not fit the samples or the features, and return any doubts."""
        from npc_dask.report.annotations import check_color, join_quietly
        from npc_dask.sources.side_inputs import read_annotations

        if isinstance(data, Opened):
            samples, annotations = data.samples.labels, annotations_of(data.samples)
            for path in self._arrays:
                target_for(path, data.samples)
        elif self._arrays:
            what = "Loadings need" if self.loadings else "--denoised needs"
            raise InputError(f"{what} the data, not its Gram matrix: give the data as PATH.")
        else:
            samples, annotations = data.samples, dict(data.annotations)
        if self.n_components is not None and not 0 <= self.n_components <= len(samples):
            raise InputError(
                f"--n-components is {self.n_components:,}: give a whole number from 0 to the rank, "
                f"which is at most {len(samples):,}."
            )
        self.table = read_annotations(self.labels) if self.labels else None
        joined, doubts = join_quietly(samples, annotations, self.table)
        check_color(self.color, joined)
        if self.scores:
            check_scores_output(self.scores, samples, joined)
        return doubts

    def write(self, result: Result, data: Gram | Opened, options: dict[str, Any]) -> None:
        count = result.n_components if self.n_components is None else self.n_components
        if self.output:
            result.save(self.output, overwrite=self.overwrite)
            self.say(f"Wrote the result to {self.output}.")
        if self.scores:
            how: dict[str, Any] = {"labels": self.table, "n_components": self.n_components}
            write_scores(result, self.scores, **how, overwrite=self.overwrite)
            self.say(f"Wrote the scores to {self.scores}.")
        if self._arrays:
            with _staged(result, data, count, options) as components:
                self._write_arrays(components, count)
                self._write_report(result, components.loadings())
            return
        if self.report and count and _has_cheap_pictures(data):
            from npc_dask.report.drawing.maps import MAX_COMPONENTS

            try:
                with _staged(result, data, min(count, MAX_COMPONENTS), options) as components:
                    self._write_report(result, components.loadings())
                return
            except NpcError as error:
                self.say(f"The report has no pictures of the loadings. {error}")
        self._write_report(result, None)

    @property
    def _arrays(self) -> list[PathLike]:
        return [path for path in (self.loadings, self.denoised) if path]

    def _write_arrays(self, components: _Components, count: int) -> None:
        passes = components.passes
        if self.denoised:
            target = target_for(self.denoised, passes.samples)
            with _progress("Denoising", passes):
                target.write(components.denoised(target), overwrite=self.overwrite)
            phrase = f"{count:,} component{'s' * (count != 1)}"
            self.say(f"Wrote the data, rebuilt from {phrase}, to {self.denoised}.")
        if self.loadings:
            target = target_for(self.loadings, passes.samples)
            if count or target.kind == DATASET:
                target.write(components.loadings(target), overwrite=self.overwrite)
                self.say(f"Wrote the loadings to {self.loadings}.")
            else:
                self.say(f"{self.loadings} is not written, since there is no component.")

    def _write_report(self, result: Result, loadings: xr.DataArray | None) -> None:
        if self.report:
            with local_threads():
                result.to_html(
                    self.report,
                    color=self.color,
                    labels=self.table,
                    loadings=loadings,
                    overwrite=self.overwrite,
                )
            self.say(f"Wrote the report to {self.report}.")


@dataclass(frozen=True)
class _Components:
    """What one second pass gave, kept in a scratch file, from which every output is made."""

    result: Result
    passes: Passes
    scores: np.ndarray
    file: BlockFile

    def loadings(self, target: Target | None = None) -> xr.DataArray:
        return as_loadings(self.passes, self.result, self._factors(target))

    def denoised(self, target: Target) -> xr.DataArray:
        import xarray as xr

        source, factors = self.passes.source, self._factors(target)
        rows = max(1, self._block_values // math.prod(factors.chunksize[1:]))
        values = rebuilt(factors, self.scores, self.passes.preparation, rows)
        values = values.astype(dtype_with_nan(source.dtype).newbyteorder("="))
        if target.kind == DATASET:
            return as_data(self.passes.samples, values)
        return xr.DataArray(values, dims=source.dims)

    @property
    def _block_values(self) -> int:
        from dask.system import cpu_count

        share = self.passes.machine.budget // (_BLOCKS_A_THREAD * (cpu_count() + 1))
        return min(_BLOCK_BYTES, share) // 8

    def _factors(self, target: Target | None) -> Any:
        """In blocks whose features lie together in the target."""
        sizes, rows = self.passes.samples.feature_dims, self.file.shape[0]
        order = (target and target.feature_order) or list(sizes)
        piece = piece_shape([sizes[dim] for dim in order], self._block_values // rows)
        return self.file.lazy((rows, *(piece[order.index(dim)] for dim in sizes)))


@contextmanager
def _staged(
    result: Result, data: Gram | Opened, count: int, options: dict[str, Any]
) -> Iterator[_Components]:
    passes, scores, factors = second_pass(data, result, count, cast(Options, running(options)))
    if client := options.get("client"):
        factors = Workers(client).fetched(client.persist(factors))
    with (
        in_scratch(passes.scratch) as scratch,
        tempfile.TemporaryDirectory(prefix="npc-dask-", dir=scratch) as folder,
    ):
        file = BlockFile(Path(folder, "components"), 0, factors.shape, factors.dtype)
        with _progress("Loadings", passes), local_threads():
            file.fill(factors)
        yield _Components(result, passes, scores, file)


def _has_cheap_pictures(data: Gram | Opened) -> bool:
    if not isinstance(data, Opened):
        return False
    source = data.samples.source
    limit = CHEAP_BYTES // (16 if "://" in source.name else 1)
    is_cheap = math.prod(source.shape) * source.dtype.itemsize <= limit
    return is_cheap and sum(size > 1 for size in source.shape[1:]) >= 2


@contextmanager
def _progress(title: str, passes: Passes) -> Iterator[None]:
    def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        left = len(state["waiting"]) + len(state["ready"]) + len(state["running"])
        advance(len(state["finished"]) / (len(state["finished"]) + left))

    with progress_bar(title, passes.progress) as advance, Callback(posttask=after_task):
        yield
