"""The record of what a pass read, how it prepared it, and what it left out."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from npc_dask.errors import InputError

# Matrices that differ in these are in different units, so their sum would mean nothing.
MUST_AGREE = ("center", "scale", "transform", "normalize")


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
    settings: dict[str, Any] = field(default_factory=dict)
    """The keywords of `compute_gram` that decide the matrix. Never credentials."""
    library_size: float | None = None
    """What every sample's total became under normalize="total"."""
    unsettled: list[str] = field(default_factory=list)
    """The settings in which the terms of a sum differ."""

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Origin:
        return cls(**json.loads(text))

    def __add__(self, other: Origin) -> Origin:
        differing = [
            key
            for key in self.settings | other.settings
            if self.settings.get(key) != other.settings.get(key)
        ]
        for key in MUST_AGREE:
            if key in differing:
                raise InputError(
                    f"These Gram matrices cannot be added, because one has "
                    f"{key}={self.settings.get(key)!r} and the other "
                    f"{key}={other.settings.get(key)!r}: compute both alike."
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
            left_out=dict(Counter(self.left_out) + Counter(other.left_out)),
            notes=list(dict.fromkeys(self.notes + other.notes)),
            warnings=list(dict.fromkeys(self.warnings + other.warnings + twice)),
            unsettled=sorted({*self.unsettled, *other.unsettled, *differing}),
        )
