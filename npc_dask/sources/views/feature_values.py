"""One value per feature, for ``mask=`` and ``weights=``, laid out to broadcast over the features.

Dimensions are matched by name, and entries by label. Positions count only where there are none.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Source
from npc_dask.sources.decoding import missing_in, unpack
from npc_dask.sources.views.axes import kind_of, kind_of_dim, same_place
from npc_dask.sources.views.samples import Samples
from npc_dask.support.boxes import whole_box
from npc_dask.support.labels import as_numbers, label_texts, plain_labels, positions_of, same_labels

_COLOURS = ("color", "colour", "rgb")
_UNNAMED = ("dim_", "phony_dim_", "rows", "columns")
_ROUNDING = 1e-6
"""Of the largest weight: the cosine of 90° is -4e-8 in single precision."""


@dataclass(frozen=True)
class Given:
    """Values with whatever says where they belong."""

    values: np.ndarray
    dims: tuple[str, ...] | None = None
    labels: Mapping[str, Coord] = field(default_factory=dict)
    is_loose: bool = False
    """True where the dimensions' names are a format's own, and need not be the data's."""
    is_own: bool = False
    """True for a coordinate of the data, whose dimensions are the data's whatever their names."""


def mask_for(samples: Samples, mask: object) -> np.ndarray:
    """True where a feature is kept."""
    values = _laid_out(samples, mask, "mask")
    kept = values if values.dtype == bool else (values != 0) & ~np.isnan(values)
    if not kept.any():
        raise InputError("The mask keeps no feature: it must be true where features are kept.")
    return kept


def weights_for(samples: Samples, weights: object, mask: np.ndarray | None) -> np.ndarray:
    """How much each feature's square counts. Those that the mask hides may be anything.

    NaN stays, since only the pass can tell whether that feature has any data.
    """
    values = _laid_out(samples, weights, "weights").astype(float)
    least = -_ROUNDING * values.max(initial=0, where=np.isfinite(values))
    bad = np.isinf(values) | (values < least)
    if (bad if mask is None else bad & mask).any():
        raise InputError(
            f"The weights include {values[bad][0]}: give finite ones that are not negative, and 0 "
            "for features to leave out."
        )
    values[bad | (values < 0)] = 0
    if mask is not None and not (np.isnan(values) & mask).any():
        values[np.isnan(values)] = 0
    return values


def feature_labels(samples: Samples) -> Iterator[tuple[str, np.ndarray]]:
    """Each feature dimension's own labels, and then any other texts along one."""
    stored = samples.stored
    along = {
        k: c for k, c in stored.coords.items() if len(c.dims) == 1 and c.dims[0] in stored.dims
    }
    for name, coord in sorted(along.items(), key=lambda pair: pair[0] != pair[1].dims[0]):
        if coord.dims[0] not in samples.dims:
            labels = plain_labels(as_numbers(coord.values))
            if name == coord.dims[0] or labels.dtype.kind == "U":
                yield coord.dims[0], labels


def listed(samples: Samples, names: ArrayLike) -> tuple[Coord, str]:
    """True for the features with these IDs, and a note on those that the data lacks."""
    wanted = dict.fromkeys(label_texts(plain_labels(names)))
    best: tuple[int, str, list[str]] = (0, "", [])
    for dim, labels in feature_labels(samples):
        texts = label_texts(labels)
        best = max(best, (len(wanted.keys() & texts), dim, texts), key=lambda match: match[0])
        if 2 * best[0] > len(wanted):
            break
    count, dim, texts = best
    if not count:
        known = next((label_texts(one[:4]) for _, one in feature_labels(samples)), None)
        cure = f"give IDs such as {listing(known)}" if known else "give true and false values"
        raise InputError(
            f"No feature of {samples.stored.name} is labelled as in the mask, which lists "
            f"{listing(wanted, 3) or 'nothing'}: {cure}."
        )
    present = set(texts)
    absent = [name for name in wanted if name not in present]
    note = (
        f"The data lacks {len(absent):,} of the mask's {len(wanted):,} IDs: {listing(absent, 3)}."
    )
    keep = np.array([text in wanted for text in texts])
    return Coord((dim,), keep), note if absent else ""


