"""The answer, with all that is needed to judge it, store it and go on from it."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.api.gram import Gram, gram_from_dataset
from npc_dask.errors import InputError
from npc_dask.records.origin import Origin
from npc_dask.records.spectrum import Spectrum
from npc_dask.stats.paper.skewness import TESTS, Test
from npc_dask.stored.datasets import load_dataset, save_dataset
from npc_dask.support.labels import plain_labels
from npc_dask.support.outputs import PathLike, check_output

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
LEFTOVER = "leftover_length"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """How many components are real. Made by `estimate`, `estimate_from_scores` or `load_result`."""

    n_components: int
    """The count by `method`."""
    method: str
    alpha: float
    max_components: int | None
    estimates: dict[str, int]
    """The counts by "dagostino", "triples", "robust" and `method`."""
    warnings: list[str]
    """Why to doubt this answer, and what to do."""
    is_lower_bound: bool
    """Whether the search ended before it found a count."""
    p_values: dict[str, np.ndarray]
    """Each test's p-values for k = 0, 1, …, a little past the largest of the tests' counts."""
    noise_variance: float
    """τ²: the variance that the kept components leave, as a mean over the features."""
    samples: np.ndarray
    annotations: Mapping[str, np.ndarray]
    n_features: int | None
    """None for scores that came without it; d then counts as 1 in every formula."""
    gram: Gram | None
    """None for scores."""
    _spectrum: Spectrum
    _noise_free: bool
    _test: Test | None

    @property
    def n_samples(self) -> int:
        return len(self.samples)

    @property
    def eigenvalues(self) -> np.ndarray:
        """All non-zero eigenvalues of X Xᵀ/d, largest first."""
        return self._spectrum.values.copy()

    @property
    def explained_variance(self) -> np.ndarray:
        """The variance along each of those components, as scikit-learn gives it."""
        return self._spectrum.values * ((self.n_features or 1) / (self.n_samples - 1))

    @property
    def scores(self) -> np.ndarray:
        """Samples × kept components. `to_dataset` has those of all components."""
        return self._scores(self.n_components)

    @property
    def inflation(self) -> np.ndarray:
        """ρ_k: the factor by which noise stretches the scores of each kept component."""
        values = self._spectrum.values[: self.n_components]
        signal = values - self.noise_variance
        return np.sqrt(values / np.where(signal > 0, signal, np.nan))

    def residual_lengths(self, k: int) -> np.ndarray:
        """R(k): each sample's squared distance from the first k components, divided by d."""
        rank = self._spectrum.rank
        if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= k <= rank:
            raise InputError(f"k is {k!r}: give a whole number from 0 to the rank, {rank:,}.")
        return self._spectrum.residual_lengths(k)

    def count_by_alpha(
        self, alphas: Iterable[float] | None = None, *, rivals: bool = False
    ) -> pd.DataFrame:
        """The count at each alpha (by default 0.01 to 0.9), with a column for each test.

        `rivals` adds "kritchman_nadler" and "passemier_yao", with alpha as their level.
        """
        from npc_dask.stats.stability import count_by_alpha

        return count_by_alpha(self, alphas, rivals)

    def stability(self, *, runs: int = 50, fraction: float = 0.8, seed: int = 0) -> pd.DataFrame:
        """The counts in random subsets of the samples: a row a run, a column an estimate.

        It reads no data. ``.describe()`` of the table gives the spread. Fewer samples show
        fewer components, so expect counts a little below the whole data's.
        """
        from npc_dask.stats.stability import subsample

        return subsample(self, runs, fraction, seed)

    def to_dataset(self) -> xr.Dataset:
        """The p-values, residual lengths, eigenvalues and scores, with labels and settings."""
        import xarray as xr

        spectrum = self._spectrum
        p_values = np.array(list(self.p_values.values()))
        steps = range(p_values.shape[1])
        lengths = [row for _, row in zip(steps, spectrum.residual_series(), strict=False)]
        inflation = np.full(spectrum.rank, np.nan)
        inflation[: self.n_components] = self.inflation
        labels = {"sample": self.samples, **self.annotations}
        attrs = {
            "n_components": self.n_components,
            "method": self.method,
            "alpha": self.alpha,
            "max_components": self.max_components,
            "is_lower_bound": int(self.is_lower_bound),  # NetCDF has no booleans
            "noise_free": int(self._noise_free),
            "noise_variance": self.noise_variance,
            "n_samples": self.n_samples,
            "n_features": self.n_features,
            "estimates": json.dumps(self.estimates),
            "warnings": json.dumps(self.warnings),
        }
        if self.gram is not None:
            origin = self.gram.origin
            attrs |= {"sample_dim": origin.sample_dim, "variable": origin.variable}
            attrs |= {"n_constant": self.gram.n_constant, "origin": origin.to_json()}
        return xr.Dataset(
            {
                "p_value": (("test", "k"), p_values),
                "residual_length": (("k", "sample"), np.array(lengths)),
                "eigenvalue": ("component", self.eigenvalues),
                "scores": (("sample", "component"), self._scores(spectrum.rank)),
                "inflation": ("component", inflation),
            },
            coords={
                "test": list(self.p_values),
                "k": np.array(steps),
                "component": np.arange(1, spectrum.rank + 1),
                **{name: ("sample", values) for name, values in labels.items()},
            },
            attrs={name: value for name, value in attrs.items() if value is not None},
        )

    def to_dict(self) -> dict[str, Any]:
        """The answer in plain values, as ``npc-dask estimate --json`` prints it."""
        gram = self.gram
        origin = Origin() if gram is None else gram.origin
        shown = max(self.n_components + 1, len(self.p_values["dagostino"]))
        return {
            "n_components": self.n_components,
            "method": self.method,
            "alpha": self.alpha,
            "max_components": self.max_components,
            "is_lower_bound": self.is_lower_bound,
            "estimates": dict(self.estimates),
            "warnings": list(self.warnings),
            "n_samples": self.n_samples,
            "n_features": None if self.n_features is None else int(self.n_features),
            "n_constant": None if gram is None else int(gram.n_constant),
            "sample_dim": origin.sample_dim,
            "variable": origin.variable,
            "left_out": {reason: int(count) for reason, count in origin.left_out.items()},
            "notes": list(origin.notes),
            "p_values": {test: _plain(values) for test, values in self.p_values.items()},
            "eigenvalues": _plain(self._spectrum.values[:shown]),
            "noise_variance": self.noise_variance,
            "inflation": _plain(self.inflation),
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr store (NetCDF for a name in .nc) that `load_result` and xarray open."""
        dataset = self.to_dataset()
        if self.gram is not None:
            stored = self.gram.to_dataset()
            dataset = dataset.assign({name: stored[name].variable for name in stored.data_vars})
            dataset.attrs |= stored.attrs
        if self._spectrum.leftover is not None:
            dataset[LEFTOVER] = ("sample", self._spectrum.leftover)
        save_dataset(dataset, path, "result", FORMAT_VERSION, overwrite=overwrite)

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
        from npc_dask.sources.formats.tables.table_annotations import read_annotations
        from npc_dask.stats.analysis import compare_gram

        if path is not None:
            check_output(path, overwrite=overwrite)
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
        from npc_dask.report.text import result_summary

        return result_summary(self)

    def _repr_html_(self) -> str:
        from npc_dask.report.notebook import result_html

        return result_html(self)

    def _scores(self, count: int) -> np.ndarray:
        lengths = np.sqrt(self._spectrum.values[:count] * (self.n_features or 1))
        return self._spectrum.vectors[:, :count] * lengths


def load_result(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Result:
    """Read what `Result.save` or ``npc-dask estimate --output`` wrote. Nothing is estimated."""
    dataset = load_dataset(path, {"result": FORMAT_VERSION}, storage_options)
    attrs, values = dataset.attrs, dataset["eigenvalue"].to_numpy()
    optional = {
        name: int(attrs[name]) for name in ("n_features", "max_components") if name in attrs
    }
    vectors = dataset["scores"].to_numpy() / np.sqrt(values * optional.get("n_features", 1))
    leftover = dataset[LEFTOVER].to_numpy() if LEFTOVER in dataset.data_vars else None
    tests = map(str, dataset["test"].to_numpy())
    return Result(
        n_components=int(attrs["n_components"]),
        method=attrs["method"],
        alpha=float(attrs["alpha"]),
        max_components=optional.get("max_components"),
        estimates=json.loads(attrs["estimates"]),
        warnings=json.loads(attrs["warnings"]),
        is_lower_bound=bool(attrs["is_lower_bound"]),
        p_values=dict(zip(tests, dataset["p_value"].to_numpy(), strict=True)),
        noise_variance=float(attrs["noise_variance"]),
        samples=plain_labels(dataset["sample"]),
        annotations={
            str(name): plain_labels(coord)
            for name, coord in dataset.coords.items()
            if coord.dims == ("sample",) and name != "sample"
        },
        n_features=optional.get("n_features"),
        gram=gram_from_dataset(dataset) if "gram" in dataset else None,
        _spectrum=Spectrum(values, vectors, leftover),
        _noise_free=bool(attrs["noise_free"]),
        _test=TESTS.get(attrs["method"]),
    )


def _plain(values: np.ndarray) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]
