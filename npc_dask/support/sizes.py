"""Numbers of bytes, as people read them."""

import math


def size_text(count: float) -> str:
    """Three digits, rounded up, so that a budget copied from a message is enough."""
    units = ["B", "kB", "MB", "GB", "TB", "PB"]
    power = min(int(math.log10(max(count, 1))) // 3, len(units) - 1)
    value = count / 1000**power
    step = 1 if value >= 100 else 0.1 if value >= 10 else 0.01
    return f"{math.ceil(round(value / step, 9)) * step:g} {units[power]}"
