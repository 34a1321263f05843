"""Which features of new data are which known ones: variants by site and alleles, others by name."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.sources.views.chromosomes import UNSEEN_ALLELES

if TYPE_CHECKING:
    import pandas as pd

Labels = Mapping[str, np.ndarray]
"""Along the features: "name", and for variants "chromosome", "position", "ref" and "alt".

Each may be loaded only when it is asked for, so the costly names are asked for last.
"""

POSITION_BITS = 40
_SITE, _ALLELES = {"chromosome", "position"}, {"ref", "alt"}
# PLINK's numbers for the human chromosomes that have none, and other spellings.
_CHROMOSOMES = {"23": "X", "24": "Y", "25": "X", "XY": "X", "PAR1": "X", "PAR2": "X"}
_CHROMOSOMES |= {"26": "MT", "M": "MT"}
_UNKNOWN = ("", ".", "0")
_OPPOSITES = {"A": "T", "C": "G", "G": "C", "T": "A"}
_SAME, _SWAPPED, _FLIPPED, _BOTH, _OTHER = range(5)
BY_ACCIDENT = 0.01
_BATCH = 2**16
"""Variants are paired so many at a time, since tables of pairs take 400 bytes for each."""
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
    import pandas as pd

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
        n_new = len(new["position"])
        by_site = _paired(new, known, site_keys(new, known), n_new, "chromosome and position")
        if 2 * len(by_site.new) > len(known["position"]):
            return by_site
    if "name" not in new or "name" not in known:
        return by_site or Match(np.arange(0), np.arange(0), "ID", np.empty(0, bool))
    ids = [one["name"] for one in (new, known)]
    keys = np.concatenate(
        [
            _id_keys(part, has_sites)
            for one in ids
            for part in np.split(one, range(_BATCH, len(one), _BATCH))
        ]
    )
    by_id = _paired(new, known, keys, len(ids[0]), "ID")
    return by_site if by_site and 2 * len(by_site.new) >= len(by_id.new) else by_id


def _id_keys(ids: np.ndarray, only_rs: bool) -> np.ndarray:
    """Hashes of 63 bits, which differ for millions of IDs; −1 for one that tells nothing."""
    import pandas as pd

    texts = ids.tolist()
    usable = [one.startswith("rs") if only_rs else one not in _UNKNOWN for one in texts]
    hashes = pd.util.hash_array(np.array(texts, object), categorize=False) >> np.uint64(1)
    return np.where(usable, hashes.astype(np.int64), -1)


def site_keys(new: Labels, known: Labels) -> np.ndarray:
    """Of the new variants and then the known; −1 where there is no position."""
    import pandas as pd

    def spelled(name: str) -> str:
        bare = name.upper().removeprefix("CHR").lstrip("0")
        return _CHROMOSOMES.get(bare, bare)

    keys = np.concatenate([new["position"], known["position"]], dtype=np.int64, casting="unsafe")
    is_unplaced, numbers = keys <= 0, dict[str, int]()
    for side, own in zip((new, known), np.split(keys, [len(new["position"])]), strict=True):
        for start in range(0, len(own), _BATCH):
            codes, names = pd.factorize(
                side["chromosome"][start : start + _BATCH], use_na_sentinel=False
            )
            found = [numbers.setdefault(spelled(str(name)), len(numbers)) for name in names]
            own[start : start + _BATCH] += np.array(found, np.int64)[codes] << POSITION_BITS
    keys[is_unplaced] = -1
    return keys


def _paired(new: Labels, known: Labels, keys: np.ndarray, n_new: int, by: str) -> Match:
    """Of the pairs with one key, those that agree best, with each variant in at most one."""
    import pandas as pd

    count = len(keys) // _BATCH + 1
    # Equal keys fall into one batch, and evenly spaced ones into all.
    batches = keys % 65_521
    batches = np.remainder(batches, count, out=batches).astype(np.min_scalar_type(count))
    found = []
    for batch in range(count):
        at = np.flatnonzero((batches == batch) & (keys >= 0))
        ours, theirs = at[at < n_new], at[at >= n_new]
        pairs = _with_equal_keys(
            pd.Series(keys[ours], ours), pd.Series(keys[theirs], theirs - n_new)
        )
        found.append(_best(new, known, pairs))
    ours, theirs, fits, ambiguous, others = map(np.concatenate, zip(*found, strict=True))
    flipped = int(np.count_nonzero(fits >= _FLIPPED))
    # A/T on the other strand looks like T/A on this one. That is safe only if strands agree.
    sure = ~(ambiguous & (flipped > BY_ACCIDENT * len(fits)))
    counts = {
        "flipped": flipped,
        "ambiguous": int((~sure).sum()),
        "other_alleles": int(others.sum()),
    }
    if is_checked := new.keys() & known.keys() >= _ALLELES:
        by = f"{by.replace(' and', ',')} and alleles"
    swapped = (fits == _SWAPPED) | (fits == _BOTH)
    return Match(ours[sure], theirs[sure], by, swapped[sure], counts if is_checked else {})


def _best(new: Labels, known: Labels, pairs: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """Each chosen pair's two places, fit and ambiguity; and how many known ones fit no pair."""
    ours, theirs = pairs["new"].to_numpy(), pairs["known"].to_numpy()
    pairs = pairs.assign(fit=_SAME, ambiguous=False, renamed=False)
    shared = new.keys() & known.keys()
    if shared >= _ALLELES:
        alleles = [new["ref"][ours], new["alt"][ours], known["ref"][theirs], known["alt"][theirs]]
        pairs["fit"], pairs["ambiguous"] = _fit(alleles)
    usable = pairs[pairs["fit"] != _OTHER]
    if "name" in shared and any(
        usable.duplicated([side, "fit"]).any() for side in ("new", "known")
    ):
        usable = usable.assign(renamed=new["name"][usable["new"]] != known["name"][usable["known"]])
    best = usable.sort_values(["fit", "renamed", "apart"], kind="stable")
    best = best.drop_duplicates("known").drop_duplicates("new")
    kinds = {"new": np.int32, "known": np.int32, "fit": np.int8, "ambiguous": np.bool_}
    others = np.array([pairs["known"].nunique() - usable["known"].nunique()])
    return *(best[name].to_numpy(kind, copy=True) for name, kind in kinds.items()), others


def _with_equal_keys(new: pd.Series, known: pd.Series) -> pd.DataFrame:
    """Every such pair of places, and how far "apart" the two stand among those with their key."""
    import pandas as pd

    sides = []
    for side, keys in (("new", new[new.isin(known)]), ("known", known)):
        table = pd.DataFrame({"key": keys.to_numpy(), side: keys.index})
        groups = table.groupby("key")[side]
        sides.append(table.assign(turn=groups.cumcount())[groups.transform("size") <= _MOST_ALIKE])
    pairs = sides[0].merge(sides[1], on="key")
    return pairs.assign(apart=abs(pairs["turn_x"] - pairs["turn_y"]))


def _fit(alleles: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """How each new ref and alt relate to the known ref and alt, and which read alike flipped."""
    import pandas as pd

    codes, distinct = pd.factorize(np.concatenate(alleles, dtype=object))
    spelled = [_spelled(str(allele)) for allele in distinct]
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


def _spelled(alleles: str) -> str:
    return ",".join(sorted(set(alleles.upper().split(",")).difference(UNSEEN_ALLELES)))


def _mapped(values: np.ndarray, change: Callable[[str], str]) -> np.ndarray:
    import pandas as pd

    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return np.array([change(str(value)) for value in distinct], object)[codes]
