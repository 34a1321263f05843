"""The second pass, staged in scratch space, so that every output of a command is made from one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.api.components.by_variable import by_variable
from npc_dask.api.components.loadings import loadings_of, second_pass
from npc_dask.api.components.reconstruction import as_data
from npc_dask.api.opening import Opened, request_of
from npc_dask.clusters.workers import Workers
from npc_dask.engine.jobs.assembly import annotations_of
from npc_dask.engine.jobs.directions import rebuilt
from npc_dask.engine.planning.needs import LABEL_BYTES, check_room
from npc_dask.engine.running.passes import Passes
from npc_dask.engine.running.resources import default_budget, return_freed_memory
from npc_dask.options import Options
from npc_dask.sources.base import dtype_with_nan
from npc_dask.sources.side_inputs import read_annotations
from npc_dask.stats.denoising import denoising_warnings, optimal_shrinkage
from npc_dask.stored.datasets import check_store_output
from npc_dask.stored.image_outputs import DatasetTarget, Target, check_array_output, target_for
from npc_dask.stored.local_threads import on_local_threads, progress_of_tasks
from npc_dask.support.boxes import piece_shape
from npc_dask.support.file_arrays import FileArray
from npc_dask.support.outputs import PathLike
from npc_dask.support.scratch import ScratchFile

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

    from npc_dask.api.result import Result

# With what the command needs from lower floors to check its outputs before the first pass.
__all__ = [
    "Staged",
    "annotations_of",
    "check_array_output",
    "check_room_for_labels",
    "check_store_output",
    "read_annotations",
    "staged",
    "target_for",
]

_BLOCK_BYTES = 2**24
_LOADINGS_BYTES = 2**21  # they may be read again under a much smaller budget
_BLOCKS_PER_THREAD = 10
"""What making, converting and compressing one block may hold, in blocks."""


@dataclass(frozen=True)
class Staged:
    result: Result
    passes: Passes
    scores: np.ndarray
    file: FileArray

    def loadings(self, target: Target | None = None) -> xr.DataArray | xr.Dataset:
        factors = self._factors(target, min(self._block_values, _LOADINGS_BYTES // 8))
        return loadings_of(self.passes, self.result, factors, is_indexed=False)

    def write_loadings(self, path: PathLike, *, overwrite: bool) -> bool:
        """False where there is no component, and the format cannot say so."""
        target = target_for(path, self.passes.samples, of_loadings=True)
        if can_write := bool(self.scores.shape[1] or isinstance(target, DatasetTarget)):
            target.write(self.loadings(target), overwrite=overwrite)
        return can_write

    def write_denoised(self, path: PathLike, *, shrink: bool, overwrite: bool) -> list[str]:
        """It returns any warning."""
        import xarray as xr

        samples, source = self.passes.samples, self.passes.source
        target = target_for(path, samples, of_loadings=False)
        factors = self._factors(target, self._block_values)
        rows = max(1, self._block_values // int(math.prod(factors.chunksize[1:])))
        weights = optimal_shrinkage(self.result, self.scores.shape[1]) if shrink else 1
        values = rebuilt(factors, self.scores * weights, self.passes.preparation, rows)
        values = values.astype(dtype_with_nan(source.dtype).newbyteorder("="))
        bare = xr.DataArray(values, dims=source.dims)
        array = by_variable(samples, values, as_data) if target.is_unstacked else bare
        with progress_of_tasks("Denoising", self.passes.progress):
            target.write(array, overwrite=overwrite)
        return denoising_warnings(self.result)

    @property
    def _block_values(self) -> int:
        from dask.system import cpu_count

        share = self.passes.machine.budget // (_BLOCKS_PER_THREAD * (cpu_count() + 1))
        return min(_BLOCK_BYTES, share) // 8

    def _factors(self, target: Target | None, block_values: int) -> da.Array:
        """In blocks whose features lie together in the target."""
        sizes, rows = self.passes.samples.feature_dims, self.file.shape[0]
        order = [dim for dim in (target.dim_order if target else ()) if dim in sizes] or list(sizes)
        piece = piece_shape([sizes[dim] for dim in order], block_values // rows)
        return self.file.lazy((rows, *(piece[order.index(dim)] for dim in sizes)))


def check_room_for_labels(data: Opened) -> None:
    """Variants are the one kind of feature whose labels are many, and are read only for outputs."""
    if data.samples.source.genotypes:
        d, budget = data.preparation.n_features, request_of(data.options).memory or default_budget()
        what = f"Writing the labels of {d:,} variants"
        check_room(what, LABEL_BYTES * d, budget, "give a file with fewer")


@contextmanager
def staged(data: object, result: Result, count: int, options: Options) -> Iterator[Staged]:
    passes, scores, factors = second_pass(data, result, count, options)
    if client := options.get("client"):
        factors = Workers(client).fetched(client.persist(factors))
    with closing(ScratchFile(passes.scratch)) as scratch:
        file = FileArray(scratch, factors.shape, factors.dtype)
        with progress_of_tasks("Loadings", passes.progress):
            factors.store(file, lock=False, scheduler=on_local_threads)
        return_freed_memory()
        yield Staged(result, passes, scores, file)
