"""Run a graph on threads of this process, and watch that they get on."""

from __future__ import annotations

import functools
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from typing import TYPE_CHECKING

import dask.config
import dask.local
from dask.callbacks import Callback

from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.running.graph import Graph
from npc_dask.engine.running.stalls import Pulse, Stall
from npc_dask.errors import NpcError

if TYPE_CHECKING:
    from dask.typing import Key

LOOK_EVERY = 2.0  # seconds
GRACE = 5.0  # seconds for running tasks to end after a failure or Ctrl-C


def run_on_threads(graph: Graph, key: Key, ahead: int) -> None:
    """Run all that the key needs, with `ahead` more tasks handed over than there are threads."""
    threads, control = graph.job.route.threads, graph.job.control
    with one_blas_thread():
        pool = _Pool(threads)
        try:
            _scheduler(pool, threads + ahead)(graph.nodes, [key])
        finally:
            control.stopped = True
            # A task that is stuck may yet write to its file, whose number must not be reused.
            if pool.close():
                for stage in list(control.stages):
                    stage.close()


def _scheduler(pool: _Pool, at_once: int) -> Callable[..., object]:
    configured = dask.config.get("scheduler", None)
    if callable(configured):
        return configured
    if configured in ("sync", "synchronous", "single-threaded"):
        return dask.local.get_sync
    # Left to find the callbacks itself, Dask takes them from every other thread meanwhile.
    return functools.partial(
        dask.local.get_async, pool.submit, at_once, chunksize=1, callbacks=list(Callback.active)
    )


class _Pool:
    """Unlike the standard library's, it can leave behind a thread whose read never returns."""

    def __init__(self, count: int) -> None:
        self.queue: queue.SimpleQueue[tuple[Future[object], Callable[[], object]] | None]
        self.queue, self.closed = queue.SimpleQueue(), threading.Event()
        self.unfinished: set[Future[object]] = set()
        self.finished = 0
        jobs = [self._watch, *[self._work] * count]
        self.threads = [threading.Thread(target=job, name="npc-dask", daemon=True) for job in jobs]
        for thread in self.threads:
            thread.start()

    def submit(self, function: Callable[..., object], *args: object) -> Future[object]:
        future: Future[object] = Future()
        self.unfinished.add(future)
        self.queue.put((future, functools.partial(function, *args)))
        return future

    def close(self) -> bool:
        """Whether every thread has ended."""
        self.closed.set()
        for _ in self.threads:
            self.queue.put(None)
        deadline = time.monotonic() + GRACE
        for thread in self.threads:
            thread.join(max(0, deadline - time.monotonic()))
        return not any(thread.is_alive() for thread in self.threads)

    def _work(self) -> None:
        while (item := self.queue.get()) and not self.closed.is_set():
            with suppress(InvalidStateError):  # it was given up
                try:
                    item[0].set_result(item[1]())
                except BaseException as error:
                    item[0].set_exception(error)
            self.unfinished.discard(item[0])
            self.finished += 1
            del item  # it holds the task's inputs and its result

    def _watch(self) -> None:
        stall, before = Stall(), Pulse.now()
        while not self.closed.wait(LOOK_EVERY):
            pulse = Pulse.now(self.finished)
            try:
                if pulse.moved_since(before) or not self.unfinished:
                    stall.end()
                else:
                    awaited = pulse.waits_for or "a task that neither computes nor ends"
                    stall.goes_on(awaited, "check the disk or the connection, and run again")
            except NpcError as error:
                for future in self.unfinished.copy():
                    with suppress(InvalidStateError):
                        future.set_exception(error)
            before = pulse
