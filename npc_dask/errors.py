"""The errors a user can cause, and the helpers that word them."""

import importlib
from collections.abc import Iterable
from types import ModuleType


class NpcError(Exception):
    """Base of every error a user can cause. Its message names the cause and the cure."""


class InputError(NpcError, ValueError):
    """The data or an option has a bad value."""


class PathError(NpcError, FileNotFoundError):
    """There is nothing at a path or URL."""


class NpcWarning(UserWarning):
    """A reason to doubt an answer. The same sentences are in ``Result.warnings``."""


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Quote the first few items for a message."""
    names = [repr(str(item)) for item in items]
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


# What pip calls a library, where that is not its module's name.
_PIP_NAMES = {"PIL": "pillow", "sklearn": "scikit-learn"}


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        library = _PIP_NAMES.get(library, library.replace("_", "-"))
        raise NpcError(
            f"{purpose} needs {library}, which is not installed: run pip install {library}."
        ) from error


def one_line(error: object) -> str:
    return " ".join(str(error).split()) or type(error).__name__
