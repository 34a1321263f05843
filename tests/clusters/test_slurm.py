"""The command on a real Slurm of one node, which these tests start on loopback."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

import npc_dask
from tests.conftest import need
from tests.processes import NPC_DASK, free_port, running, wait_until
from tests.reference import assert_is_gram_of, spiked, write_zarr

pytestmark = pytest.mark.xdist_group("slurm")

X = spiked(16, (64_000,))


@pytest.fixture(scope="module", autouse=True)
def slurm():
    daemons = all(map(shutil.which, ("slurmctld", "slurmd", "munged")))
    need(daemons and os.geteuid() == 0, "slurm-wlm, munge and root")
    script = Path(__file__).with_name("local-slurm")
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("SLURM_DIR", folder)
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        for name in ("SLURMCTLD_PORT", "SLURMD_PORT"):
            patch.setenv(name, str(free_port()))
        subprocess.run([script, "up"], check=True)
        yield
        subprocess.run([script, "down"], check=True)


def queued(states="PENDING,RUNNING"):
    return subprocess.check_output(["squeue", "-h", "-o%i", "-t", states], text=True).split()


@pytest.fixture
def command(tmp_path):
    """Starts `npc-dask gram` on a store, and sees that it leaves the queue empty."""
    write_zarr(tmp_path / "x.zarr", X, (16, 2000))

    @contextmanager
    def start(store="x.zarr", **settings):
        usual = {"kind": "slurm", "jobs": 1, "cores": 1, "memory": "1GB", "interface": "lo"}
        (tmp_path / "cluster.yaml").write_text(yaml.safe_dump(usual | settings))
        words = ["gram", store, "-o", "gram.zarr", "--cluster=cluster.yaml", "--checkpoint=kept"]
        with running([*NPC_DASK, *words], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as one:
            yield one
        assert not queued()

    return start


def ended(process):
    said = process.communicate(timeout=200)[1]
    assert "Traceback" not in said
    return process.returncode, said


def test_a_pass_outlives_its_jobs(command, tmp_path):
    # Opening a pipe waits for a writer, so the pass cannot end before the chunk is back.
    chunk = tmp_path / "x.zarr" / "c" / "0" / "20"
    chunk.rename(tmp_path / "aside")
    os.mkfifo(chunk)
    with command() as process:
        wait_until((tmp_path / "kept" / "gram-part-2.npz").exists)
        (job,) = queued()
        subprocess.run(["scancel", job], check=True)
        wait_until(lambda: job not in queued("RUNNING,COMPLETING"))
        (tmp_path / "aside").replace(chunk)
        status, said = ended(process)
    assert status == 0, said
    assert f"Job {job} ended (CANCELLED).\nSubmitted job {int(job) + 1} instead." in said
    assert_is_gram_of(npc_dask.load_gram(tmp_path / "gram.zarr"), X)


def test_ctrl_c_saves_the_checkpoint_and_fails(command, tmp_path):
    chunk = tmp_path / "x.zarr" / "c" / "0" / "20"
    chunk.unlink()
    os.mkfifo(chunk)
    with command() as process:
        wait_until((tmp_path / "kept" / "gram-part-2.npz").exists)
        process.send_signal(signal.SIGINT)
        status, said = ended(process)
    assert status == 130
    assert said.endswith("with --checkpoint kept.\n")


def test_pending_jobs_are_explained_and_a_hangup_cancels_them(command):
    with command(queue="closed", jobs=2) as process:
        process.stderr.readline()
        waiting = process.stderr.readline()
        process.send_signal(signal.SIGHUP)
        assert ended(process)[0] == 130
    assert waiting == "Waiting for a worker, with 2 jobs pending (PartitionDown).\n"


def test_a_job_that_stays_pending_times_out(command):
    with command(queue="closed", timeout=3) as process:
        status, said = ended(process)
    assert status == 2
    assert "Error: No worker joined the cluster within 3 seconds, with 1 job pending" in said


def test_a_job_that_dies_at_once_shows_its_log(command):
    with command(python="/no/such/python", timeout=1800) as process:
        status, said = ended(process)
    assert status == 2
    assert "ended before its worker joined (FAILED)" in said
    assert "/no/such/python: No such file or directory" in said


def test_a_refused_job_gives_slurms_reason(command):
    with command(queue="nowhere") as process:
        status, said = ended(process)
    assert status == 2
    assert "invalid partition specified: nowhere" in said
