"""The record that declares a format. `registry` says how to add one."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from npc_dask.errors import NpcError

Hook = Callable[..., Any] | str
"""A function, or its name as "package.module:function", which is imported when first called."""


@dataclass(frozen=True, kw_only=True)
class Format:
    """How a format is recognised, and then opened or refused."""

    name: str
    install: tuple[str, ...] = ()
    """The libraries that it needs, as pip knows them."""

    recognise: Hook | None = None
    """``(probe) -> bool``: sure evidence about a file or a folder. See `Probe`."""
    magic: tuple[bytes, ...] = ()
    """What its files may begin with, once decompressed."""
    suffixes: tuple[str, ...] = ()
    """What its files' names may end with, in lower case, before any ``.gz``: ``(".csv",)``."""
    guess: Hook | None = None
    """``(probe) -> bool``: a last resort, asked only about files that no format has claimed."""
    priority: int = 0
    """Among formats with the same kind of evidence, the highest is asked first."""

    open: Hook | None = None
    """``(location, request) -> Source``, or an xarray, Dask, NumPy or pandas object."""
    refusal: str | None = None
    """Instead of `open`: the sentence that says what to do, with ``{path}`` for the file."""
    compressed: bool = False
    """True if `open` reads files that are compressed as a whole."""

    in_zarr: Hook | None = None
    """``(node) -> bool``: whether a Zarr group or array follows this convention."""
    open_zarr: Hook | None = None
    """``(node, request, location) -> Source``. There is no location if the user gave the node."""

    companions: tuple[str, ...] = ()
    """Suffixes of the files beside it. Any of them, or the bare prefix, names the main file."""
    in_folders: tuple[tuple[str, ...], ...] = ()
    """Kinds of file that a folder can stand for, each as the whole endings of their names."""
    join: Hook | None = None
    """``(locations, request, name) -> Source``, for several files that all have this `join`.

    Files that all have endings from `in_folders` come here unseen. Without it, files are opened
    one by one and joined along their samples, or along variants if they hold genotypes.
    """

    def __post_init__(self) -> None:
        if bool(self.refusal) == bool(self.open or self.open_zarr):
            raise ValueError(f"The format {self.name} needs either an opener or a refusal.")

    def call(self, hook: Hook | None, *arguments: Any) -> Any:
        """Call one of this format's hooks. One that it lacks gives None."""
        try:
            function = pkgutil.resolve_name(hook) if isinstance(hook, str) else hook
            return function(*arguments) if function else None
        except ModuleNotFoundError as error:
            if not self.install:
                raise
            raise NpcError(
                f"Reading {self.name} needs {error.name}, which is not installed: run pip install "
                f"{' '.join(self.install)}."
            ) from error


def refused(what: str, cure: str, suffixes: str, *magic: bytes, is_sure: bool = True) -> Format:
    """A format that is not read. One whose marks have other uses is not sure, and asked last."""
    endings, refusal = tuple(suffixes.split()), f"{{path}} is {what}: {cure}"
    if is_sure:
        return Format(name=what, suffixes=endings, magic=magic, refusal=refusal)
    return Format(
        name=what,
        guess=lambda probe: probe.name.endswith(endings) or probe.head.startswith(magic),
        priority=-20,
        refusal=refusal,
    )
