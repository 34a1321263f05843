"""What the readers of ordinary files share."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from npc_dask.errors import InputError, NpcError
from npc_dask.sources.base import Reader, Request, Storage
from npc_dask.sources.files.faults import damaged, explained
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.remote_file import RemoteFile


class FileReader(Reader):
    """A reader of one file, which it opens anew for each box."""

    location: Location

    def rests_on(self) -> Iterable[Reader | Storage]:
        return [self.location]


@dataclass
class Lazy:
    """Labels that are computed when NumPy first asks for them."""

    load: Callable[[], Any]

    @cached_property
    def _values(self) -> np.ndarray:
        return np.asarray(self.load())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._values, dtype=dtype, copy=copy)


def file_size(location: Location) -> int:
    if location.is_local:
        return Path(location.path).stat().st_size
    with open_file(location) as file:
        return file.seek(0, io.SEEK_END)


def open_file(location: Location) -> BinaryIO:
    if location.is_local:
        return Path(location.path).open("rb")
    return io.BufferedReader(RemoteFile(location))


def local_path(location: Location, kind: str) -> str:
    if not location.is_local:
        raise InputError(
            f"{kind} is read from a disk only, and {location} is a URL: download the file first."
        )
    return location.path


def must_reach(location: Location, kind: str, end: int) -> None:
    """Refuse a file that ends before the data that its header promises."""
    size = file_size(location)
    if size < end:
        raise damaged(location, kind, f"it has {size:,} of {end:,} bytes")


@contextmanager
def reading(location: Location, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into a sentence that names the file."""
    try:
        yield
    except (NpcError, MemoryError):
        raise
    except Exception as error:
        raise explained(error, location, kind) from (error if location.is_local else None)


def refuse_options(request: Request, name: object, *, but: tuple[str, ...] = ()) -> None:
    """An option that chooses among things that the input lacks is an error, not ignored."""
    for option, choices in (("variable", "variables"), ("level", "resolution levels")):
        if option not in but and getattr(request, option) is not None:
            raise InputError(
                f"{option}={getattr(request, option)!r} does not apply, since {name} has no "
                f"{choices} to choose from: leave it out."
            )


def chosen_level(request: Request, shapes: list[tuple[int, ...]], name: object) -> int:
    """The position of the wanted resolution level, finest first."""
    level = 0 if request.level is None else request.level
    if not isinstance(level, int | np.integer) or not 0 <= level < len(shapes):
        levels = ", ".join(f"{index} ({shape_text(shape)})" for index, shape in enumerate(shapes))
        raise InputError(f"There is no level {level!r} in {name}: choose among {levels}.")
    return int(level)


def shape_text(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))
