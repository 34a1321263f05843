"""What a checkpoint notes of the data behind its sums, so that it sees any later change."""

from __future__ import annotations

import copy
import hashlib
from concurrent.futures import ThreadPoolExecutor

from npc_dask.sources.base import NAME_ONLY, UNKNOWN, Reader, Storage
from npc_dask.support.boxes import Box

_MARKS_IN_VERSION_1 = 64
_ASKED_AT_ONCE = 16


class Stamps:
    """The state of every file and chunk beneath a reader.

    Make it before reading: what is replaced during the pass then differs on resuming.
    """

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        storages = reader.storages()
        with ThreadPoolExecutor(_ASKED_AT_ONCE) as pool:  # each may wait for a server
            marks = pool.map(lambda storage: storage.marks(), storages)
            self._marks = dict(zip(storages, marks, strict=True))
        self.unchecked: dict[str, None] = {}
        """The names of the storages met so far in which a change would not show."""

    def through(self, view: Reader) -> Stamps:
        """The same state, for the boxes of a view of the reader."""
        stamps = copy.copy(self)
        stamps._reader = view
        return stamps

    def of(self, box: Box) -> str:
        """A digest that changes when any file or chunk that the box rests on does."""
        text = self._beneath(self._reader, box, None)
        return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()

    def of_version_1(self, box: Box) -> str:
        """The text whose CRC-32 the first checkpoints hold. It covers a box's first chunks only."""
        return self._beneath(self._reader, box, _MARKS_IN_VERSION_1).replace(NAME_ONLY, "")

    def _beneath(self, part: Reader | Storage, box: Box | None, most: int | None) -> str:
        if isinstance(part, Reader):
            inner = (
                [(one, None) for one in part.rests_on()] if box is None else [*part.touches(box)]
            )
            separator = ";" if any(isinstance(one, Reader) for one, _ in inner) else ","
            return separator.join(self._beneath(*pair, most) for pair in inner)
        text = ",".join(self._marks[part](box)[:most])
        if f"{UNKNOWN}," in f"{text},":
            self.unchecked[str(part)] = None
        return text
