"""What surrounds every command: its messages, its exit status, and its cluster."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import typer

from npc_dask.errors import NpcError, NpcWarning
from npc_dask.options import declared, running
from npc_dask.support.advice import advice_in_flags, spelled

MISTAKE, INTERRUPTED = 2, 130
# Flags that stand for arguments other than the options of a pass.
OWN_FLAGS = (
    *("alpha", "method", "max_components", "labels", "color", "overwrite"),
    *("n_samples", "n_features", "n_components"),
)


def say(text: str) -> None:
    """Standard output is for results alone."""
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
        ExitStack() as cleanup,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", NpcWarning)  # commands print them, after the answer
        if threading.current_thread() is threading.main_thread():
            # A batch system's SIGTERM then also saves the checkpoint and stops the cluster.
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            cleanup.callback(signal.signal, signal.SIGTERM, previous)
        yield Session(cleanup)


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
