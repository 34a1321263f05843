"""Which features of new data are which known ones: variants by site and alleles, others by name."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

Labels = Mapping[str, np.ndarray]
"""Along the features: "name", and for variants "chromosome", "position", "ref" and "alt"."""

_SITE, _ALLELES = {"chromosome", "position"}, {"ref", "alt"}
# PLINK's numbers for the human chromosomes that have none, and other spellings.
_CHROMOSOMES = {"23": "X", "24": "Y", "25": "X", "XY": "X", "PAR1": "X", "PAR2": "X"}
_CHROMOSOMES |= {"26": "MT", "M": "MT"}
_UNKNOWN = ("", ".", "0")
_OPPOSITES = {"A": "T", "C": "G", "G": "C", "T": "A"}
_SAME, _SWAPPED, _FLIPPED, _BOTH, _OTHER = range(5)
_FLIPS_BY_ACCIDENT = 0.01
_MOST_ALIKE = 32
"""A key that more variants share, such as an ID of NA, tells nothing."""


@dataclass(frozen=True)
class Match:
    """Pairs of features."""

    new: np.ndarray
    known: np.ndarray
    by: str
    swapped: np.ndarray
    """Where the new data counts the other allele."""
    counts: dict[str, int] = field(default_factory=dict)
    """Of variants: those "flipped" to the other strand, and the known ones that were left out
    for their "other_alleles" or as "ambiguous". Empty if alleles could not be checked."""


def match_names(new: np.ndarray, known: np.ndarray) -> Match:
    """Names that repeat are paired in order, if both sides have them equally often."""

    def pairs(spelled: Callable[[str], str]) -> pd.DataFrame:
        sides = []
        for side, names in (("new", new), ("known", known)):
            table = pd.DataFrame({"name": _mapped(names, spelled), side: np.arange(len(names))})
            groups = table.groupby("name")[side]
            sides.append(table.assign(turn=groups.cumcount(), times=groups.transform("size")))
        return sides[0].merge(sides[1]).query("name != ''")

    if np.array_equal(new, known):
        return Match(np.arange(len(new)), np.arange(len(new)), "name", np.zeros(len(new), bool))
    # Ensembl's releases differ in the versions of their IDs.
    found = max(pairs(str), pairs(lambda name: re.sub(r"^(ENS\w+)\.\d+$", r"\1", name)), key=len)
    ours, theirs = found[["new", "known"]].to_numpy().T
    return Match(ours, theirs, "name", np.zeros(len(found), bool))


def match_variants(new: Labels, known: Labels) -> Match:
    """By site; or by rs number where that finds many more, as between two builds of a genome.

    Other IDs may be mere row numbers, so they serve only where one side has no sites.
    """
    has_sites = all(one.keys() >= _SITE and (one["position"] > 0).any() for one in (new, known))
    by_site = None
    if has_sites:
        by_site = _paired(new, known, _site_keys(new, known), "chromosome and position")
        if 2 * len(by_site.new) > len(known["position"]):
            return by_site
    if "name" not in new or "name" not in known:
        return by_site or Match(np.arange(0), np.arange(0), "ID", np.empty(0, bool))
    keys, ids = pd.factorize(np.concatenate([new["name"], known["name"]]))
    usable = [one.startswith("rs") if has_sites else one not in _UNKNOWN for one in ids.tolist()]
    by_id = _paired(new, known, np.where(np.array(usable)[keys], keys, -1), "ID")
    return by_site if by_site and 2 * len(by_site.new) >= len(by_id.new) else by_id


def _site_keys(new: Labels, known: Labels) -> np.ndarray:
    """Of the new variants and then the known; −1 where there is no position."""

    def spelled(name: str) -> str:
        bare = name.upper().removeprefix("CHR").lstrip("0")
        return _CHROMOSOMES.get(bare, bare)

    names = [_mapped(one["chromosome"], spelled) for one in (new, known)]
    positions = np.concatenate([one["position"] for one in (new, known)]).astype(np.int64)
    return np.where(positions > 0, (pd.factorize(np.concatenate(names))[0] << 40) + positions, -1)


def _paired(new: Labels, known: Labels, keys: np.ndarray, by: str) -> Match:
    """Of the pairs with one key, those that agree best, with each variant in at most one."""
    pairs = _with_equal_keys(*np.split(keys, [len(next(iter(new.values())))]))
    ours, theirs = pairs["new"].to_numpy(), pairs["known"].to_numpy()
    pairs = pairs.assign(fit=_SAME, ambiguous=False, renamed=False)
    shared = new.keys() & known.keys()
    if is_checked := shared >= _ALLELES:
        alleles = [new["ref"][ours], new["alt"][ours], known["ref"][theirs], known["alt"][theirs]]
        pairs["fit"], pairs["ambiguous"] = _fit(alleles)
    if "name" in shared:
        pairs["renamed"] = new["name"][ours] != known["name"][theirs]
    usable = pairs[pairs["fit"] != _OTHER]
    best = usable.sort_values(["fit", "renamed", "apart"], kind="stable")
    best = best.drop_duplicates("known").drop_duplicates("new")
    flipped = int((best["fit"] >= _FLIPPED).sum())
    # A/T on the other strand looks like T/A on this one. That is safe only if strands agree.
    unsure = best["ambiguous"] & (flipped > _FLIPS_BY_ACCIDENT * len(best))
    best = best[~unsure]
    counts = {
        "flipped": flipped,
        "ambiguous": int(unsure.sum()),
        "other_alleles": pairs["known"].nunique() - usable["known"].nunique(),
    }
    return Match(
        best["new"].to_numpy(),
        best["known"].to_numpy(),
        f"{by.replace(' and', ',')} and alleles" if is_checked else by,
        best["fit"].isin([_SWAPPED, _BOTH]).to_numpy(),
        counts if is_checked else {},
    )


def _with_equal_keys(new: np.ndarray, known: np.ndarray) -> pd.DataFrame:
    """Every such pair, and how far "apart" the two stand among those with their key."""
    sides = []
    for side, keys in (("new", new), ("known", known)):
        at = np.flatnonzero((keys >= 0) & np.isin(keys, known))
        table = pd.DataFrame({"key": keys[at], side: at})
        groups = table.groupby("key")[side]
        sides.append(table.assign(turn=groups.cumcount())[groups.transform("size") <= _MOST_ALIKE])
    pairs = sides[0].merge(sides[1], on="key")
    return pairs.assign(apart=abs(pairs["turn_x"] - pairs["turn_y"]))


def _fit(alleles: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """How each new ref and alt relate to the known ref and alt, and which read alike flipped."""
    codes, distinct = pd.factorize(np.concatenate(alleles, dtype=object))
    spelled = [",".join(sorted(str(allele).upper().split(","))) for allele in distinct]
    numbers = {one: number for number, one in enumerate(spelled)} | dict.fromkeys(_UNKNOWN, -1)
    own = np.array([numbers[one] for one in spelled], np.intp)
    opposite = np.array([numbers.get(_OPPOSITES.get(one, "?"), -2) for one in spelled], np.intp)
    ref, alt, known_ref, known_alt = own[codes].reshape(4, -1)
    other = opposite[codes].reshape(4, -1)

    def agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first == known_ref) & (second == known_alt)

    # PLINK 1 and VCF leave out an allele that none of the new samples has.
    def half_agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return ((first == known_ref) & (second == -1)) | ((first == -1) & (second == known_alt))

    fits = [agree(ref, alt) | half_agree(ref, alt), agree(alt, ref) | half_agree(alt, ref)]
    fits += [agree(other[0], other[1]), agree(other[1], other[0])]
    return np.select(fits, [_SAME, _SWAPPED, _FLIPPED, _BOTH], _OTHER), other[2] == known_alt


def _mapped(values: np.ndarray, change: Callable[[str], Any]) -> np.ndarray:
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return np.array([change(str(value)) for value in distinct], object)[codes]
