"""A Gram matrix as a data set, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from npc_dask.records.gram_record import GramRecord
from npc_dask.records.origin import Origin
from npc_dask.records.provenance import Provenance
from npc_dask.stored.datasets import load_dataset, save_dataset
from npc_dask.support.labels import plain_labels
from npc_dask.support.outputs import PathLike

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

KIND, FORMAT_VERSION = "Gram matrix", 3  # 2 adds removed_basis, and 3 filling


def write_gram(gram: GramRecord, path: PathLike, *, overwrite: bool) -> None:
    save_dataset(gram_dataset(gram), path, KIND, FORMAT_VERSION, overwrite=overwrite)


def read_gram(path: PathLike, storage_options: Mapping[str, Any] | None) -> GramRecord:
    return gram_from_dataset(load_dataset(path, {KIND: FORMAT_VERSION}, storage_options))


def gram_dataset(gram: GramRecord) -> xr.Dataset:
    return provenance_dataset(gram).assign(
        gram=(("sample", "other_sample"), gram.matrix),
        loudest=(("sample", "loud"), gram.highest_variance),
    )


def provenance_dataset(provenance: Provenance) -> xr.Dataset:
    import xarray as xr

    variables: dict[str, Any] = {"gaps": ("sample", provenance.gaps)}
    if provenance.totals is not None:
        variables["totals"] = ("sample", provenance.totals)
    if provenance.removed is not None:
        variables["removed_basis"] = (("sample", "removed_term"), provenance.removed)
    if provenance.filling is not None:
        variables["filling"] = (("sample", "filling_term"), provenance.filling)
    for name, values in (("mask", provenance.mask), ("weights", provenance.weights)):
        if values is not None:
            variables[name] = ([f"{name}_axis_{i}" for i in range(values.ndim)], values)
    labels = {"sample": provenance.samples, **provenance.annotations}
    return xr.Dataset(
        variables,
        coords={name: ("sample", values) for name, values in labels.items()},
        attrs={
            "n_features": provenance.n_features,
            "n_constant": provenance.n_constant,
            "origin": provenance.origin.to_json(),
        },
    )


def gram_from_dataset(dataset: xr.Dataset) -> GramRecord:
    """The inverse of `gram_dataset`. Other variables are ignored."""
    return GramRecord(
        **vars(provenance_from_dataset(dataset)),
        matrix=dataset["gram"].to_numpy(),
        highest_variance=dataset["loudest"].to_numpy(),
    )


def provenance_from_dataset(dataset: xr.Dataset) -> Provenance:
    totals, removed, filling, mask, weights = (
        dataset[name].to_numpy() if name in dataset.data_vars else None
        for name in ("totals", "removed_basis", "filling", "mask", "weights")
    )
    return Provenance(
        n_features=int(dataset.attrs["n_features"]),
        n_constant=int(dataset.attrs["n_constant"]),
        samples=plain_labels(dataset["sample"]),
        annotations=annotations_in(dataset),
        origin=Origin.from_json(dataset.attrs["origin"]),
        gaps=dataset["gaps"].to_numpy(),
        totals=totals,
        removed=removed,
        filling=filling,
        mask=mask,
        weights=weights,
    )


def annotations_in(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    return {
        str(name): plain_labels(values)
        for name, values in dataset.coords.items()
        if values.dims == ("sample",) and name != "sample"
    }
