"""The components themselves, as a lazy second pass over the data."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from npc_dask.api.components.by_variable import by_variable
from npc_dask.api.components.weighting import directions_of
from npc_dask.api.gram import Gram
from npc_dask.api.opening import Opened, open_data
from npc_dask.api.planning import passes_over
from npc_dask.engine.jobs.assembly import evened_out
from npc_dask.engine.jobs.choosing import chosen
from npc_dask.engine.jobs.directions import EXTRA_ROWS
from npc_dask.engine.running.passes import Passes
from npc_dask.errors import InputError, NpcWarning, listing
from npc_dask.options import (
    PREPARING,
    REGRESSED,
    RUNNING,
    Options,
    completed,
    declared,
    with_options,
)
from npc_dask.records.gram_record import inherits_values
from npc_dask.records.origin import Origin
from npc_dask.records.provenance import Provenance
from npc_dask.records.settings import GivenArray
from npc_dask.sources.variables import selection_of
from npc_dask.sources.views.samples import Samples
from npc_dask.sources.views.selection import dimension_of
from npc_dask.stored.labelling import like_input
from npc_dask.stored.loadings_file import Recipe, loadings_attrs
from npc_dask.support.labels import as_numbers, label_texts, plain_labels, positions_of

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

    from npc_dask.api.result import Result

OWN_NAMES = ("component", "mean", "scale", "shrinkage", "loadings")


# Any stands for the Dataset of several variables, so that checkers let users use a DataArray.
@with_options(RUNNING, without="solver")
def loadings(
    data: object, result: Result, *, n_components: int | None = None, **options: Unpack[Options]
) -> xr.DataArray | Any:
    """The components as unit vectors over the prepared features: eigen-images, maps or weights.

    They cost one pass, when they are computed or saved. With more than 20,000 samples that are
    stored one after another, that pass is made at once.

    Parameters
    ----------
    data : path or array
        What `result` was made from. It is read, selected and prepared as it was then. For a sum of
        Gram matrices, call this on each part of the data.
    result : Result
        With ``method="auto"``, the loadings are the fitted model's.
    n_components : int, optional
        How many to take; by default ``result.n_components``.
    **options
        How to run, and any ``storage_options``, as in `estimate`.

    Returns
    -------
    xarray.DataArray
        Lazy: component, from 1, × the feature dimensions, with NaN for features that were left out.
        The coordinates ``mean`` and ``scale``, which includes the model's weights, serve `project`,
        also after ``to_zarr`` or ``to_netcdf``. Several variables give a Dataset, with coordinates
        such as ``u_mean``.

    Examples
    --------
    >>> npc_dask.loadings(data, result).compute().shape
    (3, 2000)
    """
    passes, _, array = second_pass(data, result, n_components, options)
    return loadings_of(passes, result, array)


def second_pass(
    data: object, result: Result, n_components: int | None, options: Options
) -> tuple[Passes, np.ndarray, da.Array]:
    """The data prepared as it was, the scores in the order that it is read in, and `directions`."""
    provenance = getattr(result, "provenance", None)
    if provenance is None or provenance.is_of_scores:
        raise InputError("Loadings need the Result of estimate() on the data: give that one.")
    components = result.requested_components(n_components)
    if len(components.feature_weights) and inherits_values(provenance):
        warnings.warn(
            "The fitted model gives some features less weight, and they get their full weight in "
            "these loadings, because a subset of a Gram matrix has the scales and filled values "
            "of all samples: estimate from the data, with samples=.",
            NpcWarning,
            stacklevel=3,
        )
    passes = passes_over(open_data(data, _as_before(provenance, options)))
    rows = _matching_rows(passes, provenance)
    passes = _prepared_as_before(passes, provenance, rows)
    return passes, components.scores[rows], directions_of(components, passes, rows)


def loadings_of(
    passes: Passes, result: Result, array: da.Array, is_indexed: bool = True
) -> xr.DataArray | xr.Dataset:
    """`as_loadings`, for each variable if there are several."""

    def labelled(samples: Samples, values: da.Array) -> xr.DataArray:
        own = replace(passes, samples=samples, source=samples.source)
        return as_loadings(own, result, values, is_indexed)

    return by_variable(passes.samples, array, labelled)


def as_loadings(
    passes: Passes, result: Result, array: da.Array, is_indexed: bool = True
) -> xr.DataArray:
    """What `directions` gave, with its labels and all that `project` needs.

    An index of the features, which no file needs, takes more memory than their labels do.
    """
    import xarray as xr

    source, count = passes.source, len(array) - EXTRA_ROWS
    dims = source.dims[1:]
    if clash := set(dims) & set(OWN_NAMES):
        raise InputError(
            f"Loadings use the name {listing(clash)} themselves: rename that dimension."
        )
    coords: dict[str, object] = {
        name: (coord.dims, _plain(coord.values))
        for name, coord in source.coords.items()
        # VCF Zarr has an array for each INFO field, and they label nothing.
        if set(coord.dims) <= set(dims)
        and name not in OWN_NAMES
        and not (source.genotypes and name.startswith("variant_"))
    }
    coords |= {
        "component": np.arange(1, count + 1),
        "shrinkage": ("component", _shrinkage(result, count)),
        "mean": (dims, array[-2]),
        "scale": (dims, array[-1]),
    }
    attrs = loadings_attrs(_recipe(passes))
    bare = xr.DataArray(array[:count], dims=("component", *dims), name="loadings", attrs=attrs)
    return like_input(
        bare.assign_coords(xr.Coordinates(coords, None if is_indexed else {})), source
    )


def feature_names(data: Gram | Opened) -> ArrayLike:
    """The labels, still unread, by which a command lists the features that were kept."""
    if isinstance(data, Gram):
        raise InputError("--kept needs the data, not its Gram matrix: give the data as PATH.")
    source = data.samples.source
    if not data.settings.chooses:
        raise InputError("--kept lists what --ld-prune or --most-variable keeps: add one of them.")
    if len(source.dims) != 2 or source.dims[1] not in source.coords:
        raise InputError(
            f"The features of {source.name} have no names to list: leave out --kept, and find "
            "them in the variable mask of what --output writes."
        )
    return source.coords[source.dims[1]].values


def _shrinkage(result: Result, count: int) -> np.ndarray:
    """A new sample's score over that of a like one in the data: 1/ρ², and NaN within the noise.

    Noise stretches the data's own scores by the paper's ρ, and tilts the loadings by as much.
    """
    noise = result.fit.noise_variance if result.fit else result.noise_variance
    shrinkage = 1 - noise / result.first_components(count).variances
    return np.where((np.arange(count) < result.recommended) & (shrinkage > 0), shrinkage, np.nan)


def _is_sum_of_choices(origin: Origin) -> bool:
    """A sum holds the mask of its first term only."""
    differs = {"ld_prune", "most_variable"} & set(origin.unsettled)
    return origin.is_sum and (origin.settings.chooses or bool(differs))


def _prepared_as_before(passes: Passes, provenance: Provenance, rows: np.ndarray) -> Passes:
    origin, preparation = provenance.origin, passes.preparation
    if provenance.removed is not None:
        preparation = replace(preparation, removed=provenance.removed[rows])
    if provenance.filling is not None:
        preparation = replace(preparation, filling=provenance.filling[rows])
    if provenance.totals is not None:
        totals = provenance.totals[rows]
        preparation = replace(preparation, totals=totals, library_size=origin.library_size)
    if origin.settings.chooses and not origin.is_sum:  # a command's data is open with its own mask
        preparation = replace(preparation, mask=provenance.mask)
    passes = passes.prepared_by(preparation)
    if provenance.totals is None and passes.settings.normalize:
        passes = evened_out(passes)
    if _is_sum_of_choices(origin) and passes.settings.chooses:
        passes = _chosen_again(passes, provenance)
    return passes


def _chosen_again(passes: Passes, provenance: Provenance) -> Passes:
    """The same rule on the same data chooses the same features."""
    passes = chosen(passes)
    mask = passes.preparation.mask
    assert mask is not None
    is_whole = mask.size == provenance.n_features + sum(provenance.origin.left_out.values())
    if is_whole and np.count_nonzero(mask) != provenance.n_features:
        raise InputError(
            "This result adds matrices that each chose their own features, and this data and "
            "these samples choose others: pass to loadings() one part of the data at a time, or "
            "compute one matrix from all parts."
        )
    return passes


def _as_before(provenance: Provenance, given: Options) -> Options:
    """The stored settings. Those that find the data in a file may be given anew."""
    origin, completed_given = provenance.origin, dict(completed(given))
    open_questions = [
        name for name in origin.unsettled if name not in ("samples", "precision", *REGRESSED)
    ]
    if unanswered := [name for name in open_questions if name not in given]:
        raise InputError(
            f"This result adds matrices that differ in {listing(unanswered)}: pass to loadings() "
            "the values that belong to this part of the data."
        )
    for name in given:
        is_fixed = declared()[name].group == PREPARING and name not in open_questions
        value = completed_given[name]
        if (
            is_fixed
            and name != "covariates"
            and (value is None or np.isscalar(value))
            and value != getattr(origin.settings, name)
        ):
            raise InputError(f"Loadings are prepared as the result was: leave out {name}.")
    stored = origin.settings.by_name() | {"mask": provenance.mask, "weights": provenance.weights}
    if _is_sum_of_choices(origin):
        stored["mask"] = origin.settings.mask
        if isinstance(origin.settings.mask, GivenArray) and "mask" not in given:
            raise InputError(
                "This result adds matrices that chose their features within a mask: pass that "
                "mask to loadings() again."
            )
    if "samples" in origin.unsettled:
        stored["samples"] = provenance.samples
    return completed(stored | dict(given) | dict.fromkeys(REGRESSED))  # `removed` stands for them


def _matching_rows(passes: Passes, provenance: Provenance) -> np.ndarray:
    """For each sample as it is read, its row in the result."""
    found, expected = (
        passes.source.shape,
        (provenance.n_samples, *provenance.origin.feature_dims.values()),
    )
    if found[0] != expected[0] or (provenance.origin.feature_dims and found != expected):
        raise InputError(
            f"{passes.source.name} has the shape {found}, samples first, and the result was made "
            f"from {expected}: give the same data."
        )
    labels = passes.samples.labels
    is_unlabelled = passes.samples.dim not in passes.source.coords and passes.samples.order is None
    if is_unlabelled or label_texts(labels) == label_texts(provenance.samples):
        return np.arange(len(labels))
    return positions_of(labels, provenance.samples)


def _recipe(passes: Passes) -> Recipe:
    samples, settings = passes.samples, passes.settings
    select = {
        key: value
        for key, value in selection_of(samples.stored, settings.select).items()
        if dimension_of(samples.stored, key) not in samples.dims
    }
    return Recipe(
        center=settings.center,
        missing=settings.missing,
        transform=settings.transform,
        library_size=passes.preparation.library_size,
        missing_value=settings.missing_value,
        genotypes=samples.stored.genotypes,
        ploidies=samples.stored.ploidies,
        is_cleaned=passes.preparation.removed is not None,
        select=select,
        variable=samples.stored.variable,
        sample_dim=samples.dim if len(samples.dims) == 1 else list(samples.dims),
        stored_dims=list(samples.stored.dims),
        stored_shape=list(samples.stored.shape),
    )


def _plain(values: ArrayLike) -> np.ndarray:
    array = as_numbers(values)
    is_text = array.dtype == object and all(isinstance(item, str) for item in array.flat)
    if is_text or array.dtype.kind == "U":
        return array  # with no copy, nor the width of the longest allele
    return plain_labels(array.reshape(-1)).reshape(array.shape)
