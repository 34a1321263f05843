"""The ``npc-dask`` command. Heavy libraries load only once a command runs."""

import gc
import os

from npc_dask.cli.commands import app

__all__ = ["app", "main"]


def main() -> None:
    # NumPy and SciPy each bring an OpenBLAS, whose idle threads would spin against each other's.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    # Imports make many objects and no garbage, and at the exit there is no need to look for any.
    gc.set_threshold(50_000, 20, 20)
    try:
        app(prog_name="npc-dask")
    finally:
        gc.freeze()
