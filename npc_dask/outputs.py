"""Outputs that appear whole or not at all, and replace nothing unasked."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from npc_dask.errors import InputError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, *, overwrite: bool = False) -> Path:
    """Refuse a path that cannot be written, so that no pass is spent before finding out."""
    if "://" in str(path):
        raise InputError("Outputs are written to local paths only: give one, then upload it.")
    target = Path(path).expanduser().absolute()
    if target.exists() or target.is_symlink():
        if not overwrite:
            raise InputError(
                f"{path} already exists: choose another name, or replace it with "
                "overwrite=True (--overwrite)."
            )
        if target.is_dir() and not _is_store_or_empty(target):
            raise InputError(f"{path} is a folder that is not a Zarr store: choose another name.")
    try:
        Path(tempfile.mkdtemp(dir=target.parent, prefix=".")).rmdir()
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}): choose a folder that exists and is writable."
        ) from error
    return target


@contextmanager
def whole_output(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a path to write a file or folder to; it moves to `path` if the block succeeds."""
    target = check_output(path, overwrite=overwrite)
    workshop = Path(tempfile.mkdtemp(dir=target.parent, prefix=".partial-"))
    draft, previous = workshop / f"new{target.suffix}", workshop / "previous"
    try:
        yield draft
        check_output(path, overwrite=overwrite)
        # A rename cannot replace a folder, or put one in a file's place.
        if target.is_dir() or (target.exists() and draft.is_dir()):
            target.rename(previous)
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror or error}): make room or choose another path."
        ) from error
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        shutil.rmtree(workshop, ignore_errors=True)


def _is_store_or_empty(folder: Path) -> bool:
    names = {entry.name for entry in folder.iterdir()}
    return not names or bool(names & {"zarr.json", ".zgroup", ".zarray"})
