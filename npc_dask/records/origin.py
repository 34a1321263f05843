"""The record of what a pass read, how it prepared it, and what it left out."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import asdict, dataclass, field, replace

from npc_dask.errors import InputError
from npc_dask.records.settings import Settings

# Matrices that differ in these are in different units, so their sum would mean nothing.
MUST_AGREE = ("center", "scale", "transform", "normalize")


@dataclass(frozen=True)
class Solver:
    """How `estimate` got the components."""

    name: str
    passes: int
    peak_memory: int
    """Bytes, at most, above the interpreter's own."""


@dataclass(frozen=True)
class Origin:
    """Plain values only, so that it is stored as JSON."""

    name: str = "a matrix"
    variable: str | None = None
    sample_dim: str = "sample"
    sample_dim_reason: str = ""
    """Completes "samples along 'time' (…)"."""
    calendar: str | None = None
    """Of labels that are times in a calendar which NumPy lacks."""
    feature_dims: dict[str, int] = field(default_factory=dict)
    """Sizes before any feature was left out; empty for a sum of matrices."""
    left_out: dict[str, int] = field(default_factory=dict)
    """Counts of features, under phrases such as "missing in every sample"."""
    notes: list[str] = field(default_factory=list)
    """Sentences for the summary: selections, transforms, absent chunks, skipped files."""
    warnings: list[str] = field(default_factory=list)
    settings: Settings = field(default_factory=Settings)
    library_size: float | None = None
    """What every sample's total became under normalize="total"."""
    copied_share: float = 0.0
    """How much of a component is copied, where samples share missing values that means fill."""
    unsettled: list[str] = field(default_factory=list)
    """The settings in which the terms of a sum differ."""
    solver: Solver | None = field(default=None, compare=False)

    @property
    def is_sum(self) -> bool:
        return not self.feature_dims

    def to_json(self) -> str:
        return json.dumps(asdict(self) | {"settings": self.settings.by_name()})

    @classmethod
    def from_json(cls, text: str) -> Origin:
        stored = json.loads(text)
        stored["solver"] = Solver(**stored["solver"]) if stored.get("solver") else None
        return cls(**stored | {"settings": Settings.from_stored(stored["settings"])})

    def __add__(self, other: Origin) -> Origin:
        ours, theirs = self.settings.by_name(), other.settings.by_name()
        differing = [key for key in ours if ours[key] != theirs[key]]
        for key in MUST_AGREE:
            if key in differing:
                raise InputError(
                    f"These Gram matrices cannot be added, because one has "
                    f"{key}={ours[key]!r} and the other {key}={theirs[key]!r}: compute both alike."
                )
        twice = []
        if other.name in self.name.split(" + ") and "/" in other.name and not differing:
            twice = [
                f"{other.name} is in this sum twice, so its features count double: add it once."
            ]
        return replace(
            self,
            name=f"{self.name} + {other.name}",
            variable=self.variable if self.variable == other.variable else None,
            feature_dims={},
            solver=None,
            left_out=dict(Counter(self.left_out) + Counter(other.left_out)),
            notes=list(dict.fromkeys(self.notes + other.notes)),
            warnings=list(dict.fromkeys(self.warnings + other.warnings + twice)),
            copied_share=max(self.copied_share, other.copied_share),
            unsettled=sorted({*self.unsettled, *other.unsettled, *differing}),
        )
