"""What surrounds every command: its messages, its exit status, and its cluster."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import typer

from npc_dask.errors import InputError, NpcError, NpcWarning

MISTAKE, INTERRUPTED = 2, 130


def say(text: str) -> None:
    """Standard output is for results alone."""
    typer.echo(text, err=True)


class Session:
    def __init__(self, cleanup: ExitStack) -> None:
        self.cleanup = cleanup
        self.scheduler: str | None = None
        self.cluster: Any = None

    def want_cluster(self, scheduler: str | None, cluster: str | None) -> None:
        if scheduler and cluster:
            raise InputError("--scheduler and --cluster are two ways to get workers: give one.")
        if cluster:
            from npc_dask.clusters.cluster_file import read_cluster_file

            self.cluster = read_cluster_file(cluster)
        self.scheduler = scheduler

    def ready(self, data: Any, options: dict[str, Any]) -> dict[str, Any]:
        """The options with a client and a progress bar. Mistakes come out before a queue's wait."""
        options = {"progress": sys.stderr.isatty(), **options}
        if not self.scheduler and not self.cluster:
            return options
        from npc_dask.api.functions import preview
        from npc_dask.clusters.deploy import connected, started

        preview(data, options)
        # Every failure that matters reaches us as an exception, and gets one sentence.
        import distributed  # noqa: F401 - it sets its loggers' levels as it loads

        for name in ("distributed", "tornado", "bokeh"):
            logger = logging.getLogger(name)
            self.cleanup.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        client = connected(self.scheduler) if self.scheduler else started(self.cluster, say)
        return {**options, "client": self.cleanup.enter_context(client)}


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        say(f"Warning: {sentence}")


@contextmanager
def session(checkpoint: str | None = None) -> Iterator[Session]:
    try:
        with ExitStack() as cleanup, warnings.catch_warnings():
            warnings.simplefilter("ignore", NpcWarning)  # commands print them, after the answer
            if threading.current_thread() is threading.main_thread():
                # A batch system's SIGTERM then also saves the checkpoint and stops the cluster.
                previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
                cleanup.callback(signal.signal, signal.SIGTERM, previous)
            yield Session(cleanup)
    except NpcError as error:
        say(f"Error: {error}")
        raise typer.Exit(MISTAKE) from None
    except KeyboardInterrupt:
        if checkpoint:
            say(f"Stopped. To resume, run the same command again, with --checkpoint {checkpoint}.")
        else:
            say("Stopped. With --checkpoint DIR, a rerun would resume where this one stopped.")
        raise typer.Exit(INTERRUPTED) from None
