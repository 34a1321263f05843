"""The options that decide the matrix, as plain values that travel to the workers."""

from dataclasses import dataclass

import numpy as np

from npc_dask.sources.base import Encoding
from npc_dask.support.boxes import Box

# Why a feature was left out, by the name of its count. Checkpoints store these names.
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

    labels: list[str]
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
    mask: np.ndarray | None = None
    weights: np.ndarray | None = None
    totals: np.ndarray | None = None
    """Each sample is divided by its entry."""
    removed: np.ndarray | None = None
    """Orthonormal columns, the mean's among them, whose part of each feature is taken out."""

    @property
    def n(self) -> int:
        return len(self.labels)

    @property
    def expects_genotypes(self) -> bool:
        return self.scale == "binomial" or self.min_maf is not None

    @property
    def keeps_integers(self) -> bool:
        """Whether a stored value is the number itself, unless it marks a gap."""
        unpacked = (self.encoding.scale, self.encoding.offset) == (1, 0)
        return unpacked and not self.transform and self.totals is None

    @property
    def takes_values_as_stored(self) -> bool:
        """Whether `decode` would only convert values and mark gaps."""
        return self.keeps_integers and not self.expects_genotypes

    def of_box(self, values: np.ndarray, box: Box) -> np.ndarray:
        """The part of a mask or of weights that belongs to a box of features, flat."""
        return np.broadcast_to(values, self.feature_shape)[box].reshape(-1)
