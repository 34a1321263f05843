"""The Gram matrix: all that the pass keeps, and all that the statistics need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.records.origin import Origin
from npc_dask.records.spectrum import Evidence
from npc_dask.stored.datasets import load_dataset, save_dataset
from npc_dask.support.labels import label_texts, plain_labels, positions_of
from npc_dask.support.matrices import double_center, loudest_of
from npc_dask.support.outputs import PathLike

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
# Names that a stored Gram matrix or result uses itself, and no annotation may take.
RESERVED_NAMES = frozenset(
    {"sample", "other_sample", "gram", "gaps", "loudest", "loud", "totals", "mask", "weights"}
    | {"k", "test", "component", "p_value", "residual_length", "eigenvalue", "scores", "inflation"}
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Gram:
    """X Xᵀ/d with its sample labels. Made by `compute_gram` or `load_gram`, never changed."""

    matrix: np.ndarray
    n_features: int
    """d: the features that went into the sum, constant ones included."""
    n_constant: int = 0
    samples: np.ndarray
    annotations: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Other values that the input gives for each sample, such as a diagnosis."""
    origin: Origin = field(default_factory=Origin)
    gaps: np.ndarray
    """How many values of each sample were filled with their feature's mean."""
    loudest: np.ndarray
    """The columns of X with the largest sums of squares, for the robust estimator."""
    totals: np.ndarray | None = None
    """Each sample's library size over the common one, under normalize="total"."""
    mask: np.ndarray | None = None
    weights: np.ndarray | None = None
    """With `mask`, as the pass used them, so that `loadings` can prepare the data alike."""

    @property
    def n_samples(self) -> int:
        return len(self.samples)

    @cached_property
    def evidence(self) -> Evidence:
        """What the statistics see. It keeps the spectrum, so a second estimate is cheap."""
        return Evidence(
            self.matrix,
            self.n_features,
            self.n_constant,
            centered=self.origin.settings.get("center", True),
            labels=np.array(label_texts(self.samples)),
            gaps=self.gaps,
            loudest=self.loudest,
        )

    def sel(self, samples: Any) -> Gram:
        """The matrix of these samples alone (labels, or a boolean mask), centred anew.

        Scales, filled gaps and the choice of features stay those of all samples; where there
        are any, the summary says that the matrix is approximate.
        """
        return self._subset(positions_of(samples, self.samples))

    def drop(self, samples: Any) -> Gram:
        """The matrix without these samples: see `sel`."""
        return self._subset(
            np.delete(np.arange(self.n_samples), positions_of(samples, self.samples))
        )

    def __add__(self, other: Gram) -> Gram:
        """The matrix of both sets of features, with samples matched by label."""
        if not isinstance(other, Gram):
            return NotImplemented
        if not np.array_equal(self.samples, other.samples):
            unshared = set(label_texts(self.samples)) ^ set(label_texts(other.samples))
            if unshared or self.n_samples != other.n_samples:
                raise InputError(
                    f"{self.origin.name} and {other.origin.name} do not have the same samples "
                    f"({listing(sorted(unshared))} not in both): compute both with the same "
                    "samples=."
                )
            other = other._take(positions_of(self.samples, other.samples))
        d = self.n_features + other.n_features
        return Gram(
            matrix=self.matrix * (self.n_features / d) + other.matrix * (other.n_features / d),
            n_features=d,
            n_constant=self.n_constant + other.n_constant,
            samples=self.samples,
            annotations={**other.annotations, **self.annotations},
            origin=self.origin + other.origin,
            gaps=self.gaps + other.gaps,
            loudest=loudest_of(self.loudest, other.loudest),
            mask=self.mask,
            weights=self.weights,
        )

    def __radd__(self, other: object) -> Gram:
        """Let ``sum(grams)`` start from its 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def to_dataset(self) -> xr.Dataset:
        """The matrix as ``gram(sample, other_sample)``, with everything else that is stored."""
        import xarray as xr

        variables: dict[str, Any] = {
            "gram": (("sample", "other_sample"), self.matrix),
            "gaps": ("sample", self.gaps),
            "loudest": (("sample", "loud"), self.loudest),
        }
        if self.totals is not None:
            variables["totals"] = ("sample", self.totals)
        for name, values in (("mask", self.mask), ("weights", self.weights)):
            if values is not None:
                variables[name] = ([f"{name}_axis_{i}" for i in range(values.ndim)], values)
        labels = {"sample": self.samples, **self.annotations}
        return xr.Dataset(
            variables,
            coords={name: ("sample", values) for name, values in labels.items()},
            attrs={
                "n_features": self.n_features,
                "n_constant": self.n_constant,
                "origin": self.origin.to_json(),
            },
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a Zarr store (NetCDF for a name in .nc) that `load_gram` and xarray open."""
        save_dataset(self.to_dataset(), path, "Gram matrix", FORMAT_VERSION, overwrite=overwrite)

    def __repr__(self) -> str:
        from npc_dask.report.text import gram_summary

        return gram_summary(self)

    def _repr_html_(self) -> str:
        from npc_dask.report.notebook import gram_html

        return gram_html(self)

    def _take(self, rows: np.ndarray) -> Gram:
        return replace(
            self,
            matrix=self.matrix[np.ix_(rows, rows)],
            samples=self.samples[rows],
            annotations={name: values[rows] for name, values in self.annotations.items()},
            gaps=self.gaps[rows],
            loudest=self.loudest[rows],
            totals=None if self.totals is None else self.totals[rows],
        )

    def _subset(self, rows: np.ndarray) -> Gram:
        if len(rows) < 2:
            raise InputError(f"That leaves {len(rows)} of the samples: keep more of them.")
        subset, settings = self._take(rows), self.origin.settings
        matrix, loudest = subset.matrix, subset.loudest
        if settings.get("center", True):
            matrix, loudest = double_center(matrix), loudest_of(loudest - loudest.mean(axis=0))
        inherited = {
            "scales": settings.get("scale"),
            "filled gaps": subset.gaps.any(),
            "common library size": settings.get("normalize"),
            "feature filters": settings.get("missing") == "drop"
            or any(settings.get(key) is not None for key in ("min_std", "max_missing", "min_maf")),
        }
        note = f"A subset: {len(rows):,} of {self.n_samples:,} samples"
        if kept := [what for what, used in inherited.items() if used]:
            note += (
                f"; approximate, because the {' and '.join(kept)} come from all of them "
                "(samples= gives the exact matrix)"
            )
        origin = replace(
            self.origin,
            notes=[*self.origin.notes, note + "."],
            settings={**settings, "samples": label_texts(subset.samples)},
        )
        return replace(subset, matrix=matrix, loudest=loudest, origin=origin)


def gram_from_dataset(dataset: xr.Dataset) -> Gram:
    """The inverse of `Gram.to_dataset`. Other variables are ignored."""
    arrays = {
        name: dataset[name].to_numpy() if name in dataset else None
        for name in ("totals", "mask", "weights")
    }
    return Gram(
        matrix=dataset["gram"].to_numpy(),
        n_features=int(dataset.attrs["n_features"]),
        n_constant=int(dataset.attrs["n_constant"]),
        samples=plain_labels(dataset["sample"]),
        annotations={
            str(name): plain_labels(values)
            for name, values in dataset.coords.items()
            if values.dims == ("sample",) and name != "sample"
        },
        origin=Origin.from_json(dataset.attrs["origin"]),
        gaps=dataset["gaps"].to_numpy(),
        loudest=dataset["loudest"].to_numpy(),
        **arrays,
    )


def load_gram(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> Gram:
    """Read what `Gram.save` or ``npc-dask gram`` wrote."""
    return gram_from_dataset(load_dataset(path, {"Gram matrix": FORMAT_VERSION}, storage_options))
