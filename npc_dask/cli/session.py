"""What surrounds every command: its messages, its exit status, and its cluster."""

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
from npc_dask.options import declared, running
from npc_dask.support.advice import advice_in_flags, spelled

MISTAKE, INTERRUPTED = 2, 130
# Those that end a process unless it handles them, as terminals and batch systems send them.
SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGALRM")
CLEANING_UP = 20.0  # seconds in which a further signal does not cut the cleaning up short
# Flags that stand for arguments other than the options of a pass.
OWN_FLAGS = (
    *("alpha", "method", "max_components", "labels", "color", "overwrite"),
    *("n_samples", "n_features", "n_components", "correct_shrinkage"),
)


def say(text: str) -> None:
    """Standard output is for results alone."""
    with suppress(OSError):  # the terminal may be gone
        typer.echo(text, err=True)


class Session:
    def __init__(self, cleanup: ExitStack) -> None:
        self.cleanup = cleanup
        self.connection: Any = None

    def want_cluster(self, scheduler: str | None, cluster: str | None) -> None:
        if scheduler or cluster:
            from npc_dask.api.connecting import Connection

            self.connection = Connection(scheduler, cluster)

    def ready(self, options: dict[str, Any]) -> dict[str, Any]:
        """How to run: with a client and a progress bar. Open the data first, so that mistakes
        come out before a queue's wait."""
        options = {"progress": sys.stderr.isatty(), **running(options)}
        if self.connection:
            options["client"] = self.cleanup.enter_context(self.connection.client(say))
        return options


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        say(f"Warning: {spelled(sentence)}")


@contextmanager
def session(checkpoint: str | None = None) -> Iterator[Session]:
    with (
        advice_in_flags({*declared(), *OWN_FLAGS}),
        _exit_status(checkpoint),
        _signals_interrupt(),
        ExitStack() as cleanup,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", NpcWarning)  # commands print them, after the answer
        yield Session(cleanup)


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
