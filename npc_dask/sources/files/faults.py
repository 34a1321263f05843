"""The true sentence for what went wrong in reading a file. Damage is claimed on evidence only."""

from __future__ import annotations

import errno
import os
import re
import traceback
from importlib import metadata

from npc_dask.errors import InputError, NpcError, PathError
from npc_dask.sources.files.locations import Location, broken_link
from npc_dask.support.retries import may_pass

_BUGS = (AttributeError, TypeError, NameError, AssertionError, RecursionError)
_DAMAGE_CLASSES = {"EOFError", "BadZipFile", "BadGzipFile", "LZMAError", "JSONDecodeError"}
_DAMAGE_MODULES = {"zlib", "struct", "imagecodecs"}
_DAMAGE = re.compile(
    r"truncat|corrupt|damaged|broken|checksum|\bcrc|magic|signature|unexpected end|end of (file|"
    r"stream|data)|\bEOF\b|too (short|small)|ends before|failed to read|could not read|not enough|"
    r"cannot identify|not a (valid |known )?\w+ file|unknown file format|HDF error|filter returned "
    r"failure|inflate|decompress|invalid (data|header|page|offset|tag)|bad (object|symbol|heap|"
    r"version)|addr overflow|"
    r"ring type mismatch|ill-?formed|cannot reshape|buffer size|cannot parse header",
    re.IGNORECASE,
)
_PATH = re.compile(r"\S*/\S*")
_NO_CODEC = re.compile(
    r"requires the '?\w+'? package|filter .*not registered|required filter|undefined filter|"
    r"can't (open directory|find plugin)|codec .*not available|unknown codec|could not import",
    re.IGNORECASE,
)
_UNSUPPORTED = re.compile(r"not (yet )?(supported|implemented)|unsupported", re.IGNORECASE)


def damaged(location: Location | str, kind: str, evidence: str) -> InputError:
    return InputError(
        f"Cannot read {location} as {kind} ({evidence}): it seems truncated or damaged, so copy "
        "or write it again."
    )


def explained(error: BaseException, location: Location, kind: str) -> Exception:
    """What to raise for a library's error: an NpcError, or an OSError if the fault may pass."""
    cause = location.scrub(error).rstrip(".")
    cannot = f"Cannot read {location} as {kind} ({cause})"
    if of_the_system := _of_the_system(error, location, cause):
        return of_the_system
    if outdated := _outdated(error):
        return NpcError(f"{cannot}: {outdated}.")
    if isinstance(error, ImportError) or _NO_CODEC.search(cause):
        return NpcError(f"{cannot}: {_what_to_install(error, cause)}.")
    if isinstance(error, NotImplementedError) or (
        _UNSUPPORTED.search(cause) and not isinstance(error, _BUGS)
    ):
        return InputError(f"{cannot}: it uses a feature that is not read, so save it another way.")
    if is_damage(error):
        return damaged(location, kind, cause)
    cannot = f"Cannot read {location} as {kind} ({type(error).__name__}: {cause})"
    if isinstance(error, _BUGS):
        return NpcError(
            f"{cannot}: this looks like a fault in npc-dask or in a library's version, not in the "
            "file, so upgrade them, and report it if it stays."
        )
    return InputError(f"{cannot}: if the program that wrote it can open it, report this as a bug.")


def is_damage(error: BaseException) -> bool:
    if isinstance(error, (*_BUGS, ImportError)):
        return False
    kinds = type(error).__mro__
    return (
        any(kind.__name__ in _DAMAGE_CLASSES for kind in kinds)
        or type(error).__module__.partition(".")[0] in _DAMAGE_MODULES
        or bool(_DAMAGE.search(_PATH.sub("", str(error))))
    )


def _of_the_system(error: BaseException, location: Location, cause: str) -> Exception | None:
    number = error.errno if isinstance(error, OSError) else None
    named = getattr(error, "filename", None)
    path = os.fsdecode(named) if location.is_local and isinstance(named, str | bytes) else location
    if isinstance(error, FileNotFoundError):
        if location.is_local and (link := broken_link(str(path))):
            return PathError(f"{link}: fetch or restore what it points at.")
        return PathError(f"There is no file at {path}: check the path.")
    if isinstance(error, PermissionError):
        return InputError(f"Cannot read {path}: check its permissions.")
    if "unable to lock file" in cause.lower():
        return InputError(
            f"{location} is locked: close the program that is writing it, or, if the disk has no "
            "locks, set HDF5_USE_FILE_LOCKING=FALSE."
        )
    if may_pass(error):
        return OSError(f"Reading {location} failed ({cause}).")
    if number in (errno.ENOSPC, errno.EDQUOT):
        return InputError(f"A disk filled up while {location} was read ({cause}): make room.")
    if number in (errno.EISDIR, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG):
        return InputError(f"Cannot read {path} ({os.strerror(number)}): check the path.")
    return None


def _what_to_install(error: BaseException, cause: str) -> str:
    if "imagecodecs" in cause:
        return "its compression needs a library, so run pip install --upgrade imagecodecs"
    if isinstance(error, ImportError):
        return "a library that it needs is missing or broken, so install it again"
    if re.search(r"filter|plugin|directory", cause, re.IGNORECASE):
        return (
            "its compression needs an HDF5 filter, so run pip install hdf5plugin, or set "
            "HDF5_PLUGIN_PATH to the folder that holds the filter"
        )
    return "its codec is not installed, so install the library that wrote it, on every machine"


def _outdated(error: BaseException) -> str | None:
    """Words for a library on the error's way that is older than this package asks for."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    # A call to something that an old library lacks fails in our own frame, which names it.
    names = {frame.f_globals.get("__name__", "").partition(".")[0].lower() for frame in frames}
    names |= {name.lower() for frame in frames for name in frame.f_code.co_names}
    names |= {"pillow"} if "pil" in names else set()
    try:
        requirements = metadata.requires("npc-dask") or ()
    except metadata.PackageNotFoundError:
        return None
    for requirement in requirements:
        bound = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        if bound and bound[1].lower().replace("-", "_") in names:
            library, least = bound.groups()
            found = next((one.version for one in metadata.distributions(name=library)), least)
            if _numbers(found) < _numbers(least):
                return (
                    f"{library} {found} is too old, since {least} is needed, so run pip install "
                    f"--upgrade {library}"
                )
    return None


def _numbers(version: str) -> list[int]:
    return [*map(int, re.findall(r"\d+", version)), 0, 0][:3]
