"""Scores of new samples on components that are already known."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from npc_dask.api.components.alignment import Known, align, is_matchable
from npc_dask.api.components.by_variable import flat_pair
from npc_dask.api.opening import opened_of, request_of
from npc_dask.api.planning import passes_over
from npc_dask.clusters.workers import client_to_use
from npc_dask.engine.jobs.scoring import LEAST_CARRIED, Scores, scores_of
from npc_dask.engine.running.resources import default_budget
from npc_dask.errors import InputError, NpcWarning, listing
from npc_dask.options import completed
from npc_dask.sources.base import Request, Source
from npc_dask.sources.dispatch import open_source
from npc_dask.sources.side_inputs import samples_of
from npc_dask.sources.variables import open_one_of
from npc_dask.sources.views.parts import with_axis
from npc_dask.sources.views.samples import Samples
from npc_dask.stored.loadings_file import Recipe, open_loadings, read_loadings, variables_in
from npc_dask.support.labels import label_texts

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

MANY_MISSING = 0.1
LITTLE_CARRIED = 0.01  # of a component, by a sample's features: its score is ten times as noisy
_ANY_COUNT = range(1, sys.maxsize)


def project(
    new_data: Any,
    loadings: xr.DataArray | xr.Dataset | str | os.PathLike[str],
    *,
    correct_shrinkage: bool = False,
    missing: Literal["mean", "lowrank", "raise"] | None = None,
    absent: Literal["skip", "reference"] = "skip",
    variable: str | Sequence[str] | None = None,
    sample_dim: str | int | None = None,
    level: int | None = None,
    samples: Any = None,
    missing_value: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    client: Client | None = None,
) -> xr.DataArray:
    """Scores of new samples on known components, with the stored means and scales.

    Variants are matched by chromosome, position and alleles, and other features by their labels.
    Where only some are shared, the scores are fitted to those.

    Parameters
    ----------
    new_data : path or array
        Anything that `estimate` reads. An array with the feature dimensions alone is one sample.
    loadings : DataArray, Dataset or path
        What `loadings` returned. Compute or save it first if you project more than once.
    correct_shrinkage : bool, default False
        With many more features than samples, new samples lie nearer to 0 than the original ones
        do. This undoes that; leave it off for the original samples themselves.
    missing : str, optional
        "mean" counts a missing value as the stored mean, which pulls scores towards 0. "lowrank"
        places each sample by least squares on the values that it has. "raise" stops at one. By
        default it is as the loadings were made.
    absent : {"skip", "reference"}, default "skip"
        What a variant stands for that the new data does not list. ``"reference"`` is for a VCF
        that lists only the sites at which its samples differ from the reference genome.
    variable, sample_dim, level, samples, missing_value, storage_options
        What to read, as in `estimate`.
    memory, threads, scratch, client
        How to run, as in `estimate`.

    Returns
    -------
    xarray.DataArray
        Sample × component. Its ``attrs`` say what matched.

    Examples
    --------
    >>> known = npc_dask.loadings(data[:50], npc_dask.estimate(data[:50]), n_components=3)
    >>> npc_dask.project(data[50:], known, correct_shrinkage=True).shape
    (10, 3)
    """
    import xarray as xr

    if absent not in ("skip", "reference"):
        raise InputError(f"absent is {absent!r}: give one of 'skip', 'reference'.")
    stored = open_loadings(loadings, storage_options)
    parts = {name: read_loadings(one, None) for name, one in variables_in(stored).items()}
    known, recipe = next(iter(parts.values())) if parts else read_loadings(stored, None)
    if recipe.is_cleaned:
        raise InputError(
            "Covariates, trends or seasons were regressed out of the data behind these loadings, "
            "and their part in new samples is not known: estimate all samples together, or "
            "without regressing out."
        )
    stretch, cautions = _stretch(known) if correct_shrinkage else (1.0, [])
    if missing == "drop":
        raise InputError(
            'missing="drop" would change the loadings: give missing="lowrank", which fits each '
            "sample to the features that it has."
        )
    recipe = replace(recipe, missing=missing or recipe.missing)
    codes = recipe.missing_value if missing_value is None else missing_value
    options = completed(
        {"variable": variable, "sample_dim": sample_dim, "level": level, "samples": samples}
        | {"missing_value": codes, "storage_options": storage_options}
        | {"memory": memory, "threads": threads, "scratch": scratch, "client": client}
        | {"center": recipe.center, "missing": recipe.missing, "transform": recipe.transform}
        | {"ploidy": recipe.ploidies[0] if len(recipe.ploidies) == 1 else None}
    )
    request = request_of(options)
    if parts:
        new, known = _new_variables(new_data, request, options["variable"], parts)
    else:
        new = _new_samples(open_source(new_data, request), request, known, recipe)
    reading = Known(known, recipe, request.memory or default_budget(), client_to_use(client))
    aligned = align(new.source, reading, absent == "reference")
    passes = passes_over(opened_of(replace(new, source=aligned.source), options))
    found = scores_of(passes, aligned.overlay, aligned.library_size)
    _check_values(found, new, recipe)
    is_fitted = aligned.mending is None or recipe.missing == "lowrank"
    scores = found.values if is_fitted else found.values @ aligned.mending
    cautions += [*new.source.warnings, *aligned.warnings, *_warn_of_missing(found, new)]
    cautions += _warn_of_ploidy(new.source, recipe, bool(aligned.counts.get("swapped")))
    for sentence in cautions:
        warnings.warn(sentence, NpcWarning, stacklevel=2)
    labels = {name: values for name, values in new.annotations().items() if name != "component"}
    coords: dict[str, Any] = {name: ("sample", values) for name, values in labels.items()}
    coords |= {"sample": new.labels, "component": known["component"].to_numpy()}
    attrs = {**aligned.counts, "report": aligned.report, "warnings": "\n".join(cautions)}
    array = xr.DataArray(scores * stretch, coords, ("sample", "component"), "scores", attrs)
    return array if new.order is None else array[new.order]


def first_components(
    path: str, count: int | None, storage_options: Mapping[str, Any] | None
) -> xr.DataArray | xr.Dataset:
    stored = open_loadings(path, storage_options)
    parts = variables_in(stored)
    known, _ = read_loadings(next(iter(parts.values()), stored), None)
    if count is not None and not 0 <= count <= len(known):
        raise InputError(
            f"n_components is {count}, and the loadings hold {len(known)}: give at most that."
        )
    return (stored if parts else known).isel(component=slice(count))


def _stretch(known: xr.DataArray) -> tuple[np.ndarray, list[str]]:
    if "shrinkage" not in known.coords:
        raise InputError(
            "These loadings do not say how much new samples shrink: compute them again with this "
            "release, or leave out correct_shrinkage=True."
        )
    shrinkage = np.broadcast_to(known["shrinkage"], len(known))
    is_real = shrinkage > 0
    caution = (
        f"Component {listing(known['component'].to_numpy()[~is_real])} does not stand out from "
        "the noise, so its shrinkage is unknown and was not corrected."
    )
    return 1 / np.where(is_real, shrinkage, 1), [] if is_real.all() else [caution]


def _new_variables(
    data: object,
    request: Request,
    names: str | Sequence[str] | None,
    parts: Mapping[str, tuple[xr.DataArray, Recipe]],
) -> tuple[Samples, xr.DataArray]:
    """`names` are the new data's for the loadings' variables, where they are others."""
    own = {recipe.variable or name: (known, recipe) for name, (known, recipe) in parts.items()}
    if isinstance(names, str) or (names and len(names) != len(own)):
        raise InputError(f"These loadings are of {listing(own)}: give variable= a name for each.")
    pairs = {}
    in_order = names if names and set(names) != own.keys() else own
    for name, (known, recipe) in zip(in_order, own.values(), strict=True):
        source = open_one_of(data, replace(request, variable=name))
        pairs[name] = _new_samples(source, request, known, recipe), known
    return flat_pair(pairs)


def _new_samples(source: Source, request: Request, known: xr.DataArray, recipe: Recipe) -> Samples:
    """Take the new data as the old was stored, or else as it was after selecting."""
    sample_dim = request.sample_dim
    old_dims = np.atleast_1d(recipe.sample_dim).tolist()
    axes = [recipe.stored_dims.index(dim) for dim in old_dims]
    stored = tuple(np.delete(recipe.stored_shape, axes))
    if source.shape in (stored, known.shape[1:]) and sample_dim is None:
        name = old_dims[0] if old_dims[0] not in source.dims else "sample"
        source = with_axis(source, 0, name)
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
    if recipe.select and differs and not is_matchable(new.source, known):
        new = samples_of(source, sample_dim, recipe.select, request.samples, _ANY_COUNT)
    return new


def _check_values(found: Scores, new: Samples, recipe: Recipe) -> None:
    faults = {"is missing everywhere: leave it out with samples=": found.n_missing == found.n_used}
    if recipe.missing == "raise":
        faults['has a missing value, and missing was "raise": fill it'] = found.n_missing > 0
    if found.products.size:
        too_few = "has too few values to be placed: leave it out with samples="
        faults[too_few] = found.products[:, 0, 0] <= LEAST_CARRIED
    for fault, where in faults.items():
        if where.any():
            raise InputError(f"Sample {listing(label_texts(new.labels[where]))} {fault}.")
    if new.source.ploidy > 1 and found.n_ones.sum() > 1000 and not found.n_above_one.any():
        raise InputError(
            f"{new.source.name} counts the other allele at some variants, and its calls are "
            "haploid, which cannot be mended here: give both files one reference allele, as "
            "bcftools norm --check-ref s does."
        )


def _warn_of_ploidy(new: Source, recipe: Recipe, is_swapped: bool) -> list[str]:
    """Calls of mixed ploidy fit only others that are counted as they are."""
    ours, theirs = set(new.ploidies or [2]), set(recipe.ploidies or [2])
    if ours == theirs and not (is_swapped and len(ours) > 1):
        return []
    return [
        f"The loadings state no single ploidy, so the calls of {new.name} may be on another "
        "scale than theirs: compute the loadings again, with ploidy=."
    ]


def _warn_of_missing(found: Scores, new: Samples) -> list[str]:
    if found.products.size:
        carried = found.products[:, 0, 0]
        return [
            f"Sample {listing(label_texts(new.labels[carried < LITTLE_CARRIED]))} has so few "
            f"values that its scores are up to {carried.min() ** -0.5:,.0f} times as noisy as a "
            "complete sample's: do not read much into them."
        ] * bool(carried.min() < LITTLE_CARRIED)
    shares = found.n_missing / found.n_used
    if shares.max() <= MANY_MISSING:
        return []
    return [
        f"Sample {listing(label_texts(new.labels[shares > MANY_MISSING]))} lacks values for up to "
        f"{shares.max():.0%} of the features, which count as average and so pull its scores "
        'towards 0: give missing="lowrank", which fits the scores to the values that it has.'
    ]
