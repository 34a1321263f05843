"""The files that ``npc-dask estimate`` writes: checked before the pass, written after it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask.callbacks import Callback

from npc_dask.api.gram import Gram
from npc_dask.api.opening import Opened
from npc_dask.clusters.workers import Workers
from npc_dask.engine.running.assembly import annotations_of
from npc_dask.errors import InputError
from npc_dask.options import running
from npc_dask.stored.datasets import check_store_output, local_threads, open_dataset, write_dataset
from npc_dask.support.outputs import check_not_an_input, check_output
from npc_dask.support.progress import progress_bar

if TYPE_CHECKING:
    import pandas as pd

    from npc_dask.api.result import Result


@dataclass(kw_only=True)
class Deliverables:
    output: str | None
    scores: str | None
    loadings: str | None
    report: str | None
    labels: str | None
    color: str | None
    denoised: str | None = None
    n_components: int | None = None
    overwrite: bool
    say: Callable[[str], None]
    table: pd.DataFrame | None = field(default=None, init=False)

    def check(self, data: list[str], options: dict[str, Any]) -> None:
        stores = [path for path in (self.output, self.loadings) if path]
        files = [path for path in (self.scores, self.report) if path]
        if len({Path(path).resolve() for path in stores + files}) < len(stores + files):
            raise InputError("Two outputs have the same path: give each its own.")
        for path in stores + files:
            check_not_an_input(path, [*data, self.labels, *options.values()])
            (check_store_output if path in stores else check_output)(path, overwrite=self.overwrite)
        if (self.color and not self.report) or (self.labels and not files):
            raise InputError(
                "--color is for the report, and --labels for the report or the scores: add "
                "--report or --scores."
            )
        if self.report:
            from npc_dask.report.drawing.gallery import check_drawing

            check_drawing()

    def write(self, result: Result, data: Gram | Opened, options: dict[str, Any]) -> None:
        from npc_dask.report.score_files import write_scores

        loadings = None
        if self.output:
            result.save(self.output, overwrite=self.overwrite)
            self.say(f"Wrote the result to {self.output}.")
        if self.scores:
            write_scores(result, self.scores, labels=self.table, overwrite=self.overwrite)
            self.say(f"Wrote the scores to {self.scores}.")
        if self.loadings:
            self._write_loadings(self.loadings, result, data, options)
            self.say(f"Wrote the loadings to {self.loadings}.")
            loadings = open_dataset(self.loadings, chunks={})["loadings"]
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

    def check_against(self, data: Gram | Opened) -> list[str]:
        """Refuse what does not fit the samples, and return any doubts."""
        from npc_dask.report.annotations import check_color, join_quietly
        from npc_dask.sources.side_inputs import read_annotations

        if isinstance(data, Opened):
            samples, annotations = data.samples.labels, annotations_of(data.samples)
        elif not self.loadings:
            samples, annotations = data.samples, dict(data.annotations)
        else:
            raise InputError("Loadings need the data, not its Gram matrix: give the data as PATH.")
        self.table = read_annotations(self.labels) if self.labels else None
        joined, doubts = join_quietly(samples, annotations, self.table)
        check_color(self.color, joined)
        return doubts

    def _write_loadings(
        self, path: str, result: Result, data: Gram | Opened, options: dict[str, Any]
    ) -> None:
        from npc_dask.api.components import loadings

        array = loadings(data, result, **running(options))
        dataset = array.to_dataset()
        if client := options.get("client"):
            dataset = client.persist(dataset)
            for variable in dataset.variables.values():
                if variable.chunks is not None:
                    variable.data = Workers(client).fetched(variable.data)
        # Zarr takes regular chunks only.
        chunks = {dim: max(sizes) or 1 for dim, sizes in array.chunksizes.items()}
        with progress_bar("Loadings", options["progress"]) as advance, _following(advance):
            write_dataset(dataset.chunk(chunks), path, overwrite=self.overwrite)


def _following(advance: Callable[[float], None]) -> Callback:
    def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        left = len(state["waiting"]) + len(state["ready"]) + len(state["running"])
        advance(len(state["finished"]) / (len(state["finished"]) + left))

    return Callback(posttask=after_task)
