"""The command's two ways to get a client: a running scheduler, or a cluster file."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from distributed import Client

from npc_dask.clusters.cluster_file import read_cluster_file
from npc_dask.clusters.deploy import connected, started
from npc_dask.errors import InputError

_LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application", "bokeh")


def connection(
    scheduler: str | None, cluster: str | None, say: Callable[[str], None]
) -> AbstractContextManager[Client]:
    """Its settings are checked at once, and the workers sought only when it is entered."""
    if scheduler and cluster:
        raise InputError("--scheduler and --cluster are two ways to get workers: give one.")
    return _quiet(
        started(read_cluster_file(cluster), say) if cluster else connected(str(scheduler))
    )


@contextmanager
def _quiet(connecting: AbstractContextManager[Client]) -> Iterator[Client]:
    """Every failure that matters reaches us as an exception, and gets one sentence."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        with connecting as client:
            yield client
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
