"""What users give beside the data, as objects or files: samples, masks, weights, annotations."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Request, Source
from npc_dask.sources.dispatch import open_source
from npc_dask.sources.formats.tables.table_annotations import read_annotations, read_labels
from npc_dask.sources.views import feature_values
from npc_dask.sources.views import samples as sample_view
from npc_dask.sources.views.samples import ALLOWED_COUNTS, Samples

__all__ = ["mask_for", "read_annotations", "samples_of", "weights_for"]


def samples_of(
    stored: Source,
    sample_dim: str | int | None = None,
    select: Mapping[str, Any] | None = None,
    samples: Any = None,
    allowed: range = ALLOWED_COUNTS,
) -> Samples:
    """The source with its samples in front. `samples` may be a file of labels."""
    if isinstance(samples, str | os.PathLike):
        samples = partial(read_labels, samples)
    return sample_view.samples_of(stored, sample_dim, select, samples, allowed)


def mask_for(samples: Samples, mask: Any) -> np.ndarray:
    """True where a feature is kept."""
    if isinstance(mask, str) and mask == "autosomes":
        mask = feature_values.autosomes(samples)
    return feature_values.mask_for(samples, _found(samples, mask, "mask"))


def weights_for(samples: Samples, weights: Any, mask: np.ndarray | None) -> np.ndarray:
    """How much each feature's square counts."""
    return feature_values.weights_for(samples, _found(samples, weights, "weights"), mask)


def _found(samples: Samples, given: Any, option: str) -> Any:
    """The coordinate or the file that a name stands for. Anything else stands for itself."""
    coords = samples.stored.coords
    if not isinstance(given, str | os.PathLike):
        return given
    if isinstance(given, str) and given in coords:
        return coords[given]
    if "://" not in str(given) and not os.path.exists(given):  # noqa: PTH110
        known = [name for name, coord in coords.items() if samples.dim not in coord.dims]
        others = f", or one of {listing(known)}" if known else ""
        raise InputError(f"The {option} {str(given)!r} is not there: give a file{others}.")
    return open_source(given, Request())
