"""What users give beside the data, as objects or files: samples, masks, weights, annotations."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from npc_dask.errors import InputError, NpcError, listing
from npc_dask.sources import variables
from npc_dask.sources.base import Request, Source
from npc_dask.sources.dispatch import open_source, open_variable
from npc_dask.sources.files.locations import Location
from npc_dask.sources.formats.arrays.labelled import VariableError
from npc_dask.sources.formats.tables.sample_sheets import (
    is_file,
    named_samples,
    read_annotations,
    read_covariates,
)
from npc_dask.sources.text_values import values_in_text
from npc_dask.sources.views import feature_values
from npc_dask.sources.views.axes import cosine_of_latitude, unweighted_notes
from npc_dask.sources.views.chromosomes import autosomes
from npc_dask.sources.views.feature_values import Given
from npc_dask.sources.views.ploidy import ploidy_warnings
from npc_dask.sources.views.samples import ALLOWED_COUNTS, Samples, samples_of
from npc_dask.sources.views.selection import dimension_of

__all__ = ["chosen", "is_file", "read_annotations", "read_covariates"]


def chosen(
    data: object,
    request: Request,
    options: Mapping[str, Any],
    select: Mapping[str, Any] | None = None,
    allowed: range = ALLOWED_COUNTS,
) -> tuple[Samples, np.ndarray | None, np.ndarray | None]:
    """The data opened with its samples in front, the mask, and the weights."""
    wanted, names = options["samples"], options["variable"]
    if isinstance(wanted, str | os.PathLike):
        wanted = partial(named_samples, wanted)
    if not isinstance(names, list):
        source = open_source(data, request)
        samples = samples_of(source, request.sample_dim, select, wanted, allowed)
        return _with_feature_values(samples, data, request, options)
    sources = {name: variables.open_one_of(data, replace(request, variable=name)) for name in names}
    selections = {name: variables.selection_of(one, select) for name, one in sources.items()}
    for key in set(select or ()).difference(*selections.values()):
        dimension_of(sources[names[0]], key)  # to be refused in its words
    parts = {
        name: samples_of(source, request.sample_dim, selections[name], wanted, allowed)
        for name, source in sources.items()
    }
    return _together(parts, data, request, options)


def _together(
    parts: dict[str, Samples], data: object, request: Request, options: Mapping[str, Any]
) -> tuple[Samples, np.ndarray | None, np.ndarray | None]:
    """A mask or weights may be for every variable, for each by its name, or flat over all."""
    sizes = [math.prod(part.source.shape[1:]) for part in parts.values()]

    def share(given: Any, at: int, name: str) -> object:
        if isinstance(given, np.ndarray) and given.shape == (sum(sizes),):
            return np.split(given, np.cumsum(sizes))[at]
        return (
            given.get(name)
            if isinstance(given, Mapping) and given.keys() <= parts.keys()
            else given
        )

    found = []
    for at, (name, part) in enumerate(parts.items()):
        own = {option: share(options[option], at, name) for option in ("mask", "weights")}
        found.append(_with_feature_values(part, data, request, own))
    opened, masks, weights_of = zip(*found, strict=True)
    samples = variables.side_by_side(dict(zip(parts, opened, strict=True)))
    mask, weights = variables.flat(samples, masks), variables.flat(samples, weights_of)
    if len(parts) > 1 and not options["scale"] and not options["transform"]:
        is_weighed = isinstance(options["weights"], Mapping)
        samples = variables.with_balance(samples, mask, weights, is_weighed)
    return samples, mask, weights


def _with_feature_values(
    samples: Samples, data: object, request: Request, options: Mapping[str, Any]
) -> tuple[Samples, np.ndarray | None, np.ndarray | None]:
    found = partial(_found, samples, request, partial(open_variable, data, request))
    mask = weights = None
    notes = list(unweighted_notes(samples.source) if options["weights"] is None else ())
    if options["mask"] is not None:
        given, note = _as_mask(samples, found(options["mask"], "mask"))
        mask, notes = feature_values.mask_for(samples, given), [*notes, note]
    if options["weights"] is not None:
        weights = feature_values.weights_for(samples, found(options["weights"], "weights"), mask)
    return (
        samples.remarking(filter(None, notes), ploidy_warnings(samples.source, mask)),
        mask,
        weights,
    )


def _found(
    samples: Samples, request: Request, beside: Callable[[str], Source], given: object, option: str
) -> object:
    """The variable or the file that a name stands for. Anything else stands for itself."""
    stored = samples.stored
    if hasattr(given, "dataobj"):  # nibabel's image, which has an affine as its file does
        return feature_values.read_whole(open_source(given, Request(sample_dim=0)), samples, option)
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
    if is_file(name) and "://" not in name:
        path, variable = name, ""
    if is_file(path):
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


def _in_file(
    samples: Samples, location: Location, variable: str | None, option: str
) -> Given | list[str]:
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


def _as_mask(samples: Samples, given: Any) -> tuple[object, str]:
    """Names of features become true and false values, with a note on what that left out."""
    if isinstance(given, str):
        return autosomes(samples.stored)
    if isinstance(given, set | frozenset):
        given = sorted(given)
    if np.ndim(given) == 1 and all(isinstance(one, str | bytes) for one in np.asarray(given)):
        return feature_values.listed(samples, given)
    return given, ""
