"""Flags for the options of a pass, made from their one declaration."""

import functools
import inspect
import json
import re
import sys
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, cast

import typer
from typer.core import TyperCommand

from npc_dask.cli.session import say, session
from npc_dask.errors import InputError
from npc_dask.options import RUNNING, About, Options, declared, running

Ready = Callable[[], Options]
"""Gives the options that say how to run, with a client. Open the data first, so that mistakes come
out before a queue's wait."""

_BOOLEANS = {"true": True, "false": False}
_SCALES = {**_BOOLEANS, "binomial": "binomial", "poisson": "poisson"}
# Flags that stand alone or take a value, with the test of whether the next word is one.
_OPTIONAL_VALUES: dict[str, Callable[[str], bool]] = {
    "--scale": lambda word: word.lower() in _SCALES,
    "--deseason": lambda word: word.isdecimal() or word.lower() in _BOOLEANS,
}
_METAVARS = {
    "variable": "NAME,…",
    "sample_dim": "NAME,…",
    "select": "DIM=WHAT",
    "samples": "FILE|A,B,…",
    "mask": "NAME|FILE",
    "weights": "NAME|FILE",
    "storage_options": "KEY=VALUE",
    "scale": "[binomial|poisson]",
    "missing_value": "X,Y,…",
    "ld_window": "N|Nkb",
    "covariates": "FILE|A,B,…",
    "deseason": "[PERIOD]",
    "memory": "SIZE",
    "scratch": "DIR",
    "checkpoint": "DIR",
    "scheduler": "ADDRESS|FILE",
    "cluster": "FILE",
}
# The command's two ways to get a client.
_CLUSTER_FLAGS = {
    "scheduler": About(RUNNING, "Use a running Dask scheduler: its address or scheduler file."),
    "cluster": About(RUNNING, "Start the cluster that this YAML file describes, then stop it."),
}


class Command(TyperCommand):
    """Lets a flag stand alone or take a value, which Typer cannot declare."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        followers = [*args[1:], ""]
        spelled = [
            f"{word}=true"
            if word in _OPTIONAL_VALUES and not _OPTIONAL_VALUES[word](after)
            else word
            for word, after in zip(args, followers, strict=False)
        ]
        return super().parse_args(ctx, spelled)


def with_pass_flags(
    command: Callable[..., None], only: Collection[str] | None = None
) -> Callable[..., None]:
    """Add a flag for each option, or `only` some. The command gets `options` and `ready`."""
    flags = {name: declared()[name] for name in only or declared() if name != "client"}
    flags |= _CLUSTER_FLAGS

    @functools.wraps(command)
    def run(**given: Any) -> None:
        raw = {name: given.pop(name) for name in flags}
        with session(raw.get("checkpoint")) as cleanup:
            options = {
                name: _PARSERS[name](value) if name in _PARSERS else value
                for name, value in raw.items()
                if value not in (None, [])
            }
            scheduler, cluster = options.pop("scheduler", None), options.pop("cluster", None)
            if scheduler or cluster:
                from npc_dask.api.connecting import connection

                connecting = connection(scheduler, cluster, say)

            def ready() -> Options:
                how = {"progress": sys.stderr.isatty(), **running(options)}
                if scheduler or cluster:
                    how["client"] = cleanup.enter_context(connecting)
                return cast(Options, how)

            command(**given, options=options, ready=ready)

    own = inspect.signature(command).parameters.values()
    parameters = [one for one in own if one.name not in ("options", "ready")]
    parameters += [_parameter(name, about) for name, about in flags.items()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in parameters}
    return run


def _parameter(name: str, about: About) -> inspect.Parameter:
    kind: Any = about.number or str
    if about.choices == (True, False):
        kind = bool
    elif name in ("select", "storage_options", "covariates", "missing_value"):
        kind = list[str]
    words = "|".join(choice for choice in about.choices if isinstance(choice, str))
    shown = {"center": "center", "progress": "on a terminal"}.get(name, about.default)
    option = typer.Option(
        help=about.help,
        metavar=_METAVARS.get(name, words or None),
        rich_help_panel=about.group,
        show_default=shown or False,
    )
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _pair(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key:
        raise InputError(f"{flag} takes a name, an equals sign and a value: see --help.")
    return key.strip(), value.strip()


def _selection(texts: list[str]) -> dict[str, object]:
    select: dict[str, object] = {}
    for key, value in (_pair(text, "--select") for text in texts):
        if key in select:
            raise InputError(f"--select names {key!r} twice: join the values with commas.")
        # Times of day hold colons themselves, so a range of them is written with two dots.
        has_time = re.search(r"\d{4}-\d\d-\d\d[T ]\d\d:", value)
        ends = value.split(".." if ".." in value or has_time else ":")
        if 1 < len(ends) <= 3:
            select[key] = slice(*(end or None for end in ends))
        else:
            select[key] = value.split(",") if "," in value else value
    return select


def _storage_options(texts: list[str]) -> dict[str, object]:
    options: dict[str, object] = {}
    for text in texts:
        try:
            if text.lstrip().startswith("{"):
                options |= json.loads(text)
                continue
            key, value = _pair(text, "--storage-options")
            is_json = value.startswith("{")
            options[key] = json.loads(value) if is_json else _BOOLEANS.get(value.lower(), value)
        except json.JSONDecodeError:
            raise InputError(
                "--storage-options holds JSON that is not valid: correct it."
            ) from None
    return options


def _several(text: str) -> list[str]:
    return [text] if Path(text[:250]).exists() else text.split(",")


def _one_or_several(text: str) -> str | list[str]:
    return words if len(words := _several(text)) > 1 else text


def _value(text: str) -> float | str:
    """A number or a boolean where the text spells one. The option's own check words the rest."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return _BOOLEANS.get(text.lower(), text)


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "select": _selection,
    "storage_options": _storage_options,
    # The name of a sheet or a column may hold a comma, and then mostly a blank as well.
    "variable": lambda text: text if " " in text else _one_or_several(text),
    "samples": _one_or_several,
    "sample_dim": _one_or_several,
    "covariates": lambda texts: [name for text in texts for name in _several(text)],
    "missing_value": lambda texts: [_value(word) for text in texts for word in text.split(",")],
    "ld_window": _value,
    "deseason": _value,
    "scale": lambda text: _SCALES.get(text.lower(), text),
}
