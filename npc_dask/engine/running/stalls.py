"""Telling a long task from one that will never end."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from npc_dask.errors import NpcError

FIRST_WORD = 15.0  # seconds without a sign of life; each later word comes after twice the wait
PATIENCE = 1800.0
BUSY = 0.15  # of a core; an idle worker's heartbeats take a few hundredths

_waits: dict[object, str] = {}
_steps = [0]


def say(text: str) -> None:
    """On standard error, unless the program has set up logging."""
    logging.getLogger("npc_dask").warning(text)


@contextmanager
def step(what: str) -> Iterator[None]:
    """Something that a task waits for. Its end is a sign of life."""
    _waits[key := object()] = what
    try:
        yield
    finally:
        del _waits[key]
        _steps[0] += 1


@dataclass(frozen=True)
class Pulse:
    """What a process has done so far."""

    steps: int
    cpu: float
    clock: float
    waits_for: str | None

    @classmethod
    def now(cls, other_steps: int = 0) -> Pulse:
        oldest = next(iter(_waits.copy().values()), None)
        return cls(_steps[0] + other_steps, time.process_time(), time.monotonic(), oldest)

    def moved_since(self, before: Pulse) -> bool:
        """A task that computes is alive, however long it takes."""
        is_busy = self.cpu - before.cpu > BUSY * (self.clock - before.clock)
        return is_busy or self.steps != before.steps


class Stall:
    """A time without progress: it is spoken of ever more rarely, and in the end is an error."""

    def __init__(self) -> None:
        self.end()

    def end(self) -> None:
        self.seconds, self.next_word, self.seen = 0.0, FIRST_WORD, time.monotonic()
        self.by_cure: dict[str, float] = {}

    def goes_on(self, awaited: str, cure: str, patience: float | None = None) -> None:
        now = time.monotonic()
        # Time for which this process was itself suspended does not count.
        passed, self.seen = min(now - self.seen, FIRST_WORD), now
        self.seconds += passed
        self.by_cure[cure] = self.by_cure.get(cure, 0) + passed
        if self.by_cure[cure] >= (PATIENCE if patience is None else patience):
            raise NpcError(
                f"The run made no progress for {self.seconds:,.0f} seconds, waiting for "
                f"{awaited}: {cure}."
            )
        if self.seconds >= self.next_word:
            self.next_word *= 2
            say(f"No progress for {self.seconds:,.0f} seconds: waiting for {awaited}.")
