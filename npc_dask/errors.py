"""The errors a user can cause, and the helpers that word them."""

import importlib
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from numbers import Integral
from types import ModuleType


class NpcError(Exception):
    """Base of every error that a user can cause. Its message names the cause and the cure.

    A bad value is also a `ValueError`, and a missing path a `FileNotFoundError`.

    Examples
    --------
    >>> try:
    ...     npc_dask.estimate(data, threads=0)
    ... except npc_dask.NpcError as error:
    ...     print(error)
    threads is 0: give a whole number from 1 up.
    """


class InputError(NpcError, ValueError):
    """The data or an option has a bad value."""


class PathError(NpcError, FileNotFoundError):
    """There is nothing at a path or URL."""


class NpcWarning(UserWarning):
    """A reason to doubt an answer. The same sentences are in ``Result.warnings``.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", npc_dask.NpcWarning)  # stop at any doubt
    """


_is_quiet = ContextVar("is_quiet", default=False)


class _OnlyWhereQuiet(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _is_quiet.get()


class _Hushed(Warning, metaclass=_OnlyWhereQuiet):
    """As a filter's category, it stands for every warning inside `quietly`, and none outside."""


@contextmanager
def quietly(message: str = "") -> Iterator[None]:
    """Drop the block's warnings, or those that match, and leave other threads' alone.

    `warnings.catch_warnings` swaps the process's filters, so two threads can leave them swapped.
    """
    filters: list = warnings.filters  # type: ignore[assignment]
    entry, token = ("ignore", re.compile(message), _Hushed, None, 0), _is_quiet.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _is_quiet.reset(token)
        with suppress(ValueError):
            filters.remove(entry)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Quote the first few items for a message."""
    names = [repr(str(item)) for item in items]
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def whole_number(name: str, value: object, least: int = 0, *, rank: int | None = None) -> int:
    """An argument as an int, if it is a whole number from `least` on, and at most any `rank`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (rank is None or number <= rank):
            return number
    span = f"of {least} or more" if rank is None else f"from {least} to the rank, {rank:,}"
    raise InputError(f"{name} is {value!r}: give a whole number {span}.")


# What pip calls a library, where that is not its module's name.
_PIP_NAMES = {"PIL": "pillow", "sklearn": "scikit-learn"}
_NOT_ON_WINDOWS = ("cyvcf2", "pgenlib")


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        library = _PIP_NAMES.get(library, library.replace("_", "-"))
        if sys.platform == "win32" and library in _NOT_ON_WINDOWS:
            raise NpcError(
                f"{purpose} needs {library}, which is not made for Windows: convert the file with "
                "plink2 --make-bed, or run npc-dask under WSL."
            ) from error
        raise NpcError(
            f"{purpose} needs {library}, which is not installed: run pip install {library}."
        ) from error


def one_line(error: object) -> str:
    return " ".join(str(error).split()) or type(error).__name__
