"""Whether samples share their missing values, judged from a fixed sample of the mask."""

from functools import cached_property

import numpy as np

from npc_dask.engine.planning.preparation import Preparation
from npc_dask.sources.decoding import unpack

MOST_ROWS, MOST_COLUMNS, MOST_DRAWS = 512, 1024, 2**16
STANDARD_ERRORS = 6.0  # by which a pattern must show in features that did not suggest it
POWER_STEPS = 20


class MaskSample:
    """Which values are missing, for some samples and features that are drawn at random.

    The draw depends on the shape alone, so the marks of all tasks join by a logical or.
    """

    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation

    @cached_property
    def rows(self) -> np.ndarray:
        return np.sort(_drawn(self.preparation.n, MOST_ROWS))

    @cached_property
    def columns(self) -> np.ndarray:
        shape, mask = self.preparation.feature_shape, self.preparation.mask
        drawn = _drawn(self.preparation.n_features, MOST_DRAWS)
        if mask is not None:
            drawn = drawn[np.broadcast_to(mask, shape)[np.unravel_index(drawn, shape)]]
        return np.sort(drawn[:MOST_COLUMNS])

    def marks_in(self, stored: np.ndarray, rows: slice, positions: np.ndarray) -> np.ndarray:
        """The marks within a block of these rows and features; all others are false."""
        marks = np.zeros((len(self.rows), len(self.columns)), bool)
        in_rows = (rows.start <= self.rows) & (self.rows < rows.stop)
        at = np.minimum(np.searchsorted(positions, self.columns), len(positions) - 1)
        in_columns = positions[at] == self.columns
        drawn = stored[np.ix_(self.rows[in_rows] - rows.start, at[in_columns])]
        marks[np.ix_(in_rows, in_columns)] = np.isnan(unpack(drawn, self.preparation.encoding))
        return marks


def joined_marks(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    if first is None or second is None:
        return second if first is None else first
    return first | second


def copied_share(marks: np.ndarray | None, preparation: Preparation) -> float:
    """The share of a component's variance that filling with means makes into another component.

    Such filling multiplies the covariance of two samples by the share of features that both have.
    So each component of the mask gives a copy of each component of the data. The mask's first
    component is found in half of the features and measured in the others; 0 if it is not there.
    """
    if marks is None or preparation.missing != "mean":
        return 0.0
    shares, limit = marks.mean(axis=0), preparation.max_missing
    marks = marks[:, (shares < 1) & (shares <= (1 if limit is None else limit))]
    if marks.shape[1] < 4 or not marks.any():
        return 0.0
    # That one sample or one feature lacks more than others makes no copy.
    centred = marks - marks.mean(axis=0)
    first, second = (
        half - half.mean(1, keepdims=True) for half in (centred[:, ::2], centred[:, 1::2])
    )
    shared, variance = _shared_along(first, second) + _shared_along(second, first)
    if shared <= STANDARD_ERRORS * np.sqrt(2 * abs(variance)):  # the two halves are not independent
        return 0.0
    return float(shared / marks.size / (1 - marks.mean()) ** 2)


def _shared_along(suggesting: np.ndarray, testing: np.ndarray) -> np.ndarray:
    """The testing columns' products of unlike samples, along the others' first component.

    It gives their sum, and the variance that the sum has if samples are independent.
    """
    own = np.einsum("ij,ij->i", suggesting, suggesting)
    vector = np.random.default_rng(0).standard_normal(len(own))
    for _ in range(POWER_STEPS):
        vector = suggesting @ (vector @ suggesting) + (own.max() - own) * vector
        vector /= np.linalg.norm(vector) or 1
    squares = (vector[:, None] * testing) ** 2
    alike = squares.sum(axis=0)
    return np.array(
        [((vector @ testing) ** 2 - alike).sum(), 2 * (alike @ alike - (squares**2).sum())]
    )


def _drawn(size: int, most: int) -> np.ndarray:
    return np.random.default_rng(0).choice(size, min(size, most), replace=False)
