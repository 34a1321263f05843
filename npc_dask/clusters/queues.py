"""Asking a batch system about jobs, through its own commands."""

from __future__ import annotations

import re
import subprocess
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

COMMAND_WAIT = 120  # seconds

_FAILED = ("COMPLETED", "FAILED", "TIMEOUT", "OUT_OF_MEMORY", "BOOT_FAIL", "DEADLINE")
_TAKEN = ("CANCELLED", "PREEMPTED", "NODE_FAIL", "REVOKED")


class JobId(NamedTuple):
    number: str
    home: str = ""
    """Slurm's cluster or PBS's server, where the submission named it. Only that knows the job."""

    def __str__(self) -> str:
        return self.number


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


def submitted(answer: str) -> JobId | None:
    """The job that sbatch or qsub says it has made."""
    after_greetings = answer.rpartition("Submitted batch job")[2]
    found = re.search(r"(\d+)(?:(?: on cluster |;|\.)(\S+))?", after_greetings)
    return JobId(found[1], found[2] or "") if found else None


def addressed(kind: str, jobs: Collection[JobId]) -> Iterator[tuple[str, list[str], list[str]]]:
    """For each home: its name, and the flags and ids by which a command finds the jobs there."""
    for home in dict.fromkeys(job.home for job in jobs):
        numbers = [job.number for job in jobs if job.home == home]
        if not home:
            yield home, [], numbers
        elif kind == "slurm":
            yield home, [f"--clusters={home}"], numbers
        else:
            yield home, [], [f"{number}.{home}" for number in numbers]


def states_of(kind: str, jobs: Collection[JobId]) -> dict[JobId, JobState]:
    ask = slurm_states if kind == "slurm" else pbs_states
    return {
        JobId(number, home): state
        for home, flags, ids in addressed(kind, jobs)
        for number, state in ask(ids, *flags).items()
    }


def slurm_states(ids: Collection[str], *flags: str) -> dict[str, JobState]:
    """Empty when the controller does not answer."""
    jobs = f"--jobs={','.join(ids)}"
    answer = call("squeue", *flags, "--noheader", "--states=all", "--format=%i|%T|%r", jobs)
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


def pbs_states(ids: Collection[str], *flags: str) -> dict[str, JobState]:
    """Without the jobs that the server does not answer for."""
    answer = call("qstat", "-f", *flags, *ids)
    numbers = [job.partition(".")[0] for job in ids]
    gone = "\n".join(re.findall(r".*(?:Unknown Job Id|Job has finished).*", answer.stderr))
    states = {job: GONE for job in numbers if re.search(rf"(?<![\w.]){job}\b", gone)}
    for block in answer.stdout.replace("\n\t", "").split("Job Id: ")[1:]:
        fields = dict(re.findall(r"^ +(\w+) = (.*)$", block, re.MULTILINE))
        job, state = re.split(r"\D", block, maxsplit=1)[0], fields.get("job_state")
        detail = fields.get("comment", f"state {state}")
        if state in ("C", "F"):
            states[job] = JobState("ended", detail)
        else:
            states[job] = JobState("running" if state in ("R", "E") else "pending", detail)
    return states
