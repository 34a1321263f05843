"""The Gram matrix: all that the pass keeps, and all that the statistics need."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.records.origin import Origin
from npc_dask.records.spectrum import Evidence
from npc_dask.support.labels import label_texts, positions_of
from npc_dask.support.matrices import double_center, loudest_of, orthonormal, regress_out, spans

# Names that a stored Gram matrix or result uses itself, and no annotation may take.
RESERVED_NAMES = frozenset(
    {"sample", "other_sample", "gram", "gaps", "loudest", "loud", "totals", "mask", "weights"}
    | {"k", "test", "component", "p_value", "residual_length", "eigenvalue", "scores", "inflation"}
    | {"removed_basis", "removed_term"}
)


_FILTERS = ("min_std", "max_missing", "min_maf", "ld_prune", "most_variable")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GramRecord:
    """X Xᵀ/d with its sample labels."""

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
    removed: np.ndarray | None = None
    """An orthonormal basis of the mean, covariates, trends and seasons that were regressed out."""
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
            removed=self.removed,
        )


AnyGram = TypeVar("AnyGram", bound=GramRecord)


def take_samples(gram: AnyGram, rows: np.ndarray) -> AnyGram:
    """These rows and columns, as they are."""
    return replace(
        gram,
        matrix=gram.matrix[np.ix_(rows, rows)],
        samples=gram.samples[rows],
        annotations={name: values[rows] for name, values in gram.annotations.items()},
        gaps=gram.gaps[rows],
        loudest=gram.loudest[rows],
        totals=None if gram.totals is None else gram.totals[rows],
        removed=None if gram.removed is None else gram.removed[rows],
    )


def subset_of(gram: AnyGram, rows: np.ndarray) -> AnyGram:
    """The matrix of these samples alone, centred anew."""
    if len(rows) < 2:
        raise InputError(f"That leaves {len(rows)} of the samples: keep more of them.")
    subset, settings = take_samples(gram, rows), gram.origin.settings
    matrix, loudest = subset.matrix, subset.loudest
    if settings.get("center", True):
        matrix, loudest = double_center(matrix), loudest_of(loudest - loudest.mean(axis=0))
    inherited = {
        "scales": settings.get("scale"),
        "filled gaps": subset.gaps.any(),
        "common library size": settings.get("normalize"),
        "feature filters": settings.get("missing") == "drop"
        or any(settings.get(key) is not None for key in _FILTERS),
    }
    note = f"A subset: {len(rows):,} of {gram.n_samples:,} samples"
    if kept := [what for what, used in inherited.items() if used]:
        note += (
            f"; approximate, because the {' and '.join(kept)} come from all of them "
            "(samples= gives the exact matrix)"
        )
    origin = replace(
        gram.origin,
        notes=[*gram.origin.notes, note + "."],
        settings={**settings, "samples": label_texts(subset.samples)},
    )
    subset = replace(subset, matrix=matrix, loudest=loudest, origin=origin)
    return subset if subset.removed is None else cleaned(subset, orthonormal(subset.removed))


def cleaned(gram: AnyGram, basis: np.ndarray) -> AnyGram:
    """The matrix of the residuals on this basis, which includes all that was removed before."""
    if len(basis) - basis.shape[1] < 1:
        raise InputError("The covariates explain these few samples wholly: keep more of them.")
    return replace(
        gram,
        matrix=regress_out(gram.matrix.copy(), basis),
        loudest=loudest_of(gram.loudest - basis @ (basis.T @ gram.loudest)),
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
        other = take_samples(other, positions_of(gram.samples, other.samples))
    bases = [basis for basis in (gram.removed, other.removed) if basis is not None]
    if bases and not (len(bases) == 2 and spans(*bases) and spans(*bases[::-1])):
        raise InputError(
            f"{gram.origin.name} and {other.origin.name} were cleaned of different covariates, "
            "trends or seasons: compute both alike."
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
        loudest=loudest_of(gram.loudest, other.loudest),
        removed=gram.removed,
        mask=gram.mask,
        weights=gram.weights,
    )
