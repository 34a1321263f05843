"""Reach a running scheduler, or start a cluster and see that it is shut down."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from npc_dask.clusters.cluster_file import ClusterFile
from npc_dask.clusters.workers import wait_for_workers
from npc_dask.errors import InputError, NpcError, PathError, require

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
        client = Client(scheduler_file=scheduler) if is_file else Client(scheduler)
    except Exception as error:
        raise InputError(
            f"Cannot connect to the scheduler {scheduler} ({_one_line(error)}): check that it is "
            "running, and Dask's TLS settings if it uses TLS."
        ) from None
    with client:
        yield client


@contextmanager
def started(file: ClusterFile, say: Callable[[str], None]) -> Iterator[Client]:
    """A client of a new cluster, once its first worker is there."""
    from distributed import Client

    make = cluster_class(file.kind)
    if file.kind in _SUBMIT and not shutil.which(submit := _SUBMIT[file.kind][1]):
        raise NpcError(f"There is no {submit} command here: run this on the cluster's login node.")
    quiet = {} if file.kind == "kubernetes" else {"silence_logs": logging.CRITICAL}
    try:
        cluster = make(**file.arguments(), **quiet)
    except Exception as error:
        raise _failure(file, error) from None
    try:
        with Client(cluster) as client:
            say(f"Dashboard: {cluster.dashboard_link}")
            if "jobs" in file.settings:
                _submit(cluster, file)
            wait_for_workers(client, file.timeout)
            yield client
    finally:
        # Having closed everything, Dask asserts that each job ran, which a refused one did not.
        with suppress(AssertionError):
            cluster.close()


def cluster_class(kind: str) -> Any:
    if kind == "kubernetes":
        return require("dask_kubernetes.operator", "A Kubernetes cluster").KubeCluster
    if kind in _SUBMIT:
        return getattr(require("dask_jobqueue", "A batch cluster"), _SUBMIT[kind][0])
    from distributed import LocalCluster

    return LocalCluster


def _submit(cluster: Any, file: ClusterFile) -> None:
    async def submitted() -> None:
        cluster.scale(jobs=file.settings["jobs"])
        await cluster  # so that a refusal by the batch system is an error here, not a time-out

    try:
        cluster.sync(submitted)
    except Exception as error:
        raise _failure(file, error) from None


def _failure(file: ClusterFile, error: Exception) -> NpcError:
    return NpcError(
        f"The {file.kind} cluster did not start ({_one_line(error)}): correct its file or its "
        "environment."
    )


def _one_line(error: Exception) -> str:
    return " ".join(str(error).rpartition("stderr:")[2].split()) or type(error).__name__
