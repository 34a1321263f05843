"""Choosing features by comparing them with each other: `ld_prune` and `most_variable`.

Tiles are surveyed in any order, and their candidates are then sifted in the features' own order.
So the choice depends on no chunk, thread or budget.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from npc_dask.engine.kernels import linkage
from npc_dask.engine.kernels.panels import Buffer, Panel, decode, judge, sample_with
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.planning.windows import UNPLACED
from npc_dask.errors import InputError
from npc_dask.sources.decoding import gaps_in
from npc_dask.support.boxes import shape_of

LEFT_OUT = {
    "invariant": "pruned as constant",
    "linked": "pruned as linked",
    "steady": "not among the most variable",
}
_SIGNIFICANT_BITS = 34
# An index is among all features, flattened. The frequency is the minor allele's.
_FACTS = np.dtype([("index", "i8"), ("squares", "f8"), ("frequency", "f8"), ("place", "i8")])


@dataclass(frozen=True)
class Rule:
    n: int
    most_variable: int | None
    limit: float | None
    """Of r², where variants are pruned."""
    span: int = 0
    is_counted: bool = False


@dataclass(frozen=True)
class Candidates:
    """Features that pass the filters which look at one feature alone."""

    facts: np.ndarray = field(default_factory=lambda: np.empty(0, _FACTS))
    rows: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """Their values, where they are to be pruned."""
    counts: Counter[str] = field(default_factory=Counter)
    """Of those that were left out, by the reason."""

    def __sizeof__(self) -> int:
        """Dask's workers go by this when they manage memory."""
        return self.facts.nbytes + self.rows.nbytes


@dataclass(frozen=True)
class Sieve:
    """What sifting carries from one tile to the next."""

    rule: Rule
    counts: Counter[str] = field(default_factory=Counter)
    n_seen: int = 0
    near: Candidates = field(default_factory=Candidates)
    """Variants that are kept so far, and that later ones will meet."""
    chosen: np.ndarray = field(default_factory=lambda: np.empty(0, _FACTS))
    """Those that the last step kept for good; or under `most_variable`, the best so far."""

    def after(self, found: Candidates, first: int, places: np.ndarray, lowest: int) -> Sieve:
        """`places` are those of the features from `first` on, and `lowest` bounds later ones."""
        sieve, chosen = replace(self, counts=self.counts + found.counts), found.facts
        if self.rule.limit is not None:
            sieve = sieve._pruned(found, places[chosen["index"] - first], lowest)
            chosen = sieve.chosen
        if self.rule.most_variable is not None:
            contest = np.concatenate([self.chosen, chosen])
            chosen = _most_variable(contest, self.rule.most_variable)
            sieve.counts["steady"] += len(contest) - len(chosen)
        return replace(sieve, chosen=chosen)

    def _pruned(self, found: Candidates, places: np.ndarray, lowest: int) -> Sieve:
        rule, new, placed = self.rule, found.facts.copy(), places != UNPLACED
        assert rule.limit is not None
        n_seen = self.n_seen + len(new)
        new["place"] = places + rule.is_counted * np.arange(self.n_seen, n_seen)
        facts = np.concatenate([self.near.facts, new[placed]])
        new_rows = found.rows if placed.all() else found.rows[placed]
        rows = linkage.joined([self.near.rows, new_rows], rule.n)
        keep = linkage.thin(
            *(rows, facts["place"].copy(), facts["frequency"].copy()),
            settled=len(self.near.facts),
            n=rule.n,
            span=rule.span,
            limit=rule.limit,
        )
        is_near = keep & (facts["place"] >= lowest + rule.is_counted * n_seen - rule.span)
        return Sieve(
            rule,
            self.counts + Counter(linked=int(np.count_nonzero(~keep))),
            n_seen,
            Candidates(facts[is_near], rows[is_near]),
            np.concatenate([facts[keep & ~is_near], new[~placed]]),
        )

    def __sizeof__(self) -> int:
        return self.near.__sizeof__() + self.chosen.nbytes


def candidate_bytes(rule: Rule, dtype: np.dtype) -> int:
    """What one candidate takes. Single bytes are expected to be hard calls."""
    is_packed = dtype.itemsize == 1
    row = 3 * linkage.plane_bytes(rule.n) if is_packed else rule.n * max(4, dtype.itemsize)
    return 2 * _FACTS.itemsize + row * (rule.limit is not None)


