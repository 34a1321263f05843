"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function to call, from any thread, with the share that is done."""
    if not shown:
        yield lambda share: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        *progress.Progress.get_default_columns(),
        "left",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        speed_estimate_period=600,
    )
    with bar:
        task = None

        def advance(share: float) -> None:
            nonlocal task
            # What a checkpoint held at the start says nothing about speed.
            if task is None:
                task = bar.add_task(title, total=1, completed=share)  # type: ignore[arg-type]
            bar.update(task, completed=share)

        yield advance
