"""Advice names options as Python spells them. For the command, this respells them as flags."""

import re
import shlex
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_spell: ContextVar[Callable[[str], str]] = ContextVar("spell", default=str)

# Users' own words, which stand in single quotes or are paths, are matched first and kept.
_OPTION = re.compile(
    r"""(?<!\w)'[^']*'|[^\s"]*[/\\]\S*
    |(?<![\w.-])(?P<name>[a-z_]+)\b
    (?P<equals>=(?P<value>"[^"]*"|'[^']*'|True|False|-?\d*\.?\d+)?)?(?![\w=])""",
    re.VERBOSE,
)


def spelled(text: str) -> str:
    """The text with its options as the reader would type them."""
    return _spell.get()(text)


@contextmanager
def advice_in_flags(names: Collection[str]) -> Iterator[None]:
    """Within the block, `spelled` turns these options into flags."""

    def flag(found: re.Match[str]) -> str:
        name, value = found["name"], found["value"]
        # A bare word such as "scale" is English, and "max_components" is not.
        if name not in names or not (found["equals"] or "_" in name):
            return found[0]
        words = ["--" + "no-" * (value == "False") + name.replace("_", "-")]
        if value not in (None, "True", "False"):
            words.append(shlex.quote(value.strip("\"'")))
        return " ".join(words)

    token = _spell.set(lambda text: _OPTION.sub(flag, text))
    try:
        yield
    finally:
        _spell.reset(token)
