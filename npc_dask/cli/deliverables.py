"""The files that a command writes: checked before the pass, written after it."""

from __future__ import annotations

import math
import os
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from npc_dask.api.components import staging
from npc_dask.api.components.loadings import feature_names
from npc_dask.api.gram import Gram
from npc_dask.api.opening import Opened
from npc_dask.cli.session import say, warn
from npc_dask.errors import InputError, NpcError
from npc_dask.options import Options
from npc_dask.records.provenance import LOG_TOTAL, Provenance
from npc_dask.report.annotations import check_color, join_quietly
from npc_dask.report.feature_list import check_list_output, write_list
from npc_dask.report.score_files import check_scores_output, write_scores
from npc_dask.support.outputs import PathLike, check_not_an_input, check_output, destination

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from npc_dask.api.result import Result

CHEAP_BYTES = 2**30
"""Up to so much data, the report gets its pictures from a second pass that nobody asked for."""
_OUTPUTS = ("output", "scores", "loadings", "report", "denoised", "kept")


@dataclass(kw_only=True)
class Deliverables:
    """Its fields are the command's flags."""

    output: PathLike | None = None
    scores: PathLike | None = None
    loadings: PathLike | None = None
    denoised: PathLike | None = None
    shrink: bool = False
    kept: PathLike | None = None
    report: PathLike | None = None
    labels: str | None = None
    color: str | None = None
    n_components: int | None = None
    overwrite: bool
    table: pd.DataFrame | None = field(default=None, init=False)

    def check(self, inputs: list[str], options: Options) -> None:
        """Refuse what the paths alone show. Each then carries the credentials that it may need."""
        places = set()
        for name in _OUTPUTS:
            if given := getattr(self, name):
                path = destination(given, options.get("storage_options"))
                setattr(self, name, path)
                check_not_an_input(path, [*inputs, self.labels, *options.values()])
                if (place := os.path.normcase(os.path.realpath(path))) in places:
                    raise InputError(f"{path} is named twice: give --{name} a path of its own.")
                places.add(place)
        if self.output:
            staging.check_store_output(self.output, overwrite=self.overwrite)
        if self.scores:
            check_output(self.scores, overwrite=self.overwrite)
            check_scores_output(self.scores)
        if self.kept:
            check_list_output(self.kept, overwrite=self.overwrite)
        for path in self._arrays:
            staging.check_array_output(path, overwrite=self.overwrite)
        uses_labels = self.report or self.scores or options.get("covariates")
        if (self.color and not self.report) or (self.labels and not uses_labels):
            raise InputError(
                "--color is for the report, and --labels for the report, the scores or covariates: "
                "add --report or --scores."
            )
        if self.shrink and not self.denoised:
            raise InputError("--shrink is for the denoised data: add --denoised.")
        if self.report:
            from npc_dask.report.drawing.gallery import check_drawing

            check_output(self.report, overwrite=self.overwrite, suffixes=(".html", ".htm"))
            check_drawing()

    def check_against(self, data: Gram | Opened) -> None:
        """Refuse what does not fit the samples or the features."""
        if isinstance(data, Opened):
            samples, annotations = data.samples.labels, staging.annotations_of(data.samples)
            for path in self._arrays:
                target = staging.target_for(path, data.samples, of_loadings=path is self.loadings)
                warn(target.warnings)
            if self._arrays or self.kept:
                staging.check_room_for_labels(data)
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
        if self.kept:
            feature_names(data)
        self.table = staging.read_annotations(self.labels) if self.labels else None
        joined, warnings = join_quietly(samples, annotations, self.table)
        is_normalized = isinstance(data, Opened) and data.settings.normalize is not None
        check_color(self.color, [*joined, *[LOG_TOTAL] * is_normalized])
        if self.scores:
            check_scores_output(self.scores, samples, joined)
        warn(warnings)

    def write_kept(self, provenance: Provenance, data: Gram | Opened) -> None:
        if self.kept and (mask := provenance.mask) is not None:
            warn(write_list(self.kept, feature_names(data), mask, overwrite=self.overwrite))
            say(f"Wrote the list of kept features to {self.kept}.")

    def write(self, result: Result, data: Gram | Opened, options: Options) -> None:
        count = result.n_components if self.n_components is None else self.n_components
        warn(result.warnings_on(count))
        if self.output:
            result.save(self.output, overwrite=self.overwrite)
            say(f"Wrote the result to {self.output}.")
        if self.scores:
            write_scores(
                result, self.scores, labels=self.table, n_components=count, overwrite=self.overwrite
            )
            say(f"Wrote the scores to {self.scores}.")
        self.write_kept(result.provenance, data)
        if self._arrays:
            with staging.staged(data, result, count, options) as components:
                self._write_arrays(components, count)
                self._write_report(result, components.loadings() if self.report else None)
            return
        with ExitStack() as scratch:
            loadings = None
            if self.report and count and _has_cheap_pictures(data):
                from npc_dask.report.drawing.maps import MAX_COMPONENTS

                first = staging.staged(data, result, min(count, MAX_COMPONENTS), options)
                try:
                    loadings = scratch.enter_context(first).loadings()
                except NpcError as error:
                    say(f"The report has no pictures of the loadings. {error}")
            self._write_report(result, loadings)

    @property
    def _arrays(self) -> list[PathLike]:
        return [path for path in (self.loadings, self.denoised) if path]

    def _write_arrays(self, components: staging.Staged, count: int) -> None:
        if self.denoised:
            warn(
                components.write_denoised(
                    self.denoised, shrink=self.shrink, overwrite=self.overwrite
                )
            )
            phrase = f"{count:,} {'shrunken ' * self.shrink}component{'s' * (count != 1)}"
            say(f"Wrote the data, rebuilt from {phrase}, to {self.denoised}.")
        if self.loadings:
            if components.write_loadings(self.loadings, overwrite=self.overwrite):
                say(f"Wrote the loadings to {self.loadings}.")
            else:
                say(f"{self.loadings} is not written, since there is no component.")

    def _write_report(self, result: Result, loadings: xr.DataArray | xr.Dataset | None) -> None:
        if self.report:
            result.to_html(
                self.report,
                color=self.color,
                labels=self.table,
                loadings=loadings,
                overwrite=self.overwrite,
            )
            say(f"Wrote the report to {self.report}.")


def _has_cheap_pictures(data: Gram | Opened) -> bool:
    if not isinstance(data, Opened):
        return False
    source = data.samples.source
    limit = CHEAP_BYTES // (16 if "://" in source.name else 1)
    is_cheap = math.prod(source.shape) * source.dtype.itemsize <= limit
    parts = data.samples.parts.values() or [data.samples]
    return is_cheap and any(sum(n > 1 for n in one.source.shape[1:]) >= 2 for one in parts)
