"""From a source as stored to samples by features: which axis, which part, which labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Source
from npc_dask.sources.views.parts import Index, arrange, take
from npc_dask.sources.views.selection import dimension_of, resolve_selection
from npc_dask.support.labels import label_texts, plain_labels, positions_of

MOST_SAMPLES = 20_000
ALLOWED_COUNTS = range(2, MOST_SAMPLES + 1)
OBVIOUS_NAMES = (
    *("sample", "samples", "sample_id", "obs", "observation", "observations", "individual"),
    *("individuals", "subject", "subjects", "patient", "image", "images", "frame", "frames"),
    *("time", "valid_time", "t"),
)


@dataclass(frozen=True)
class Samples:
    """A source with its samples along axis 0."""

    source: Source
    stored: Source
    """The source before anything was selected."""
    indices: Mapping[str, Index]
    """What was kept of each stored dimension that was cut."""
    labels: np.ndarray
    reason: str
    """Why this dimension holds the samples."""
    order: np.ndarray | None = None
    """Samples are read in stored order; this puts them in the order asked for."""

    @property
    def dim(self) -> str:
        return self.source.dims[0]

    @property
    def feature_dims(self) -> dict[str, int]:
        return dict(zip(self.source.dims[1:], self.source.shape[1:], strict=True))

    def annotations(self) -> dict[str, np.ndarray]:
        found = {}
        for name, coord in self.source.coords.items():
            if coord.dims == (self.dim,) and name != self.dim:
                try:
                    found[name] = plain_labels(coord.values)
                except InputError:  # one that is unsafe to read is no reason to stop
                    continue
        return found


def samples_of(
    stored: Source,
    sample_dim: str | int | None = None,
    select: Mapping[str, Any] | None = None,
    samples: Any = None,
    allowed: range = ALLOWED_COUNTS,
) -> Samples:
    """Choose the sample dimension, apply the selections, and move the samples to the front.

    `samples` lists those to keep, or is a function that does so from the labels of all.
    """
    _check_values(stored)
    select = select or {}
    indices = resolve_selection(stored, select)
    picked = {dimension_of(stored, key) for key, value in select.items() if np.isscalar(value)}
    vanishing = {dim for dim in picked if len(indices[dim]) == 1}
    dim, reason = choose_sample_dim(stored, sample_dim, vanishing)
    rows = indices.get(dim, range(stored.shape[stored.dims.index(dim)]))
    if samples is None:
        check_count(stored, dim, len(rows), allowed)
    named = dim in stored.coords and stored.coords[dim].dims == (dim,)
    labels = plain_labels(stored.coords[dim].values)[rows] if named else np.asarray(rows)
    order = None
    if samples is not None:
        wanted = samples(label_texts(labels)) if callable(samples) else samples
        asked = positions_of(wanted, labels)
        check_count(stored, dim, len(asked), allowed)
        kept = np.sort(asked)
        indices[dim], labels = np.asarray(rows)[kept], labels[kept]
        order = np.searchsorted(kept, asked)
    features = [other for other in stored.dims if other != dim]
    features = [other for other in features if other not in vanishing] or features[:1]
    source = arrange(take(stored, indices), [dim, *features])
    return Samples(replace(source, sample_dim=dim), stored, indices, labels, reason, order)


def _check_values(source: Source) -> None:
    what = f"{source.variable!r} in {source.name}" if source.variable else source.name
    if source.dtype.kind == "c":
        raise InputError(
            f"The values of {what} are complex: give real ones, such as their magnitudes."
        )
    if source.dtype.kind not in "biuf":
        kind = "text" if source.dtype.kind in "SUT" else f"of type {source.dtype}"
        raise InputError(f"The values of {what} are {kind}: convert them to numbers.")
    if len(source.shape) < 2 or 0 in source.shape:
        raise InputError(
            f"The shape of {what} is {source.shape}: give samples and features, in two or more "
            "dimensions, none of them empty."
        )
    if len(set(source.dims)) < len(source.dims):
        raise InputError(f"The dimensions of {what} repeat, {source.dims}: rename one.")


def choose_sample_dim(
    source: Source, asked: str | int | None, vanishing: set[str]
) -> tuple[str, str]:
    if asked is not None:
        if asked in source.dims:
            return str(asked), "as requested"
        axis = str(asked)
        if axis.removeprefix("-").isdigit() and -len(source.dims) <= int(axis) < len(source.dims):
            return source.dims[int(axis)], "as requested"
        raise InputError(
            f"{source.name} has no dimension {asked!r}: give sample_dim= as the "
            f"name or the axis number of one of {_sizes(source)}."
        )
    if source.sample_dim is not None and source.sample_dim not in vanishing:
        return source.sample_dim, source.sample_dim_reason
    remaining = [dim for dim in source.dims if dim not in vanishing] or list(source.dims)
    for name in OBVIOUS_NAMES:
        for dim in remaining:
            if dim.lower() == name:
                return dim, "by its name"
    return remaining[0], "the first axis"


def check_count(source: Source, dim: str, count: int, allowed: range) -> None:
    """Too few or too many samples most often means that the wrong axis was taken."""
    if count in allowed:
        return
    if count > MOST_SAMPLES:
        fault, cure = f"over the limit of {MOST_SAMPLES:,}", "choose fewer with samples="
    else:
        fault, cure = "and the tests need at least 8", "give more"
    raise InputError(
        f"{source.name} has {count:,} sample{'s' * (count != 1)} along {dim!r}, "
        f"{fault}: if the samples lie along another of "
        f"{_sizes(source)}, name it with sample_dim=; otherwise "
        f"{cure}."
    )


def _sizes(source: Source) -> str:
    pairs = zip(source.dims, source.shape, strict=True)
    return ", ".join(f"{listing([dim])} ({size:,})" for dim, size in pairs)
