"""Scratch space: where it is, and the one sentence for when it fails."""

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import numpy as np

from npc_dask.errors import InputError, NpcError
from npc_dask.support.file_arrays import SharedFile


def scratch_folder(scratch: str | None) -> str:
    import dask.config

    return scratch or dask.config.get("temporary-directory", None) or tempfile.gettempdir()


@contextmanager
def in_scratch(scratch: str | None) -> Iterator[str]:
    """Yield the folder, which then exists, and word any fault of the block's writing."""
    folder = scratch_folder(scratch)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        yield folder
    except OSError as error:
        raise _fault(folder, error) from None


class ScratchFile(SharedFile):
    """It has no name, so the system frees it even if the process is killed."""

    def __init__(self, scratch: str | None) -> None:
        with in_scratch(scratch) as self.folder:
            super().__init__(tempfile.TemporaryFile(buffering=0, dir=self.folder))  # noqa: SIM115
        self.reserved = 0

    def reserve(self, size: int) -> int:
        """The position of so many bytes that nobody else was given."""
        with self.lock:
            self.reserved += size
            return self.reserved - size

    def __reduce__(self) -> NoReturn:
        raise NpcError(
            "This array was planned for local threads and uses a scratch file: call loadings() "
            "again with the client that is to compute it."
        )

    def _move(self, values: np.ndarray, position: int, writing: bool) -> None:
        try:
            super()._move(values, position, writing)
        except OSError as error:
            raise _fault(self.folder, error) from None


_SHARED: weakref.WeakValueDictionary[tuple[int, str | None], ScratchFile]
_SHARED = weakref.WeakValueDictionary()


def shared_scratch(owner: object, scratch: str | None) -> ScratchFile:
    """One for all the files of an input, since a process may hold only a few hundred open."""
    key = id(owner), scratch
    return _SHARED.get(key) or _SHARED.setdefault(key, ScratchFile(scratch))


def _fault(folder: str, error: OSError) -> InputError:
    return InputError(
        f"Scratch space in {folder} failed ({error.strerror or error}): make room there, or give "
        "scratch= another folder."
    )
