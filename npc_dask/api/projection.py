"""Scores of new samples on components that are already known."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.clusters.workers import Workers, client_to_use
from npc_dask.engine.running.projecting.alignment import Alignment, align, is_matchable
from npc_dask.engine.running.projecting.scoring import Scores, block_bytes, scores_of
from npc_dask.engine.running.resources import this_machine
from npc_dask.errors import InputError, NpcWarning, listing
from npc_dask.options import completed
from npc_dask.sources.base import Request, Source
from npc_dask.sources.dispatch import open_source
from npc_dask.sources.side_inputs import samples_of
from npc_dask.sources.views.lazy import as_dask
from npc_dask.sources.views.samples import Samples
from npc_dask.stored.loadings_file import read_loadings
from npc_dask.support.labels import label_texts
from npc_dask.support.sizes import parse_size

if TYPE_CHECKING:
    import xarray as xr

MANY_GAPS = 0.1
_ANY_COUNT = range(1, sys.maxsize)


def project(
    new_data: Any,
    loadings: xr.DataArray | xr.Dataset | str | os.PathLike[str],
    *,
    correct_shrinkage: bool = False,
    variable: str | None = None,
    sample_dim: str | int | None = None,
    level: int | None = None,
    samples: Any = None,
    missing_value: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    client: Any = None,
) -> xr.DataArray:
    """Scores of new samples, sample × component, with the stored means and scales.

    `loadings` is what `loadings` returned, or the path that it was saved to. Variants are matched
    by chromosome, position and alleles, and other features by their labels; where only some are
    shared, the scores are fitted to those. A gap counts as the stored mean. An array with the
    feature dimensions alone is one sample. The result's ``attrs`` say what matched.

    With many more features than samples, new samples lie nearer to 0 than the original ones do.
    `correct_shrinkage` undoes that; leave it off for the original samples themselves.
    """
    import xarray as xr

    known, recipe = read_loadings(loadings, storage_options)
    if recipe.get("is_cleaned"):
        raise InputError(
            "These loadings are of data cleaned of covariates, trends or seasons, whose part in "
            "new samples is not known: estimate all samples together, or without the cleaning."
        )
    stretch, doubts = _stretch(known) if correct_shrinkage else (1.0, [])
    codes = recipe.get("missing_value") if missing_value is None else missing_value
    checked: Any = completed({"threads": threads, "missing_value": codes})
    budget = None if memory is None else parse_size(memory)
    folder = str(Path(scratch).expanduser()) if scratch else None
    request = Request(
        *(variable, sample_dim, level, storage_options),
        missing_value=tuple(checked["missing_value"] or ()),
        samples=samples,
        memory=budget,
        scratch=folder,
    )
    stored = open_source(new_data, request)
    machine = this_machine(checked["threads"], budget, folder)
    if client := client_to_use(client):
        Workers(client).check(stored)
        machine = Workers(client).machine(budget, folder)
    new = _new_samples(
        as_dask(stored, block_bytes(machine)),
        request,
        known,
        recipe,
    )
    source, aligned = align(new.source, known, recipe)
    if recipe["library_size"] is not None:
        recipe["library_size"] *= aligned.library_share
    machine = replace(machine, budget=machine.budget - aligned.held)
    found = scores_of(source, new.labels, aligned.table, recipe, machine, client)
    scores = found.values if aligned.mending is None else found.values @ aligned.mending
    doubts += [*source.warnings, *aligned.doubts, *_doubts_on_values(found, new, aligned)]
    for sentence in doubts:
        warnings.warn(sentence, NpcWarning, stacklevel=2)
    labels = {name: values for name, values in new.annotations().items() if name != "component"}
    coords: dict[str, Any] = {name: ("sample", values) for name, values in labels.items()}
    coords |= {"sample": new.labels, "component": known["component"].to_numpy()}
    attrs = {**aligned.counts, "report": aligned.report, "warnings": "\n".join(doubts)}
    array = xr.DataArray(scores * stretch, coords, ("sample", "component"), "scores", attrs)
    return array if new.order is None else array[new.order]


def first_components(
    path: str, count: int | None, storage_options: Mapping[str, Any] | None
) -> xr.DataArray:
    known, _ = read_loadings(path, storage_options)
    if count is not None and not 0 <= count <= len(known):
        raise InputError(
            f"n_components is {count}, and the loadings hold {len(known)}: give at most that."
        )
    return known[:count]


def _stretch(known: xr.DataArray) -> tuple[np.ndarray, list[str]]:
    if "shrinkage" not in known.coords:
        raise InputError(
            "These loadings do not say how much new samples shrink: compute them again with this "
            "release, or leave out correct_shrinkage=True."
        )
    shrinkage = np.broadcast_to(known["shrinkage"], len(known))
    is_real = shrinkage > 0
    doubt = (
        f"Component {listing(known['component'].to_numpy()[~is_real])} does not stand out from "
        "the noise, so its shrinkage is unknown and was not corrected."
    )
    return 1 / np.where(is_real, shrinkage, 1), [] if is_real.all() else [doubt]


def _new_samples(
    source: Source, request: Request, known: xr.DataArray, recipe: dict[str, Any]
) -> Samples:
    """Take the new data as the old was stored, or else as it was after selecting."""
    sample_dim: Any = request.sample_dim
    old_dims = np.atleast_1d(recipe["sample_dim"]).tolist()
    axes = [recipe["stored_dims"].index(dim) for dim in old_dims]
    stored = tuple(np.delete(recipe["stored_shape"], axes))
    if source.shape in (stored, known.shape[1:]) and sample_dim is None:
        one: Any = source.data
        name = old_dims[0] if old_dims[0] not in source.dims else "sample"
        source = replace(
            source,
            data=one[None],
            dims=(name, *source.dims),
            shape=(1, *source.shape),
            chunks=one[None].chunks,
        )
        sample_dim = name
    if sample_dim is None:
        extra = [dim for dim in source.dims if dim not in known.dims]
        fits = len(source.dims) > max(axes) and tuple(np.delete(source.shape, axes)) == stored
        named = []
        if fits and source.sample_dim is None and source.dims[0].startswith("dim_"):
            named = [source.dims[axis] for axis in axes]
        elif source.dims[0] != "rows" or old_dims[0] in source.dims:
            named = [dim for dim in old_dims if dim in extra]
        sample_dim = named[0] if len(named) == 1 else tuple(named) or None
    new = samples_of(source, sample_dim, None, request.samples, _ANY_COUNT)
    differs = sorted(new.source.shape[1:]) != sorted(known.shape[1:])
    if recipe["select"] and differs and not is_matchable(new.source, known):
        new = samples_of(source, sample_dim, recipe["select"], request.samples, _ANY_COUNT)
    return new


def _doubts_on_values(found: Scores, new: Samples, aligned: Alignment) -> list[str]:
    if found.look_haploid and aligned.counts.get("swapped"):
        raise InputError(
            f"{new.source.name} counts the other allele at some variants, and its calls are "
            "haploid, which cannot be mended here: give both files one reference allele, as "
            "bcftools norm --check-ref s does."
        )
    gappy = found.gaps > MANY_GAPS
    if not gappy.any():
        return []
    return [
        f"Sample {listing(label_texts(new.labels[gappy]))} has gaps in up to "
        f"{found.gaps.max():.0%} of the features, which count as average and so pull its scores "
        "towards 0."
    ]
