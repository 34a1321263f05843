"""Several variables as one analysis: their features side by side, along one flat dimension."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Request, Source, with_retries
from npc_dask.sources.decoding import unpack
from npc_dask.sources.dispatch import open_source
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.labelled import VariableError
from npc_dask.sources.formats.recognition import expand
from npc_dask.sources.geometry import Geometry
from npc_dask.sources.views.concatenation import end_to_end
from npc_dask.sources.views.parts import arrange
from npc_dask.sources.views.samples import Samples
from npc_dask.sources.views.selection import dimension_of
from npc_dask.sources.views.stacking import stack
from npc_dask.support.labels import label_texts, same_labels

FEATURE = "feature"
_GLANCES, _SAMPLES_SEEN, _FEATURES_SEEN = 5, 48, 2048
_LOPSIDED = 100
"""Features with this many times the variance of others are hardly in their units."""


def open_one_of(data: object, request: Request) -> Source:
    """The variable, from those of the files that have it: each may have files of its own."""
    try:
        return open_source(data, request)
    except VariableError:
        items = data if isinstance(data, list | tuple) else [data]
        paths = [item for item in items if isinstance(item, str | os.PathLike)]
        found = (expand(Location.of(path, request.storage_options))[0] for path in paths)
        holding = [one.path for one in chain.from_iterable(found) if _holds(one, request)]
        if not holding:
            raise
    return open_source(holding, request)


def selection_of(source: Source, select: Mapping[str, Any] | None) -> dict[str, Any]:
    """The part of a selection that concerns this variable, which may lack another's levels."""
    own = {}
    for key, value in (select or {}).items():
        with suppress(InputError):
            dimension_of(source, key)
            own[key] = value
    return own


def side_by_side(parts: Mapping[str, Samples]) -> Samples:
    """The variables, in this order, each flattened in C order."""
    (first_name, first), *others = parts.items()
    for name, part in others:
        if not same_labels(first.labels, part.labels):
            spans = (
                f"{len(one.labels):,} along {one.dim!r}, {listing(label_texts(one.labels), 2)}"
                for one in (first, part)
            )
            raise InputError(
                f"The variables {first_name!r} and {name!r} have different samples "
                f"({'; against '.join(spans)}): keep the same ones in both, with select=."
            )
    sources = [part.source for part in parts.values()]
    joined = end_to_end(list(map(_flat, sources)), 1)
    source = replace(
        joined,
        dims=(first.dim, FEATURE),
        coords={key: one for key, one in first.source.coords.items() if one.dims == (first.dim,)},
        variable=", ".join(parts),
        notes=tuple(dict.fromkeys(note for one in sources for note in one.notes)),
        warnings=tuple(dict.fromkeys(text for one in sources for text in one.warnings)),
    )
    return replace(first, source=source, parts=parts)


def spans_of(samples: Samples) -> dict[str, slice]:
    """Where each variable's features lie among all."""
    sizes = [math.prod(part.source.shape[1:]) for part in samples.parts.values()]
    ends = np.cumsum(sizes).tolist()
    return dict(zip(samples.parts, map(slice, [0, *ends], ends), strict=False))


def flat(samples: Samples, values: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """Each variable's mask or weights as one over all features. Those without count in full."""
    if all(one is None for one in values):
        return None
    shapes = (part.source.shape[1:] for part in samples.parts.values())
    pairs = zip((True if one is None else one for one in values), shapes, strict=True)
    return np.concatenate([np.broadcast_to(one, shape).ravel() for one, shape in pairs])


def with_balance(
    samples: Samples, mask: np.ndarray | None, weights: np.ndarray | None, is_weighed: bool
) -> Samples:
    """With a sentence on which variable dominates.

    `is_weighed` says that the user has weighed the variables against each other.
    """
    spans, source = spans_of(samples), samples.source
    factors = np.broadcast_to(1.0 if weights is None else np.nan_to_num(weights), source.shape[1])
    factors = factors if mask is None else factors * mask
    variances = np.array([_mean_variance(source, span, factors) for span in spans.values()])
    totals = variances * [span.stop - span.start for span in spans.values()]
    balance = "the one with the largest numbers dominates"
    if (totals > 0).all():
        name, share = list(spans)[totals.argmax()], totals.max() / totals.sum()
        amount = "nearly all" if share > 0.99 else f"about {share:.0%}"
        balance = f"{name!r} holds {amount} of the variance"
    units = dict.fromkeys(part.stored.encoding.units or "none" for part in samples.parts.values())
    is_lopsided = variances.max() > _LOPSIDED * variances.min() > 0
    if is_weighed or not (len(units) > 1 or is_lopsided):
        return samples.remarking(notes=[f"Of the variables, {balance}."])
    fault = f"units ({listing(units)})" if len(units) > 1 else "size"
    warning = (
        f"The variables differ in {fault}, and {balance}: even them out with scale=True, or give "
        "weights= a number for each variable."
    )
    return samples.remarking(warnings=[warning])


def _holds(location: Location, request: Request) -> bool:
    with suppress(VariableError):
        return bool(open_source(location.path, request))
    return False


def _flat(source: Source) -> Source:
    dim, *features = source.dims
    source = replace(source, coords={}, geometry=Geometry())
    if len(features) > 1:
        numbers = {name: np.arange(source.sizes[name]) for name in features}
        source = stack(arrange(source, [*features, dim]), numbers)
        source = arrange(source, source.dims[::-1])
    return source


def _mean_variance(source: Source, span: slice, factors: np.ndarray) -> float:
    """Judged by the first samples at a few places, which tells units apart well enough."""
    rows, seen = slice(0, min(source.shape[0], _SAMPLES_SEEN)), []
    stride = max(_FEATURES_SEEN, -(-(span.stop - span.start) // _GLANCES))
    for start in range(span.start, span.stop, stride):
        columns = slice(start, min(start + _FEATURES_SEEN, span.stop))
        values = unpack(with_retries(source.data.read, (rows, columns)), source.encoding)
        seen.append(np.ma.masked_invalid(values).var(axis=0).filled(0) * factors[columns])
    return float(np.concatenate(seen).mean())
