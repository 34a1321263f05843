"""The components themselves, as a lazy second pass over the data."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from npc_dask.api.gram import Gram
from npc_dask.api.opening import open_data
from npc_dask.api.planning import passes_over
from npc_dask.engine.running.assembly import even_out
from npc_dask.engine.running.directions import directions
from npc_dask.engine.running.passes import Passes
from npc_dask.errors import InputError, listing
from npc_dask.options import CLEANING, PREPARING, Options, completed, declared
from npc_dask.sources.views.selection import dimension_of
from npc_dask.stored.loadings_file import loadings_attrs
from npc_dask.support.labels import label_texts, plain_labels, positions_of

if TYPE_CHECKING:
    import xarray as xr

    from npc_dask.api.result import Result

OWN_NAMES = ("component", "mean", "scale", "loadings")


def loadings(
    data: Any, result: Result, *, n_components: int | None = None, **options: Unpack[Options]
) -> xr.DataArray:
    """The components as unit vectors over the features: component × the feature dimensions.

    `data` is what `result` was made from. It is read, selected and prepared as it was then, so
    the options need only say how to run. Nothing is read until the array is computed or saved.
    Features that were left out are NaN. The coordinates ``mean`` and ``scale`` serve `project`.
    `n_components` asks for another number than the estimate.
    """
    import xarray as xr

    gram = getattr(result, "gram", None)
    if gram is None:
        raise InputError("Loadings need the Result of estimate() on the data: give that one.")
    count = result.n_components if n_components is None else n_components
    if not isinstance(count, Integral) or not 0 <= count <= len(result.eigenvalues):
        raise InputError(
            f"n_components is {count!r}: give a whole number from 0 to the rank, "
            f"{len(result.eigenvalues):,}."
        )
    passes = passes_over(open_data(data, _as_before(gram, options)))
    rows = _matching_rows(passes, gram)
    if gram.removed is not None:
        passes.preparation = replace(passes.preparation, removed=gram.removed[rows])
    library_size = gram.origin.library_size
    if gram.totals is not None:
        passes.preparation = replace(passes.preparation, totals=gram.totals[rows])
    elif passes.settings["normalize"]:
        library_size = even_out(passes)
    # X = scores @ loadings, and the scores' columns are orthogonal with squared lengths w·d.
    squared_lengths = result.eigenvalues[:count] * gram.n_features
    combinations = np.ascontiguousarray((result.first_scores(count)[rows] / squared_lengths).T)
    array = directions(passes, combinations)
    dims = passes.source.dims[1:]
    if clash := set(dims) & set(OWN_NAMES):
        raise InputError(
            f"Loadings use the name {listing(clash)} themselves: rename that dimension."
        )
    coords: dict[str, Any] = {
        name: (coord.dims, _plain(coord.values))
        for name, coord in passes.source.coords.items()
        if set(coord.dims) <= set(dims) and name not in OWN_NAMES
    }
    coords |= {
        "component": np.arange(1, count + 1),
        "mean": (dims, array[-2]),
        "scale": (dims, array[-1]),
    }
    attrs = loadings_attrs(_recipe(passes, library_size))
    return xr.DataArray(array[:count], coords, ("component", *dims), "loadings", attrs)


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


def _recipe(passes: Passes, library_size: float | None) -> dict[str, Any]:
    samples, settings = passes.samples, passes.settings
    select = {
        key: value
        for key, value in (settings["select"] or {}).items()
        if dimension_of(samples.stored, key) != samples.dim
    }
    return {
        **{name: settings[name] for name in ("center", "missing", "transform")},
        "library_size": library_size,
        "is_cleaned": passes.preparation.removed is not None,
        "select": select,
        "variable": samples.stored.variable,
        "sample_dim": samples.dim,
        "stored_dims": samples.stored.dims,
        "stored_shape": samples.stored.shape,
    }


def _plain(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return plain_labels(array.reshape(-1)).reshape(array.shape)
