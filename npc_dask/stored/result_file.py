"""A result as a data set, and its file."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.records.components import BY_SAMPLE, Components, Fit
from npc_dask.records.gram_record import GramRecord
from npc_dask.records.provenance import Provenance
from npc_dask.records.recommendation import Recommendation
from npc_dask.records.result_record import LEFTOVER, ResultRecord
from npc_dask.records.spectrum import Spectrum
from npc_dask.stored.datasets import load_dataset, save_dataset
from npc_dask.stored.gram_file import (
    annotations_in,
    gram_dataset,
    gram_from_dataset,
    provenance_dataset,
    provenance_from_dataset,
)
from npc_dask.support.labels import plain_labels
from npc_dask.support.outputs import PathLike

if TYPE_CHECKING:
    import xarray as xr

KIND, FORMAT_VERSION = "result", 3  # version 2 has no fit, and version 1 no recommendation


def result_dataset(result: ResultRecord) -> xr.Dataset:
    import xarray as xr

    spectrum = result.spectrum
    p_values = np.array(list(result.p_values.values()))
    steps = range(p_values.shape[1])
    lengths = [row for _, row in zip(steps, spectrum.residual_series(), strict=False)]
    inflation = np.full(spectrum.rank, np.nan)
    inflation[: result.n_components] = result.inflation
    labels = {"sample": result.samples, **result.annotations}
    attrs = {
        "n_components": result.n_components,
        "method": result.method,
        "alpha": result.alpha,
        "max_components": result.max_components,
        "is_lower_bound": int(result.is_lower_bound),  # NetCDF has no booleans
        "noise_free": int(result.is_noise_free),
        "noise_variance": result.noise_variance,
        "n_samples": result.n_samples,
        "n_features": result.n_features,
        "estimates": json.dumps(result.estimates),
        "warnings": json.dumps(result.warnings),
        "recommended": result.recommended,
        "dominant": result.dominant,
        "interval": list(result.interval),
        "recommendation": json.dumps(asdict(result.recommendation)),
        "statistics_notes": json.dumps(result.notes),
    }
    if not result.provenance.is_of_scores:
        origin = result.provenance.origin
        attrs |= {"sample_dim": origin.sample_dim, "variable": origin.variable}
        attrs |= {"n_constant": result.provenance.n_constant, "origin": origin.to_json()}
    scores = {"scores": Components.ordinary(spectrum, spectrum.rank, result.n_features or 1).scores}
    if fitted := result.fitted_components:
        padded = np.full_like(scores["scores"], np.nan)
        padded[:, : len(fitted)] = fitted.scores[:, : spectrum.rank]
        scores = {"scores": padded, "ordinary_scores": scores["scores"]}
    return xr.Dataset(
        {
            "p_value": (("test", "k"), p_values),
            "residual_length": (("k", "sample"), np.array(lengths)),
            "eigenvalue": ("component", result.eigenvalues),
            **{name: (("sample", "component"), values) for name, values in scores.items()},
            "inflation": ("component", inflation),
        },
        coords={
            "test": list(result.p_values),
            "k": np.array(steps),
            "component": np.arange(1, spectrum.rank + 1),
            **{name: ("sample", values) for name, values in labels.items()},
        },
        attrs={name: value for name, value in attrs.items() if value is not None},
    )


def write_result(result: ResultRecord, path: PathLike, *, overwrite: bool) -> None:
    dataset = result_dataset(result)
    if not result.provenance.is_of_scores:
        stored = gram_dataset(result.gram) if result.gram else provenance_dataset(result.provenance)
        dataset = dataset.assign({name: stored[name].variable for name in stored.data_vars})
        dataset.attrs |= stored.attrs
    if result.spectrum.leftover is not None:
        dataset[LEFTOVER] = ("sample", result.spectrum.leftover)
    if result.fit:
        _add_fit(dataset, result.fit)
    save_dataset(dataset, path, KIND, FORMAT_VERSION, overwrite=overwrite)


def read_result(
    path: PathLike,
    storage_options: Mapping[str, Any] | None,
    recommend: Callable[[Spectrum, GramRecord | None, int | None, bool], Recommendation],
) -> ResultRecord:
    """Version 1 stored no recommendation, so `recommend` makes one when it is first read."""
    dataset = load_dataset(path, {KIND: FORMAT_VERSION}, storage_options)
    attrs, values = dataset.attrs, dataset["eigenvalue"].to_numpy()
    d, bound = (
        int(attrs[name]) if name in attrs else None for name in ("n_features", "max_components")
    )
    scores = dataset["ordinary_scores" if "ordinary_scores" in dataset.data_vars else "scores"]
    vectors = scores.to_numpy() / np.sqrt(values * (d or 1))
    leftover = dataset[LEFTOVER].to_numpy() if LEFTOVER in dataset.data_vars else None
    spectrum, estimates = Spectrum(values, vectors, leftover), json.loads(attrs["estimates"])
    gram = gram_from_dataset(dataset) if "gram" in dataset else None
    if "origin" in attrs:
        provenance = gram or provenance_from_dataset(dataset)
    else:
        provenance = Provenance.of_scores(
            plain_labels(dataset["sample"]), annotations_in(dataset), d
        )
    tests = map(str, dataset["test"].to_numpy())
    return ResultRecord(
        n_components=int(attrs["n_components"]),
        method=attrs["method"],
        alpha=float(attrs["alpha"]),
        max_components=bound,
        estimates=estimates,
        warnings=json.loads(attrs["warnings"]),
        is_lower_bound=bool(attrs["is_lower_bound"]),
        p_values=dict(zip(tests, dataset["p_value"].to_numpy(), strict=True)),
        noise_variance=float(attrs["noise_variance"]),
        provenance=provenance,
        spectrum=spectrum,
        is_noise_free=bool(attrs["noise_free"]),
        recommendation=_recommendation(attrs["recommendation"])
        if "recommendation" in attrs
        else partial(recommend, spectrum, gram, d, "robust" in estimates),
        fit=_fit(dataset) if "fit" in attrs else None,
        notes=json.loads(attrs.get("statistics_notes", "[]")),
    )


def _add_fit(dataset: xr.Dataset, fit: Fit) -> None:
    held = vars(fit) | {"set_aside": sorted(fit.set_aside.items())}
    if fit.components:
        held["components"] = rest = dict(vars(fit.components))
        for name in BY_SAMPLE:
            values = rest.pop(name)
            dataset[f"fitted_{name}"] = (("sample", f"fitted_{name}_axis")[: values.ndim], values)
    dataset.attrs["fit"] = json.dumps(held, default=lambda numbers: numbers.tolist())


def _fit(dataset: xr.Dataset) -> Fit:
    held = json.loads(dataset.attrs["fit"])
    if rest := held["components"]:
        arrays = {name: dataset[f"fitted_{name}"].to_numpy() for name in BY_SAMPLE}
        arrays |= {name: np.array(one) for name, one in rest.items() if isinstance(one, list)}
        arrays["fingerprints"] = arrays["fingerprints"].reshape(-1, arrays["probes"].shape[1])
        held["components"] = Components(**rest | arrays)
    return Fit(
        **held | {"heights": np.array(held["heights"]), "set_aside": dict(held["set_aside"])}
    )


def _recommendation(text: str) -> Recommendation:
    held = json.loads(text)
    held |= {name: tuple(held[name]) for name in ("heights", "repeats")}
    return Recommendation(**held | {"carriers": tuple(map(tuple, held["carriers"]))})
