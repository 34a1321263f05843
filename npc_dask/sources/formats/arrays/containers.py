"""Conventions inside HDF5 and Zarr, which say more than the bare arrays do.

HyperSpy and NeXus are read by their own rules. The others are named and refused. An array that
the user names with ``variable=`` is given as it is.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from npc_dask.errors import listing
from npc_dask.sources.base import Reader, Request, Source, axis_names
from npc_dask.sources.formats.arrays.labelled import (
    Variable,
    VariableError,
    choose_variable,
    labelled_source,
    with_matched_labels,
)

Groups = Mapping[str, Mapping[str, Any]]
"""The attributes of each group by its path, which is "" for the root."""

_UNNAMED = ("", ".", "_None_", "<undefined>")
_SIGNAL_RANKS = {"spectrum": 1, "image": 2, "rgb-image": 3, "rgba-image": 3}

# What it is, a pattern for one of its paths or of its groups' "path@attribute", and the way on.
_REFUSED = (
    (
        "a Neurodata Without Borders (NWB) file",
        r"@nwb_version|nwb_version",
        "load the series with pynwb and give its get_data_in_units()",
    ),
    (
        "an Imaris file",
        r"@ImarisDataSet|DataSet/ResolutionLevel 0/TimePoint 0",
        "convert it to OME-TIFF with Bio-Formats (bfconvert, or Fiji's importer)",
    ),
    (
        "a BigDataViewer file",
        r"t\d{5}/s\d+/0/cells",
        "export it from Fiji as TIFF or OME-Zarr",
    ),
    (
        "a pandas HDFStore",
        r".*@pandas_type",
        "load it with pandas.read_hdf and give the DataFrame, or save that as Parquet",
    ),
    (
        "a Seurat object (h5Seurat)",
        r"@active\.assay|assays/[^/]+/features",
        "convert it to .h5ad with SeuratDisk's Convert",
    ),
    (
        "a MuData file, with several modalities",
        r"mod/[^/]+/X",
        "load it with mudata and give one modality, or write that as .h5ad",
    ),
    (
        "a SpatialData store",
        r"@spatialdata_attrs",
        "give the path of one image or table inside it",
    ),
    (
        "a BIOM table",
        r"observation/matrix/indptr",
        "convert it, as in biom convert --to-tsv -i table.biom -o table.tsv",
    ),
    (
        "a Cooler file of Hi-C contacts",
        r"(.*/)?pixels/bin1_id",
        "load a matrix with cooler and give that",
    ),
    ("kallisto's bootstrap file", r"aux/eff_lengths", "give the abundance.tsv beside it"),
    (
        "an EMD or USID file of a microscope",
        r".*@emd_group_type|Data/(Image|Spectrum\w*)/[0-9a-f]{32}/Data|.*/Spectroscopic_Indices",
        "load it with HyperSpy or pyUSID and give the array",
    ),
    (
        "an ODIM radar file",
        r"dataset\d+/(data\d+/)?what@(gain|undetect)",
        "open it with xradar and give the xarray object",
    ),
    (
        "a sparse matrix in an unknown layout",
        r".*@(h5sparse_format|h5sparse_shape)",
        "load it as a SciPy matrix and give that",
    ),
)


@dataclass(frozen=True)
class ChosenVariable:
    """The variable to read, among those that label it."""

    variables: Mapping[str, Variable]
    chosen: str
    sample_dims: tuple[str, ...] = ()
    reason: str = ""
    notes: tuple[str, ...] = ()

    def source(
        self, data: Reader, chunks: tuple[int | Sequence[int], ...] | None, name: str
    ) -> Source:
        source = labelled_source(self.variables, self.chosen, data, chunks, name)
        if self.sample_dims:
            stated = ",".join(self.sample_dims)
            source = replace(source, sample_dim=stated, sample_dim_reason=self.reason)
        return replace(source, notes=(*source.notes, *self.notes))


def choose_in_container(
    variables: Mapping[str, Variable], groups: Groups, request: Request, name: str
) -> ChosenVariable:
    asked = (request.variable or "").strip("/")
    if asked not in variables:
        for signals_in, read in ((_hyperspy_signals, _hyperspy), (_nexus_signals, _nexus)):
            signals = [g for g in signals_in(variables, groups) if f"{g}/".startswith(asked)]
            if len(signals) == 1:
                return read(variables, groups, signals[0])
            if signals:
                raise VariableError(
                    f"{name} holds several signals: choose one of {listing(signals)} with "
                    "variable=.",
                    signals,
                )
    if not asked:
        _refuse_others(variables, groups, name)
    chosen = choose_variable(variables, request, name)
    return ChosenVariable(with_matched_labels(variables, chosen), chosen)


def _refuse_others(variables: Mapping[str, Variable], groups: Groups, name: str) -> None:
    marks = [*variables, *groups, *(f"{path}@{key}" for path in groups for key in groups[path])]
    for what, pattern, cure in _REFUSED:
        if any(map(re.compile(pattern).fullmatch, marks)):
            arrays = [path for path, one in variables.items() if len(one.shape) > 1]
            arrays.sort(key=lambda path: -np.prod(variables[path].shape))
            inner = f", or name a bare array such as {listing(arrays[:3])} with variable="
            raise VariableError(f"{name} is {what}: {cure}{inner * bool(arrays)}.", arrays or [""])


def _hyperspy_signals(variables: Mapping[str, Variable], groups: Groups) -> list[str]:
    return [
        path
        for path in groups
        if re.fullmatch("Experiments/[^/]+", path)
        and f"{path}/data" in variables
        and f"{path}/axis-0" in groups
    ]


def _hyperspy(variables: Mapping[str, Variable], groups: Groups, group: str) -> ChosenVariable:
    """The axes that it navigates hold the samples, and a spectrum or an image the features."""
    path = f"{group}/data"
    data = variables[path]
    axes = [groups.get(f"{group}/axis-{axis}", {}) for axis in range(len(data.shape))]
    dims = _distinct([str(axis.get("name", "")) for axis in axes])
    found = {path: replace(data, dims=dims)}
    for dim, axis, size in zip(dims, axes, data.shape, strict=True):
        attrs = {} if axis.get("units", "") in _UNNAMED else {"units": axis["units"]}
        if {"scale", "offset"} <= axis.keys():
            values = axis["offset"] + axis["scale"] * np.arange(size)
            found[dim] = Variable((dim,), (size,), values.dtype, attrs, values)
    navigated = tuple(dim for dim, axis in zip(dims, axes, strict=True) if axis.get("navigate"))
    samples = navigated if len(navigated) < len(dims) else ()
    return ChosenVariable(found, path, samples, "HyperSpy's navigation axes")


def _nexus_signals(variables: Mapping[str, Variable], groups: Groups) -> list[str]:
    """The plottable groups, as far as the chain of defaults leaves a choice."""
    found = [
        path
        for path, attrs in groups.items()
        if attrs.get("NX_class") == "NXdata" and _nexus_signal(variables, groups, path)
    ]
    default = ""
    while (step := _inside(default, str(groups[default].get("default")))) in groups:
        default = step
    return [path for path in found if f"{path}/".startswith(default)] or found


def _nexus_signal(variables: Mapping[str, Variable], groups: Groups, group: str) -> str | None:
    """Older files mark the field itself."""
    own = [path for path in variables if path.rpartition("/")[0] == group]
    marked = [path for path in own if str(variables[path].attrs.get("signal")) == "1"]
    named = _inside(group, str(groups[group].get("signal")))
    return next((path for path in (named, *marked) if path in own), None)


def _nexus(variables: Mapping[str, Variable], groups: Groups, group: str) -> ChosenVariable:
    path = str(_nexus_signal(variables, groups, group))
    data, attrs = variables[path], groups[group]
    stated = np.ravel(attrs.get("axes", data.attrs.get("axes", []))).astype(str)
    names = [name for text in stated for name in re.split(r"[:,]\s*", text.strip("[]"))]
    dims = _distinct(names if len(names) == len(data.shape) else [""] * len(data.shape))
    found = {}
    for dim, size in zip(dims, data.shape, strict=True):
        axis = variables.get(_inside(group, dim))
        if axis is not None and axis.shape == (size,):
            found[dim] = replace(axis, dims=(dim,))

    def number(name: str, default: float) -> float:
        fields = (variables.get(one) for one in (f"{path}_{name}", _inside(group, name)))
        stored = next((one.values for one in fields if one and np.prod(one.shape) == 1), default)
        return float(np.asarray(stored).item())

    # NeXus adds the offset first.
    scale, offset = number("scaling_factor", 1), number("offset", 0)
    packing = (
        {"scale_factor": scale, "add_offset": offset * scale} if (scale, offset) != (1, 0) else {}
    )
    found[path] = replace(data, dims=dims, attrs={**data.attrs, **packing})
    kind = data.attrs.get("interpretation", attrs.get("interpretation"))
    if str(kind) in _SIGNAL_RANKS:
        return ChosenVariable(found, path, dims[: -_SIGNAL_RANKS[str(kind)]], "the NeXus scan axes")
    note = (
        f"The NeXus signal {path!r} has the axes {listing(dims)}, and does not say which were "
        "scanned: if several were, name them all in sample_dim=."
    )
    return ChosenVariable(found, path, notes=(note,) * (len(dims) > 2))


def _inside(group: str, name: str) -> str:
    return f"{group}/{name}".lstrip("/")


def _distinct(names: list[str]) -> tuple[str, ...]:
    """Each name where it can serve as that of a dimension, and else the usual one."""
    return tuple(
        default if name in _UNNAMED or names.count(name) > 1 or re.search("[,/]", name) else name
        for name, default in zip(names, axis_names(len(names)), strict=True)
    )