def read_whole(source: Source, samples: Samples, option: str) -> Given:
    """A mask or weights from a file, or from a variable beside the data."""
    stored = samples.stored
    n_features = math.prod(_stored_features(samples).values())
    if math.prod(source.shape) > max(2**25, 8 * n_features) or source.dtype.kind not in "biuf":
        raise InputError(
            f"The {option} {source.name} holds {source.dtype} values in the shape {source.shape}: "
            "give one number per feature."
        )
    if not same_place(source, stored):
        raise InputError(
            f"The {option} {source.name} is on another grid than {stored.name}, since their "
            "affines differ: resample it to the data's, as nilearn's resample_to_img does."
        )
    raw = source.data.read(whole_box(source.shape))
    values = unpack(raw, source.encoding)
    if (missing := missing_in(raw, source.encoding)) is not None:
        values[missing] = 0
    dims = [dim for dim, size in source.sizes.items() if size > 1]
    values = values.squeeze()
    if option == "mask" and dims and dims[-1] in _COLOURS:
        values, dims = np.nan_to_num(values).any(axis=-1), dims[:-1]
    labels = {dim: source.coords[dim] for dim in dims if dim in source.coords}
    return Given(values, tuple(dims), labels, is_loose=source.variable is None)


def _stored_features(samples: Samples) -> dict[str, int]:
    return {dim: size for dim, size in samples.stored.sizes.items() if dim not in samples.dims}


def _laid_out(samples: Samples, anything: object, option: str) -> np.ndarray:
    """Take values shaped for the features as stored or as selected to the selected shape."""
    before, after = _stored_features(samples), samples.feature_dims
    given = _as_given(anything, before)
    values = given.values
    if values.dtype.kind not in "biuf":
        raise InputError(f"The {option} holds {values.dtype} values: give numbers or booleans.")
    dims = _dims_by_name(samples, given, option)
    if dims is None:
        if values.ndim == 1 and len(after) > 1 and values.size == math.prod(after.values()):
            values, given = values.reshape([*after.values()]), Given(values)
        dims = _dims_by_position(values.shape, before, after, given.is_loose)
    mismatch = InputError(
        f"The {option} has shape {values.shape}: give one value per feature, on the data's grid, "
        f"in a shape that broadcasts to {tuple(after.values())} along {listing(after)}."
    )
    if len(dims) != values.ndim:
        raise mismatch
    for axis, dim in enumerate(dims):
        kept = samples.indices.get(dim)
        labels = given.labels.get(given.dims[axis]) if given.dims else None
        found = None if labels is None else _by_label(samples, dim, labels, option)
        if found is not None:
            values = values.take(found, axis)
        elif values.shape[axis] == before[dim] and kept is not None:
            values = values.take(kept, axis)
        if values.shape[axis] not in (1, after.get(dim, 1)):
            raise mismatch
    order = sorted(range(len(dims)), key=lambda axis: [*before].index(dims[axis]))
    sizes = dict(zip(dims, values.shape, strict=True))
    return values.transpose(order).reshape([sizes.get(dim, 1) for dim in after]).copy()


def _dims_by_name(samples: Samples, given: Given, option: str) -> tuple[str, ...] | None:
    """The data's dimension for each of the given ones. None if only positions can tell."""
    if given.dims is None or given.is_own:
        return given.dims
    features = _stored_features(samples)
    dims = [_counterpart(samples, dim, given.labels.get(dim)) for dim in given.dims]
    if None not in dims and len(set(dims)) == len(dims):
        return tuple(map(str, dims))
    named = [any(not dim.startswith(_UNNAMED) for dim in names) for names in (given.dims, features)]
    is_vector = len(features) == len(dims) == 1 and given.dims[0] not in samples.dims
    if all(named) and not given.is_loose and not is_vector:
        raise InputError(
            f"The {option} lies along {listing(given.dims)}: give one along the feature "
            f"dimensions {listing(features)}."
        )
    return None


def _counterpart(samples: Samples, dim: str, labels: Coord | None) -> str | None:
    features = _stored_features(samples)
    if dim in features and not dim.startswith(_UNNAMED):
        return dim
    kind = kind_of(dim, labels)
    if kind in ("latitude", "longitude"):
        return next((one for one in features if kind_of_dim(samples.stored, one) == kind), None)
    if labels is None or (texts := plain_labels(labels.values)).dtype.kind != "U":
        return None
    known = set(texts.tolist())
    alike = (one for one, own in feature_labels(samples) if not known.isdisjoint(label_texts(own)))
    return next(alike, None)


