"""The sequence of tests at k = 0, 1, …, and the count at which it stops."""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from npc_dask.errors import InputError
from npc_dask.records.spectrum import FEW_PAIRS, Spectrum
from npc_dask.stats.paper.skewness import MIN_SAMPLES, Test, triples
from npc_dask.support.eigen import leverage

# Lengths this close are equal: as a share of their own size, which covers samples normalised
# in float32, and as a share of the largest eigenvalue, which covers the eigensolver's error.
SAME_LENGTH, SOLVER_ERROR = 1e-6, 1e-14
# The triples test takes n² steps: of more samples than the first, it gets as many as the second.
ALL_TRIPLES, SOME_TRIPLES = 20_000, 1500


def check_alpha(alpha: object) -> None:
    if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha is {alpha!r}: give a number between 0 and 1, such as 0.1.")


class Count(NamedTuple):
    value: int
    is_lower_bound: bool = False

    def at_most(self, bound: int | None) -> "Count":
        return self if bound is None or self.value <= bound else Count(bound, True)


class Search:
    """One test's p-values, each computed when it is first needed."""

    def __init__(
        self,
        spectrum: Spectrum,
        test: Test,
        bound: int | None = None,
        known: Sequence[float] = (),
        removed: np.ndarray | None = None,
    ) -> None:
        self.last = spectrum.last_k if bound is None else min(bound, spectrum.last_k)
        self.most_triples = ALL_TRIPLES
        """Of more samples, the triples test takes a draw."""
        self._test, self._known = test, list(known)
        self._lengths = enumerate(spectrum.residual_series())
        self._error = SOLVER_ERROR * spectrum.leading(FEW_PAIRS)[0].max()
        # Regression takes more of some samples' noise than of others', and all of a few.
        self._left = None if removed is None else 1 - leverage(removed)

    def p_value(self, k: int) -> float:
        while len(self._known) <= k:
            step, lengths = next(self._lengths)
            if step == len(self._known):
                self._known.append(self._judge(lengths))
        return self._known[k]

    def p_values(self, last: int) -> np.ndarray:
        """Those of k = 0 … last, with NaN beyond this search's bound."""
        return np.array([self.p_value(k) if k <= self.last else np.nan for k in range(last + 1)])

    def count(self, alpha: float) -> Count:
        """The first k with p > alpha, or else the last k tested."""
        for k in range(self.last + 1):
            if self.p_value(k) > alpha:
                return Count(k)
        return Count(self.last, True)

    def _judge(self, lengths: np.ndarray) -> float:
        if self._left is not None:
            seen = self._left > 1e-6
            lengths = lengths[seen] / self._left[seen]
        if len(lengths) < MIN_SAMPLES:
            return 1.0
        # Every test is blind to scale, so it would find skew in rounding error.
        if np.ptp(lengths) <= SAME_LENGTH * lengths.max() + self._error:
            return 1.0
        if self._test is triples and len(lengths) > self.most_triples:
            lengths = np.random.default_rng(0).choice(lengths, SOME_TRIPLES, replace=False)
        is_sortable = len(lengths) <= ALL_TRIPLES
        return self._test(_merge_ties(lengths, self._error) if is_sortable else lengths.copy())


def _merge_ties(lengths: np.ndarray, error: float) -> np.ndarray:
    """A copy in which lengths that differ by rounding alone, as of repeated samples, are equal."""
    order = np.argsort(lengths)
    ordered = lengths[order]
    # The second limit keeps a chain of small steps from swallowing real differences.
    is_new = np.diff(ordered, prepend=-np.inf) > min(error, 1e-6 * np.ptp(ordered) / len(order))
    merged = np.empty_like(lengths)
    merged[order] = ordered[is_new][np.cumsum(is_new) - 1]
    return merged
