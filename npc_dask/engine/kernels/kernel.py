"""What the engine asks of a kernel: the size of its sums, how two merge, and how they end."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

import numpy as np

from npc_dask.engine.kernels.panels import Panel
from npc_dask.engine.planning.memory import Footprint
from npc_dask.engine.planning.preparation import Preparation


@dataclass
class Sums:
    """What a stretch of tiles adds up to. Unless a kernel says more, its fields are arrays."""

    def add(self, other: Self) -> None:
        """Merge in place, after this stretch; `other` stays as it was."""
        for name, values in vars(self).items():
            values += getattr(other, name)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """As a checkpoint stores them."""
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(**arrays)

    def __sizeof__(self) -> int:
        """Dask's workers go by this when they manage memory."""
        return sum(getattr(values, "nbytes", 0) for values in vars(self).values())


S = TypeVar("S", bound=Sums)


class Kernel(ABC, Generic[S]):
    """The arithmetic of one pass. It travels to each worker once, and its tasks share it."""

    name: str
    """Tells its checkpoints from those of other kernels."""
    title: str
    """For the progress bar."""
    sums: type[S]
    feeds_later_passes = False
    """If so, a run that resumes must get the same total to the last bit, to know those passes."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation

    @property
    @abstractmethod
    def footprint(self) -> Footprint: ...

    @abstractmethod
    def sum_of(self, panels: Iterable[Panel]) -> S:
        """One task's sums. A panel keeps its tile alive, so let go of it before the next."""

    def merge(self, total: S, part: S) -> None:
        total.add(part)

    def added(self, total: S | None, part: S) -> S:
        """The total with the part merged into it. The part stays as it was."""
        if total is None:
            return copy.deepcopy(part)
        self.merge(total, part)
        return total

    def finish(self, total: S) -> S:
        """What is left to do once all sums are merged. It may overwrite them."""
        return total
