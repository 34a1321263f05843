"""Every option of a pass, declared once: for type checkers, for checks, and for the command."""

import difflib
import functools
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, Any, Literal, TypedDict, cast, get_type_hints

from npc_dask.errors import InputError

READING, PREPARING, RUNNING = "What to read", "How to prepare it", "How to run"


@dataclass(frozen=True)
class About:
    group: str
    help: str
    default: Any = None
    choices: tuple[Any, ...] = ()
    number: type[int] | type[float] | None = None
    least: float = 0
    most: float = math.inf


class Options(TypedDict, total=False):
    variable: Annotated[str | None, About(READING, "The variable, data set or layer to use.")]
    sample_dim: Annotated[
        str | int | None, About(READING, "The dimension of the samples: a name or an axis number.")
    ]
    level: Annotated[
        int | None, About(READING, "The level of an image pyramid; 0 is the finest.", number=int)
    ]
    select: Annotated[
        Mapping[Any, Any] | None,
        About(READING, "Keep part of a dimension: c=0, y=100:300, time=1970:1999 or c=0,2."),
    ]
    samples: Annotated[Any, About(READING, "The samples to keep: labels, or a file of them.")]
    mask: Annotated[
        Any, About(READING, 'True for features to keep: a variable, a file or "autosomes".')
    ]
    storage_options: Annotated[
        Mapping[str, Any] | None, About(READING, "Settings for fsspec, such as anon=true.")
    ]

    center: Annotated[bool, About(PREPARING, "Subtract each feature's mean.", True, (True, False))]
    scale: Annotated[
        bool | Literal["binomial"],
        About(
            PREPARING,
            'Divide features by their standard deviation, or with "binomial" by √(2p(1−p)).',
            False,
            (False, True, "binomial"),
        ),
    ]
    missing: Annotated[
        Literal["mean", "drop", "raise"],
        About(
            PREPARING,
            "Fill a gap with the feature's mean, drop the feature, or stop.",
            "mean",
            ("mean", "drop", "raise"),
        ),
    ]
    weights: Annotated[
        Any, About(PREPARING, "A weight a feature, such as its area: a variable or a file.")
    ]
    normalize: Annotated[
        Literal["total"] | None,
        About(PREPARING, "Even out library sizes, in a pass of its own.", None, (None, "total")),
    ]
    transform: Annotated[
        Literal["log1p"] | None, About(PREPARING, "Take log(1 + x).", None, (None, "log1p"))
    ]
    min_std: Annotated[
        float | None,
        About(PREPARING, "Keep features whose standard deviation is above this.", number=float),
    ]
    max_missing: Annotated[
        float | None,
        About(PREPARING, "Keep features with at most this share of gaps.", number=float, most=1),
    ]
    min_maf: Annotated[
        float | None,
        About(
            PREPARING,
            "Keep variants with this minor allele frequency or more.",
            number=float,
            most=0.5,
        ),
    ]
    precision: Annotated[
        Literal["double", "single"],
        About(
            PREPARING,
            "Multiply floats in single precision: faster, and right to about 1e-6.",
            "double",
            ("double", "single"),
        ),
    ]

    memory: Annotated[
        int | str | None,
        About(RUNNING, "The memory budget, such as 2GB; on a cluster, a worker's."),
    ]
    threads: Annotated[
        int | None, About(RUNNING, "Local threads; one a core by default.", number=int, least=1)
    ]
    scratch: Annotated[
        str | os.PathLike[str] | None, About(RUNNING, "A folder for temporary copies of the data.")
    ]
    checkpoint: Annotated[
        str | os.PathLike[str] | None,
        About(RUNNING, "A folder for finished sums, from which a rerun continues."),
    ]
    client: Annotated[Any, About(RUNNING, "A distributed.Client; the current one by default.")]
    progress: Annotated[
        bool, About(RUNNING, "Show a progress bar on standard error.", False, (True, False))
    ]


@functools.cache
def declared() -> dict[str, About]:
    hints = get_type_hints(Options, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def deciding() -> list[str]:
    """The options that decide the matrix, as against how it is got."""
    names = [name for name, about in declared().items() if about.group != RUNNING]
    return [name for name in names if name != "storage_options"]


def running(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that say how to get a matrix, and cannot change it."""
    return {name: value for name, value in options.items() if name not in deciding()}


def completed(given: Mapping[str, Any]) -> Options:
    """Check the options, and add the defaults of those that were left out."""
    for name in given.keys() - declared().keys():
        close = difflib.get_close_matches(name, declared(), n=1)
        hint = f"did you mean {close[0]!r}?" if close else "see help(npc_dask.compute_gram)."
        raise TypeError(f"There is no option {name!r}: {hint}")
    options = {
        name: _checked(name, given.get(name, about.default), about)
        for name, about in declared().items()
    }
    counts_alleles = options["scale"] == "binomial" or options["min_maf"] is not None
    if counts_alleles and (options["transform"] or options["normalize"]):
        raise InputError(
            'min_maf and scale="binomial" need allele counts as they are: leave out transform '
            "and normalize."
        )
    return cast(Options, options)


def _checked(name: str, value: Any, about: About) -> Any:
    """The value as a plain Python one."""
    if about.choices:
        for choice in about.choices:
            if (not hasattr(value, "__iter__") and value == choice) or str(value) == choice:
                return choice
        raise InputError(f"{name} is {value!r}: give one of {', '.join(map(repr, about.choices))}.")
    if about.number is None or value is None:
        return value
    kind = Integral if about.number is int else Real
    if isinstance(value, kind) and about.least <= float(value) <= about.most:
        return about.number(value)  # type: ignore[call-overload]
    what = "a whole number" if about.number is int else "a number"
    limits = f"from {about.least:g} " + ("up" if about.most == math.inf else f"to {about.most:g}")
    raise InputError(f"{name} is {value!r}: give {what} {limits}.")
