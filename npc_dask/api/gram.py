"""`Gram`: the matrix as users hold it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.records.gram_record import GramRecord, subset_of, sum_of
from npc_dask.report.notebook import gram_html
from npc_dask.report.text import gram_summary
from npc_dask.stored.gram_file import gram_dataset, read_gram, write_gram
from npc_dask.support.labels import positions_of
from npc_dask.support.outputs import PathLike, destination

if TYPE_CHECKING:
    import xarray as xr


class Gram(GramRecord):
    """X Xᵀ/d with its sample labels. Made by `compute_gram` or `load_gram`, never changed."""

    def sel(self, samples: Any) -> Gram:
        """The matrix of these samples alone (labels, or a boolean mask), centred anew.

        Scales, filled gaps and the choice of features stay those of all samples; where there
        are any, the summary says that the matrix is approximate.
        """
        return subset_of(self, positions_of(samples, self.samples))

    def drop(self, samples: Any) -> Gram:
        """The matrix without these samples: see `sel`."""
        return subset_of(
            self, np.delete(np.arange(self.n_samples), positions_of(samples, self.samples))
        )

    def __add__(self, other: Gram) -> Gram:
        """The matrix of both sets of features, with samples matched by label."""
        if not isinstance(other, Gram):
            return NotImplemented
        return sum_of(self, other)

    def __radd__(self, other: object) -> Gram:
        """Let ``sum(grams)`` start from its 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def to_dataset(self) -> xr.Dataset:
        """The matrix as ``gram(sample, other_sample)``, with everything else that is stored."""
        return gram_dataset(self)

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a Zarr store (NetCDF for a name in .nc) that `load_gram` and xarray open."""
        write_gram(self, destination(path, storage_options), overwrite=overwrite)

    def __repr__(self) -> str:
        return gram_summary(self)

    def _repr_html_(self) -> str:
        return gram_html(self)


def as_gram(record: GramRecord) -> Gram:
    if isinstance(record, Gram):
        return record
    return Gram(**{field.name: getattr(record, field.name) for field in fields(record)})


def load_gram(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Gram:
    """Read what `Gram.save` or ``npc-dask gram`` wrote."""
    return as_gram(read_gram(path, storage_options))
