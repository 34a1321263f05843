"""From a source as stored to samples by features: which axis, which part, which labels."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Source
from npc_dask.sources.views.axes import coords_of_kind, is_spatial, kind_of_dim
from npc_dask.sources.views.parts import Index, arrange, take
from npc_dask.sources.views.selection import dimension_of, resolve_selection
from npc_dask.sources.views.stacking import stack
from npc_dask.sources.views.versions import VERSIONS, merged
from npc_dask.support.labels import label_texts, plain_labels, positions_of

MOST_SAMPLES = 20_000_000
MOST_GRAM_SAMPLES = 20_000
ALLOWED_COUNTS = range(2, MOST_SAMPLES + 1)
_SAMPLE_NAMES = (
    *("sample", "samples", "sample_id", "obs", "observation", "observations", "individual"),
    *("individuals", "subject", "subjects", "patient", "image", "images", "frame", "frames"),
)
_TIME_NAMES = ("time", "valid_time", "t")
GUESSED = "the first axis"

SampleDim = str | int | Sequence[str | int] | None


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
    stacked: Mapping[str, int] = field(default_factory=dict)
    """Where several stored dimensions hold the samples, their sizes after the selection."""
    parts: Mapping[str, Samples] = field(default_factory=dict)
    """Where several variables lie side by side, each by itself."""

    @property
    def dim(self) -> str:
        return self.source.dims[0]

    @property
    def dims(self) -> tuple[str, ...]:
        """The stored dimensions that hold the samples."""
        return tuple(self.stacked) or (self.dim,)

    @property
    def feature_dims(self) -> dict[str, int]:
        return dict(zip(self.source.dims[1:], self.source.shape[1:], strict=True))

    def remarking(self, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Samples:
        """With more sentences for the summary."""
        notes, warnings = (*self.source.notes, *notes), (*self.source.warnings, *warnings)
        return replace(self, source=replace(self.source, notes=notes, warnings=warnings))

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
    sample_dim: SampleDim = None,
    select: Mapping[str, object] | None = None,
    samples: object = None,
    allowed: range = ALLOWED_COUNTS,
) -> Samples:
    """Choose the sample dimensions, apply the selections, and move the samples to the front.

    `samples` lists those to keep, or is a function that does so from the labels of all.
    """
    _check_values(stored)
    select = select or {}
    is_asked_for = VERSIONS in select or VERSIONS in named_dims(sample_dim)
    if stored.sizes.get(VERSIONS, 1) > 1 and len(stored.dims) > 2 and not is_asked_for:
        stored = merged(stored)
    indices = resolve_selection(stored, select)
    picked = {dimension_of(stored, key) for key, value in select.items() if np.isscalar(value)}
    vanishing = {dim for dim in picked if len(indices[dim]) == 1}
    dims, reason = choose_sample_dims(stored, sample_dim, vanishing)
    rows = {dim: indices.get(dim, range(stored.sizes[dim])) for dim in dims}
    sizes = {dim: len(index) for dim, index in rows.items()}
    if samples is None:
        check_count(stored, sizes, allowed)
    features = [other for other in stored.dims if other not in dims]
    features = [other for other in features if other not in vanishing] or features[:1]
    source, each = stored, {dim: _labels(stored, dim, index) for dim, index in rows.items()}
    dim, labels, cuts = dims[0], each[dims[0]], indices
    if len(dims) > 1:
        source = stack(arrange(take(stored, indices), [*dims, *features]), each)
        dim, cuts = source.dims[0], {}
        labels = np.asarray(source.coords[dim].values)
    order = None
    if samples is not None:
        wanted = samples(label_texts(labels)) if callable(samples) else samples
        asked = positions_of(wanted, labels)
        check_count(stored, {dim: len(asked)}, allowed)
        kept = np.sort(asked)
        cuts[dim] = indices[dim] = np.asarray(rows[dim])[kept] if dim in rows else kept
        labels, order = labels[kept], np.searchsorted(kept, asked)
    source = arrange(take(source, cuts), [dim, *features])
    calendars = [c.attrs.get("calendar") for c in source.coords.values() if c.dims == (dim,)]
    attrs = {**source.attrs, "calendar": next(filter(None, calendars), None)}
    source = replace(source, sample_dim=dim, attrs=attrs)
    return Samples(source, stored, indices, labels, reason, order, sizes if len(dims) > 1 else {})


def _labels(source: Source, dim: str, rows: Index) -> np.ndarray:
    named = dim in source.coords and source.coords[dim].dims == (dim,)
    return plain_labels(source.coords[dim].values)[rows] if named else np.asarray(rows)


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


def named_dims(asked: SampleDim, dims: Sequence[str] = ()) -> list[str | int]:
    """The one or several dimensions that ``sample_dim=`` names, as it names them."""
    if isinstance(asked, str):
        return [asked] if asked in dims else [name.strip() for name in asked.split(",")]
    if isinstance(asked, Sequence):
        return list(asked)
    return [] if asked is None else [asked]


def choose_sample_dims(
    source: Source, asked: SampleDim, vanishing: Collection[str] = ()
) -> tuple[tuple[str, ...], str]:
    """The dimensions, and why they hold the samples."""
    dims = tuple(_dimension(source, one) for one in named_dims(asked, source.dims))
    if len(set(dims)) < len(dims) or len(dims) >= len(source.dims):
        raise InputError(
            f"The samples cannot lie along {listing(dims)}: give sample_dim= each dimension once, "
            f"and leave at least one of {_sizes(source)} for the features."
        )
    if dims:
        return dims, "as requested"
    stated = tuple(map(str, named_dims(source.sample_dim, source.dims)))
    if stated := tuple(dim for dim in stated if dim not in vanishing):
        return stated, source.sample_dim_reason
    remaining = [dim for dim in source.dims if dim not in vanishing] or list(source.dims)
    dim, reason = next(_likely(source, remaining))
    return (dim,), reason


def _dimension(source: Source, asked: str | int) -> str:
    if asked in source.dims:
        return str(asked)
    axis = str(asked)
    if axis.removeprefix("-").isdigit() and -len(source.dims) <= int(axis) < len(source.dims):
        return source.dims[int(axis)]
    raise InputError(
        f"{source.name} has no dimension {asked!r}: give sample_dim= as the "
        f"name or the axis number of one of {_sizes(source)}."
    )


def _likely(source: Source, dims: list[str]) -> Iterator[tuple[str, str]]:
    """Dimensions that may hold the samples, with the reasons, the likeliest first."""
    sizes = source.sizes
    free = [dim for dim in dims if not is_spatial(source, dim)]
    yield from ((d, "by its name") for name in _SAMPLE_NAMES for d in free if d.lower() == name)
    named = [dim for name in _TIME_NAMES for dim in free if dim.lower() == name]
    timed = [dim for dim in dict.fromkeys([*named, *free]) if kind_of_dim(source, dim) == "time"]
    for dim in sorted(timed, key=lambda dim: sizes[dim] == 1) + named:
        yield dim, "by its name" if dim in named else "the time axis"
    for kind in ("time", "member"):
        for coord in coords_of_kind(source, kind).values():
            if len(coord.dims) == 1 and coord.dims[0] in free and sizes[coord.dims[0]] > 1:
                yield coord.dims[0], f"the {kind} axis"
    if len(free) == 1 and free[0] != dims[0] and sizes[free[0]] > 1:
        yield free[0], "the one axis that is not in space"
    yield dims[0], GUESSED


def check_count(source: Source, sizes: Mapping[str, int], allowed: range) -> None:
    """Too few or too many samples most often means that the wrong axis was taken."""
    count, dim = math.prod(sizes.values()), max(sizes, key=sizes.__getitem__)
    if count in allowed:
        return
    fault, cure = "and the tests need at least 8", "give more"
    if count >= allowed.stop:
        fault, cure = f"over the limit of {allowed[-1]:,}", "keep a part with select= or samples="
        if allowed[-1] == MOST_GRAM_SAMPLES:
            fault = f"and a Gram matrix holds at most {MOST_GRAM_SAMPLES:,} samples"
            cure = 'count them with estimate() and method="auto", which needs no such matrix'
    elif dim == "file" == source.dims[0] and len(source.dims) > 3:
        cure = f'give more, or join the files\' frames with sample_dim="file,{source.dims[1]}"'
    raise InputError(
        f"{source.name} has {count:,} sample{'s' * (count != 1)} along {listing(sizes)}, "
        f"{fault}: if the samples lie along another of "
        f"{_sizes(source)}, name it with sample_dim=; otherwise "
        f"{cure}."
    )


def wrong_way_round(samples: Samples) -> str | None:
    """A hint, where nothing said which axis holds the samples and the first is far the longer."""
    source, n = samples.source, len(samples.labels)
    if samples.reason != GUESSED or n <= max(MOST_GRAM_SAMPLES, math.prod(source.shape[1:])):
        return None
    return (
        f"{source.name} may be the wrong way round, with {n:,} samples along its first axis: if "
        f"they lie along another of {_sizes(samples.stored)}, name it with sample_dim=; otherwise "
        "give sample_dim=0 to confirm."
    )


def _sizes(source: Source) -> str:
    return ", ".join(f"{listing([dim])} ({size:,})" for dim, size in source.sizes.items())
