"""Cluster files: each is loaded by its library, and the batch ones run their real job scripts."""

import inspect
import json
import os
import shlex
import subprocess

import psutil
import pytest
import yaml

from npc_dask import NpcError
from npc_dask.clusters.cluster_file import KINDS, read_cluster_file
from npc_dask.clusters.deploy import cluster_class, started
from tests.processes import NPC_DASK, ROOT, wait_until
from tests.reference import spiked, write_zarr

CONFIGS = ROOT / "cluster_configs"


def edited(tmp_path, name, **changes):
    path = tmp_path / "cluster.yaml"
    path.write_text(
        yaml.safe_dump(yaml.safe_load((CONFIGS / f"{name}.yaml").read_text()) | changes)
    )
    return path


def test_there_is_a_file_for_each_kind():
    assert sorted(read_cluster_file(path).kind for path in CONFIGS.glob("*.yaml")) == sorted(KINDS)


def test_the_local_cluster_listens_on_loopback_and_is_shut_down():
    said = []
    with (
        pytest.raises(ZeroDivisionError),
        started(read_cluster_file(CONFIGS / "local.yaml"), said.append) as client,
    ):
        client.wait_for_workers(2)
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        sockets = [
            one for process in (psutil.Process(), *workers) for one in process.net_connections()
        ]
        assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}
        raise ZeroDivisionError
    assert said[0].startswith("Dashboard: http://127.0.0.1:")
    wait_until(lambda: not any(worker.is_running() for worker in workers))


def test_the_kubernetes_file_makes_the_operators_spec():
    from dask_kubernetes.operator import make_cluster_spec

    arguments = read_cluster_file(CONFIGS / "kubernetes.yaml").arguments()
    assert set(arguments) <= set(inspect.signature(cluster_class("kubernetes").__init__).parameters)
    in_spec = inspect.signature(make_cluster_spec).parameters
    spec = make_cluster_spec(**{key: value for key, value in arguments.items() if key in in_spec})
    worker = spec["spec"]["worker"]
    container = worker["spec"]["containers"][0]
    assert worker["replicas"] == 8
    assert container["resources"]["limits"] == {"cpu": "4", "memory": "8000000000"}
    assert container["args"][:4] == ["dask", "worker", "--nthreads", "4"]


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_a_batch_file_with_every_setting_makes_a_job_script(tmp_path, kind):
    lines = (CONFIGS / f"{kind}.yaml").read_text().splitlines()
    settings = [
        line[2:] for line in lines if line[2:].partition(":")[0] in KINDS[kind] and line[0] == "#"
    ]
    chosen = yaml.safe_load("\n".join(settings))
    chosen.pop("interface", None)
    chosen |= {
        "env": {"NOTE": "$(touch x); 'y'"},
        "host": "127.0.0.1",
        "log_directory": str(tmp_path),
    }
    with cluster_class(kind)(
        **read_cluster_file(edited(tmp_path, kind, **chosen)).arguments()
    ) as cluster:
        script = cluster.job_script()
    assert all(text in script for text in ("my-project", "02:00:00", "--nthreads 4"))
    export = next(line for line in script.splitlines() if line.startswith("export"))
    assert shlex.split(export) == ["export", "NOTE=$(touch x); 'y'"]


@pytest.fixture
def batch_system(tmp_path, monkeypatch):
    """Stand-ins for the submit and cancel commands. A job is a process here, and its id the pid."""
    folder = tmp_path / "bin"
    folder.mkdir()

    def install(submit_body):
        cancel = f'echo "$1" >> {tmp_path}/cancelled; kill -- "-$1"'
        for name, body in (
            ("sbatch", submit_body),
            ("qsub", submit_body),
            ("scancel", cancel),
            ("qdel", cancel),
        ):
            (folder / name).write_text(f"#!/bin/bash\nset -m\n{body}\n")
            (folder / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return install


def estimate_with(tmp_path, kind, **changes):
    store = write_zarr(tmp_path / "x.zarr", spiked(40, (8000,)), (40, 1000))
    small = {"jobs": 1, "cores": 1, "processes": 1, "memory": "1GB", "host": "127.0.0.1"}
    file = edited(tmp_path, kind, **small | changes)
    command = [*NPC_DASK, "estimate", store, "--cluster", file, "--json", "--method=robust"]
    return subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=200)


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_a_batch_cluster_end_to_end(tmp_path, batch_system, kind):
    # The worker is told to keep its status page on loopback too.
    script = "sed 's/--nthreads/--host 127.0.0.1 --dashboard-address 127.0.0.1:0 &/' \"$1\""
    batch_system(
        f'bash -c "$({script})" > {tmp_path}/job.log 2>&1 &\necho $! | tee {tmp_path}/submitted'
    )
    outcome = estimate_with(tmp_path, kind)
    assert outcome.returncode == 0, outcome.stderr
    assert json.loads(outcome.stdout)["n_components"] == 2
    assert outcome.stderr.startswith("Dashboard: http://127.0.0.1:")
    assert (tmp_path / "cancelled").read_text() == (tmp_path / "submitted").read_text()


def test_a_job_that_stays_queued_times_out_and_is_cancelled(tmp_path, batch_system):
    batch_system(f"sleep 100 > /dev/null 2>&1 &\necho $! | tee {tmp_path}/submitted")
    outcome = estimate_with(tmp_path, "slurm", timeout=1)
    assert outcome.returncode == 2
    assert outcome.stderr.splitlines()[1].startswith(
        "Error: No worker joined the cluster within 1 s"
    )
    assert (tmp_path / "cancelled").read_text() == (tmp_path / "submitted").read_text()


def test_a_refused_job_gives_the_batch_systems_reason(tmp_path, batch_system):
    batch_system("echo 'sbatch: invalid partition' >&2; exit 1")
    outcome = estimate_with(tmp_path, "slurm")
    assert outcome.returncode == 2
    assert "invalid partition" in outcome.stderr
    assert "Traceback" not in outcome.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind: my_module.Cluster", "one of 'local', 'slurm', 'pbs', 'kubernetes'"),
        ("- a list", "gives the kind None"),
        ("kind: local\nwokers: 2", "unknown key 'wokers'"),
        ("kind: local\nworkers: two", "workers is not valid"),
        ("kind: local\nworkers: [", "not readable YAML at line"),
        ("kind: slurm\njobs: 1\ncores: 1", "lacks 'memory'"),
        ("kind: slurm\njobs: 1\ncores: 1\nmemory: 1GB\nqueue: a; b", "queue is not valid"),
        ('kind: pbs\njobs: 1\ncores: 1\nmemory: 1GB\ndirectives: ["a\\nb"]', "single lines"),
    ],
)
def test_mistakes_in_a_file(tmp_path, text, message):
    (tmp_path / "cluster.yaml").write_text(text)
    with pytest.raises(NpcError, match=message):
        read_cluster_file(tmp_path / "cluster.yaml")


def test_times_and_accounts_stay_as_typed(tmp_path):
    text = "kind: slurm\njobs: 1\ncores: 1\nmemory: 1GB\nwalltime: 1:30:00\naccount: 007"
    (tmp_path / "cluster.yaml").write_text(text, encoding="utf-16")
    settings = read_cluster_file(tmp_path / "cluster.yaml").settings
    assert (settings["walltime"], settings["account"]) == ("1:30:00", "007")
