"""Choosing features by comparing them with each other: `ld_prune` and `most_variable`.

Tiles are surveyed in any order, and their candidates are then sifted in the features' own order.
So the choice depends on no chunk, thread or budget.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from npc_dask.engine.kernels import linkage
from npc_dask.engine.kernels.fitting import Fitted, Moments, fit, minor_frequency
from npc_dask.engine.kernels.floats import centred
from npc_dask.engine.kernels.kernel import Kernel, Sums
from npc_dask.engine.kernels.panels import Buffer, Panel, decode
from npc_dask.engine.planning.memory import Footprint
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.planning.windows import UNPLACED, Window
from npc_dask.sources.decoding import missing_in
from npc_dask.support.boxes import shape_of

NOT_CHOSEN = {
    "invariant": "pruned as constant",
    "linked": "pruned as linked",
    "steady": "not among the most variable",
}
_SIGNIFICANT_BITS = 34
# An index is among all features, flattened. The frequency is the minor allele's.
_FACTS = np.dtype([("index", "i8"), ("squares", "f8"), ("frequency", "f8"), ("place", "i8")])


@dataclass
class Candidates(Sums):
    """Features that pass the filters which look at one feature alone."""

    facts: np.ndarray = field(default_factory=lambda: np.empty(0, _FACTS))
    rows: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """Their values, where they are to be pruned."""
    counts: Counter[str] = field(default_factory=Counter)
    """Of those that were left out, by the reason."""
    stop: int = 0
    """Where the tile ends along the first dimension of the features."""


class SurveyKernel(Kernel[Candidates]):
    name, sums = "survey", Candidates

    def __init__(self, preparation: Preparation, dtype: np.dtype, prunes: bool) -> None:
        super().__init__(preparation)
        self.prunes, self.title = prunes, "Pruning" if prunes else "Variances"
        n, is_packed = preparation.n, dtype.itemsize == 1  # single bytes should be hard calls
        row = 3 * linkage.plane_bytes(n) if is_packed else n * max(4, dtype.itemsize)
        self.candidate_bytes = 2 * _FACTS.itemsize + row * prunes

    @property
    def footprint(self) -> Footprint:
        sites = 40 * self.preparation.n_features * self.prunes  # with places and their lowest
        return Footprint(held=sites, per_feature=2 * self.candidate_bytes)

    def sum_of(self, panels: Iterable[Panel]) -> Candidates:
        buffer, counts, parts, stop = Buffer(np.float64), Counter[str](), [Candidates()], 0
        for panel in panels:
            counts["masked"] += math.prod(shape_of(panel.box)) - panel.values.shape[1]
            stop = panel.box[0].stop
            if panel.values.size:
                parts.append(_candidates(panel, self.preparation, self.prunes, buffer))
                counts += parts[-1].counts
        facts = np.concatenate([part.facts for part in parts])
        rows = linkage.joined([part.rows for part in parts], self.preparation.n)
        return Candidates(facts, rows, counts, stop)


@dataclass(frozen=True)
class Pruning:
    window: Window
    limit: float
    """Of r²."""


class Sieve:
    """Takes the candidates of one tile after another, and keeps the chosen ones."""

    def __init__(
        self, preparation: Preparation, pruning: Pruning | None, most_variable: int | None
    ) -> None:
        self.n, self.pruning, self.most_variable = preparation.n, pruning, most_variable
        self.counts = Counter[str]()
        self._kept = np.zeros(preparation.feature_shape, bool)
        self._best = np.empty(0, _FACTS)
        self._near = Candidates()
        """Variants that are kept so far, and that later ones will meet."""
        self._lowest = pruning.window.lowest_from() if pruning else np.empty(0, np.int64)
        self._n_seen = 0

    def add(self, found: Candidates) -> None:
        self.counts += found.counts
        chosen = self._pruned(found, self.pruning) if self.pruning and found.stop else found.facts
        if self.most_variable is None:
            self._kept.flat[chosen["index"]] = True
        else:
            contest = np.concatenate([self._best, chosen])
            self._best = _most_variable(contest, self.most_variable)
            self.counts["steady"] += len(contest) - len(self._best)

    def mask(self) -> np.ndarray:
        self._kept.flat[self._best["index"]] = True
        return self._kept

    def _pruned(self, found: Candidates, pruning: Pruning) -> np.ndarray:
        """The variants that are now kept for good."""
        window, new = pruning.window, found.facts.copy()
        places, n_before = window.places[new["index"]], self._n_seen
        self._n_seen += len(new)
        new["place"] = places + window.is_counted * np.arange(n_before, self._n_seen)
        placed = places != UNPLACED
        facts = np.concatenate([self._near.facts, new[placed]])
        new_rows = found.rows if placed.all() else found.rows[placed]
        rows = linkage.joined([self._near.rows, new_rows], self.n)
        keep = linkage.thin(
            *(rows, facts["place"].copy(), facts["frequency"].copy()),
            settled=len(self._near.facts),
            n=self.n,
            span=window.span,
            limit=pruning.limit,
        )
        lowest_later = self._lowest[found.stop] + window.is_counted * self._n_seen
        is_near = keep & (facts["place"] >= lowest_later - window.span)
        self.counts["linked"] += int(np.count_nonzero(~keep))
        self._near = Candidates(facts[is_near], rows[is_near])
        return np.concatenate([facts[keep & ~is_near], new[~placed]])


def _candidates(panel: Panel, preparation: Preparation, prunes: bool, buffer: Buffer) -> Candidates:
    rows = _hard_calls(panel.values, preparation) if prunes else None
    if rows is not None:
        moments = _moments_of_planes(rows, preparation.n)
    else:
        if prunes:
            is_exact = panel.values.itemsize <= 4 and preparation.keeps_integers
            values = decode(panel.values, preparation, buffer)
            rows = values.T.astype(np.float32 if is_exact else np.float64, order="C")
        moments = centred(panel.values, preparation, buffer).moments
    positions = panel.positions(preparation.feature_shape)
    fitted = fit(preparation, moments, panel.weights)
    return candidates_of(preparation, positions, moments, fitted, rows)


def candidates_of(
    preparation: Preparation,
    positions: np.ndarray,
    moments: Moments,
    fitted: Fitted,
    rows: np.ndarray | None = None,
) -> Candidates:
    """`rows` has the features' values, if they are to be pruned."""
    mean, squares, keep, counts = moments.mean, moments.squares, fitted.keep, fitted.counts
    del counts["features"], counts["constant"]
    if rows is not None:
        counts["invariant"] = int(np.count_nonzero(keep & (squares == 0)))
        keep = keep & (squares > 0)
    facts = np.zeros(np.count_nonzero(keep), _FACTS)
    facts["index"], facts["squares"] = positions[keep], _rounded(squares[keep])
    facts["frequency"] = _rounded(minor_frequency(mean[keep], preparation))
    return Candidates(facts, np.empty((0, 0)) if rows is None else rows[keep], counts)


