"""One value a feature, for ``mask=`` and ``weights=``, laid out to broadcast over the features."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Reader, Source
from npc_dask.sources.views.samples import Samples
from npc_dask.support.labels import plain_labels, positions_of

# PLINK numbers the human X, Y, XY and MT 23 to 26, and unplaced variants 0.
_LAST_HUMAN_AUTOSOME = 22


def mask_for(samples: Samples, mask: Any) -> np.ndarray:
    """True where a feature is kept."""
    values = _laid_out(samples, mask, "mask")
    kept = values if values.dtype == bool else (values != 0) & ~np.isnan(values)
    if not kept.any():
        raise InputError("The mask keeps no feature: it must be true where features are kept.")
    return kept


def weights_for(samples: Samples, weights: Any, mask: np.ndarray | None) -> np.ndarray:
    """How much each feature's square counts. Those that the mask hides may be anything."""
    values = _laid_out(samples, weights, "weights").astype(float)
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any() and (mask is None or (bad & mask).any()):
        raise InputError(
            f"The weights include {values[bad][0]}: give finite ones that are not negative, and 0 "
            "for features to leave out."
        )
    values[bad] = 0
    return values


def autosomes(samples: Samples) -> Coord:
    coord = samples.stored.coords.get("chromosome")
    if coord is None:
        raise InputError(
            f"{samples.stored.name} does not say which chromosome a feature is on, so the "
            "autosomes are unknown: give a mask of true and false values."
        )
    names, which = np.unique(plain_labels(coord.values).astype(str), return_inverse=True)
    numbers = [name.lower().removeprefix("chr") for name in names]
    # Other species have more autosomes; where X has its letter, every number is one.
    numbered = {int(number) for number in numbers if number.isdigit()}
    lettered = "x" in numbers or "z" in numbers or max(numbered, default=0) > 26
    last = max(numbered, default=0) if lettered else _LAST_HUMAN_AUTOSOME
    keep = np.array([number.isdigit() and 0 < int(number) <= last for number in numbers])
    return Coord(coord.dims, keep[which])


def _laid_out(samples: Samples, given: Any, option: str) -> np.ndarray:
    """Take values shaped for the features as stored or as selected to the selected shape."""
    stored = samples.stored
    before = dict(zip(stored.dims, stored.shape, strict=True))
    del before[samples.dim]
    values, dims, labels = _loaded(samples, given)
    if values.dtype.kind not in "biuf":
        raise InputError(f"The {option} holds {values.dtype} values: give numbers or booleans.")
    after = samples.feature_dims
    if dims is not None and not set(dims) <= set(before):
        raise InputError(
            f"The {option} lies along {listing(dims)}: give one along the feature dimensions "
            f"{listing(before)}."
        )
    if dims is None:
        if values.ndim == 1 and len(after) > 1 and values.size == np.prod([*after.values()]):
            values = values.reshape([*after.values()])
        names = [*(after if values.ndim <= len(after) else before)]
        dims = tuple(names[max(0, len(names) - values.ndim) :])
    mismatch = InputError(
        f"The {option} has shape {values.shape}: give one value a feature, in a shape that "
        f"broadcasts to {tuple(after.values())} along {listing(after)}."
    )
    if len(dims) != values.ndim:
        raise mismatch
    for axis, dim in enumerate(dims):
        kept = samples.indices.get(dim)
        if dim in labels and dim in stored.coords:
            wanted = plain_labels(stored.coords[dim].values)[slice(None) if kept is None else kept]
            if not np.array_equal(wanted, labels[dim]):
                values = values.take(positions_of(wanted, labels[dim], f"{option} entry"), axis)
        elif values.shape[axis] == before[dim] and kept is not None:
            values = values.take(kept, axis)
        if values.shape[axis] not in (1, after.get(dim, 1)):
            raise mismatch
    order = sorted(range(len(dims)), key=lambda axis: [*before].index(dims[axis]))
    sizes = dict(zip(dims, values.shape, strict=True))
    return values.transpose(order).reshape([sizes.get(dim, 1) for dim in after]).copy()


def _loaded(
    samples: Samples, given: Any
) -> tuple[np.ndarray, tuple[str, ...] | None, Mapping[str, np.ndarray]]:
    """The values, with their dimensions and labels where they have any."""
    if isinstance(given, Coord):
        return np.asarray(given.values), given.dims, {}
    if isinstance(given, Source):
        return _read_whole(given)
    if hasattr(given, "dims") and hasattr(given, "indexes"):
        labels = {str(dim): plain_labels(index) for dim, index in given.indexes.items()}
        return np.asarray(given), tuple(map(str, given.dims)), labels
    if hasattr(given, "iloc") and given.ndim == 1 and len(samples.feature_dims) == 1:
        dims = tuple(samples.feature_dims)
        is_numbering = np.array_equal(given.index, np.arange(len(given)))
        return given.to_numpy(), dims, {} if is_numbering else {dims[0]: plain_labels(given.index)}
    return np.asarray(np.ma.filled(given, 0)), None, {}


def _read_whole(
    source: Source,
) -> tuple[np.ndarray, tuple[str, ...] | None, Mapping[str, np.ndarray]]:
    whole = tuple(slice(0, size) for size in source.shape)
    values = source.data.read(whole) if isinstance(source.data, Reader) else source.data.compute()
    encoding = source.encoding
    values = np.where(
        np.isin(values, encoding.missing), 0, values * encoding.scale + encoding.offset
    )
    dims = tuple(dim for dim, size in zip(source.dims, source.shape, strict=True) if size > 1)
    labels = {dim: plain_labels(source.coords[dim].values) for dim in dims if dim in source.coords}
    is_field = source.variable is not None and not any(dim.startswith("dim_") for dim in dims)
    return values.squeeze(), dims if is_field else None, labels if is_field else {}
