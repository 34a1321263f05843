"""The filter over the samples that makes their noise white."""

from dataclasses import dataclass

import numpy as np

from npc_dask.support.matrices import BLOCK

MAX_LAG = 8


@dataclass(frozen=True, eq=False)
class Whitening:
    """The banded lower-triangular filter W that turns the noise into white noise of variance 1."""

    taps: np.ndarray
    """``taps[j, lag]`` is W[j, j − lag]."""
    levels: np.ndarray
    """Each sample's noise variance."""
    autocorrelation: float = 0.0
    """The mean correlation of a sample's noise with that of the sample before."""

    @classmethod
    def independent(cls, levels: np.ndarray) -> "Whitening":
        return cls(levels[:, None] ** -0.5, levels)

    @property
    def order(self) -> int:
        return self.taps.shape[1] - 1

    @property
    def is_uniform(self) -> bool:
        """Whether it changes nothing."""
        return self.order == 0 and bool((self.taps == 1).all())

    @property
    def typical(self) -> float:
        """The median noise variance."""
        return float(np.median(self.levels))

    def scaled(self, factor: float) -> "Whitening":
        return Whitening(self.taps / np.sqrt(factor), self.levels * factor, self.autocorrelation)

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """Replace the columns by W @ columns."""
        if self.order == 0:
            columns *= self.taps
            return columns
        for start in range(0, columns.shape[1], BLOCK):
            block = columns[:, start : start + BLOCK]
            white = self.taps[:, :1] * block
            for lag in range(1, self.order + 1):
                white[lag:] += self.taps[lag:, lag, None] * block[:-lag]
            block[:] = white
        return columns

    def restore(self, columns: np.ndarray) -> np.ndarray:
        """W⁻¹ @ columns, which may be overwritten."""
        if self.order == 0 or not columns.size:
            columns /= self.taps[:, :1]
            return columns
        from scipy.linalg.lapack import dtbtrs

        bands = [np.roll(self.taps[:, lag], -lag) for lag in range(self.order + 1)]
        return dtbtrs(np.array(bands), columns, uplo="L", overwrite_b=True)[0]

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        """Wᵀ @ columns."""
        out = self.taps[:, :1] * columns
        for lag in range(1, self.order + 1):
            out[:-lag] += self.taps[lag:, lag, None] * columns[lag:]
        return out

    def distance(self, other: "Whitening") -> float:
        """About the largest entry by which the other's noise, whitened by this, is not white."""
        difference = np.zeros((len(self.taps), max(self.order, other.order) + 1))
        difference[:, : self.order + 1] = self.taps
        difference[:, : other.order + 1] -= other.taps
        scale, n = self.taps[:, 0], len(self.taps)
        change = max(
            float(np.abs(column[lag:] / scale[: n - lag]).max())
            for lag, column in enumerate(difference.T)
        )
        # Twice the change is right while it is small, but never exceeds 2 for a rise in noise.
        return max(2 * change, float((scale / other.taps[:, 0]).max()) ** 2 - 2)
