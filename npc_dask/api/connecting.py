"""The command's two ways to get a client: a running scheduler, or a cluster file."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from npc_dask.clusters.cluster_file import read_cluster_file
from npc_dask.clusters.deploy import connected, started
from npc_dask.errors import InputError


class Connection:
    """Its settings are checked at once, and the workers sought only when they are needed."""

    def __init__(self, scheduler: str | None, cluster: str | None) -> None:
        if scheduler and cluster:
            raise InputError("--scheduler and --cluster are two ways to get workers: give one.")
        self.target = read_cluster_file(cluster) if cluster else str(scheduler)

    @contextmanager
    def client(self, say: Callable[[str], None]) -> Iterator[Any]:
        import distributed  # noqa: F401 - it sets its loggers' levels as it loads

        with ExitStack() as cleanup:
            # Every failure that matters reaches us as an exception, and gets one sentence.
            for name in (
                "distributed",
                "distributed.client",
                "tornado",
                "tornado.application",
                "bokeh",
            ):
                logger = logging.getLogger(name)
                cleanup.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL)
            target = self.target
            client = connected(target) if isinstance(target, str) else started(target, say)
            yield cleanup.enter_context(client)
