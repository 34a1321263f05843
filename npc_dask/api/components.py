"""The components themselves, as a lazy second pass over the data."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from npc_dask.api.gram import Gram
from npc_dask.api.opening import Opened, open_data
from npc_dask.api.planning import passes_over
from npc_dask.engine.running.assembly import even_out
from npc_dask.engine.running.choosing import choose, chooses
from npc_dask.engine.running.directions import EXTRA_ROWS, directions
from npc_dask.engine.running.passes import Passes
from npc_dask.errors import InputError, listing
from npc_dask.options import CLEANING, PREPARING, Options, completed, declared
from npc_dask.sources.views.selection import dimension_of
from npc_dask.stored.loadings_file import loadings_attrs
from npc_dask.support.labels import label_texts, plain_labels, positions_of

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

    from npc_dask.api.result import Result

OWN_NAMES = ("component", "mean", "scale", "shrinkage", "loadings")


def loadings(
    data: Any, result: Result, *, n_components: int | None = None, **options: Unpack[Options]
) -> xr.DataArray:
    """The components as unit vectors over the features: component × the feature dimensions.

    `data` is what `result` was made from. It is read, selected and prepared as it was then, so
    the options need only say how to run. Nothing is read until the array is computed or saved.
    Features that were left out are NaN. The coordinates ``mean`` and ``scale`` serve `project`.
    `n_components` asks for another number than the estimate.
    """
    passes, _, array = second_pass(data, result, n_components, options)
    return as_loadings(passes, result, array)


def second_pass(
    data: Any, result: Result, n_components: int | None, options: Options
) -> tuple[Passes, np.ndarray, da.Array]:
    """The data prepared as it was, the scores in the order that it is read in, and `directions`."""
    gram = getattr(result, "gram", None)
    if gram is None:
        raise InputError("Loadings need the Result of estimate() on the data: give that one.")
    count, rank = (
        result.n_components if n_components is None else n_components,
        result.spectrum.rank,
    )
    if not isinstance(count, Integral) or not 0 <= count <= rank:
        raise InputError(
            f"n_components is {count!r}: give a whole number from 0 to the rank, {rank:,}."
        )
    passes = passes_over(open_data(data, _as_before(gram, options)))
    rows = _matching_rows(passes, gram)
    if gram.removed is not None:
        passes.preparation = replace(passes.preparation, removed=gram.removed[rows])
    if gram.totals is not None:
        passes.preparation = replace(passes.preparation, totals=gram.totals[rows])
        library_size = gram.origin.library_size
    else:
        library_size = even_out(passes) if passes.settings["normalize"] else None
    passes.settings = passes.settings | {"library_size": library_size}
    if _is_sum_of_choices(gram):
        _choose_again(passes, gram)
    elif chooses(gram.origin.settings):  # a command's data is already open, with the user's mask
        passes.preparation = replace(passes.preparation, mask=gram.mask)
    # X = scores @ loadings, and the scores' columns are orthogonal with squared lengths w·d.
    scores = result.first_scores(count)[rows]
    squared_lengths = result.first_eigenvalues(count) * gram.n_features
    return passes, scores, directions(passes, np.ascontiguousarray((scores / squared_lengths).T))


def as_loadings(passes: Passes, result: Result, array: da.Array) -> xr.DataArray:
    """What `directions` gave, with its labels and all that `project` needs."""
    import xarray as xr

    source, count = passes.source, len(array) - EXTRA_ROWS
    dims = source.dims[1:]
    if clash := set(dims) & set(OWN_NAMES):
        raise InputError(
            f"Loadings use the name {listing(clash)} themselves: rename that dimension."
        )
    coords: dict[str, Any] = {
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
    return xr.DataArray(array[:count], coords, ("component", *dims), "loadings", attrs)


def feature_names(data: Gram | Opened) -> Any:
    """The labels, still unread, by which a command lists the features that were kept."""
    if isinstance(data, Gram):
        raise InputError("--kept needs the data, not its Gram matrix: give the data as PATH.")
    source = data.samples.source
    if not chooses(data.settings):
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
    real = result.recommended
    values = result.first_eigenvalues(max(count, real))
    noise = result.residual_lengths(real).sum() / max(result.spectrum.rank - real, 1)
    return np.where(np.arange(count) < real, 1 - noise / values[:count], np.nan)


def _is_sum_of_choices(gram: Gram) -> bool:
    """A sum holds the mask of its first term only."""
    origin = gram.origin
    differs = {"ld_prune", "most_variable"} & set(origin.unsettled)
    return not origin.feature_dims and (chooses(origin.settings) or bool(differs))


def _choose_again(passes: Passes, gram: Gram) -> None:
    """The same rule on the same data chooses the same features."""
    if not chooses(passes.settings):
        return
    choose(passes)
    mask = passes.preparation.mask
    assert mask is not None
    is_whole = mask.size == gram.n_features + sum(gram.origin.left_out.values())
    if is_whole and np.count_nonzero(mask) != gram.n_features:
        raise InputError(
            "This result adds matrices that each chose their own features, and this data and "
            "these samples choose others: pass to loadings() one part of the data at a time, or "
            "compute one matrix from all parts."
        )


def _as_before(gram: Gram, given: Options) -> Options:
    """The stored settings. Those that find the data in a file may be given anew."""
    origin, completed_given = gram.origin, dict(completed(given))
    open_questions = [
        name for name in origin.unsettled if name not in ("samples", "precision", *CLEANING)
    ]
    if unanswered := [name for name in open_questions if name not in given]:
        raise InputError(
            f"This result adds matrices that differ in {listing(unanswered)}: pass to loadings() "
            "the values that belong to this part of the data."
        )
    for name in given:
        is_fixed = declared()[name].group == PREPARING and name not in open_questions
        value: Any = completed_given[name]
        if (
            is_fixed
            and name != "covariates"
            and np.ndim(value) == 0
            and value != origin.settings.get(name)
        ):
            raise InputError(f"Loadings are prepared as the result was: leave out {name}.")
    stored = origin.settings | {"mask": gram.mask, "weights": gram.weights}
    if _is_sum_of_choices(gram):
        stored["mask"] = origin.settings.get("mask")
        if str(stored["mask"]).startswith("an array (") and "mask" not in given:
            raise InputError(
                "This result adds matrices that chose their features within a mask: pass that "
                "mask to loadings() again."
            )
    if "samples" in origin.unsettled:
        stored["samples"] = gram.samples
    return completed(stored | dict(given) | dict.fromkeys(CLEANING))  # the Gram matrix has them


def _matching_rows(passes: Passes, gram: Gram) -> np.ndarray:
    """For each sample as it is read, its row in the Gram matrix."""
    found, expected = passes.source.shape, (gram.n_samples, *gram.origin.feature_dims.values())
    if found[0] != expected[0] or (gram.origin.feature_dims and found != expected):
        raise InputError(
            f"{passes.source.name} has the shape {found}, samples first, and the result was made "
            f"from {expected}: give the same data."
        )
    labels = passes.samples.labels
    is_unlabelled = passes.samples.dim not in passes.source.coords and passes.samples.order is None
    if is_unlabelled or label_texts(labels) == label_texts(gram.samples):
        return np.arange(len(labels))
    return positions_of(labels, gram.samples)


def _recipe(passes: Passes) -> dict[str, Any]:
    samples, settings = passes.samples, passes.settings
    select = {
        key: value
        for key, value in (settings["select"] or {}).items()
        if dimension_of(samples.stored, key) not in samples.dims
    }
    return {
        **{name: settings[name] for name in ("center", "missing", "transform")},
        "library_size": settings["library_size"],
        "missing_value": settings.get("missing_value"),
        "genotypes": samples.stored.genotypes,
        "is_cleaned": passes.preparation.removed is not None,
        "select": select,
        "variable": samples.stored.variable,
        "sample_dim": samples.dim if len(samples.dims) == 1 else list(samples.dims),
        "stored_dims": samples.stored.dims,
        "stored_shape": samples.stored.shape,
    }


def _plain(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype == object and all(isinstance(item, str) for item in array.flat):
        return array  # a fixed width would be that of the longest allele
    return plain_labels(array.reshape(-1)).reshape(array.shape)
