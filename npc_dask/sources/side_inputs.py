"""What users give beside the data, as objects or files: samples, masks, weights, annotations."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np

from npc_dask.errors import InputError, NpcError, listing
from npc_dask.sources.base import Request, Source
from npc_dask.sources.dispatch import open_source, open_variable
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.labelled import VariableError
from npc_dask.sources.formats.tables.table_annotations import read_annotations, read_labels
from npc_dask.sources.text_values import values_in_text
from npc_dask.sources.views import feature_values
from npc_dask.sources.views.axes import cosine_of_latitude, unweighted_notes
from npc_dask.sources.views.chromosomes import autosomes
from npc_dask.sources.views.samples import ALLOWED_COUNTS, Samples, samples_of

__all__ = ["chosen", "read_annotations"]


def chosen(
    data: Any,
    request: Request,
    options: Mapping[str, Any],
    select: Mapping[str, Any] | None = None,
    allowed: range = ALLOWED_COUNTS,
) -> tuple[Samples, np.ndarray | None, np.ndarray | None]:
    """The data opened with its samples in front, the mask, and the weights."""
    wanted = options["samples"]
    if isinstance(wanted, str | os.PathLike):
        wanted = partial(_named_samples, wanted)
    samples = samples_of(open_source(data, request), request.sample_dim, select, wanted, allowed)
    found = partial(_found, samples, request, partial(open_variable, data, request))
    mask = weights = None
    notes = list(unweighted_notes(samples.source) if options["weights"] is None else ())
    if options["mask"] is not None:
        given, note = _as_mask(samples, found(options["mask"], "mask"))
        mask, notes = feature_values.mask_for(samples, given), [*notes, note]
    if options["weights"] is not None:
        weights = feature_values.weights_for(samples, found(options["weights"], "weights"), mask)
    source = replace(samples.source, notes=(*samples.source.notes, *filter(None, notes)))
    return replace(samples, source=source), mask, weights


def _named_samples(name: str | os.PathLike[str], labels: list[str]) -> list[str]:
    """The labels in a file, or those that match a pattern."""
    if not isinstance(name, str) or _is_file(name) or not re.search(r"[*?\[]", name):
        return read_labels(name, labels)
    if matches := [label for label in labels if fnmatchcase(label, name)]:
        return matches
    raise InputError(
        f"No sample's label matches the pattern {name!r}: choose among {listing(labels)}."
    )


def _is_file(name: str | os.PathLike[str]) -> bool:
    return "://" in str(name) or os.path.exists(os.path.expanduser(name))  # noqa: PTH110, PTH111


def _found(
    samples: Samples, request: Request, beside: Callable[[str], Source], given: Any, option: str
) -> Any:
    """The variable or the file that a name stands for. Anything else stands for itself."""
    stored = samples.stored
    if not isinstance(given, str | os.PathLike) or (given, option) == ("autosomes", "mask"):
        return given
    name = os.fspath(given)
    if (given, option) == ("coslat", "weights") and name not in stored.coords:
        return cosine_of_latitude(stored, samples.dims)
    known = [key for key, one in stored.coords.items() if not set(one.dims) & set(samples.dims)]
    if isinstance(given, str) and name in known:
        return stored.coords[name]
    path, _, variable = name.rpartition(":")
    if not re.fullmatch(r"[\w./ -]+", variable) or not re.search(r"[^/]\.\w+/?$", path):
        path, variable = name, ""
    if _is_file(name) and "://" not in name:
        path, variable = name, ""
    if _is_file(path):
        # The data's credentials serve for a file on the same kind of server, and for no other.
        is_alike = "://" in path and stored.name.startswith(path.partition("://")[0] + "://")
        is_alike = is_alike and path.split("/")[2] == stored.name.split("/")[2]
        location = Location.of(path, request.storage_options if is_alike else None)
        return _in_file(samples, location, variable or None, option)
    try:
        source = beside(name)
    except NpcError:
        others = f", or one of {listing(known)}" if known else ""
        raise InputError(f"The {option} {name!r} is not there: give a file{others}.") from None
    return feature_values.read_whole(source, samples, option)


def _in_file(samples: Samples, location: Location, variable: str | None, option: str) -> Any:
    if variable is None and (found := values_in_text(samples, location, option)) is not None:
        return found
    try:
        source = open_source(location.path, Request(variable, 0, storage_options=location.options))
    except VariableError as error:
        fitting = [name for name in error.choices if option.rstrip("s") in name.lower()]
        if variable is None and len(fitting) == 1:
            return _in_file(samples, location, fitting[0], option)
        raise InputError(
            f"{location} holds {listing(error.choices)}: name the one for the {option} after a "
            f'colon, as in {option}="{location}:{error.choices[0]}".'
        ) from None
    return feature_values.read_whole(source, samples, option)


def _as_mask(samples: Samples, given: Any) -> tuple[Any, str]:
    """Names of features become true and false values, with a note on what that left out."""
    if isinstance(given, str):
        return autosomes(samples.stored)
    if isinstance(given, set | frozenset):
        given = sorted(given)
    if np.ndim(given) == 1 and all(isinstance(one, str | bytes) for one in np.asarray(given)):
        return feature_values.listed(samples, given)
    return given, ""
