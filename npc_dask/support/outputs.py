"""Outputs that appear whole or not at all, and replace nothing unasked."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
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
                f"{path} already exists: choose another name, or replace it with overwrite=True."
            )
        if target.is_dir() and not _is_store(target) and any(target.iterdir()):
            raise InputError(f"{path} is a folder that is not a Zarr store: choose another name.")
    try:
        Path(tempfile.mkdtemp(dir=target.parent, prefix=".")).rmdir()
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror}): choose a folder that exists and is writable."
        ) from error
    return target


def check_not_an_input(output: PathLike, inputs: Iterable[object]) -> None:
    """Inputs are never modified, not even with --overwrite."""
    target = Path(output).expanduser().resolve()
    for one in inputs:
        if isinstance(one, str) and os.path.exists(one):  # noqa: PTH110 - it never raises
            given = Path(one).resolve()
            is_in_store = given in target.parents and _is_store(given)
            if given == target or target in given.parents or is_in_store:
                raise InputError(f"{output} would change the input {one}: choose another path.")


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


def _is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))