def _dims_by_position(
    shape: tuple[int, ...], before: dict[str, int], after: dict[str, int], is_loose: bool
) -> tuple[str, ...]:
    """The last dimensions, as in NumPy. A picture also fits before the data's colours."""
    sizes = after if len(shape) <= len(after) else before
    names = [*sizes]
    runs = [tuple(names[at : at + len(shape)]) for at in range(len(names) - len(shape), -1, -1)]
    for run in runs if is_loose else ():
        if all(size in (before[dim], sizes[dim]) for dim, size in zip(run, shape, strict=True)):
            return run
    return runs[0] if runs else tuple(names)


def _by_label(samples: Samples, dim: str, coord: Coord, option: str) -> np.ndarray | None:
    """Where each selected feature stands among the labels. None if they tell nothing."""
    stored, theirs = samples.stored, plain_labels(coord.values)
    numbering = np.arange(stored.sizes[dim])
    ours = plain_labels(stored.coords[dim].values) if dim in stored.coords else None
    if theirs.dtype.kind == "U" and (ours is None or ours.dtype.kind in "iuf"):
        with suppress(ValueError):  # a text file spells its numbers
            theirs = theirs.astype(float)
    if theirs.dtype.kind == "U":
        known = set(theirs.tolist())
        texts = (own for along, own in feature_labels(samples) if along == dim)
        ours = next((own for own in texts if not known.isdisjoint(label_texts(own))), ours)
    elif ours is None and np.array_equal(np.sort(theirs), numbering):
        ours = numbering
    if ours is None or same_labels(ours, theirs):
        return None
    wanted = ours[samples.indices[dim]] if dim in samples.indices else ours
    if same_labels(wanted, theirs):
        return np.arange(len(wanted))
    if kind_of_dim(stored, dim) == "longitude" and {ours.dtype.kind, theirs.dtype.kind} <= {*"iuf"}:
        # A grid may repeat its first meridian as its last.
        wanted, theirs = ((one.astype(float) + 1e-3) % 360 - 1e-3 for one in (wanted, theirs))
        theirs, firsts = np.unique(theirs.round(6), return_index=True)
    else:
        firsts = np.arange(len(theirs))
    distinct, which = np.unique(wanted, return_inverse=True)
    return firsts[positions_of(distinct, theirs, f"{option} entry")][which]


def _as_given(given: Any, features: Collection[str]) -> Given:
    if isinstance(given, Given):
        return given
    if isinstance(given, Coord):
        values = as_numbers(given.values)
        if values.dtype.kind in "UO":  # a table's column of TRUE and FALSE
            words = np.strings.lower(values.astype(str))
            values = words == "true" if np.isin(words, ["true", "false"]).all() else values
        return Given(values, given.dims, is_own=True)
    if hasattr(given, "data_vars"):
        if len(given.data_vars) != 1:
            raise InputError(
                f"Give one of the variables {listing(given.data_vars)}, not a Dataset."
            )
        (given,) = given.data_vars.values()
    if hasattr(given, "dims") and hasattr(given, "indexes"):
        dims = tuple(str(dim) for dim in given.dims if given.sizes[dim] > 1 or dim in features)
        labels = {d: Coord((d,), given[d].to_numpy(), given[d].attrs) for d in given.indexes}
        return Given(np.asarray(given).reshape([given.sizes[dim] for dim in dims]), dims, labels)
    if isinstance(given, Mapping):
        return labelled_vector([*given], np.array([*given.values()]))
    if hasattr(given, "iloc"):
        return _from_pandas(given.iloc[:, 0] if given.shape[1:] == (1,) else given)
    return Given(np.asarray(np.ma.filled(given, 0)))


def labelled_vector(labels: ArrayLike, values: np.ndarray, dim: str = "rows") -> Given:
    return Given(values, (dim,), {dim: Coord((dim,), labels)}, is_loose=True)


def _from_pandas(table: Any) -> Given:
    try:
        values = table.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        values = table.to_numpy()
    axes = dict(zip(("rows", "columns"), table.axes, strict=False))
    axes = {str(index.name or default): index for default, index in axes.items()}
    labels = {
        dim: Coord((dim,), index.to_numpy())
        for dim, index in axes.items()
        if not np.array_equal(index, np.arange(len(index)))
    }
    return Given(values, tuple(axes), labels, is_loose=True)
