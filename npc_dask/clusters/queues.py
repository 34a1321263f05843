"""Asking a batch system about jobs, through its own commands."""

from __future__ import annotations

import re
import subprocess
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

COMMAND_WAIT = 120  # seconds

_FAILED = ("COMPLETED", "FAILED", "TIMEOUT", "OUT_OF_MEMORY", "BOOT_FAIL", "DEADLINE")
_TAKEN = ("CANCELLED", "PREEMPTED", "NODE_FAIL", "REVOKED")


@dataclass(frozen=True)
class JobState:
    phase: Literal["pending", "running", "ended", "taken"]
    """A job is "taken" when its end was none of its own doing."""
    detail: str
    """In the batch system's words."""


GONE = JobState("ended", "no longer in the queue")


def call(*command: str) -> subprocess.CompletedProcess[str]:
    """In a session of its own, so that the terminal's Ctrl-C cannot cut a submission in half."""
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=COMMAND_WAIT,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def slurm_states(ids: Collection[str]) -> dict[str, JobState]:
    """Empty when the controller does not answer."""
    jobs = f"--jobs={','.join(ids)}"
    answer = call("squeue", "--noheader", "--states=all", "--format=%i|%T|%r", jobs)
    if answer.returncode and "Invalid job id" not in answer.stderr:
        return {}
    states = dict.fromkeys(ids, GONE)
    for job, state, reason in re.findall(r"^(\d+)\|(\w+)\|(.*)$", answer.stdout, re.MULTILINE):
        if state in _FAILED or state in _TAKEN:
            states[job] = JobState("taken" if state in _TAKEN else "ended", state)
        elif state in ("RUNNING", "COMPLETING"):
            states[job] = JobState("running", state)
        else:
            states[job] = JobState("pending", state if reason == "None" else reason)
    return states


def pbs_states(ids: Collection[str]) -> dict[str, JobState]:
    """Without the jobs that the server does not answer for."""
    answer = call("qstat", "-f", *ids)
    gone = "\n".join(re.findall(r".*(?:Unknown Job Id|Job has finished).*", answer.stderr))
    states = {job: GONE for job in ids if re.search(rf"(?<![\w.]){job}\b", gone)}
    for block in answer.stdout.replace("\n\t", "").split("Job Id: ")[1:]:
        fields = dict(re.findall(r"^ +(\w+) = (.*)$", block, re.MULTILINE))
        job, state = re.split(r"\D", block, maxsplit=1)[0], fields.get("job_state")
        detail = fields.get("comment", f"state {state}")
        if state in ("C", "F"):
            states[job] = JobState("ended", detail)
        else:
            states[job] = JobState("running" if state in ("R", "E") else "pending", detail)
    return states


STATES = {"slurm": slurm_states, "pbs": pbs_states}
