"""A result as a data set, and its file."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.records.recommendation import Recommendation
from npc_dask.records.result_record import LEFTOVER, ResultRecord
from npc_dask.records.spectrum import Spectrum
from npc_dask.stored.datasets import load_dataset, save_dataset
from npc_dask.stored.gram_file import annotations_in, gram_dataset, gram_from_dataset
from npc_dask.support.labels import plain_labels
from npc_dask.support.outputs import PathLike

if TYPE_CHECKING:
    import xarray as xr

KIND, FORMAT_VERSION = "result", 2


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
        "interval": list(result.interval),
        "recommendation": json.dumps(asdict(result.recommendation)),
        "statistics_notes": json.dumps(result.notes),
    }
    if result.gram is not None:
        origin = result.gram.origin
        attrs |= {"sample_dim": origin.sample_dim, "variable": origin.variable}
        attrs |= {"n_constant": result.gram.n_constant, "origin": origin.to_json()}
    return xr.Dataset(
        {
            "p_value": (("test", "k"), p_values),
            "residual_length": (("k", "sample"), np.array(lengths)),
            "eigenvalue": ("component", result.eigenvalues),
            "scores": (("sample", "component"), result.first_scores(spectrum.rank)),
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
    if result.gram is not None:
        stored = gram_dataset(result.gram)
        dataset = dataset.assign({name: stored[name].variable for name in stored.data_vars})
        dataset.attrs |= stored.attrs
    if result.spectrum.leftover is not None:
        dataset[LEFTOVER] = ("sample", result.spectrum.leftover)
    save_dataset(dataset, path, KIND, FORMAT_VERSION, overwrite=overwrite)


def read_result(path: PathLike, storage_options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The fields of a `ResultRecord`. Version 1 stored no recommendation."""
    dataset = load_dataset(path, {KIND: FORMAT_VERSION}, storage_options)
    attrs, values = dataset.attrs, dataset["eigenvalue"].to_numpy()
    optional = {
        name: int(attrs[name]) for name in ("n_features", "max_components") if name in attrs
    }
    vectors = dataset["scores"].to_numpy() / np.sqrt(values * optional.get("n_features", 1))
    leftover = dataset[LEFTOVER].to_numpy() if LEFTOVER in dataset.data_vars else None
    tests = map(str, dataset["test"].to_numpy())
    return {
        "n_components": int(attrs["n_components"]),
        "method": attrs["method"],
        "alpha": float(attrs["alpha"]),
        "max_components": optional.get("max_components"),
        "estimates": json.loads(attrs["estimates"]),
        "warnings": json.loads(attrs["warnings"]),
        "is_lower_bound": bool(attrs["is_lower_bound"]),
        "p_values": dict(zip(tests, dataset["p_value"].to_numpy(), strict=True)),
        "noise_variance": float(attrs["noise_variance"]),
        "samples": plain_labels(dataset["sample"]),
        "annotations": annotations_in(dataset),
        "n_features": optional.get("n_features"),
        "gram": gram_from_dataset(dataset) if "gram" in dataset else None,
        "spectrum": Spectrum(values, vectors, leftover),
        "is_noise_free": bool(attrs["noise_free"]),
        "recommendation": _recommendation(attrs.get("recommendation")),
        "notes": json.loads(attrs.get("statistics_notes", "[]")),
    }


def _recommendation(text: str | None) -> Recommendation | None:
    if text is None:
        return None
    held = json.loads(text)
    held |= {name: tuple(held[name]) for name in ("heights", "repeats")}
    return Recommendation(**held | {"carriers": tuple(map(tuple, held["carriers"]))})
