"""Putting a finished file or Zarr store into an object store, so that no reader sees half."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from npc_dask.errors import InputError, PathError
from npc_dask.support.retries import persistently
from npc_dask.support.urls import filesystem_of, is_web, links_of, shown

T = TypeVar("T")

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


class Upload:
    def __init__(self, url: str, options: Mapping[str, object]) -> None:
        if is_web(url) or len(links_of(url)) > 1:
            raise InputError(
                f"Cannot write {shown(url)}: give a local path, or the plain URL of an object "
                "store, such as s3://bucket/name."
            )
        self.url, self.options = url, options
        self.system, path = filesystem_of(url, options)
        self.path = path.rstrip("/")
        self.stage = f"{self.path.rpartition('/')[0]}/.partial-{uuid.uuid4().hex}"
        if "/" not in shown(url).partition("://")[2].strip("/"):
            raise InputError(f"{shown(url)} is a whole bucket: add the output's name to it.")

    def present(self) -> list[str]:
        """What is there now, each name as it follows the path: "" for a file."""
        self.system.invalidate_cache()
        try:
            found = self._ask(lambda: self.system.find(self.path))
        except PathError:
            return []
        return [name[len(self.path) :] for name in found if f"{name}/".startswith(f"{self.path}/")]

    def try_writing(self) -> None:
        try:
            self._ask(lambda: self.system.pipe_file(self.stage, b""))
        except PathError:
            raise InputError(
                f"Cannot write {shown(self.url)}: choose a bucket or folder that exists."
            ) from None
        self._remove(self.stage, [""])

    def put(self, draft: Path) -> None:
        """One object appears at once. A store appears with its metadata, which goes last."""
        old = self.present()
        files = [path for path in draft.rglob("*") if path.is_file()] if draft.is_dir() else [draft]
        names = [path.as_posix().removeprefix(draft.as_posix()) for path in files]
        if draft.is_file():
            self._ask(lambda: self.system.put_file(str(draft), self.path))
            self._clear([name for name in old if name])
        elif not old:
            self._send(self.system.put, draft.as_posix(), self.path, names)
        else:
            # The old store stays until all of the new one is on the server.
            self._send(self.system.put, draft.as_posix(), self.stage, names)
            try:
                self._clear(old)
                self._send(self.system.copy, self.stage, self.path, names)
            except InputError as error:
                raise InputError(f"{error} The new store is whole in {self.stage}.") from None
            self._remove(self.stage, names)

    def _send(
        self, transfer: Callable[..., object], source: str, target: str, names: list[str]
    ) -> None:
        try:
            for batch in _in_turn(names):
                sources, targets = ([root + name for name in batch] for root in (source, target))
                self._ask(partial(transfer, sources, targets))
        except BaseException:
            self._remove(target, names)
            raise

    def _clear(self, names: list[str], root: str | None = None) -> None:
        # One by one: a request for many succeeds even when some of them are refused.
        with ThreadPoolExecutor(16) as pool:
            for batch in reversed(_in_turn(names)):
                list(pool.map(self._delete, [(root or self.path) + name for name in batch]))

    def _delete(self, path: str) -> None:
        with suppress(PathError):
            self._ask(lambda: self.system.rm_file(path))

    def _remove(self, root: str, names: list[str]) -> None:
        """Tidy up, if the server lets us. An error on its way matters more."""
        with suppress(InputError):
            self._clear(names, root)

    def _ask(self, request: Callable[[], T]) -> T:
        return persistently(request, self.url, self.options, verb="write")


def _in_turn(names: Sequence[str]) -> list[list[str]]:
    """Chunks and attributes, then the marks of the arrays, and last those of the store."""

    def turn(name: str) -> int:
        is_mark = name.endswith(ZARR_MARKS)
        return is_mark + (is_mark and name.count("/") == 1)

    batches = ([name for name in names if turn(name) == step] for step in range(3))
    return [batch[at : at + 256] for batch in batches for at in range(0, len(batch), 256)]
