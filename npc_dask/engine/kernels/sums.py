"""What a stretch of features adds up to."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from npc_dask.support.matrices import LOUDEST, loudest_of

LONGEST_GLIMPSE = 2**17


@dataclass
class Sums:
    """Named arrays that add up over features, and the few loudest features themselves.

    "glimpse" holds some of the values as they are stored.
    """

    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, other: Sums) -> Sums:
        """Add in place; `other` stays as it was."""
        for name, values in other.arrays.items():
            if name not in self.arrays:
                self.arrays[name] = values.copy()
            elif name == "loudest":
                if values.size:
                    self.arrays[name] = loudest_of(self.arrays[name], values)
            elif name == "glimpse":
                room = LONGEST_GLIMPSE - len(self.arrays[name])
                self.arrays[name] = np.concatenate([self.arrays[name], values[:room]])
            else:
                self.arrays[name] += values
        return self

    def counted(self, name: str) -> int:
        return int(self.arrays.get(name, 0))

    def loudness_to_beat(self) -> float:
        """The sum of squares at or below which a further feature is not among the loudest."""
        loudest = self.arrays.get("loudest")
        if loudest is None or loudest.shape[1] < LOUDEST:
            return 0.0
        return float(loudest[:, -1] @ loudest[:, -1])

    def __sizeof__(self) -> int:
        """Dask's workers go by this when they manage memory."""
        return sum(values.nbytes for values in self.arrays.values())
