"""Every option of a pass, declared once: for type checkers, for checks, and for the command."""

import difflib
import functools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, Any, Literal, TypedDict, cast, get_type_hints

from npc_dask.errors import InputError

READING, PREPARING, RUNNING = "What to read", "How to prepare it", "How to run"
CLEANING = ("covariates", "detrend", "deseason")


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
        str | int | Sequence[str | int] | None,
        About(READING, "The dimension of the samples: a name or an axis number, or several."),
    ]
    level: Annotated[
        int | None, About(READING, "The level of an image pyramid; 0 is the finest.", number=int)
    ]
    select: Annotated[
        Mapping[Any, Any] | None,
        About(READING, "Keep part of a dimension: c=0, y=100:300, time=1970:1999 or c=0,2."),
    ]
    samples: Annotated[Any, About(READING, "The samples to keep: labels, a pattern, or a file.")]
    mask: Annotated[
        Any, About(READING, 'The features to keep: a variable, a file, their IDs or "autosomes".')
    ]
    missing_value: Annotated[
        float | Sequence[float] | None,
        About(READING, "Numbers that mark a gap although the file does not say so, such as -9."),
    ]
    storage_options: Annotated[
        Mapping[str, Any] | None, About(READING, "Settings for fsspec, such as anon=true.")
    ]

    center: Annotated[bool, About(PREPARING, "Subtract each feature's mean.", True, (True, False))]
    scale: Annotated[
        bool | Literal["binomial", "poisson"],
        About(
            PREPARING,
            'Divide features by their standard deviation; with "binomial" by √(2p(1−p)), with '
            '"poisson" by the root of their mean.',
            False,
            (False, True, "binomial", "poisson"),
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
        Any, About(PREPARING, 'A weight a feature: a variable, a file, or "coslat" for its area.')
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
    ld_prune: Annotated[
        float | None,
        About(
            PREPARING,
            "Thin variants until no near pair has an r² above this.",
            number=float,
            most=1,
        ),
    ]
    ld_window: Annotated[
        int | str | None,
        About(
            PREPARING, 'How far pruning looks: a number of variants, or a length such as "500kb".'
        ),
    ]
    most_variable: Annotated[
        int | None,
        About(
            PREPARING, "Keep this many features, those of largest variance.", number=int, least=1
        ),
    ]
    covariates: Annotated[
        Any, About(PREPARING, "Regress these out: annotations' names, or a table of samples.")
    ]
    detrend: Annotated[
        int | None,
        About(PREPARING, "Remove a polynomial of this degree in time.", number=int, most=50),
    ]
    deseason: Annotated[
        bool | int | None,
        About(PREPARING, "Remove the calendar's cycle, or one of this many samples."),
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
    options["missing_value"] = _numbers(options["missing_value"])
    options["deseason"] = _period(options["deseason"])
    if isinstance(options["sample_dim"], list | tuple):
        dims = tuple(options["sample_dim"])
        options["sample_dim"] = dims[0] if len(dims) == 1 else dims or None
    if options["ld_window"] is not None and options["ld_prune"] is None:
        raise InputError("ld_window= only says how far pruning looks: add ld_prune=0.2, say.")
    if not options["center"] and any(options[name] is not None for name in CLEANING):
        raise InputError(
            "Covariates, trends and seasons are fitted together with each feature's mean: leave "
            "out center=False."
        )
    counts_alleles = options["scale"] == "binomial" or options["min_maf"] is not None
    if counts_alleles and (options["transform"] or options["normalize"]):
        raise InputError(
            'min_maf= and scale="binomial" need allele counts as they are: leave out transform= '
            "and normalize=."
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


def _numbers(given: Any) -> list[float] | None:
    """Whole numbers stay whole, since float64 cannot hold every int64."""
    if given is None:
        return None
    values = list(given) if hasattr(given, "__iter__") else [given]
    if not all(isinstance(one, Real) and not isinstance(one, bool) for one in values):
        raise InputError(f"missing_value is {given!r}: give a number, or several.")
    plain = {int(one) if isinstance(one, Integral) else float(one) for one in values if one == one}
    return sorted(plain) or None


def _period(given: Any) -> bool | int | None:
    if given is None or given is True or given is False:
        return given or None
    if not isinstance(given, Integral) or int(given) < 2:
        raise InputError(
            f"deseason is {given!r}: give a period of 2 samples or more, or deseason=True for the "
            "calendar's cycle."
        )
    return int(given)
