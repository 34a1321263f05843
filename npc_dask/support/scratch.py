"""Scratch space: where it is, and the one sentence for when it fails."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from npc_dask.errors import InputError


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
        raise scratch_fault(scratch, error) from None


def scratch_fault(scratch: str | None, error: OSError) -> InputError:
    return InputError(
        f"Scratch space in {scratch_folder(scratch)} failed ({error.strerror or error}): make room "
        "there, or give scratch= another folder."
    )


def unnamed_file(scratch: str | None, buffering: int = -1) -> BinaryIO:
    """It has no name, so the system frees it even if the process is killed."""
    with in_scratch(scratch) as folder:
        return cast(BinaryIO, tempfile.TemporaryFile(buffering=buffering, dir=folder))
