"""Paths and URLs: where data is, in a form that can be sent to workers and shown safely."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from npc_dask.errors import InputError, NpcError, PathError

_SECRET_KEY = re.compile(r"key|secret|token|pass|credential|auth|connection_string", re.IGNORECASE)


class Secrets(dict[str, Any]):
    """Storage options. Dask logs a failed task's arguments, so they have no telling repr."""

    def __repr__(self) -> str:
        return "<storage options>"


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute local path, or a URL with its storage options. It prints without credentials."""

    path: str
    options: Secrets = field(default_factory=Secrets)

    @classmethod
    def of(
        cls, path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
    ) -> Location:
        text = os.fspath(path).removeprefix("file://")
        if "://" not in text:
            text = os.path.abspath(Path(text).expanduser())  # noqa: PTH100 - links stay as named
        return cls(text.rstrip("/") or "/", Secrets(storage_options or {}))

    def __repr__(self) -> str:
        if self.is_local:
            return self.path
        return re.sub(r"(?<=://)[^/]*@", "", self.path).partition("?")[0]

    def __truediv__(self, name: str) -> Location:
        return replace(self, path=f"{self.path}/{name}") if name else self

    @property
    def is_local(self) -> bool:
        return "://" not in self.path

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and the path within it."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.path
        try:
            return fsspec.url_to_fs(self.path, **self.options)
        except ImportError as error:
            cure = "run pip install s3fs" if "s3://" in self.path else str(error)
            raise NpcError(f"Reading {self} needs a library that is missing: {cure}.") from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot open {self} ({self.scrub(error)}): check the URL and storage_options."
            ) from None

    def must_exist(self) -> None:
        system, path = self.filesystem()
        # A web server need not list folders, so a store is also known by its metadata.
        for name in ("", "/zarr.json", "/.zgroup", "/.zarray"):
            try:
                system.info(path + name)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except Exception as error:
                raise InputError(
                    f"Cannot reach {self} ({self.scrub(error)}): check the address, the "
                    "permissions and storage_options."
                ) from None
            return
        raise PathError(f"There is no file or folder at {self}: check the path.")

    def check(self) -> None:
        self.must_exist()

    def absent_chunks(self) -> int:
        """None of a plain file can be absent: one that ends too soon is refused as it is read."""
        return 0

    def marks(self) -> Callable[[object], list[str] | None]:
        stamp = file_stamp(self)
        return lambda box: None if stamp.endswith("@") else [stamp]

    def __hash__(self) -> int:
        return hash(self.path)

    def read_json(self, name: str) -> dict[str, Any]:
        system, path = (self / name).filesystem()
        return json.loads(system.cat_file(path))

    def scrub(self, error: BaseException) -> str:
        """An error's text on one line, without this location's credentials."""
        text = " ".join(str(error).split()).replace(self.path, str(self)) or type(error).__name__
        in_url = re.findall(r"://([^/]*)@", self.path) + self.path.split("?")[1:]
        for secret in (*_secret_values(self.options), *in_url):
            text = text.replace(secret, "***") if secret else text
        return text


def file_stamp(*locations: Location | str | os.PathLike[str]) -> str:
    """The sizes and modification marks of files: a `Reader.stamp` that reads no data.

    Checkpoints store this text. fsspec's `ukey` would also change with a file's permissions.
    """
    stamps = []
    for location in locations:
        located = location if isinstance(location, Location) else Location.of(location)
        system, path = located.filesystem()
        try:
            info = system.info(path)
        except FileNotFoundError:
            stamps.append("absent")
        else:
            marks = (info.get(key) for key in ("ETag", "etag", "mtime", "LastModified"))
            stamps.append(f"{info.get('size')}@{next(filter(None, marks), '')}")
    return ",".join(stamps)


def _secret_values(options: Mapping[str, Any], secret: bool = False) -> Iterator[str]:
    for key, value in options.items():
        hidden = secret or bool(_SECRET_KEY.search(key))
        if isinstance(value, Mapping):
            yield from _secret_values(value, hidden)
        elif hidden and isinstance(value, str):
            yield value
