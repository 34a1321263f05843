"""Known variants that new data has no record of, although it may say what their calls are.

A gVCF has one record for a whole block of reference calls, and one person's VCF has none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from npc_dask.errors import InputError
from npc_dask.sources.base import Source
from npc_dask.sources.decoding import unpack
from npc_dask.sources.views.chromosomes import END, UNSEEN_ALLELES
from npc_dask.sources.views.matching import BY_ACCIDENT, POSITION_BITS, Labels, Match, site_keys
from npc_dask.sources.views.parts import Wrapper, take
from npc_dask.support.boxes import Box, shape_of, whole_box

NO_SITES = (
    'absent="reference" needs variants that match by chromosome, position and alleles: leave it '
    "out, or give data and loadings of one genome build that name those."
)
_MOST_SAMPLES, _GLIMPSE = 200, 2_000
"""Among more samples, hardly a variant has only reference calls."""
_ENOUGH, _FAR_FEWER = 10, 0.1


@dataclass(frozen=True)
class Sites:
    source: Source
    """The new data, with its samples first."""
    new: Labels
    known: Labels
    match: Match
    means: np.ndarray
    """Of the known variants."""


def with_reference_calls(sites: Sites, fills_absent: bool) -> tuple[Source, Match, list[str]]:
    """The data, a match that also pairs such variants with a column of it, and any warnings."""
    source, match = sites.source, sites.match
    if not (match.counts and match.by.startswith("chromosome")):
        if fills_absent:
            raise InputError(NO_SITES)
        return source, match, []
    if len(match.known) == len(sites.means) or not source.shape[1]:
        return source, match, []
    ours, theirs = np.split(site_keys(sites.new, sites.known), [source.shape[1]])
    # A file of one chromosome says nothing of the others.
    is_near = np.isin(theirs >> POSITION_BITS, ours >> POSITION_BITS) & (theirs >= 0)
    lacking = np.flatnonzero(is_near & ~np.isin(theirs, ours))
    blocks = _blocks_over(theirs[lacking], ours, sites)
    n_in_blocks, warnings = int(np.count_nonzero(blocks >= 0)), []
    if (fills_absent or n_in_blocks) and match.swapped.sum() > BY_ACCIDENT * len(match.new):
        raise InputError(
            f"The loadings' reference alleles are not those of {source.name}, so its reference "
            "calls cannot be placed: compute the loadings from a VCF, or after plink2 "
            "--ref-from-fa."
        )
    if n_in_blocks < len(lacking) and not fills_absent and _lists_only_differences(sites):
        warnings.append(
            f"{source.name} seems to list only sites that differ from the reference, so its scores "
            'are biased: if all other sites were sequenced, read them with absent="reference".'
        )
    counts = {"in_blocks": n_in_blocks} if n_in_blocks else {}
    if fills_absent and n_in_blocks < len(lacking):
        counts["absent"] = len(lacking) - n_in_blocks
        blocks[blocks < 0], source = source.shape[1], _with_zeros(source)
    added = blocks >= 0
    match = replace(
        match,
        new=np.r_[match.new, blocks[added]],
        known=np.r_[match.known, lacking[added]],
        swapped=np.r_[match.swapped, np.zeros(np.count_nonzero(added), bool)],
        counts=match.counts | counts,
    )
    if added.any():
        warnings += _coverage_warnings(sites, match)
    return source, match, warnings


def _coverage_warnings(sites: Sites, completed: Match) -> list[str]:
    """Another genome build, or an exome, would pass for the reference nearly everywhere."""
    source = sites.source
    reference = np.clip(1 - sites.means[completed.known] / source.ploidy, 0, 1)
    expected = np.sum(1 - reference ** (source.ploidy * source.shape[0]))
    if expected < _ENOUGH or 2 * len(sites.match.new) > expected:
        return []
    text = (
        f"{source.name} lists {len(sites.match.new):,} of the loadings' variants, where about "
        f"{expected:,.0f} should differ from the reference: check that both use one genome build, "
        "and that the whole genome was sequenced."
    )
    if len(sites.match.new) < _FAR_FEWER * expected:
        raise InputError(text)
    return [text]


def _blocks_over(wanted: np.ndarray, keys: np.ndarray, sites: Sites) -> np.ndarray:
    """For each wanted site the record of the block that covers it, or else −1."""
    none = np.full(len(wanted), -1)
    if END not in sites.source.coords:
        return none
    lengths = np.asarray(sites.source.coords[END].values) - sites.new["position"]
    blocks = np.flatnonzero((lengths > 0) & np.isin(sites.new["alt"], (".", *UNSEEN_ALLELES)))
    if not len(blocks):
        return none
    blocks = blocks[np.argsort(keys[blocks], kind="stable")]
    before = blocks[np.searchsorted(keys[blocks], wanted, "right") - 1]
    return np.where((keys[before] <= wanted) & (wanted <= (keys + lengths)[before]), before, none)


def _lists_only_differences(sites: Sites) -> bool:
    """Whether far fewer variants have only reference calls than their frequencies promise."""
    source, match = sites.source, sites.match
    if source.shape[0] > _MOST_SAMPLES or not len(match.new):
        return False
    first = np.argsort(match.new)[:_GLIMPSE]
    part = take(source, {source.dims[1]: match.new[first]})
    values = unpack(part.data.read(whole_box(part.shape)), part.encoding)
    counted = np.clip(sites.means[match.known[first]] / source.ploidy, 0, 1)
    reference = np.where(match.swapped[first], counted, 1 - counted)
    is_called = ~np.isnan(values).all(axis=0)
    expected = np.sum(reference[is_called] ** (source.ploidy * len(values)))
    found = np.count_nonzero(is_called & ~(values > 0).any(axis=0))
    return bool(expected >= _ENOUGH and found < _FAR_FEWER * expected)


class _ZerosAfter(Wrapper):
    def __init__(self, source: Source) -> None:
        super().__init__(source.data)
        self.width, self.dtype = source.shape[1], source.dtype

    def inner_box(self, box: Box) -> Box:
        return box[0], slice(box[1].start, min(box[1].stop, self.width))

    def read(self, box: Box) -> np.ndarray:
        values = np.zeros(shape_of(box), self.dtype)
        if (width := shape_of(self.inner_box(box))[1]) > 0:
            values[:, :width] = self.inner.read(self.inner_box(box))
        return values


def _with_zeros(source: Source) -> Source:
    """With one more variant, which has only reference calls and no labels."""
    (n, d), chunks = source.shape, source.chunks
    reader = _ZerosAfter(source)
    if chunks and not isinstance(chunks[1], int):
        chunks = (chunks[0], (*chunks[1], 1))
    coords = {name: one for name, one in source.coords.items() if one.dims == source.dims[:1]}
    return replace(source, data=reader, shape=(n, d + 1), chunks=chunks, coords=coords)
