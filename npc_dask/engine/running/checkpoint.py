"""Finished partial sums on the client's disk, so that a rerun continues from them.

The tiles are divided into at most eight sections. Each has one file, which holds the sum of the
section's first so many tiles and is replaced whole as that number grows. Each file is
right by itself, so runs that share a folder need no lock.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import time
import uuid
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic

import numpy as np

from npc_dask.engine.kernels.kernel import Kernel, S
from npc_dask.engine.planning.route import SECTIONS, Cuts, Route
from npc_dask.engine.planning.schedule import sections
from npc_dask.engine.running.identity import SELECTED, how_it_is_read, name_of
from npc_dask.engine.running.stalls import say
from npc_dask.errors import InputError
from npc_dask.sources.stamps import Stamps
from npc_dask.support.boxes import Box

FORMAT_VERSION = 3
ABANDONED = 3600  # seconds after which a draft is taken for a killed run's
SHARE_OF_TIME = 0.05  # spent on writing, at most
FREE_WRITE = 0.02  # seconds; a write this quick happens every time


@dataclass
class _Part(Generic[S]):
    section: int
    stop: int
    digest_from: int
    """The section's first tile, unless version 1 finished some."""
    digest: int = 0
    """Of the data behind the tiles from there to `stop`."""
    stamps: dict[str, int] = field(default_factory=dict)
    """What version 1 kept instead: checksums for some tiles."""
    sums: S | None = None


