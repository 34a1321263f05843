"""Cluster files: each is loaded by its library, and its commands are run on loopback."""

import inspect
import json
import os
import re
import shlex
import subprocess
import sys
import urllib.request
from importlib.metadata import metadata
from pathlib import Path

import psutil
import pytest
import yaml
from distributed import Client
from packaging.requirements import Requirement

import npc_dask
from npc_dask import NpcError
from npc_dask.clusters.cluster_file import KINDS, read_cluster_file
from npc_dask.clusters.deploy import cluster_class, started
from npc_dask.clusters.queues import JobId, addressed, states_of, submitted
from tests.processes import NPC_DASK, ROOT, free_port, running, wait_until
from tests.reference import assert_is_gram_of, spiked, write_zarr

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


def test_the_kubernetes_specs_commands_make_a_cluster(monkeypatch):
    arguments = read_cluster_file(CONFIGS / "kubernetes.yaml").arguments()
    assert set(arguments) <= set(inspect.signature(cluster_class("kubernetes").__init__).parameters)
    spec = arguments["custom_cluster_spec"]["spec"]
    scheduler, worker = (spec[role]["spec"]["containers"][0] for role in ("scheduler", "worker"))
    assert spec["worker"]["replicas"] == 8
    assert worker["resources"]["limits"] == {"cpu": "4", "memory": "8000000000"}

    def on_loopback(container, *more):
        """The pod's command from this environment, with only its addresses changed."""
        program, *words = container["args"]
        here = {"0.0.0.0": "127.0.0.1", "8788": "127.0.0.1:0", "$(DASK_WORKER_NAME)": "pod"}
        return running(
            [Path(sys.executable).with_name(program), *(here.get(w, w) for w in words), *more]
        )

    port, status = free_port(), f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", f"tcp://127.0.0.1:{port}")  # as the operator does
    with (
        on_loopback(scheduler, f"--port={port}", f"--dashboard-address={status}"),
        on_loopback(worker, "--host=127.0.0.1"),
        Client(f"tcp://127.0.0.1:{port}", timeout=120, set_as_default=False) as client,
    ):
        x = spiked(12, (3000,))
        assert_is_gram_of(npc_dask.compute_gram(x, client=client), x)
        probe = scheduler["readinessProbe"]["httpGet"]["path"]
        with urllib.request.urlopen(f"http://{status}{probe}") as answer:
            assert answer.status == 200


def test_the_image_pins_versions_that_the_package_takes():
    pins = dict(re.findall(r"ARG (\w+)_VERSION=(\S+)", (CONFIGS / "Dockerfile").read_text()))
    needs = [Requirement(text) for text in metadata("npc-dask").get_all("Requires-Dist")]
    taken = {need.name: need.specifier for need in needs if need.marker is None}
    assert all(pins[name.upper()] in taken[name] for name in ("dask", "numpy", "zarr"))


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
def pbs(tmp_path, monkeypatch):
    """Stand-ins, since Debian has no PBS. A job is a process, and its id the pid."""
    folder = tmp_path / "bin"
    folder.mkdir()

    def install(**bodies):
        cancel = f'echo "$1" >> {tmp_path}/cancelled; kill -- "-$1"'
        for name, body in {"qdel": cancel, "qstat": "exit 1", **bodies}.items():
            (folder / name).write_text(f"#!/bin/bash\nset -m\n{body}\n")
            (folder / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return install


def test_a_pbs_cluster_end_to_end(tmp_path, pbs):
    # The worker is told to keep its status page on loopback too.
    script = "sed 's/--nthreads/--host 127.0.0.1 --dashboard-address 127.0.0.1:0 &/' \"$1\""
    pbs(qsub=f'bash -c "$({script})" > {tmp_path}/log 2>&1 &\necho $! | tee {tmp_path}/submitted')
    store = write_zarr(tmp_path / "x.zarr", spiked(40, (8000,)), (40, 1000))
    file = edited(tmp_path, "pbs", jobs=1, cores=1, processes=1, memory="1GB", host="127.0.0.1")
    command = [*NPC_DASK, "estimate", store, "--cluster", file, "--json", "--method=robust"]
    outcome = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=200)
    assert outcome.returncode == 0, outcome.stderr
    assert json.loads(outcome.stdout)["n_components"] == 2
    assert (tmp_path / "cancelled").read_text() == (tmp_path / "submitted").read_text()


def test_the_states_of_pbs_jobs(pbs):
    pbs(
        qstat="""printf 'Job Id: 7.head\\n    job_state = Q\\n'
        printf '    comment = Not Running: Insuffi\\n\\tcient ncpus\\n\\n'
        printf 'Job Id: 8.head\\n    job_state = R\\n'
        echo 'qstat: 19.head Job has finished, use -x or -H' >&2; exit 35"""
    )
    states = states_of("pbs", [JobId(number, "head") for number in ("7", "8", "9", "19")])
    phases = {job.number: state.phase for job, state in states.items()}
    assert phases == {"7": "pending", "8": "running", "19": "ended"}
    assert states[JobId("7", "head")].detail == "Not Running: Insufficient ncpus"


@pytest.mark.parametrize(
    ("kind", "answer", "words"),
    [
        ("slurm", "Submitted batch job 7\n", ["7"]),
        ("slurm", "90% of your quota is used\nSubmitted batch job 7\n", ["7"]),
        ("slurm", "7;far\n", ["--clusters=far", "7"]),
        ("pbs", "7.far.example.org\n", ["7.far.example.org"]),
    ],
)
def test_a_job_is_sought_where_it_was_taken(kind, answer, words):
    assert [flags + ids for _, flags, ids in addressed(kind, [submitted(answer)])] == [words]


def test_a_slurm_job_on_another_cluster_is_watched_and_cancelled(tmp_path, pbs):
    far = '[ "$1" = --clusters=far ] || { echo "error: Invalid job id specified" >&2; exit 1; }\n'
    pbs(
        sbatch="echo Submitted batch job 7 on cluster far",
        squeue=far + "echo 'CLUSTER: far'; echo '7|PENDING|Priority'",
        scancel=far + f"echo $2 > {tmp_path}/cancelled",
    )
    changes = {"jobs": 1, "host": "127.0.0.1", "timeout": 2, "log_directory": str(tmp_path)}
    file = read_cluster_file(edited(tmp_path, "slurm", directives=["--clusters=far"], **changes))
    with pytest.raises(NpcError, match=r"1 job pending \(Priority\)"), started(file, print):
        pass
    assert (tmp_path / "cancelled").read_text() == "7\n"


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


def test_workers_too_small_for_python_are_refused_before_any_is_started(tmp_path):
    file = read_cluster_file(edited(tmp_path, "slurm", memory="260MB", processes=2))
    with pytest.raises(NpcError, match="memory limit of 130 MB"), started(file, print):
        pass


def test_times_and_accounts_stay_as_typed(tmp_path):
    text = "kind: slurm\njobs: 1\ncores: 1\nmemory: 1GB\nwalltime: 1:30:00\naccount: 007"
    (tmp_path / "cluster.yaml").write_text(text, encoding="utf-16")
    settings = read_cluster_file(tmp_path / "cluster.yaml").settings
    assert (settings["walltime"], settings["account"]) == ("1:30:00", "007")
