"""An array in C order inside a local file, which threads write and read box by box."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.raw import RawReader
from npc_dask.sources.views.lazy import read_index
from npc_dask.support.boxes import Box


@dataclass(frozen=True)
class BlockFile:
    """Nothing is mapped, since mapped pages would count as memory in use."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def fill(self, array: Any) -> None:
        """Compute a Dask array into the file, and leave what comes before and after it."""
        import dask.array as da

        self.path.touch()
        da.store(array, self, lock=False)  # type: ignore[arg-type]

    def lazy(self, chunks: tuple[int, ...]) -> Any:
        import dask.array as da

        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, chunks, name=False, fancy=False, meta=meta)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: tuple[slice | int, ...]) -> np.ndarray:
        reader = RawReader(Location.of(self.path), "scratch", self.offset, self.shape, self.dtype)
        return read_index(reader, self.shape, index)

    def __setitem__(self, box: Box, block: np.ndarray) -> None:
        strides = [self.dtype.itemsize * math.prod(self.shape[i + 1 :]) for i in range(self.ndim)]
        corner = self.offset + sum((p.start or 0) * s for p, s in zip(box, strides, strict=True))
        cut = [axis for axis in range(self.ndim) if block.shape[axis] < self.shape[axis]]
        outer = max(cut, default=0)  # from this axis on, values lie together
        with self.path.open("r+b") as file:
            for index in np.ndindex(block.shape[:outer]):
                file.seek(corner + sum(at * s for at, s in zip(index, strides, strict=False)))
                file.write(np.ascontiguousarray(block[index], self.dtype).data)
