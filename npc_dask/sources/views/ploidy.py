"""Allele counts on the scale of another ploidy, and the warning for those on several scales."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from npc_dask.sources.base import Source
from npc_dask.sources.views.parts import Wrapper
from npc_dask.support.boxes import Box

MIXED = "variant_mixed_ploidy"
"""A coordinate that is true at the variants where samples were seen to differ in ploidy."""


def at_ploidy(source: Source, ploidy: int) -> Source:
    """Counting from 0 to `ploidy`. A source that states none is taken to do so already."""
    factor = ploidy / source.ploidy if source.ploidies else 1
    source = replace(source, ploidies=(ploidy,))
    if factor == 1:
        return source
    # One haploid chromosome should not make floats of all the files that it is joined to.
    if factor == 2 and source.dtype == np.int8 and source.data.dask_array is None:
        return replace(source, data=_Doubled(source.data))
    return replace(source, encoding=replace(source.encoding, scale=source.encoding.scale * factor))


def ploidy_warnings(source: Source, mask: np.ndarray | None = None) -> tuple[str, ...]:
    """Of the variants that were selected, and that the mask keeps."""
    if MIXED not in source.coords:
        return ()
    mixed = np.asarray(source.coords[MIXED].values)
    if not (mixed if mask is None else mixed & mask).any():
        return ()
    return (
        f"The samples of {source.name} have mixed ploidy, as men and women have on chromosome X, "
        "so a component may be ploidy or sex: count all calls on one scale with "
        f'ploidy={source.ploidy}, or give mask="autosomes".',
    )


class _Doubled(Wrapper):
    def read(self, box: Box) -> np.ndarray:
        counts = self.inner.read(box)
        return counts + np.maximum(counts, 0)  # a missing call is negative
