"""Reach a running scheduler, or start a cluster and see that it is shut down."""

from __future__ import annotations

import logging
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from npc_dask.clusters.batch import Batch, start_failure
from npc_dask.clusters.cluster_file import ClusterFile
from npc_dask.clusters.watch import GONE
from npc_dask.clusters.workers import BATCHES, Workers, check_limit
from npc_dask.errors import InputError, NpcError, PathError, one_line, require

if TYPE_CHECKING:
    from distributed import Client

_SUBMIT = {"slurm": ("SLURMCluster", "sbatch"), "pbs": ("PBSCluster", "qsub")}


@contextmanager
def connected(scheduler: str) -> Iterator[Client]:
    """A client of the scheduler at an address, or in a scheduler file."""
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise PathError(
            f"There is no scheduler file at {scheduler}: give one, or an address such as "
            "tcp://10.0.0.1:8786."
        )
    try:
        client = Client(
            **{"scheduler_file" if is_file else "address": scheduler}, set_as_default=False
        )
    except Exception as error:
        raise InputError(
            f"Cannot connect to the scheduler {scheduler} ({one_line(error)}): check that it is "
            "running, and Dask's TLS settings if it uses TLS."
        ) from None
    with client:
        try:
            yield client
        except Exception as error:  # also from plain Dask arrays, which nobody watches
            is_gone = client.status != "running" or isinstance(error, CancelledError)
            if is_gone and not isinstance(error, NpcError):
                raise NpcError(GONE) from None
            raise


@contextmanager
def started(file: ClusterFile, say: Callable[[str], None]) -> Iterator[Client]:
    """A client of a new cluster, once its first worker is there."""
    from distributed import Client

    check_limit("Each worker of the cluster file", file.worker_memory)
    make = cluster_class(file.kind)
    if file.kind in _SUBMIT and not shutil.which(submit := _SUBMIT[file.kind][1]):
        raise NpcError(f"There is no {submit} command here: run this on the cluster's login node.")
    quiet = {} if file.kind == "kubernetes" else {"silence_logs": logging.CRITICAL}
    try:
        cluster = make(**file.arguments(), **quiet)
    except Exception as error:
        raise start_failure(file, error) from None
    batch = None
    with ExitStack() as cleanup:
        cleanup.callback(cluster.close)
        client = cleanup.enter_context(Client(cluster, set_as_default=False))
        say(f"Dashboard: {cluster.dashboard_link}")
        try:
            if file.kind in _SUBMIT:
                batch = BATCHES[client] = Batch(cluster, client, file, say)
                cleanup.callback(BATCHES.pop, client)
                cleanup.enter_context(batch)
            Workers(client).wait_for_one(file.timeout)
            yield client
        except Exception:
            if batch and batch.failure:  # the cause, of which the rest is the effect
                raise batch.failure from None
            raise


def cluster_class(kind: str) -> Any:
    if kind == "kubernetes":
        return require("dask_kubernetes.operator", "A Kubernetes cluster").KubeCluster
    if kind in _SUBMIT:
        # As it loads, it makes Ctrl-C exit with the status of success.
        handler = signal.getsignal(signal.SIGINT)
        try:
            return getattr(require("dask_jobqueue", "A batch cluster"), _SUBMIT[kind][0])
        finally:
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, handler)
    from distributed import LocalCluster

    return LocalCluster
