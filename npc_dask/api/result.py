"""`Result`: the answer as users hold it."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from npc_dask.api.gram import Gram, as_gram
from npc_dask.errors import NpcWarning
from npc_dask.records.result_record import ResultRecord
from npc_dask.report.notebook import result_html
from npc_dask.report.text import result_summary
from npc_dask.stats.analysis import compare_gram
from npc_dask.stats.recommending import recommend_stored
from npc_dask.stats.stability import count_by_alpha, subsample
from npc_dask.stored.result_file import read_result, result_dataset, write_result
from npc_dask.support.advice import spelled
from npc_dask.support.labels import label_texts
from npc_dask.support.outputs import PathLike, check_output, destination, whole_output

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Result(ResultRecord):
    """How many components are real, and all that is needed to judge that and to go on from it.

    `estimate`, `estimate_from_scores` and `load_result` make one. Print it for a summary. The count
    to act on is `recommended`, and `interval` is its range.

    Attributes
    ----------
    n_components : int
        The count by `method`.
    is_lower_bound : bool
        Whether the search ended before it found a count.
    estimates : dict of str to int
        The counts by "dagostino", "triples", "robust" and `method`.
    warnings : list of str
        Why to doubt this answer, and what to do.
    notes : list of str
        What the statistics did or saw that is no reason for doubt.
    p_values : dict of str to numpy.ndarray
        Each test's p-values for k = 0, 1, …, a little past the largest of the tests' counts.
    noise_variance : float
        τ²: the variance that the counted components leave, as a mean over the features.
    method, alpha, max_components
        As they were given to `estimate`.

    Examples
    --------
    >>> result.n_components, result.recommended, result.interval, result.dominant
    (3, 3, (3, 3), 3)
    >>> result.scores.shape
    (60, 3)
    """

    # Any stands for None, as in typeshed: a user who knows that there is one need not prove it.
    @property
    def gram(self) -> Gram | Any:
        """The `Gram`. None for a result from scores, or from a solver other than "gram"."""
        return self.provenance if isinstance(self.provenance, Gram) else None

    @property
    def components(self) -> pd.DataFrame:
        """A DataFrame with a row for each component up to the top of `interval`.

        ``variance_share`` is its share of the variance, ``above_noise`` its eigenvalue over the
        largest of noise, and ``repeats`` its stability from 0 to 1. ``carried_by`` names the few
        samples that carry it, if a few do. ``goes_with`` is the annotation that explains it best,
        and ``explained`` the share that this explains.
        """
        from npc_dask.stats.explaining import component_table

        return component_table(self)

    @property
    def set_aside(self) -> pd.DataFrame:
        """The samples that the recommendation leaves out, by label, with the `reason`.

        Duplicates, close relatives, and blank or outlying samples would pass for components. They
        still have scores, by projection.
        """
        import pandas as pd

        rows = sorted(reasons := self.fit.set_aside if self.fit else {})
        index = pd.Index(self.samples[rows], name="sample")
        return pd.DataFrame({"reason": [reasons[row] for row in rows]}, index, dtype=str)

    def count_by_alpha(
        self, alphas: Iterable[float] | None = None, *, rivals: bool = False
    ) -> pd.DataFrame:
        """The tests' counts at other levels. It reads no data.

        Parameters
        ----------
        alphas : iterable of float, optional
            The levels; by default 13 from 0.01 to 0.9.
        rivals : bool, default False
            Add "kritchman_nadler" and "passemier_yao", with alpha as their level.

        Returns
        -------
        pandas.DataFrame
            A row for each level, and a column for each test.

        Examples
        --------
        >>> result.count_by_alpha([0.05, 0.1])["dagostino"].tolist()
        [3, 3]
        """
        return count_by_alpha(self, alphas, rivals)

    def stability(self, *, runs: int = 50, fraction: float = 0.8, seed: int = 0) -> pd.DataFrame:
        """The counts in random subsets of the samples. It needs `gram`, and reads no data.

        Fewer samples show fewer components, so expect counts a little below the whole data's.

        Parameters
        ----------
        runs : int, default 50
            How many subsets to draw.
        fraction : float, default 0.8
            The share of the samples in each.
        seed : int, default 0
            The same seed gives the same subsets.

        Returns
        -------
        pandas.DataFrame
            A row for each run, and a column for each method. ``.describe()`` gives the spread.

        Examples
        --------
        >>> result.stability(runs=3)["robust"].tolist()
        [3, 3, 3]
        """
        return subsample(self, runs, fraction, seed)

    def to_dataset(self) -> xr.Dataset:
        """An xarray Dataset of the result, with its labels and settings.

        It holds ``p_value(test, k)``, ``residual_length(k, sample)``, ``eigenvalue(component)`` and
        ``scores(sample, component)``, also for components beyond the count.

        Examples
        --------
        >>> result.to_dataset()["scores"].dims
        ('sample', 'component')
        """
        return result_dataset(self)

    def to_dict(self) -> dict[str, Any]:
        """A dictionary of the answer in plain values, as ``npc-dask estimate --json`` prints it.

        Examples
        --------
        >>> result.to_dict()["interval"]
        [3, 3]
        """
        provenance, origin = self.provenance, self.provenance.origin
        reasons = dict(sorted(self.fit.set_aside.items())) if self.fit else {}
        shown = max(self.n_components + 1, len(self.p_values["dagostino"]))
        return {
            "n_components": self.n_components,
            "recommended": self.recommended,
            "interval": list(self.interval),
            "dominant": self.dominant,
            "set_aside": [
                {"sample": label, "reason": reasons[row]}
                for row, label in zip(
                    reasons, label_texts(self.samples[list(reasons)]), strict=True
                )
            ],
            "reason": self.recommendation.reason,
            "method": self.method,
            "alpha": self.alpha,
            "max_components": self.max_components,
            "is_lower_bound": self.is_lower_bound,
            "estimates": dict(self.estimates),
            "warnings": list(map(spelled, self.warnings)),
            "solver": origin.solver and asdict(origin.solver),
            "n_samples": self.n_samples,
            "n_features": None if self.n_features is None else int(self.n_features),
            "n_constant": None if provenance.is_of_scores else int(provenance.n_constant),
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
        storage_options: Mapping[str, object] | None = None,
    ) -> None:
        """Write a Zarr store, or NetCDF for a name in .nc, that `load_result` and xarray open.

        Parameters
        ----------
        path : path or URL
            It appears whole or not at all.
        overwrite : bool, default False
            Replace what is there.
        storage_options : mapping, optional
            Settings for fsspec, for a URL.

        Examples
        --------
        >>> result.save("result.zarr", overwrite=True)
        """
        write_result(self, destination(path, storage_options), overwrite=overwrite)

    def plot(self, *, k: int | None = None) -> Figure:
        """A figure of the p-values, the scree plot and the residual lengths. It needs matplotlib.

        Parameters
        ----------
        k : int, optional
            The lengths are drawn after 0 components and after so many; by default the count.

        Returns
        -------
        matplotlib.figure.Figure
            `npc_dask.plots` has its parts and other plots singly.

        Examples
        --------
        >>> figure = result.plot()
        """
        from npc_dask.report.drawing.counting import overview

        return overview(self, k=k)

    @overload
    def to_html(
        self,
        path: None = None,
        *,
        color: str | None = None,
        labels: pd.DataFrame | PathLike | None = None,
        loadings: xr.DataArray | xr.Dataset | None = None,
        overwrite: bool = False,
    ) -> str: ...

    @overload
    def to_html(
        self,
        path: PathLike,
        *,
        color: str | None = None,
        labels: pd.DataFrame | PathLike | None = None,
        loadings: xr.DataArray | xr.Dataset | None = None,
        overwrite: bool = False,
    ) -> None: ...

    def to_html(
        self,
        path: PathLike | None = None,
        *,
        color: str | None = None,
        labels: pd.DataFrame | PathLike | None = None,
        loadings: xr.DataArray | xr.Dataset | None = None,
        overwrite: bool = False,
    ) -> str | None:
        """Make the report: one HTML page that needs no network. It needs matplotlib.

        Parameters
        ----------
        path : path, optional
            Where to write it, as .html.
        color : str, optional
            The annotation that colours the scores.
        labels : pandas.DataFrame or path, optional
            A table of more annotations, which is joined by the samples' labels.
        loadings : xarray.DataArray or xarray.Dataset, optional
            What `npc_dask.loadings` returned. The first six are computed and drawn.
        overwrite : bool, default False
            Replace the file if it exists.

        Returns
        -------
        str or None
            The page, if there is no `path`.

        Examples
        --------
        >>> result.to_html("report.html")
        """
        from npc_dask.report.page import report_html
        from npc_dask.sources.side_inputs import read_annotations

        if path is not None:
            check_output(path, overwrite=overwrite, suffixes=(".html", ".htm"))
        comparison = None
        if self.gram is not None:
            comparison = compare_gram(
                self.gram, alpha=self.alpha, max_components=self.max_components
            )
        table = read_annotations(labels) if isinstance(labels, str | os.PathLike) else labels
        page = report_html(
            self, color=color, labels=table, loadings=loadings, comparison=comparison
        )
        if path is None:
            return page
        with whole_output(path, overwrite=overwrite) as draft:
            draft.write_text(page, encoding="utf-8", errors="replace")
        return None

    def __repr__(self) -> str:
        return result_summary(self)

    def _repr_html_(self) -> str:
        return result_html(self)


def as_result(record: ResultRecord) -> Result:
    values = {field.name: vars(record)[field.name] for field in fields(record)}  # still deferred
    if record.gram:
        values["provenance"] = as_gram(record.gram)
    return Result(**values)


def load_result(path: PathLike, *, storage_options: Mapping[str, object] | None = None) -> Result:
    """Read what `Result.save` or ``npc-dask estimate -o`` wrote, in this or any earlier release.

    Parameters
    ----------
    path : path or URL
        The Zarr store or NetCDF file.
    storage_options : mapping, optional
        Settings for fsspec, for a URL.

    Returns
    -------
    Result
        As it was saved.

    Examples
    --------
    >>> result.save("result.zarr")
    >>> npc_dask.load_result("result.zarr").recommended
    3
    """
    return as_result(read_result(path, storage_options, recommend_stored))


def _plain(values: np.ndarray) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]


def announce(sentences: Iterable[str]) -> None:
    """Raise each warning at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "npc_dask":
        frame, level = frame.f_back, level + 1
    for sentence in sentences:
        warnings.warn(sentence, NpcWarning, stacklevel=level)


def announced(record: ResultRecord) -> Result:
    announce(record.warnings)
    return as_result(record)
