"""What every result rests on: the samples, what was read, and how it was prepared."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from npc_dask.records.origin import Origin
from npc_dask.records.timeline import Timeline, timeline_of

# Names that a stored Gram matrix or result uses itself, and no annotation may take.
RESERVED_NAMES = frozenset(
    {"sample", "other_sample", "gram", "gaps", "loudest", "loud", "totals", "mask", "weights"}
    | {"k", "test", "component", "p_value", "residual_length", "eigenvalue", "scores", "inflation"}
    | {"removed_basis", "removed_term", "filling", "filling_term", "ordinary_scores"}
    | {"fitted_scores", "fitted_combinations", "fitted_centre", "fitted_probes"}
)
LOG_TOTAL = "log_total"


def depth_of(totals: np.ndarray | None, library_size: float | None) -> dict[str, np.ndarray]:
    """The annotation of normalize="total": the natural logarithm of each sample's total."""
    return {} if totals is None else {LOG_TOTAL: np.log(np.abs(totals * (library_size or 1)))}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Provenance:
    """Enough to describe the input, and to prepare it alike in a later pass."""

    samples: np.ndarray
    annotations: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Other values that the input gives for each sample, such as a diagnosis."""
    n_features: int
    """d: the features that were kept, constant ones included. 0 for scores that came without."""
    n_constant: int = 0
    origin: Origin = field(default_factory=Origin)
    gaps: np.ndarray
    """How many values of each sample were missing, and filled."""
    totals: np.ndarray | None = None
    """Each sample's library size over the common one, under normalize="total"."""
    removed: np.ndarray | None = None
    """An orthonormal basis of the mean, covariates, trends and seasons that were regressed out."""
    filling: np.ndarray | None = None
    """Under missing="lowrank", the weighted components that missing values were filled from."""
    mask: np.ndarray | None = None
    weights: np.ndarray | None = None
    """With `mask`, as the pass used them."""
    is_of_scores: bool = False
    """Whether the input was the scores of another PCA, so that no data was read."""

    @classmethod
    def of_scores(
        cls, samples: np.ndarray, annotations: Mapping[str, np.ndarray], n_features: int | None
    ) -> Self:
        return cls(
            samples=samples,
            annotations=annotations,
            n_features=n_features or 0,
            origin=Origin(name="scores"),
            gaps=np.zeros(len(samples), np.int64),
            is_of_scores=True,
        )

    @property
    def n_samples(self) -> int:
        return len(self.samples)

    @property
    def timeline(self) -> Timeline:
        origin = self.origin
        return timeline_of(self.samples, self.annotations, origin.sample_dim, origin.calendar)

    def take(self, rows: np.ndarray) -> Self:
        """These samples in this order, as they are."""
        return replace(
            self,
            samples=self.samples[rows],
            annotations={name: values[rows] for name, values in self.annotations.items()},
            gaps=self.gaps[rows],
            totals=None if self.totals is None else self.totals[rows],
            removed=None if self.removed is None else self.removed[rows],
            filling=None if self.filling is None else self.filling[rows],
        )
