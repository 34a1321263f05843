"""`Result`: the answer as users hold it."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.api.gram import Gram, as_gram
from npc_dask.errors import NpcWarning
from npc_dask.records.origin import Origin
from npc_dask.records.result_record import ResultRecord
from npc_dask.report.notebook import result_html
from npc_dask.report.text import result_summary
from npc_dask.stats.analysis import compare_gram
from npc_dask.stats.recommending import recommend_stored
from npc_dask.stats.stability import count_by_alpha, subsample
from npc_dask.stored.result_file import read_result, result_dataset, write_result
from npc_dask.support.advice import spelled
from npc_dask.support.outputs import PathLike, check_output, destination

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Result(ResultRecord):
    """How many components are real. Made by `estimate`, `estimate_from_scores` or `load_result`."""

    gram: Gram | None

    @property
    def components(self) -> pd.DataFrame:
        """A row for each component up to the top of `interval`: how large, how firm, and what."""
        from npc_dask.stats.explaining import component_table

        return component_table(self)

    def count_by_alpha(
        self, alphas: Iterable[float] | None = None, *, rivals: bool = False
    ) -> pd.DataFrame:
        """The count at each alpha (by default 0.01 to 0.9), with a column for each test.

        `rivals` adds "kritchman_nadler" and "passemier_yao", with alpha as their level.
        """

        return count_by_alpha(self, alphas, rivals)

    def stability(self, *, runs: int = 50, fraction: float = 0.8, seed: int = 0) -> pd.DataFrame:
        """The counts in random subsets of the samples: a row a run, a column an estimate.

        It reads no data. ``.describe()`` of the table gives the spread. Fewer samples show
        fewer components, so expect counts a little below the whole data's.
        """

        return subsample(self, runs, fraction, seed)

    def to_dataset(self) -> xr.Dataset:
        """The p-values, residual lengths, eigenvalues and scores, with labels and settings."""
        return result_dataset(self)

    def to_dict(self) -> dict[str, Any]:
        """The answer in plain values, as ``npc-dask estimate --json`` prints it."""
        gram = self.gram
        origin = Origin() if gram is None else gram.origin
        shown = max(self.n_components + 1, len(self.p_values["dagostino"]))
        return {
            "n_components": self.n_components,
            "recommended": self.recommended,
            "interval": list(self.interval),
            "reason": self.recommendation.reason,
            "method": self.method,
            "alpha": self.alpha,
            "max_components": self.max_components,
            "is_lower_bound": self.is_lower_bound,
            "estimates": dict(self.estimates),
            "warnings": list(map(spelled, self.warnings)),
            "n_samples": self.n_samples,
            "n_features": None if self.n_features is None else int(self.n_features),
            "n_constant": None if gram is None else int(gram.n_constant),
            "sample_dim": origin.sample_dim,
            "variable": origin.variable,
            "left_out": {reason: int(count) for reason, count in origin.left_out.items()},
            "notes": list(map(spelled, [*origin.notes, *self.notes])),
            "p_values": {test: _plain(values) for test, values in self.p_values.items()},
            "eigenvalues": _plain(self.first_eigenvalues(shown)),
            "noise_variance": self.noise_variance,
            "inflation": _plain(self.inflation),
        }

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a Zarr store (NetCDF for a name in .nc) that `load_result` and xarray open."""
        write_result(self, destination(path, storage_options), overwrite=overwrite)

    def plot(self, *, k: int | None = None) -> Figure:
        """Draw the p-values, the scree plot, and the residual lengths at 0 and at `k`.

        `k` is the count unless given. `npc_dask.plots` has these and other plots singly.
        """
        from npc_dask.report.drawing.evidence import overview

        return overview(self, k=k)

    def to_html(
        self,
        path: PathLike | None = None,
        *,
        color: str | None = None,
        labels: pd.DataFrame | PathLike | None = None,
        loadings: xr.DataArray | None = None,
        overwrite: bool = False,
    ) -> str | None:
        """Write the report as one file that needs no network, or return it if there is no path.

        `labels` is a table of sample annotations or its file, and `color` names the annotation
        that colours the scores. `loadings` adds eigen-images or maps, and computes them.
        """
        from npc_dask.report.page import write_report
        from npc_dask.sources.side_inputs import read_annotations

        if path is not None:
            check_output(path, overwrite=overwrite, suffixes=(".html", ".htm"))
        rivals = None
        if self.gram is not None:
            rivals = compare_gram(self.gram, alpha=self.alpha, max_components=self.max_components)
        page = write_report(
            self,
            path,
            color=color,
            labels=read_annotations(labels) if isinstance(labels, str | os.PathLike) else labels,
            loadings=loadings,
            rivals=rivals,
            overwrite=overwrite,
        )
        return page if path is None else None

    def __repr__(self) -> str:

        return result_summary(self)

    def _repr_html_(self) -> str:

        return result_html(self)


def as_result(record: ResultRecord) -> Result:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    values["gram"] = record.gram and as_gram(record.gram)
    return Result(**values)


def load_result(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Result:
    """Read what `Result.save` or ``npc-dask estimate --output`` wrote. Nothing is estimated."""
    stored = read_result(path, storage_options)
    if stored["recommendation"] is None:
        held = stored["spectrum"], stored["gram"], stored["n_features"]
        stored["recommendation"] = partial(recommend_stored, *held, "robust" in stored["estimates"])
    stored["gram"] = stored["gram"] and as_gram(stored["gram"])
    return Result(**stored)


def _plain(values: np.ndarray) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]


def announced(record: ResultRecord) -> Result:
    """The Result, once each of its warnings is raised at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "npc_dask":
        frame, level = frame.f_back, level + 1
    for sentence in record.warnings:
        warnings.warn(sentence, NpcWarning, stacklevel=level)
    return as_result(record)
