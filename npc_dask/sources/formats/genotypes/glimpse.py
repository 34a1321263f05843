"""What the calls of some variants, spread over a file, tell about how all are to be read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from npc_dask.sources.base import Coord, Source
from npc_dask.sources.files.access import Lazy
from npc_dask.sources.formats.genotypes.calls import MISSING_CALL
from npc_dask.sources.views.ploidy import MIXED

_USUAL = 0.01
"""The share of the calls that makes a ploidy the file's own, and not a caller's oddity."""
_SYSTEMATIC = 0.005
"""The share of the variants at which one sample must have fewer copies than others."""
_ENOUGH_CALLS, _BY_ACCIDENT = 100, 0.01


@dataclass(frozen=True)
class Glimpse:
    """Each array is variants × samples."""

    variants: np.ndarray
    """Where they stand in the file."""
    counts: np.ndarray
    copies: np.ndarray
    """The ploidy of each call, and 0 where it is missing."""
    unread: np.ndarray
    """True where the depth is 0."""

    @cached_property
    def ploidies(self) -> tuple[int, ...]:
        found = np.bincount(self.copies[self.copies > 0])
        return tuple(np.flatnonzero(found > _USUAL * found.sum()).tolist())

    @property
    def ploidy(self) -> int:
        return max(self.ploidies, default=2)

    @property
    def has_fractions(self) -> bool:
        """Whether counts stop being whole on the scale of the highest ploidy."""
        return any(self.ploidy % copies for copies in self.ploidies)

    @cached_property
    def mixed(self) -> np.ndarray:
        """The variants at which samples differ in ploidy, if that could be a component."""
        most = self.copies.max(axis=1, keepdims=True, initial=0)
        fewer = (self.copies > 0) & (self.copies < most)
        is_systematic = fewer.sum(axis=0).max(initial=0) > _SYSTEMATIC * len(fewer)
        return self.variants[fewer.any(axis=1) & is_systematic & (len(self.ploidies) > 1)]

    @cached_property
    def has_calls_without_reads(self) -> bool:
        """GATK 4.2.3 to 4.5 writes those as 0/0. Imputed calls without reads are of all kinds."""
        counts = self.counts[self.unread & (self.counts != MISSING_CALL)]
        return bool(np.count_nonzero(counts) < _BY_ACCIDENT * len(counts))

    def described(self, source: Source, is_evened: bool) -> Source:
        """With its ploidy, and a warning where missing calls may stand for the reference."""
        notes, warnings, mixed = source.notes, source.warnings, self.mixed
        if is_evened and len(self.ploidies) > 1:
            notes += (
                f"The calls have mixed ploidy ({' and '.join(map(str, self.ploidies))}), and all "
                f"were counted on a scale of 0 to {self.ploidy}.",
            )
        elif len(self.ploidies) == 1 and self.ploidy != 2:
            kind = "are haploid" if self.ploidy == 1 else f"have a ploidy of {self.ploidy}"
            notes += (f"The calls {kind}, and count from 0 to {self.ploidy}.",)
        n_missing = np.count_nonzero(self.counts == MISSING_CALL)
        if min(n_missing, self.counts.size - n_missing) > _ENOUGH_CALLS and self.counts.all():
            warnings += (
                f"{source.name} has missing calls but none of the reference, as when VCFs of "
                "single samples are merged: if missing means the reference, merge them with "
                "bcftools merge -0.",
            )
        marks = partial(_marks, source.sizes["variants"], mixed[:0] if is_evened else mixed)
        return replace(
            source,
            ploidies=self.ploidies[-1:] if is_evened else self.ploidies,
            coords={**source.coords, MIXED: Coord(("variants",), Lazy(marks))},
            notes=notes,
            warnings=warnings,
        )


def dosage_note(variable: str) -> str:
    return f'Hard calls were read, and there are dosages too: variable="{variable}" reads those.'


def _marks(size: int, marked: np.ndarray) -> np.ndarray:
    marks = np.zeros(size, bool)
    marks[marked] = True
    return marks
