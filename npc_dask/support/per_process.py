"""State that is costly to make, such as an open file, behind an object that is sent to workers."""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Generic, Self, TypeVar

T = TypeVar("T")

_LIVING: weakref.WeakValueDictionary[bytes, PerProcess] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


class PerProcess:
    """It is pickled without its state. All copies that reach one process are one object there,
    which is freed with the last reader that holds it. Subclasses take no arguments."""

    def __init__(self) -> None:
        self._identity = os.urandom(16)

    def __reduce__(self) -> tuple[Callable[..., PerProcess], tuple[type[Self], bytes]]:
        with _LOCK:
            _LIVING[self._identity] = self
        return _copy_here, (type(self), self._identity)


class Recent(Generic[T]):
    """The few things that were used last. Each goes at the latest when its owner does."""

    def __init__(self, most: int) -> None:
        self.most, self.lock = most, threading.Lock()
        self.things: dict[Hashable, T] = {}

    def get(self, owner: PerProcess, key: Hashable, make: Callable[[], T]) -> T:
        key = id(owner), key
        with self.lock:
            if (thing := self.things.pop(key, None)) is None:
                thing = make()
                weakref.finalize(owner, self.things.pop, key, None)
            self.things[key] = thing
            for old in list(self.things)[: -self.most]:
                self.things.pop(old, None)
            return thing


def _copy_here(kind: type[PerProcess], identity: bytes) -> PerProcess:
    fresh = kind()
    fresh._identity = identity
    with _LOCK:
        return _LIVING.setdefault(identity, fresh)
