"""The options that decide the matrix, as plain values that travel to the workers."""

import math
from dataclasses import dataclass, replace

import numpy as np

from npc_dask.sources.base import Encoding
from npc_dask.support.boxes import Box
from npc_dask.support.labels import label_texts
from npc_dask.support.matrices import HIGHEST_VARIANCE

# Why a feature was left out, by the name of its count. Checkpoints store the names, and the
# phrases are keys in JSON, so neither may change.
LEFT_OUT = {
    "masked": "outside the mask",
    "weightless": "of weight zero",
    "empty": "missing in every sample",
    "gappy": "with too many gaps",
    "rare": "below min_maf",
    "quiet": "not above min_std",
    "unscalable": "constant under scaling",
}


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """The options that decide the matrix, as the kernel needs them."""

    labels: np.ndarray
    """Of the samples, to name one in an error."""
    feature_shape: tuple[int, ...]
    encoding: Encoding
    center: bool
    scale: bool | str
    missing: str
    transform: str | None
    min_std: float | None
    max_missing: float | None
    min_maf: float | None
    precision: str
    ploidy: int = 2
    mask: np.ndarray | None = None
    weights: np.ndarray | None = None
    totals: np.ndarray | None = None
    """Each sample is divided by its entry."""
    library_size: float | None = None
    """What that makes of every sample's total."""
    removed: np.ndarray | None = None
    """Orthonormal columns, the mean's among them, whose part of each feature is taken out."""
    filling: np.ndarray | None = None
    """Under missing="lowrank": the components that predict missing values, as columns.

    The longer a column, the less a ridge of 1 shrinks its part.
    """
    removes_depth: bool = False
    """Whether `log_total` is to join them, once the totals are known."""

    @property
    def n(self) -> int:
        return len(self.labels)

    @property
    def n_features(self) -> int:
        return math.prod(self.feature_shape)

    def of_rows(self, rows: slice) -> "Preparation":
        """For decoding these samples alone."""
        totals = None if self.totals is None else self.totals[rows]
        return replace(self, labels=self.labels[rows], totals=totals)

    def label_of(self, row: int) -> str:
        return label_texts(np.asarray(self.labels))[row]

    @property
    def expects_genotypes(self) -> bool:
        return self.scale == "binomial" or self.min_maf is not None

    @property
    def keeps_candidates(self) -> bool:
        """For weights. Standardised features have one variance, so it is all of them or none."""
        are_alike = self.scale is True and self.weights is None
        return not are_alike or self.n_features <= HIGHEST_VARIANCE

    @property
    def keeps_integers(self) -> bool:
        """Whether a stored value is the number itself, unless it marks a missing one."""
        unpacked = (self.encoding.scale, self.encoding.offset) == (1, 0)
        return unpacked and not self.transform and self.totals is None

    @property
    def takes_values_as_stored(self) -> bool:
        """Whether `decode` would only convert values and mark the missing ones."""
        return self.keeps_integers and not self.expects_genotypes

    def of_box(self, values: np.ndarray, box: Box) -> np.ndarray:
        """The part of a mask or of weights that belongs to a box of features, flat."""
        return np.broadcast_to(values, self.feature_shape)[box].reshape(-1)
