"""`Gram`: the matrix as users hold it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING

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
    """The matrix X Xᵀ/d of the prepared data, with its samples' labels. It is never changed.

    `compute_gram` and `load_gram` make one. ``a + b`` or ``sum(grams)`` is the matrix of all their
    features, with samples matched by label and each term weighted by its d.

    Attributes
    ----------
    matrix : numpy.ndarray
        n × n, in float64.
    n_samples, n_features, n_constant : int
        n; d, the features that were kept; and how many of those are constant.
    samples : numpy.ndarray
        The samples' labels, or their numbers from 0.
    annotations : mapping of str to numpy.ndarray
        Other values that the input gives for each sample, such as a diagnosis.
    gaps : numpy.ndarray
        How many values of each sample were missing, and filled.

    Examples
    --------
    >>> halves = data[:, :1_000], data[:, 1_000:]
    >>> sum(npc_dask.compute_gram(half) for half in halves).n_features
    2000
    """

    @property
    def loudest(self) -> np.ndarray:
        """The columns of X with the largest sums of squares, which the recommendation needs."""
        return self.highest_variance

    def sel(self, samples: object) -> Gram:
        """The matrix of these samples alone, centred anew.

        Scales, filled values and the choice of features stay those of all samples; where there
        are any, the summary says that the matrix is approximate.

        Parameters
        ----------
        samples : array_like
            Labels, or a boolean mask.

        Returns
        -------
        Gram
            A new one; this one stays as it is.

        Examples
        --------
        >>> gram.sel(gram.samples < 40).n_samples
        40
        """
        return subset_of(self, positions_of(samples, self.samples))

    def drop(self, samples: object) -> Gram:
        """The matrix without these samples. It takes and returns what `sel` does.

        Examples
        --------
        >>> gram.drop([0, 1]).n_samples
        58
        """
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
        """An xarray Dataset of ``gram(sample, other_sample)`` and all else that `save` stores.

        Examples
        --------
        >>> gram.to_dataset()["gram"].shape
        (60, 60)
        """
        return gram_dataset(self)

    def save(
        self,
        path: PathLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, object] | None = None,
    ) -> None:
        """Write a Zarr store, or NetCDF for a name in .nc, that `load_gram` and xarray open.

        Parameters
        ----------
        path : path or URL
            It appears whole or not at all.
        overwrite : bool, default False
            Replace what is there.
        storage_options : mapping, optional
            Settings for fsspec, for a URL.

        Examples
        --------
        >>> gram.save("gram.zarr", overwrite=True)
        """
        write_gram(self, destination(path, storage_options), overwrite=overwrite)

    def __repr__(self) -> str:
        return gram_summary(self)

    def _repr_html_(self) -> str:
        return gram_html(self)


def as_gram(record: GramRecord) -> Gram:
    if isinstance(record, Gram):
        return record
    return Gram(**{field.name: getattr(record, field.name) for field in fields(record)})


def load_gram(path: PathLike, *, storage_options: Mapping[str, object] | None = None) -> Gram:
    """Read what `Gram.save` or ``npc-dask gram`` wrote, in this or any earlier release.

    Parameters
    ----------
    path : path or URL
        The Zarr store or NetCDF file.
    storage_options : mapping, optional
        Settings for fsspec, for a URL.

    Returns
    -------
    Gram
        As it was saved.

    Examples
    --------
    >>> gram.save("gram.zarr")
    >>> npc_dask.load_gram("gram.zarr").n_samples
    60
    """
    return as_gram(read_gram(path, storage_options))
