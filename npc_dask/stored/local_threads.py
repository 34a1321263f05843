"""Outputs are computed on threads of this process, since workers need not see its disk."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from npc_dask.support.progress import progress_bar

_advance: ContextVar[Callable[[float], None]] = ContextVar("advance", default=lambda share: None)


def on_local_threads(graph: Any, keys: Any, **how: Any) -> Any:
    """A `scheduler=` for Dask that sets nothing global, and leaves no task running."""
    from dask.local import get_async
    from dask.system import cpu_count

    def after_task(key: object, result: object, tasks: object, state: dict, worker: object) -> None:
        left = len(state["waiting"]) + len(state["ready"]) + len(state["running"])
        _advance.get()(len(state["finished"]) / (len(state["finished"]) + left))

    callbacks = [(None, None, None, after_task, None)]
    with ThreadPoolExecutor(cpu_count()) as pool:
        return get_async(pool.submit, cpu_count(), graph, keys, callbacks=callbacks, **how)


@contextmanager
def progress_of_tasks(title: str, shown: bool) -> Iterator[None]:
    """A bar for what this thread computes `on_local_threads` within the block."""
    with progress_bar(title, shown) as advance:
        token = _advance.set(advance)
        try:
            yield
        finally:
            _advance.reset(token)
