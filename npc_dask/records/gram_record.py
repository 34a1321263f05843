"""The Gram matrix: all that the pass keeps, and all that the statistics need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.provenance import Provenance
from npc_dask.records.settings import are_for_genotypes
from npc_dask.support.labels import label_texts, positions_of
from npc_dask.support.matrices import (
    double_center,
    highest_variance_of,
    orthonormal,
    regress_out,
    spans,
    without,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GramRecord(Provenance):
    """X Xᵀ/d, beside its provenance."""

    matrix: np.ndarray
    highest_variance: np.ndarray
    """The columns of X with the largest sums of squares, for the robust estimator."""

    @cached_property
    def covariance(self) -> DenseCovariance:
        """What the statistics see. It keeps the spectrum, so a second estimate is cheap."""
        return DenseCovariance(
            self.matrix,
            self.n_features,
            self.n_constant,
            centered=self.origin.settings.center,
            labels=np.array(label_texts(self.samples)),
            missing=self.gaps,
            highest_variance=self.highest_variance,
            removed=self.removed,
            is_of_genotypes=are_for_genotypes(self.origin.settings.by_name()),
        )

    def take(self, rows: np.ndarray) -> Self:
        return replace(
            super().take(rows),
            matrix=self.matrix[np.ix_(rows, rows)],
            highest_variance=self.highest_variance[rows],
        )


AnyGram = TypeVar("AnyGram", bound=GramRecord)
_SUBSET = "A subset: "


def inherits_values(provenance: Provenance) -> bool:
    """Whether it is a subset that has the scales or the filled values of more samples."""
    is_subset = any(_SUBSET in note for note in provenance.origin.notes)
    return is_subset and bool(provenance.origin.settings.scale or provenance.gaps.any())


def subset_of(gram: AnyGram, rows: np.ndarray) -> AnyGram:
    """The matrix of these samples alone, centred anew."""
    if len(rows) < 2:
        raise InputError(f"That leaves {len(rows)} of the samples: keep more of them.")
    subset, settings = gram.take(rows), gram.origin.settings
    matrix, columns = subset.matrix, subset.highest_variance
    if settings.center:
        matrix, columns = double_center(matrix), highest_variance_of(columns - columns.mean(axis=0))
    inherited = {
        "scales": settings.scale,
        "filled values": subset.gaps.any(),
        "common library size": settings.normalize,
        "feature filters": settings.filters,
    }
    note = f"{_SUBSET}{len(rows):,} of {gram.n_samples:,} samples"
    if kept := [what for what, used in inherited.items() if used]:
        note += (
            f"; approximate, because the {' and '.join(kept)} come from all of them "
            "(samples= gives the exact matrix)"
        )
    origin = replace(
        gram.origin,
        notes=[*gram.origin.notes, note + "."],
        settings=replace(settings, samples=label_texts(subset.samples)),
    )
    subset = replace(subset, matrix=matrix, highest_variance=columns, origin=origin)
    return subset if subset.removed is None else regressed(subset, orthonormal(subset.removed))


def regressed(gram: AnyGram, basis: np.ndarray) -> AnyGram:
    """The matrix of the residuals on this basis, which includes all that was removed before."""
    if len(basis) - basis.shape[1] < 1:
        raise InputError("The covariates explain these few samples wholly: keep more of them.")
    return replace(
        gram,
        matrix=regress_out(gram.matrix.copy(), basis),
        highest_variance=highest_variance_of(without(basis, gram.highest_variance)),
        removed=basis,
    )


def sum_of(gram: AnyGram, other: AnyGram) -> AnyGram:
    """The matrix of both sets of features, with samples matched by label."""
    if not np.array_equal(gram.samples, other.samples):
        unshared = set(label_texts(gram.samples)) ^ set(label_texts(other.samples))
        if unshared or gram.n_samples != other.n_samples:
            raise InputError(
                f"{gram.origin.name} and {other.origin.name} do not have the same samples "
                f"({listing(sorted(unshared))} not in both): compute both with the same "
                "samples=."
            )
        other = other.take(positions_of(gram.samples, other.samples))
    bases = [basis for basis in (gram.removed, other.removed) if basis is not None]
    if bases and not (len(bases) == 2 and spans(*bases) and spans(*bases[::-1])):
        raise InputError(
            f"{gram.origin.name} and {other.origin.name} had different covariates, trends "
            "or seasons regressed out: compute both alike."
        )
    d = gram.n_features + other.n_features
    return type(gram)(
        matrix=gram.matrix * (gram.n_features / d) + other.matrix * (other.n_features / d),
        n_features=d,
        n_constant=gram.n_constant + other.n_constant,
        samples=gram.samples,
        annotations={**other.annotations, **gram.annotations},
        origin=gram.origin + other.origin,
        gaps=gram.gaps + other.gaps,
        highest_variance=highest_variance_of(gram.highest_variance, other.highest_variance),
        removed=gram.removed,
        filling=other.filling if gram.filling is None else gram.filling,
        mask=gram.mask,
        weights=gram.weights,
    )
