"""The ``npc-dask`` command. Heavy libraries load only once a command runs."""

import ctypes
import gc
import os
import sys
from contextlib import suppress

from npc_dask.cli.commands import app

__all__ = ["app", "main"]

M_ARENA_MAX = -8  # from glibc's malloc.h


def main() -> None:
    # NumPy and SciPy each bring an OpenBLAS, whose idle threads would spin against each other's.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    if any(word.startswith("--memory") for word in sys.argv):
        # With a heap for each thread, what one stage has freed is of no use to the next.
        with suppress(OSError, AttributeError, TypeError):  # another system, or another C library
            ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)
    # Imports make many objects and no garbage, and at the exit there is no need to look for any.
    gc.set_threshold(50_000, 20, 20)
    try:
        app(prog_name="npc-dask")
    finally:
        gc.freeze()
