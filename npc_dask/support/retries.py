"""The one policy for requests that fail: which are tried again, and what is said in the end."""

from __future__ import annotations

import errno
import time
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from typing import TypeVar

from npc_dask.errors import InputError, NpcError, PathError
from npc_dask.support.urls import scrubbed, shown

T = TypeVar("T")

RETRY_PAUSES = (0.05, 0.2, 0.5, 1.0, 2.0, 4.0)
_RETRIES_OF_A_REFUSAL = 2
"""Enough for credentials that are being renewed."""
_PASSING_STATUSES = {408, 425, 429, *range(500, 600)} - {501}
_PASSING_NUMBERS = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.EMFILE}
_MISSING = (FileNotFoundError, NotADirectoryError, KeyError)  # an archive raises the last
# By name, since aiohttp and botocore need not be installed.
_PASSING_CLASSES = {
    *("ConnectionError", "TimeoutError", "ClientConnectionError", "ClientPayloadError"),
    *("HTTPClientError", "IncompleteReadError", "IncompleteRead"),
}


class Refused(InputError):
    """A server said no. Many say so of a name that is not there, too."""


def persistently(
    request: Callable[[], T],
    url: str,
    options: Mapping[str, object],
    *,
    verb: str = "read",
    probing: bool = False,
) -> T:
    """Make a request until it works. What it raises holds no secret, not even as its context.

    `probing` is for names that may well not exist, where a refusal is taken at once.
    """
    for attempt, pause in enumerate((*RETRY_PAUSES, None), start=1):
        try:
            return request()
        except (NpcError, MemoryError):
            raise
        except Exception as error:
            failure = _failure(error, url, options, verb, attempt)
            renewing = isinstance(failure, Refused) and attempt <= _RETRIES_OF_A_REFUSAL
            if pause is None or not (may_pass(error) or (renewing and not probing)):
                break
        time.sleep(pause)
    raise failure


def may_pass(error: BaseException) -> bool:
    """Whether trying again can help."""
    if status := _status_of(error):
        return status in _PASSING_STATUSES
    classes = {kind.__name__ for cause in _causes(error) for kind in type(cause).__mro__}
    if "SSLCertVerificationError" in classes:
        return False
    return bool(classes & _PASSING_CLASSES) or getattr(error, "errno", 0) in _PASSING_NUMBERS


def _failure(
    error: Exception, url: str, options: Mapping[str, object], verb: str, attempts: int
) -> NpcError:
    status, name = _status_of(error), shown(url)
    # fsspec reports every failure of a web server as a missing file, caused by the true one.
    is_missing = isinstance(error, FileNotFoundError | NotADirectoryError)
    root = list(_causes(error))[-1] if is_missing else error
    if status in (404, 410) or (not status and isinstance(root, _MISSING)):
        return PathError(f"There is no file or folder at {name}: check the path.")
    cause = scrubbed(root, url, options).rstrip(".")
    if status:
        phrase = next((f" {one.phrase}" for one in HTTPStatus if one == status), "")
        words = "" if hasattr(root, "request_info") else f": {cause}"
        cause = f"the server answered {status}{phrase}{words}"
    if status in (401, 403) or isinstance(error, PermissionError):
        return Refused(
            f"Cannot {verb} {name} ({cause}): check the permissions and storage_options, and that "
            "a signed URL has not expired."
        )
    if may_pass(error):
        return InputError(
            f"Cannot {verb} {name} after {attempts} tries ({cause}): check the address and the "
            "connection, or run again later."
        )
    return InputError(f"Cannot {verb} {name} ({cause}): check the URL and storage_options.")


def _status_of(error: BaseException) -> int | None:
    """The HTTP status, where aiohttp, botocore, gcsfs or Azure's library keeps it."""
    for cause in _causes(error):
        found = [getattr(cause, name, None) for name in ("status", "status_code")]
        if type(cause).__name__ == "HttpError":
            found.append(getattr(cause, "code", None))
        if isinstance(response := getattr(cause, "response", None), dict):
            found.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
        for status in found:
            if isinstance(status, int) and status >= 400:
                return status
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__
