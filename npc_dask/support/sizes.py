"""Numbers of bytes, as people type and read them."""

import math

from npc_dask.errors import InputError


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


def size_text(count: float) -> str:
    """Three digits, rounded up, so that a budget copied from a message is enough."""
    units = ["B", "kB", "MB", "GB", "TB", "PB"]
    power = min(int(math.log10(max(count, 1))) // 3, len(units) - 1)
    value = count / 1000**power
    step = 1 if value >= 100 else 0.1 if value >= 10 else 0.01
    return f"{math.ceil(round(value / step, 9)) * step:g} {units[power]}"
