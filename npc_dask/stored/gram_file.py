"""A Gram matrix as a data set, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from npc_dask.records.gram_record import GramRecord
from npc_dask.records.origin import Origin
from npc_dask.stored.datasets import load_dataset, save_dataset
from npc_dask.support.labels import plain_labels
from npc_dask.support.outputs import PathLike

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

KIND, FORMAT_VERSION = "Gram matrix", 2  # version 1 has no removed_basis


def write_gram(gram: GramRecord, path: PathLike, *, overwrite: bool) -> None:
    save_dataset(gram_dataset(gram), path, KIND, FORMAT_VERSION, overwrite=overwrite)


def read_gram(path: PathLike, storage_options: Mapping[str, Any] | None) -> GramRecord:
    return gram_from_dataset(load_dataset(path, {KIND: FORMAT_VERSION}, storage_options))


def gram_dataset(gram: GramRecord) -> xr.Dataset:
    import xarray as xr

    variables: dict[str, Any] = {
        "gram": (("sample", "other_sample"), gram.matrix),
        "gaps": ("sample", gram.gaps),
        "loudest": (("sample", "loud"), gram.loudest),
    }
    if gram.totals is not None:
        variables["totals"] = ("sample", gram.totals)
    if gram.removed is not None:
        variables["removed_basis"] = (("sample", "removed_term"), gram.removed)
    for name, values in (("mask", gram.mask), ("weights", gram.weights)):
        if values is not None:
            variables[name] = ([f"{name}_axis_{i}" for i in range(values.ndim)], values)
    labels = {"sample": gram.samples, **gram.annotations}
    return xr.Dataset(
        variables,
        coords={name: ("sample", values) for name, values in labels.items()},
        attrs={
            "n_features": gram.n_features,
            "n_constant": gram.n_constant,
            "origin": gram.origin.to_json(),
        },
    )


def gram_from_dataset(dataset: xr.Dataset) -> GramRecord:
    """The inverse of `gram_dataset`. Other variables are ignored."""
    arrays = {
        name.removesuffix("_basis"): dataset[name].to_numpy()
        for name in ("totals", "mask", "weights", "removed_basis")
        if name in dataset.data_vars
    }
    return GramRecord(
        matrix=dataset["gram"].to_numpy(),
        n_features=int(dataset.attrs["n_features"]),
        n_constant=int(dataset.attrs["n_constant"]),
        samples=plain_labels(dataset["sample"]),
        annotations=annotations_in(dataset),
        origin=Origin.from_json(dataset.attrs["origin"]),
        gaps=dataset["gaps"].to_numpy(),
        loudest=dataset["loudest"].to_numpy(),
        **arrays,
    )


def annotations_in(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    return {
        str(name): plain_labels(values)
        for name, values in dataset.coords.items()
        if values.dims == ("sample",) and name != "sample"
    }