class Checkpoint(Generic[S]):
    """One pass's parts. `identity` names the job and `inputs` this pass's, in values for JSON.

    `stamps` were taken before anything was read. A Dask array has none.
    """

    def __init__(
        self,
        folder: str,
        kernel: Kernel[S],
        identity: Mapping[str, object],
        inputs: Mapping[str, object],
        stamps: Stamps | None,
        in_memory: bool,
    ) -> None:
        self.folder, self.kernel, self.name = Path(folder).expanduser(), kernel, name_of(kernel)
        self.identity, self.inputs = json.loads(json.dumps(identity)), inputs
        self.stamps, self.in_memory = stamps, in_memory
        self.draft = self.folder / f".{self.name}-draft-{uuid.uuid4().hex}"
        self.starts: dict[int, int] = {}
        """Where this run took up each section."""
        self.warning: str | None = None
        self.headers: dict[int, dict[str, Any]] = {}
        self.cuts: Cuts | None = None
        self.part: _Part[S] | None = None
        self.unsaved, self.next_save, self.is_outdated = False, 0.0, False
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self.draft.touch()
            self.draft.unlink()
        except OSError as error:
            raise self._unwritable(error) from error
        for draft in self.folder.glob(f".{self.name}-draft*"):
            with suppress(OSError):
                if draft.stat().st_mtime < time.time() - ABANDONED:
                    draft.unlink()
        # A few files of other passes show whose folder it is, and a run may make a hundred passes.
        some = itertools.islice(self.folder.glob("*-part-?.npz"), SECTIONS)
        for path in sorted({*some, *self.folder.glob(f"{self.name}-part-?.npz")}):
            self._admit(path)
        if self.is_outdated:
            say(
                f"Sums in the checkpoint in {self.folder} are computed again, because the data is "
                "now read in another way, by another release or under another memory budget."
            )

    def resume(self, route: Route) -> tuple[S | None, list[range]]:
        """The sum of all sound parts, and the stretches of tiles that they lack."""
        self.route, self.sections = route, sections(route.tiling)
        total: S | None = None
        todo = []
        for section, tiles in enumerate(self.sections):
            part = self._load(section)
            if part.sums is not None:
                self._verify(part)
                total = self.kernel.added(total, part.sums)
            self.starts[section] = part.stop
            if part.stop < tiles.stop:
                todo.append(range(part.stop, tiles.stop))
        return total, todo

    def record(self, tiles: range, sums: S) -> None:
        section = next(i for i, stretch in enumerate(self.sections) if tiles.start in stretch)
        # Taken out while it is inconsistent, so that Ctrl-C cannot get it saved half added.
        part, self.part = self.part, None
        if tiles.start == self.starts[section]:
            part = self._load(section)
        if part is None or part.stop != tiles.start:
            return  # another run has replaced the file that this one would have continued
        part.sums = self.kernel.added(part.sums, sums)
        part.stop = tiles.stop
        part.digest = (part.digest + self._digest(tiles)) % 2**64
        self.part, self.unsaved = part, True
        is_complete = part.stop == self.sections[section].stop
        if is_complete or time.monotonic() >= self.next_save:
            self.flush()
        if is_complete:
            self.part = None

    def flush(self) -> None:
        part = self.part
        if part is None or part.sums is None or not self.unsaved:
            return
        began, stored = time.monotonic(), part.sums.to_arrays()
        header = {
            "format_version": FORMAT_VERSION,
            "kernel": self.name,
            "identity": self.identity,
            "inputs": self.inputs,
            "cuts": self.route.cuts,
            "section": part.section,
            "stop": part.stop,
            "digest_from": part.digest_from,
            "digest": part.digest,
            "stamps": part.stamps,
            "arrays": sorted(stored),
        }
        arrays: dict[str, Any] = {"header": np.array(json.dumps(header).encode()), **stored}
        try:
            with self.draft.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            self.draft.replace(self._path(part.section))
        except OSError as error:
            self.part = None
            raise self._unwritable(error) from error
        finally:
            self.draft.unlink(missing_ok=True)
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
        is_own = header["kernel"] == self.name and path == self._path(header["section"])
        stored = {SELECTED: self.identity.get(SELECTED)} | header["identity"]
        changed = _differences(stored, self.identity)
        if changed and changed.keys() <= how_it_is_read(version):
            self.is_outdated |= is_own
            return
        self._refuse(changed)
        if is_own:
            self._refuse(_differences(header.get("inputs", self.inputs), self.inputs))
            group, piece = map(tuple, header["cuts"])
            self.cuts = self.cuts or (group, piece)
            if self.cuts == (group, piece):
                self.headers[header["section"]] = header

    def _refuse(self, differences: Mapping[str, str]) -> None:
        if differences:
            raise self._refusal(", and ".join(list(differences.values())[:3]))

    def _load(self, section: int) -> _Part[S]:
        if section in self.headers:
            try:
                # The archive's own checksums find damage as each array is read.
                with np.load(self._path(section), allow_pickle=False) as file:
                    header = json.loads(file["header"].item())
                    arrays = {name: file[name] for name in file.files if name != "header"}
                if header == self.headers[section] and sorted(arrays) == header["arrays"]:
                    stop = header["stop"]
                    covered = header.get("digest_from", stop), header.get("digest", 0)
                    sums = self.kernel.sums.from_arrays(arrays)
                    return _Part(section, stop, *covered, header["stamps"], sums)
            except Exception:
                del self.headers[section]
        start = self.sections[section].start
        return _Part(section, start, start)

    def _verify(self, part: _Part[S]) -> None:
        is_same = part.digest == self._digest(range(part.digest_from, part.stop)) and all(
            self._stamp_of_version_1(int(tile)) == stamp for tile, stamp in part.stamps.items()
        )
        if not is_same:
            raise self._refusal("the data has been changed since it was written")
        if self.stamps is None:
            blind = "a Dask array is known by its name alone"
        elif self.stamps.unchecked:
            blind = f"{next(iter(self.stamps.unchecked))} does not tell when it was written"
        elif part.stamps:
            blind = "the release that wrote it noted only some of the chunks"
        else:
            return
        self.warning = (
            f"Sums from the checkpoint in {self.folder} were used, and cannot be checked against "
            f"the data, because {blind}: if the data has changed since, delete that folder and "
            "run again."
        )

    def _digest(self, tiles: range) -> int:
        """A sum with a term for each tile, so that it is the same however they were grouped."""
        if self.stamps is None:
            return 0
        tiling, total = self.route.tiling, 0
        for column, stretch in tiling.by_column(tiles):
            # A column's tiles share its files, but values in memory are stamped by content.
            terms = [(tiling.column(column), len(stretch))]
            for box, count in [(b, 1) for b in tiling.tiles(stretch)] if self.in_memory else terms:
                text = f"{[part.start for part in box]}{self.stamps.of(self._with_samples(box))}"
                total += count * int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])
        return total % 2**64

    def _stamp_of_version_1(self, tile: int) -> int:
        box = self.route.tiling.tile(tile)
        if box is None or self.stamps is None:
            return 0
        return zlib.crc32(self.stamps.of_version_1(self._with_samples(box)).encode())

    def _with_samples(self, features: Box) -> Box:
        return (slice(0, self.route.n), *features)

    def _path(self, section: int) -> Path:
        return self.folder / f"{self.name}-part-{section}.npz"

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


def _differences(stored: Mapping[str, object], now: Mapping[str, object]) -> dict[str, str]:
    return {
        key: f"{key} was {stored.get(key)!r} and "
        + ("has changed" if key.startswith("the checksum") else f"is now {now.get(key)!r}")
        for key in {**stored, **now}
        if stored.get(key) != now.get(key)
    }
