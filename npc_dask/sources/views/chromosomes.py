"""Which chromosomes are autosomes, as far as their names tell."""

from __future__ import annotations

import re

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.sources.base import Coord, Source
from npc_dask.support.labels import natural_order, plain_labels

UNSEEN_ALLELES = ("<NON_REF>", "<*>")
"""What a gVCF lists for any allele that it did not see."""
END = "variant_end"
"""The coordinate of the last position that a block of reference calls covers."""
_COLUMNS = ("chromosome", "chrom", "#chrom", "chr", "contig", "seqnames")
_PREFIX = re.compile(r"^(chromosome|chrom|chr|ch|lg|group)[_ .-]?")
# Apes have 2A, flies 2L, wheat 7D and A01 is a cabbage's. RefSeq numbers the human ones.
_NUMBERED = re.compile(r"(?:[a-d](?=\d\d$))?(\d{1,3})[a-hlr]?|nc_0000(\d\d)\.\d+")
_ROMAN = re.compile(r"(?=.)x{0,3}(ix|iv|v?i{0,3})")
# PLINK numbers the human X, Y, XY and MT 23 to 26, and unplaced variants 0.
_LAST_HUMAN_AUTOSOME, _LAST_HUMAN_CODE = 22, 26


def autosomes(source: Source) -> tuple[Coord, str]:
    """True for the features on autosomes, and a note that names the chromosomes left out."""
    names = {key.lower(): key for key in source.coords}
    key = next((names[column] for column in _COLUMNS if column in names), None)
    if key is None:
        raise InputError(
            f"{source.name} does not say which chromosome a feature is on, so the "
            "autosomes are unknown: give a mask of true and false values."
        )
    coord = source.coords[key]
    found, which = np.unique(plain_labels(coord.values).astype(str), return_inverse=True)
    bare = [_PREFIX.sub("", name.lower()).removesuffix(".0") for name in found]
    numbers = [int(m[1] or m[2]) if (m := _NUMBERED.fullmatch(name)) else 0 for name in bare]
    # Where a sex chromosome has its letter, or there are too many for a human, every number is one.
    is_other = bool({"x", "y", "z", "w"} & set(bare)) or max(numbers) > _LAST_HUMAN_CODE
    last = max(numbers) if is_other else _LAST_HUMAN_AUTOSOME
    keep = np.array([0 < number <= last for number in numbers])
    if not any(numbers):
        # In Roman numerals, X is a worm's sex chromosome, and the tenth of a yeast.
        keep = np.array([bool(_ROMAN.fullmatch(n)) and (n != "x" or "ix" in bare) for n in bare])
    dropped = sorted(found[~keep].tolist(), key=natural_order)
    if not keep.any():
        raise InputError(
            f"None of the chromosomes {listing(dropped)} is named as an autosome: give a mask of "
            "true and false values, or choose among them with select=."
        )
    note = f"Left out as no autosomes: {listing(dropped, 12)}." if dropped else ""
    if max(numbers) > last:
        note += (
            " Numbers from 23 to 26 were taken for PLINK's codes of the human X, Y, XY and MT: for "
            "a species with more autosomes, choose the chromosomes with select=."
        )
    elif max(numbers) > _LAST_HUMAN_CODE and not {"x", "z"} & set(bare):
        note += (
            f" Every number up to {last} was taken for an autosome: if the last ones stand for X, "
            "Y or MT, choose the chromosomes with select=."
        )
    return Coord(coord.dims, keep[which]), note.strip()