def _hard_calls(stored: np.ndarray, preparation: Preparation) -> np.ndarray | None:
    """The planes, if every value is 0, 1, 2 or missing."""
    encoding = preparation.encoding
    if not preparation.keeps_integers or np.any(missing_in(np.arange(3), encoding)):
        return None
    if stored.itemsize == 1:  # two quick passes settle it, unless the missing codes lie apart
        between = np.setdiff1d(np.arange(int(stored.min()), int(stored.max()) + 1), [0, 1, 2])
        are_missing = missing_in(between, encoding)
        if not len(between) or (are_missing is not None and are_missing.all()):
            return linkage.planes_of(stored.T)
    planes, marked = linkage.planes_of(stored.T), missing_in(stored, encoding)
    if stored.dtype.kind == "f":
        marked = np.isnan(stored) if marked is None else marked | np.isnan(stored)
    n_missing = 0 if marked is None else np.count_nonzero(marked)
    return planes if np.bitwise_count(planes[:, 2]).sum() + n_missing == stored.size else None


def _moments_of_planes(planes: np.ndarray, n: int) -> Moments:
    homs, twos, called = np.einsum("vpw->pv", np.bitwise_count(planes), dtype=np.int64)
    centred_sum, seen = 2 * twos - homs, np.maximum(called, 1)
    squares = (homs * called - centred_sum**2) / seen
    return Moments((centred_sum + called) / seen, squares, n - called)


def _rounded(sums: np.ndarray) -> np.ndarray:
    """Equal sums must tie, in whichever order their terms were added."""
    fraction, exponent = np.frexp(sums)
    return np.ldexp(np.rint(np.ldexp(fraction, _SIGNIFICANT_BITS)), exponent - _SIGNIFICANT_BITS)


def _most_variable(facts: np.ndarray, count: int) -> np.ndarray:
    """Among equals, the first features win."""
    if len(facts) <= count:
        return facts
    least = np.partition(facts["squares"], -count)[-count]
    above, equal = facts[facts["squares"] > least], facts[facts["squares"] == least]
    return np.concatenate([above, equal[np.argsort(equal["index"])[: count - len(above)]]])
