"""Paths and URLs: where data is, in a form that can be sent to workers and shown safely."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any, TypeVar

from npc_dask.errors import InputError, PathError
from npc_dask.sources.base import UNKNOWN, Marks
from npc_dask.support.per_process import PerProcess
from npc_dask.support.retries import Refused, persistently
from npc_dask.support.uploads import ZARR_MARKS
from npc_dask.support.urls import (
    Secrets,
    filesystem_of,
    is_url,
    links_of,
    scrubbed,
    shown,
    without_file_scheme,
)

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

T = TypeVar("T")

_CHANGE_MARKS = (
    *("ETag", "etag", "mtime", "LastModified", "Last-Modified", "last_modified"),
    *("Content-MD5", "Digest", "modify", "created"),
)


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute local path, or a URL with its storage options. It prints without credentials.

    Its separator is the slash on Windows too, as in fsspec. As a reader's storage, it stands for
    one plain file.
    """

    path: str
    options: Secrets = field(default_factory=Secrets, hash=False)
    lifetime: PerProcess = field(default_factory=PerProcess, compare=False)
    """Owns what is cached of the file, which is so freed with its last reader."""

    @classmethod
    def of(
        cls, path: str | os.PathLike[str], storage_options: Mapping[str, object] | None = None
    ) -> Location:
        text = without_file_scheme(os.fspath(path))
        options = Secrets(storage_options or getattr(path, "storage_options", None) or {})
        if not is_url(text):
            return cls(_absolute(text), options)
        *outer, last = links_of(text)
        last = without_file_scheme(last)
        last = last if "://" in last else f"file://{_absolute(last)}"
        outer = [f"{link}://" if link in ("zip", "tar") else link for link in outer]
        located = cls("::".join([*outer, last]), options)
        return located._with_path(lambda own: own if own.endswith("://") else own.rstrip("/"))

    def __repr__(self) -> str:
        return shown(self.path)

    def __truediv__(self, name: str) -> Location:
        if not name:
            return self
        return self._with_path(lambda own: own + name if own.endswith("/") else f"{own}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.path

    @property
    def name(self) -> str:
        return self._parts()[1].rpartition("/")[2]

    @property
    def parent(self) -> Location:
        def above(own: str) -> str:
            folder = own.rpartition("/")[0]
            return f"{folder}/" if folder.endswith((":", ":/")) else folder or "/"

        return self._with_path(above)

    def with_name(self, name: str) -> Location:
        return self.parent / name

    @property
    def archive(self) -> Location | None:
        """The zip or tar file that a chained URL leads into."""
        after = self._parts()[2].partition("::")[2]
        return Location.of(after, self._options_of(after)) if after else None

    def filesystem(self) -> tuple[AbstractFileSystem, str]:
        """The fsspec file system, and the path within it. Requests to it go through `ask`."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.path
        return persistently(lambda: filesystem_of(self.path, self.options), self.path, self.options)

    def ask(self, request: Callable[[AbstractFileSystem, str], T], *, probing: bool = False) -> T:
        """`request(file system, path)`, tried again after passing faults and worded if it fails."""
        system, path = self.filesystem()
        return persistently(lambda: request(system, path), self.path, self.options, probing=probing)

    def info(self) -> dict[str, Any]:
        """fsspec's description, as of now."""
        return self.ask(fresh_info, probing=True)

    def is_file(self) -> bool:
        """False too where a server refuses to say."""
        try:
            return self.info()["type"] == "file"
        except (PathError, Refused):
            return False

    def exists(self) -> bool:
        try:
            self.must_exist()
        except PathError:
            return False
        return True

    def must_exist(self) -> None:
        if self.is_local:
            return _must_be_on_disk(self.path)
        try:
            self.info()
        except (PathError, Refused):
            # A web server need not list folders, so a store is also known by its metadata.
            if not any((self / mark).is_file() for mark in ZARR_MARKS):
                raise
        return None

    def check(self) -> None:
        self.must_exist()

    def absent_chunks(self) -> int:
        """None of a plain file can be absent: one that ends too soon is refused as it is read."""
        return 0

    def marks(self) -> Marks:
        marks = [file_stamp(self)]
        return lambda box: marks

    def read_json(self, name: str) -> dict[str, Any]:
        if self.is_local:  # fsspec takes a tenth of a second to load
            return json.loads(Path(self.path, name).read_bytes())
        return json.loads((self / name).ask(lambda system, at: system.cat_file(at), probing=True))

    def scrub(self, error: BaseException) -> str:
        """An error's text on one line, without this location's credentials."""
        return scrubbed(error, self.path, self.options)

    def _parts(self) -> tuple[str, str, str]:
        """What comes before the path that names the file, that path, and what comes after."""
        if self.is_local:
            return "", self.path, ""
        links = links_of(self.path)
        place = next(index for index, link in enumerate(links) if "://" in link)
        before = "".join(f"{link}::" for link in links[:place])
        tail = shown(links[place]).partition("://")[2]
        # The query begins after the host, since a password may hold a question mark.
        end = links[place].index(tail + "?") + len(tail) if tail + "?" in links[place] else None
        own = links[place][:end]
        return before, own, self.path[len(before + own) :]

    def _with_path(self, change: Callable[[str], str]) -> Location:
        before, own, after = self._parts()
        return replace(self, path=before + change(own) + after)

    def _options_of(self, url: str) -> Mapping[str, object]:
        flat: dict[str, Any] = {
            key: one for key, one in self.options.items() if key not in ("zip", "tar")
        }
        return flat.pop(url.partition("://")[0], {}) | flat


def fresh_info(system: AbstractFileSystem, path: str) -> dict[str, Any]:
    system.invalidate_cache(path)
    return system.info(path)


def change_mark(info: Mapping[str, object]) -> str:
    """A file's size and mark of modification. It ends in UNKNOWN where there is none.

    Checkpoints store this text. fsspec's `ukey` would also change with a file's permissions.
    """
    return f"{info.get('size')}{UNKNOWN}{next(filter(None, map(info.get, _CHANGE_MARKS)), '')}"


def file_stamp(*locations: Location | str | os.PathLike[str]) -> str:
    """Text that changes when any of the files does, found without reading them."""
    stamps = []
    for location in locations:
        located = location if isinstance(location, Location) else Location.of(location)
        try:
            if located.is_local:
                status = Path(located.path).stat()
                stamps.append(change_mark({"size": status.st_size, "mtime": status.st_mtime}))
            elif archive := located.archive:
                stamps.append(file_stamp(archive))
            else:
                stamps.append(change_mark(located.info()))
        except FileNotFoundError:
            stamps.append("absent")
    return ",".join(stamps)


def broken_link(path: str | Path) -> str | None:
    """Words for the link on the way to a path that leads nowhere, if there is one."""
    for step in (Path(path), *Path(path).parents):
        if step.exists():
            return None
        if step.is_symlink():
            return f"{step} is a broken link to {step.readlink()}"
    return None


def _must_be_on_disk(path: str) -> None:
    try:
        Path(path).stat()
    except (FileNotFoundError, NotADirectoryError):
        if link := broken_link(path):
            raise PathError(f"{link}: fetch or restore what it points at.") from None
        raise PathError(f"There is no file or folder at {path}: check the path.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"Cannot reach {path} ({cause}): check it and its permissions.") from None


def _absolute(path: str) -> str:
    absolute = os.path.abspath(os.path.expanduser(path))  # noqa: PTH100, PTH111 - links stay
    return absolute if absolute.startswith("/") else PureWindowsPath(absolute).as_posix()
