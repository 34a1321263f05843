"""Keep a cluster's batch jobs going: submit them, replace those that end, and cancel the rest."""

from __future__ import annotations

import itertools
import shlex
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from npc_dask.clusters.cluster_file import ClusterFile
from npc_dask.clusters.queues import JobId, JobState, addressed, call, states_of, submitted
from npc_dask.errors import NpcError, one_line

if TYPE_CHECKING:
    from distributed import Client

TICK = 0.5  # seconds
RAREST_LOOK = 30.0  # seconds between questions to a queue in which nothing changes
FIRST_WORD = 5.0
FRUITLESS_ROUNDS = 4  # of all jobs ending with no sum finished
LOG_LINES = 12


@dataclass
class _Job:
    name: str
    state: JobState | None = None
    has_joined: bool = False


class Batch:
    """dask-jobqueue gives the scheduler and the job script, but never looks at the queue."""

    def __init__(
        self,
        cluster: Any,
        client: Client,
        file: ClusterFile,
        say: Callable[[str], None],
    ) -> None:
        self.cluster, self.client, self.file, self.say = cluster, client, file, say
        self.jobs: dict[JobId, _Job] = {}
        self.numbers = itertools.count()
        self.failure: NpcError | None = None
        self.is_awaited = True
        """Whether the client waits for a worker, although it has given out no task."""
        self.fruitless = 0
        """How many jobs have ended since the last sum arrived."""
        self.any_joined, self.last_end = False, ""
        self.closing = threading.Event()
        self.thread = threading.Thread(target=self._keep, name="npc-dask-batch")

    def __enter__(self) -> Batch:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.closing.set()
        self.thread.join()

    def _cancel(self) -> None:
        for _, flags, ids in addressed(self.file.kind, self.jobs):
            command = [*shlex.split(self.cluster.job_cls.cancel_command), *flags, *ids]
            if call(*command).returncode and self._may_be_left():
                self.say(f"Warning: jobs may be left in the queue: run {shlex.join(command)}")

    def _may_be_left(self) -> bool:
        states = states_of(self.file.kind, self.jobs)
        return any(
            job not in states or states[job].phase in ("pending", "running") for job in self.jobs
        )

    def _keep(self) -> None:
        try:
            self._watch()
        except Exception as error:
            self.failure = error if isinstance(error, NpcError) else start_failure(self.file, error)
            self.client.close()  # which ends every wait for a result
        finally:
            self._cancel()  # on this thread, which no signal interrupts

    def _watch(self) -> None:
        scheduler = self.cluster.scheduler
        changed = looked = served = time.monotonic()
        seen: set[str] = set()
        next_word = FIRST_WORD
        while not self.closing.is_set() and threading.main_thread().is_alive():
            now, has_work = time.monotonic(), self.is_awaited or bool(scheduler.tasks)
            names = {str(worker.name) for worker in list(scheduler.workers.values())}
            if names != seen:
                seen, changed = names, now
                for job in self.jobs.values():
                    job.has_joined |= any(name.startswith(job.name) for name in names)
                    self.any_joined |= job.has_joined
            if self.jobs and now - looked >= min(RAREST_LOOK, 1 + (now - changed) / 10):
                looked = now
                if self._look():
                    changed = now
            if has_work:
                self._replace()
            if names or not has_work:
                served, next_word = now, FIRST_WORD
            elif now - served >= self.file.timeout:
                raise NpcError(
                    f"No worker joined the cluster within {self.file.timeout:g} seconds, with "
                    f"{self._queue_text()}: raise timeout in the cluster file, or ask for less "
                    f"or for another queue.{self._log_of_running()}"
                )
            elif now - served >= next_word:
                next_word *= 3
                self.say(f"Waiting for a worker, with {self._queue_text()}.")
            self.closing.wait(TICK)

    def _look(self) -> bool:
        """Take in what the queue says, and tell whether any of it is new."""
        is_new = False
        states = states_of(self.file.kind, self.jobs)
        for number, job in list(self.jobs.items()):
            if (state := states.get(number)) is None or job.state == state:
                continue
            is_new, job.state = True, state
            if state.phase in ("ended", "taken"):
                del self.jobs[number]
                self.fruitless += 1
                self._note_end(number, job, state)
        return is_new

    def _note_end(self, number: JobId, job: _Job, state: JobState) -> None:
        never_joined = state.phase == "ended" and not job.has_joined
        when = " before its worker joined" if never_joined else ""
        ended = f"Job {number} ended{when} ({state.detail})"
        # One bad node among good ones is no reason to stop.
        if never_joined and not self.any_joined and (self.fruitless > 1 or not self._running()):
            raise NpcError(
                f"{ended}: correct the cluster file, or what the nodes have installed."
                f"{self._log_of(number)}"
            )
        self.last_end = f" {ended}.{self._log_of(number)}"
        self.say(f"{ended}.")

    def _replace(self) -> None:
        wanted = self.file.jobs
        if self.fruitless < FRUITLESS_ROUNDS * wanted + 2:
            for _ in range(wanted - len(self.jobs)):
                if not self.closing.is_set():
                    self._submit()
        elif not self.jobs:
            raise NpcError(
                f"{self.fruitless} jobs ended in turn before any more of the pass was finished: "
                f"give them more walltime or memory in the cluster file.{self.last_end}"
            )

    def _submit(self) -> None:
        name, spec = f"npc-dask-{next(self.numbers)}-worker", self.cluster.new_spec
        job = spec["cls"](self.cluster.scheduler_address, name=name, **spec["options"])
        with job.job_file() as script:
            answer = call(*shlex.split(job.submit_command), script)
        found = None if answer.returncode else submitted(answer.stdout)
        if found:
            self.jobs[found] = _Job(name)
            if self.last_end:
                self.say(f"Submitted job {found} instead.")
        elif self.any_joined:  # a controller that is busy for a moment must not end a long pass
            self.fruitless += 1
            self.last_end = f" {start_failure(self.file, answer.stderr)}"
            self.closing.wait(FIRST_WORD)
        else:
            raise start_failure(self.file, answer.stderr or answer.stdout)

    def _running(self) -> list[JobId]:
        return [n for n, job in self.jobs.items() if job.state and job.state.phase == "running"]

    def _queue_text(self) -> str:
        counts = Counter(
            "submitted"
            if job.state is None
            else f"pending ({job.state.detail})"
            if job.state.phase == "pending"
            else "running but not connected"
            for job in self.jobs.values()
        )
        return (
            " and ".join(f"{n} job{'s' * (n > 1)} {text}" for text, n in counts.items()) or "no job"
        )

    def _log_of_running(self) -> str:
        return "".join(map(self._log_of, self._running()[:1]))

    def _log_of(self, number: JobId) -> str:
        folder = Path(self.cluster.new_spec["options"].get("log_directory") or ".")
        for pattern in (f"*-{number}.err", f"slurm-{number}.out", f"{number}.*ER", f"*.e{number}"):
            for path in folder.glob(pattern):
                with path.open("rb") as log:
                    log.seek(max(0, path.stat().st_size - 4000))
                    lines = log.read().decode(errors="replace").splitlines()[-LOG_LINES:]
                if lines:
                    return f"\nThe end of {path}:" + "".join(f"\n  {line}" for line in lines)
        return f"\nJob {number} has left no log in {folder.absolute()}."


def start_failure(file: ClusterFile, cause: object) -> NpcError:
    text = one_line(cause)
    return NpcError(
        f"The {file.kind} cluster did not start ({text}): correct its file or its environment."
    )