def survey(panels: Iterable[Panel], preparation: Preparation, rule: Rule) -> Candidates:
    buffer, counts, parts = Buffer(np.float64), Counter[str](), [Candidates()]
    for panel in panels:
        counts["masked"] += math.prod(shape_of(panel.box)) - panel.values.shape[1]
        if panel.values.size:
            parts.append(_candidates(panel, preparation, rule, buffer))
            counts += parts[-1].counts
    return Candidates(
        np.concatenate([part.facts for part in parts]),
        linkage.joined([part.rows for part in parts], rule.n),
        counts,
    )


def _candidates(panel: Panel, preparation: Preparation, rule: Rule, buffer: Buffer) -> Candidates:
    prunes = rule.limit is not None
    rows = _hard_calls(panel.values, preparation) if prunes else None
    if rows is not None:
        mean, squares, gaps = _moments_of_planes(rows, rule.n)
    else:
        values = decode(panel.values, preparation, buffer)
        if prunes:
            is_exact = panel.values.itemsize <= 4 and _is_as_stored(preparation)
            rows = values.T.astype(np.float32 if is_exact else np.float64, order="C")
        mean, squares, gaps = _moments(values, preparation)
    verdict = judge(preparation, mean, squares, gaps, panel.weights, squares)
    keep, counts = verdict.keep, Counter(verdict.counts)
    del counts["features"], counts["constant"]
    if prunes:
        counts["invariant"] = int(np.count_nonzero(keep & (squares == 0)))
        keep = keep & (squares > 0)
    indices = np.ravel_multi_index(np.ogrid[panel.box], preparation.feature_shape).reshape(-1)
    indices = indices if panel.shown is None else indices[panel.shown]
    facts = np.zeros(np.count_nonzero(keep), _FACTS)
    facts["index"], facts["squares"] = indices[keep], _rounded(squares[keep])
    facts["frequency"] = _rounded(np.minimum(mean, 2 - mean)[keep] / 2)
    return Candidates(facts, np.empty((0, 0)) if rows is None else rows[keep], counts)


def _is_as_stored(preparation: Preparation) -> bool:
    unpacked = (preparation.encoding.scale, preparation.encoding.offset) == (1, 0)
    return unpacked and preparation.transform is None and preparation.totals is None


def _hard_calls(stored: np.ndarray, preparation: Preparation) -> np.ndarray | None:
    """The planes, if every value is 0, 1, 2 or a gap."""
    encoding = preparation.encoding
    if not _is_as_stored(preparation) or np.any(gaps_in(np.arange(3), encoding)):
        return None
    if stored.itemsize == 1:  # two quick passes settle it, unless the codes for gaps lie apart
        between = np.setdiff1d(np.arange(int(stored.min()), int(stored.max()) + 1), [0, 1, 2])
        are_gaps = gaps_in(between, encoding)
        if not len(between) or (are_gaps is not None and are_gaps.all()):
            return linkage.planes_of(stored.T)
    planes, gaps = linkage.planes_of(stored.T), gaps_in(stored, encoding)
    if stored.dtype.kind == "f":
        gaps = np.isnan(stored) if gaps is None else gaps | np.isnan(stored)
    n_gaps = 0 if gaps is None else np.count_nonzero(gaps)
    return planes if np.bitwise_count(planes[:, 2]).sum() + n_gaps == stored.size else None


def _moments_of_planes(planes: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    homs, twos, called = np.einsum("vpw->pv", np.bitwise_count(planes), dtype=np.int64)
    centred_sum, seen = 2 * twos - homs, np.maximum(called, 1)
    return (centred_sum + called) / seen, (homs * called - centred_sum**2) / seen, n - called


def _moments(
    values: np.ndarray, preparation: Preparation
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each feature's mean, centred sum of squares and number of gaps. It overwrites the values."""
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"{sample_with(infinite, preparation)} has an infinite value: replace it with a "
            "number, or with NaN to count it as a gap."
        )
    missing = np.isnan(values)
    gaps = np.count_nonzero(missing, axis=0)
    # From the lowest value, so that a constant feature becomes exactly 0.
    lowest = np.nan_to_num(np.fmin.reduce(values, axis=0))
    values -= lowest
    np.copyto(values, 0, where=missing)
    above = values.sum(axis=0) / np.maximum(len(values) - gaps, 1)
    values -= above
    np.copyto(values, 0, where=missing)
    return lowest + above, np.einsum("ij,ij->j", values, values), gaps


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
