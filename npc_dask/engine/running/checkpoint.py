"""Finished partial sums on the client's disk, so that a rerun continues from them.

The tiles are divided into at most eight sections. Each has one file, which holds the sum of the
section's first so many tiles and is replaced whole as that number grows.
"""

from __future__ import annotations

import json
import os
import time
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from npc_dask.engine.kernels.sums import Sums
from npc_dask.engine.planning.route import Cuts, Route
from npc_dask.engine.planning.schedule import sections
from npc_dask.errors import InputError
from npc_dask.support.boxes import Box

FORMAT_VERSION = 1
STAMPS_PER_SECTION = 32
SHARE_OF_TIME = 0.05  # spent on writing, at most
FREE_WRITE = 0.02  # seconds; a write this quick happens every time


@dataclass
class _Part:
    section: int
    stop: int
    sums: Sums = field(default_factory=Sums)
    stamps: dict[str, int] = field(default_factory=dict)
    """Checksums of some finished tiles' stamps, by tile."""


class Checkpoint:
    """One pass's parts. `identity` names the data and the options, in values fit for JSON."""

    def __init__(
        self, folder: str, kernel: str, identity: Mapping[str, Any], stamp: Callable[[Box], str]
    ) -> None:
        self.folder, self.kernel, self.stamp = Path(folder).expanduser(), kernel, stamp
        self.identity = json.loads(json.dumps(identity))
        self.headers: dict[int, dict[str, Any]] = {}
        self.cuts: Cuts | None = None
        self.part: _Part | None = None
        self.unsaved, self.next_save = False, 0.0
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._draft().touch()
            self._draft().unlink()
        except OSError as error:
            raise self._unwritable(error) from error
        for path in sorted(self.folder.glob("*-part-?.npz")):
            self._admit(path)

    def resume(self, route: Route) -> tuple[Sums, list[range]]:
        """The sum of all sound parts, and the stretches of tiles that they lack."""
        self.route, self.sections = route, sections(route.tiling)
        total, todo = Sums(), []
        for section, tiles in enumerate(self.sections):
            part = self._load(section)
            for tile, stamp in part.stamps.items():
                if self._stamp_of(int(tile)) != stamp:
                    raise self._refusal("the data has been changed since it was written")
            total.add(part.sums)
            if part.stop < tiles.stop:
                todo.append(range(part.stop, tiles.stop))
        return total, todo

    def record(self, tiles: range, sums: Sums) -> None:
        section = next(i for i, stretch in enumerate(self.sections) if tiles.start in stretch)
        # Taken out while it is inconsistent, so that Ctrl-C cannot get it saved half added.
        part, self.part = self.part or self._load(section), None
        if (part.section, part.stop) != (section, tiles.start):
            raise self._refusal("another run is writing to it")
        part.sums.add(sums)
        part.stop = tiles.stop
        every = -(-len(self.sections[section]) // STAMPS_PER_SECTION)
        for tile in tiles[(self.sections[section].start - tiles.start) % every :: every]:
            part.stamps[str(tile)] = self._stamp_of(tile)
        self.part, self.unsaved = part, True
        is_complete = part.stop == self.sections[section].stop
        if is_complete or time.monotonic() >= self.next_save:
            self.flush()
        if is_complete:
            self.part = None

    def flush(self) -> None:
        part = self.part
        if part is None or not self.unsaved:
            return
        began = time.monotonic()
        header = {
            "format_version": FORMAT_VERSION,
            "kernel": self.kernel,
            "identity": self.identity,
            "cuts": self.route.cuts,
            "section": part.section,
            "stop": part.stop,
            "stamps": part.stamps,
            "arrays": sorted(part.sums.arrays),
        }
        arrays: dict[str, Any] = {"header": np.array(json.dumps(header).encode())}
        arrays |= part.sums.arrays
        try:
            with self._draft().open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            self._draft().replace(self._path(part.section))
        except OSError as error:
            self.part = None
            raise self._unwritable(error) from error
        finally:
            self._draft().unlink(missing_ok=True)
        spent = time.monotonic() - began
        self.unsaved = False
        self.next_save = began + (spent / SHARE_OF_TIME if spent > FREE_WRITE else 0)

    def _admit(self, path: Path) -> None:
        try:
            with np.load(path, allow_pickle=False) as file:
                header = json.loads(file["header"].item())
            version = header["format_version"]
        except Exception:  # damaged, and so computed again
            return
        if version > FORMAT_VERSION:
            raise self._refusal("a newer release of npc-dask wrote it")
        stored = header["identity"]
        differences = [
            f"{key} was {stored.get(key)!r} and is now {self.identity.get(key)!r}"
            for key in stored | self.identity
            if stored.get(key) != self.identity.get(key)
        ]
        if differences:
            raise self._refusal(", and ".join(differences[:3]))
        if header["kernel"] == self.kernel and path == self._path(header["section"]):
            group, piece = map(tuple, header["cuts"])
            self.cuts = self.cuts or (group, piece)
            if self.cuts == (group, piece):
                self.headers[header["section"]] = header

    def _load(self, section: int) -> _Part:
        if section in self.headers:
            try:
                # The archive's own checksums find damage as each array is read.
                with np.load(self._path(section), allow_pickle=False) as file:
                    header = json.loads(file["header"].item())
                    arrays = {name: file[name] for name in file.files if name != "header"}
                if header == self.headers[section] and sorted(arrays) == header["arrays"]:
                    return _Part(section, header["stop"], Sums(arrays), header["stamps"])
            except Exception:
                del self.headers[section]
        return _Part(section, self.sections[section].start)

    def _stamp_of(self, tile: int) -> int:
        box = self.route.tiling.tile(tile)
        return 0 if box is None else zlib.crc32(self.stamp(box).encode())

    def _path(self, section: int) -> Path:
        return self.folder / f"{self.kernel}-part-{section}.npz"

    def _draft(self) -> Path:
        return self.folder / f".{self.kernel}-draft"

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"The checkpoint in {self.folder} is of another job, because {difference}: give "
            "checkpoint= another folder, or delete this one to start again."
        )

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"Cannot write the checkpoint in {self.folder} ({error.strerror}): give checkpoint= "
            "a writable folder with room."
        )
