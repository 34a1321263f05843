"""Why a cluster gives no result: the looks that a waiting client takes at it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from npc_dask.engine.running.stalls import Pulse, Stall
from npc_dask.errors import NpcError
from npc_dask.support.sizes import size_text

if TYPE_CHECKING:
    from distributed import Client, Worker

# Seconds.
ANSWER_WAIT = 5.0
WORKER_WAIT = 600.0  # a batch queue may take a while to start one
PAUSE_WAIT = 45.0  # spilling, which alone can end a pause, takes far less

NO_WORKER = ("a worker to join the cluster", "look at the workers' logs or the queue")
GONE = (
    "The scheduler is gone, or cancelled the job: run again, and with checkpoint= nothing that "
    "was finished is lost."
)


class WorkerState(NamedTuple):
    threads: int
    memory_limit: int
    """0 where it has none."""
    memory_used: int
    is_paused: bool
    last_seen: float


def described(client: Client, stall: Stall) -> dict[str, WorkerState] | None:
    """The workers by address, or None while the scheduler does not answer."""
    if client.status != "running" or client.scheduler is None:
        raise NpcError(GONE)
    try:
        found = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=ANSWER_WAIT)
    except TimeoutError:
        stall.goes_on("the scheduler to answer", "restart it, and run again", WORKER_WAIT)
        return None
    return {
        address: WorkerState(
            threads=one["nthreads"],
            memory_limit=one["memory_limit"] or 0,
            memory_used=one["metrics"]["memory"],
            is_paused=one["status"] == "paused",
            last_seen=one["last_seen"],
        )
        for address, one in found["workers"].items()
    }


class Watch:
    def __init__(self, client: Client, has_batch: bool) -> None:
        self.client, self.has_batch, self.stall = client, has_batch, Stall()
        self.pulses: dict[str, Pulse] = {}
        self.heartbeats: dict[str, float] = {}

    def look(self) -> None:
        """Say what the run waits for if nothing moves, and raise if that has lasted too long."""
        workers = described(self.client, self.stall)
        if workers is None:
            return
        if not workers:
            if not self.has_batch:  # which would itself say why
                self.stall.goes_on(*NO_WORKER, WORKER_WAIT)
            return
        silent = [at for at, one in workers.items() if one.last_seen == self.heartbeats.get(at)]
        paused = [at for at, one in workers.items() if one.is_paused]
        self.heartbeats = {at: one.last_seen for at, one in workers.items()}
        pulses = self._pulses([at for at in workers if at not in silent])
        moved = any(
            at not in self.pulses
            # A paused worker keeps a core busy by collecting garbage.
            or (
                pulse.steps != self.pulses[at].steps
                if at in paused
                else pulse.moved_since(self.pulses[at])
            )
            for at, pulse in pulses.items()
        )
        self.pulses |= pulses
        waits = [f"{one.waits_for} on worker {at}" for at, one in pulses.items() if one.waits_for]
        if moved:
            self.stall.end()
        elif waits:
            self.stall.goes_on(waits[0], "check the disk or the connection, and run again")
        elif paused:
            worker = workers[paused[0]]
            self.stall.goes_on(
                f"worker {paused[0]}, which has paused with {size_text(worker.memory_used)} "
                f"in use of its {size_text(worker.memory_limit)}",
                "lower memory=, give the workers more, or make room on their disks",
                PAUSE_WAIT,
            )
        elif silent:
            self.stall.goes_on(f"worker {silent[0]} to answer", "restart it, and run again")
        else:
            self.stall.goes_on("a task that neither computes nor ends", "see the workers' logs")

    def _pulses(self, addresses: list[str]) -> dict[str, Pulse]:
        async def asked() -> dict[str, Pulse]:
            return await self.client.run(_pulse, workers=addresses, on_error="ignore")

        try:
            return self.client.sync(asked, callback_timeout=ANSWER_WAIT) if addresses else {}
        except TimeoutError:
            return {}


def _pulse(dask_worker: Worker) -> Pulse:
    return Pulse.now(dask_worker.state.executed_count)
