"""What a pass has to work with: threads, memory and scratch space."""

from __future__ import annotations

import ctypes
import os
import re
import shutil
import weakref
from contextlib import suppress
from pathlib import Path

import numpy as np

from npc_dask.engine.planning.memory import LARGEST_KEPT
from npc_dask.engine.planning.route import Machine
from npc_dask.errors import InputError
from npc_dask.support.scratch import scratch_folder

SHARE_OF_AVAILABLE = 0.8
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h

_reusers: set[int] = set()


def parse_size(size: int | float | str) -> int:
    from dask.utils import parse_bytes

    try:
        has_number = any(character.isdigit() for character in str(size))
        count = parse_bytes(size) if has_number else 0
    except (ValueError, TypeError, AttributeError, OverflowError):
        count = 0
    if count <= 0:
        raise InputError(f'memory is {size!r}: give a positive size, such as "2GB" or "500MB".')
    return count


def this_machine(threads: int | None, budget: int | None, scratch: str | None) -> Machine:
    import dask.config
    from dask.system import cpu_count

    threads = threads or dask.config.get("num_workers", None) or cpu_count()
    return Machine(threads, budget or default_budget(), scratch_room(scratch))


def default_budget() -> int:
    import psutil

    available = min([psutil.virtual_memory().available, *container_room()])
    return int(SHARE_OF_AVAILABLE * available)


def container_room(root: Path = Path("/")) -> list[int]:
    """What is left under each memory limit of this process's control groups, version 1 or 2."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    rooms = []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:
            mount, names = "", ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            mount = "memory"
            names = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        else:
            continue
        # A batch system limits a parent of the job's group; a container sees only the root.
        for level in (Path(group), *Path(group).parents):
            folder = root / "sys/fs/cgroup" / mount / str(level).lstrip("/")
            try:
                limit, used = (int((folder / name).read_text()) for name in names[:2])
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # no such group, or the limit "max"
                continue
            rooms.append(max(1, limit - used + int(stat.get(names[2], 0))))
    return rooms


def keep_large_blocks() -> None:
    """Once glibc has seen a block this large freed, it keeps smaller ones for use again."""
    np.empty(LARGEST_KEPT - 2**13, np.uint8)


def return_freed_memory() -> None:
    """Between two stages of a command: glibc keeps what threads freed where no other can use it."""
    with suppress(OSError, AttributeError, TypeError):  # another system, or another C library
        ctypes.CDLL(None).malloc_trim(0)


def reuse_freed_memory(owner: object) -> None:
    """For as long as the owner lives, let glibc keep freed blocks as it does by default.

    Dask starts workers with a setting under which every large array is mapped and zeroed anew.
    """
    if id(owner) in _reusers:
        return
    with suppress(OSError, AttributeError):  # another system, or another C library
        started_with = Path("/proc/self/environ").read_bytes()
        if found := re.search(rb"(?:^|\0)MALLOC_TRIM_THRESHOLD_=(\d+)", started_with):
            _set_thresholds(2 * LARGEST_KEPT, LARGEST_KEPT)
            _reusers.add(id(owner))
            weakref.finalize(owner, _stop_reusing, id(owner), int(found[1]))


def _stop_reusing(owner: int, trim: int) -> None:
    _reusers.discard(owner)
    if not _reusers:
        _set_thresholds(trim, 2**17)


def _set_thresholds(trim: int, mmap: int) -> None:
    library = ctypes.CDLL(None)
    library.mallopt(M_TRIM_THRESHOLD, trim)
    library.mallopt(M_MMAP_THRESHOLD, mmap)


def scratch_room(scratch: str | None) -> int:
    """The free bytes where scratch files would go. A folder that is not there yet is made later."""
    folder = Path(scratch_folder(scratch)).absolute()
    existing = next(level for level in (folder, *folder.parents) if level.exists())
    if existing.is_dir() and os.access(existing, os.W_OK):
        return shutil.disk_usage(existing).free
    if scratch is None:
        return 0
    raise InputError(f"scratch is {scratch}, which is not a writable folder: give one that is.")
