"""What surrounds every command: its messages, its signals and its exit status."""

import io
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import typer

from npc_dask.errors import NpcError, NpcWarning
from npc_dask.options import declared
from npc_dask.support.advice import advice_in_flags, spelled

MISTAKE, INTERRUPTED = 2, 130
# Those that end a process unless it handles them, as terminals and batch systems send them.
SIGNALS = (
    *("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM"),
    "SIGBREAK",  # Ctrl-Break, on Windows
)
CLEANING_UP = 20.0  # seconds in which a further signal does not cut the cleaning up short
# Flags that stand for arguments other than the options of a pass.
OWN_FLAGS = (
    *("alpha", "method", "max_components", "labels", "color", "overwrite"),
    *("n_samples", "n_features", "n_components", "correct_shrinkage", "absent"),
)


def say(text: str) -> None:
    """Standard output is for results alone."""
    with suppress(OSError):  # the terminal may be gone
        typer.echo(text, err=True)


def answer(text: str) -> None:
    with printing():
        typer.echo(text)


@contextmanager
def printing() -> Iterator[None]:
    """Standard output may be a file on a full disk."""
    try:
        yield
        sys.stdout.flush()
    except (NpcError, BrokenPipeError):  # Typer ends the latter quietly, as `head` expects
        raise
    except OSError as error:
        # What is left in its buffer would fail again as Python exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise NpcError(f"Cannot print the answer ({error.strerror}): make room.") from None


def set_stdout(**settings: Any) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(**settings)


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        say(f"Warning: {spelled(sentence)}")


@contextmanager
def session(checkpoint: str | None = None) -> Iterator[ExitStack]:
    """What is entered on the stack, such as a cluster, ends before the exit status is set."""
    with (
        advice_in_flags({*declared(), *OWN_FLAGS}),
        _exit_status(checkpoint),
        _signals_interrupt(),
        ExitStack() as cleanup,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", NpcWarning)  # commands print them, after the answer
        yield cleanup


@contextmanager
def _signals_interrupt() -> Iterator[None]:
    """Every signal acts as Ctrl-C, and so saves the checkpoint and stops the cluster."""
    deaf_until = 0.0

    def interrupt(*_: object) -> None:
        nonlocal deaf_until
        if time.monotonic() >= deaf_until:
            deaf_until = time.monotonic() + CLEANING_UP
            raise KeyboardInterrupt

    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in SIGNALS if hasattr(signal, name)):
                # One that is ignored, as under nohup, or that has another handler, stays so.
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    restore.callback(signal.signal, number, signal.signal(number, interrupt))
        try:
            yield
        except Exception:
            if deaf_until:  # whatever broke while stopping
                raise KeyboardInterrupt from None
            raise


@contextmanager
def _exit_status(checkpoint: str | None) -> Iterator[None]:
    try:
        yield
    except NpcError as error:
        say(f"Error: {spelled(str(error))}")
        raise typer.Exit(MISTAKE) from None
    except KeyboardInterrupt:
        if checkpoint:
            say(f"Stopped. To resume, run the same command again, with --checkpoint {checkpoint}.")
        else:
            say("Stopped. With --checkpoint DIR, a rerun would resume where this one stopped.")
        raise typer.Exit(INTERRUPTED) from None
