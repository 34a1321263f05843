"""The fast way to read a Zarr array on a local disk: with zarrs, in the calling thread.

zarr would hand each read to threads of its own. Their number is not ours to choose, and each
keeps freed memory to itself, so neither the cores nor the budget would be as planned.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable, Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import zarr
from zarr.api.asynchronous import open_array

from npc_dask.errors import quietly
from npc_dask.support.boxes import Box

T = TypeVar("T")

# zarr takes its codec pipeline from global settings as it opens an array, and only then.
# Not "threading.max_workers": zarr would size its own pool by that, once and for all.
_ZARRS = {
    "codec_pipeline.path": "zarrs.ZarrsCodecPipeline",
    "codec_pipeline.chunk_concurrent_minimum": 1,
    "codec_pipeline.chunk_concurrent_maximum": 1,
}
# Others stay with zarr: zarrs skips a checksum when it reads part of a chunk, as at every edge,
# and takes a filter's numbers in this machine's byte order.
_PLAIN_CODECS = {"bytes", "transpose", "zstd", "gzip", "blosc", "zlib", "bz2"}
_OPENING = threading.Lock()


def local_reader(array: zarr.Array) -> Callable[[Box], np.ndarray]:
    with (
        _OPENING,
        zarr.config.set(_ZARRS if _suits_zarrs(array) else {}),
        quietly(),  # zarrs falls back by itself on codecs that it lacks
    ):
        opened = _run_here(open_array(store=array.store, path=array.path, mode="r"))
    return lambda box: np.asarray(_run_here(opened.getitem(box)))


def _suits_zarrs(array: zarr.Array) -> bool:
    metadata: dict[str, Any] = array.metadata.to_dict()
    named = [*(metadata.get("filters") or ()), metadata.get("compressor")]
    return array.dtype.isnative and _are_plain([*filter(None, named), *metadata.get("codecs", ())])


def _are_plain(codecs: Iterable[Mapping[str, Any]]) -> bool:
    return all(
        _are_plain(codec["configuration"]["codecs"])
        if codec.get("name") == "sharding_indexed"
        else codec.get("name", codec.get("id")) in _PLAIN_CODECS
        for codec in codecs
    )


class _Inline(ThreadPoolExecutor):
    def submit(self, function: Callable[..., T], /, *args: object, **kwargs: object) -> Future[T]:
        future: Future[T] = Future()
        future.set_result(function(*args, **kwargs))
        return future


def in_event_loop() -> bool:
    """As a notebook's main thread is. It cannot run another, and must read in zarr's own way."""
    try:
        return bool(asyncio.get_running_loop())
    except RuntimeError:
        return False


def _run_here(work: Awaitable[T]) -> T:
    loop = asyncio.new_event_loop()
    try:
        loop.set_default_executor(_Inline())
        return loop.run_until_complete(work)
    finally:
        # After one chunk's failure, the reads of the others are still waiting.
        while waiting := asyncio.all_tasks(loop):
            for task in waiting:
                task.cancel()
            loop.run_until_complete(asyncio.gather(*waiting, return_exceptions=True))
        loop.close()
