"""One BLAS thread for each Dask thread: more of them only compete."""

import functools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)  # finding the libraries takes milliseconds


class _ProcessLimit:
    """Most BLAS libraries have one setting a process: the first task in lowers it, and the last
    out restores it. threadpoolctl lets only the thread that set it do so, hence one for both."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                keeper, limit = self.undo.enter_context(ThreadPoolExecutor(1)), ExitStack()
                keeper.submit(
                    lambda: limit.enter_context(_controller().limit(limits=1, user_api="blas"))
                ).result()
                self.undo.callback(lambda: keeper.submit(limit.close).result())
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()


_process_limit = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    # The second is for libraries with a setting for each thread, as under OpenMP.
    with _process_limit, _controller().limit(limits=1, user_api="blas"):
        yield
