"""A Zarr store that is being written, and in which no write outlasts the writer."""

import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore


class _Draft(LocalStore):
    is_shut, writes = False, 0

    async def set(self, key: str, value: Buffer) -> None:
        await self._counted(partial(super().set, key, value))

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        await self._counted(partial(super().set_if_not_exists, key, value))

    async def _counted(self, write: Callable[[], Awaitable[None]]) -> None:
        self.writes += 1
        try:
            if not self.is_shut:
                await write()
        finally:
            self.writes -= 1


@contextmanager
def zarr_draft(folder: Path) -> Iterator[LocalStore]:
    """After one write has failed, zarr goes on with others, which would make the folder anew."""
    store = _Draft(folder)
    try:
        yield store
    finally:
        store.is_shut = True
        while store.writes:
            time.sleep(0.01)
