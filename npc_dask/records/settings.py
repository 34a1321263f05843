"""The options that decide the prepared data, as a result remembers them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class GivenArray:
    """A mask or weights that came as values, and so have no name to be found by again."""

    checksum: str

    def __str__(self) -> str:
        return f"an array ({self.checksum})"


def are_for_genotypes(options: Mapping[str, object]) -> bool:
    """Whether any of these options, or settings by name, suits only allele counts."""
    given = (options[name] for name in ("ploidy", "min_maf", "ld_prune"))
    return options["scale"] == "binomial" or any(one is not None for one in given)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One field for each of `options.deciding()`, in values that JSON can hold. No credentials."""

    variable: str | list[str] | None = None
    sample_dim: str | int | list[str | int] | None = None
    level: int | None = None
    select: Mapping[str, object] | None = None
    samples: list[str] | None = None
    mask: str | GivenArray | None = None
    missing_value: list[float] | None = None
    center: bool = True
    scale: bool | str = False
    missing: str = "mean"
    weights: str | GivenArray | None = None
    normalize: str | None = None
    transform: str | None = None
    min_std: float | None = None
    max_missing: float | None = None
    ploidy: int | None = None
    min_maf: float | None = None
    ld_prune: float | None = None
    ld_window: int | str | None = None
    most_variable: int | None = None
    covariates: list[str] | None = None
    detrend: int | None = None
    deseason: bool | int | None = None
    precision: str = "double"

    @property
    def chooses(self) -> bool:
        """Whether features are compared with each other, in a pass of its own."""
        return self.ld_prune is not None or self.most_variable is not None

    @property
    def filters(self) -> bool:
        """Whether the samples' values decide which features are kept."""
        limits = (self.min_std, self.max_missing, self.min_maf)
        return self.chooses or self.missing == "drop" or any(one is not None for one in limits)

    def by_name(self) -> dict[str, object]:
        """As they are stored and shown."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: str(value) if isinstance(value, GivenArray) else value
            for name, value in values.items()
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Settings:
        arrays = {
            name: GivenArray(found[1])
            for name in ("mask", "weights")
            if (found := re.fullmatch(r"an array \((\d+)\)", str(stored.get(name))))
        }
        return cls(**{**stored, **arrays})
