"""Every option of a pass, declared once: for types, checks, docstrings and the command."""

import difflib
import functools
import inspect
import math
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, Any, Literal, TypedDict, TypeVar, cast, get_type_hints

from npc_dask.errors import InputError

READING, PREPARING, RUNNING = "What to read", "How to prepare it", "How to run"
REGRESSED = ("covariates", "detrend", "deseason")
Scale = bool | Literal["binomial", "poisson"]
Function = TypeVar("Function", bound=Callable[..., object])


@dataclass(frozen=True)
class About:
    group: str
    help: str
    default: bool | str | None = None
    choices: tuple[bool | str | None, ...] = ()
    number: type[int] | type[float] | None = None
    least: float = 0
    most: float = math.inf
    more: str = ""
    """What the docstrings add to `help`, which is all that the command shows."""


class Options(TypedDict, total=False):
    variable: Annotated[
        str | Sequence[str] | None,
        About(READING, "The variable, data set or layer to use, or several as one analysis."),
    ]
    sample_dim: Annotated[
        str | int | Sequence[str | int] | None,
        About(
            READING,
            "The dimension of the samples: a name or an axis number, or several.",
            more="By default it is what the file says, else one with an obvious name, else axis 0.",
        ),
    ]
    level: Annotated[
        int | None, About(READING, "The level of an image pyramid; 0 is the finest.", number=int)
    ]
    select: Annotated[
        Mapping[Any, Any] | None,
        About(
            READING,
            "Keep part of a dimension: c=0, y=100:300, time=1970:1999 or c=0,2.",
            more='In Python that is a dict: {"c": 0, "time": slice("1970", "1999")}.',
        ),
    ]
    samples: Annotated[
        object,
        About(
            READING,
            "The samples to keep: labels, a pattern, or a file.",
            more='A pattern is like "LFQ *". A boolean mask works too. Labels also set the order.',
        ),
    ]
    mask: Annotated[
        object,
        About(
            READING,
            'The features to keep: a variable, a file, their IDs or "autosomes".',
            more="A boolean array or a picture works too.",
        ),
    ]
    missing_value: Annotated[
        float | Sequence[float] | None,
        About(READING, "Numbers that mean a missing value, such as -9, if the file is silent."),
    ]
    storage_options: Annotated[
        Mapping[str, object] | None, About(READING, "Settings for fsspec, such as anon=true.")
    ]

    center: Annotated[bool, About(PREPARING, "Subtract each feature's mean.", True, (True, False))]
    scale: Annotated[
        Scale,
        About(
            PREPARING,
            'Divide features by their standard deviation; with "binomial" by sqrt(2p(1-p)), with '
            '"poisson" by the root of their mean.',
            False,
            (False, True, "binomial", "poisson"),
            more="A feature whose divisor is 0 is left out.",
        ),
    ]
    missing: Annotated[
        Literal["mean", "lowrank", "drop", "raise"],
        About(
            PREPARING,
            "Fill missing values by the mean or from the components, drop their features, or stop.",
            "mean",
            ("mean", "lowrank", "drop", "raise"),
        ),
    ]
    weights: Annotated[
        object,
        About(
            PREPARING,
            'One weight per feature: a variable, a file, or "coslat" for its area.',
            more="An array works too. Each feature is multiplied by the root of its weight.",
        ),
    ]
    normalize: Annotated[
        Literal["total"] | None,
        About(
            PREPARING,
            "Even out library sizes, in a pass of its own.",
            None,
            (None, "total"),
            more="Each sample is scaled to the median total.",
        ),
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
        About(PREPARING, "Keep features with at most this share missing.", number=float, most=1),
    ]
    ploidy: Annotated[
        int | None,
        About(
            PREPARING,
            "Count every call from 0 to this many copies; by default as the file says, or 2.",
            number=int,
            least=1,
            most=64,
        ),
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
            PREPARING,
            'How far pruning looks: a number of variants, or a length such as "500kb".',
            more="By default 200kb, or 200 variants where there are no positions.",
        ),
    ]
    most_variable: Annotated[
        int | None,
        About(
            PREPARING, "Keep this many features, those of largest variance.", number=int, least=1
        ),
    ]
    covariates: Annotated[
        object,
        About(
            PREPARING,
            "Regress these out: annotations' names, or a table of samples.",
            more="The table may be a file or an array, and a list gives several.",
        ),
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

    solver: Annotated[
        Literal["auto", "gram", "covariance", "iterative"],
        About(
            RUNNING,
            'How to get the components: "gram" from the n × n matrix, "covariance" from the d × d '
            'one, "iterative" by repeated passes. "auto" takes "gram" wherever it fits.',
            "auto",
            ("auto", "gram", "covariance", "iterative"),
        ),
    ]
    memory: Annotated[
        int | str | None,
        About(
            RUNNING,
            "The memory budget, such as 2GB; on a cluster, a worker's.",
            more="By default 80% of what is available, or 60% of a worker's limit.",
        ),
    ]
    threads: Annotated[
        int | None, About(RUNNING, "Local threads; one per core by default.", number=int, least=1)
    ]
    scratch: Annotated[
        str | os.PathLike[str] | None,
        About(
            RUNNING,
            "A folder for temporary copies of the data.",
            more="By default Dask's temporary-directory, else the system's.",
        ),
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


def with_options(*groups: str, without: str = "") -> Callable[[Function], Function]:
    """Put these groups' options into a function's signature, and into its docstring."""
    chosen = {name: about for name, about in declared().items() if about.group in groups}
    chosen.pop(without, None)
    entries = "".join(_entry(name, about) for name, about in chosen.items())
    section = f"\nOther Parameters\n----------------\n{entries}"
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=about.default)
        for name, about in chosen.items()
    ]

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *keywords, rest])
        text = inspect.getdoc(function) or ""
        later = re.search(r"\n(Warns|See Also|References|Examples)\n", text)
        place = later.start() if later else len(text)
        function.__doc__ = text[:place] + section + text[place:]
        return function

    return decorate


def _entry(name: str, about: About) -> str:
    """An option in NumPy's style."""
    hint = str(Options.__annotations__[name].__origin__)
    kind = re.sub(r"[\w.]+\.| \| None|<class '|'>", "", hint)
    if any(isinstance(choice, str) for choice in about.choices):
        kind = "{" + ", ".join(repr(one) for one in about.choices if one is not None) + "}"
    default = "optional" if about.default is None else f"default {about.default!r}"
    text = textwrap.fill(f"{about.help} {about.more}", 92)
    return f"{name} : {kind}, {default}\n{textwrap.indent(text, '    ')}\n"


def deciding() -> list[str]:
    """The options that decide the matrix, as against how it is got."""
    names = [name for name, about in declared().items() if about.group != RUNNING]
    return [name for name in names if name != "storage_options"]


def running(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that say how to get a matrix, and cannot change it."""
    return {name: value for name, value in options.items() if name not in deciding()}


def completed(given: Mapping[str, object]) -> Options:
    """Check the options, and add the defaults of those that were left out."""
    for name in given.keys() - declared().keys():
        close = difflib.get_close_matches(name, declared(), n=1)
        hint = f"did you mean {close[0]!r}?" if close else "see help(npc_dask.compute_gram)."
        raise TypeError(f"There is no option {name!r}: {hint}")
    options: dict[str, Any] = {
        name: _checked(name, given.get(name, about.default), about)
        for name, about in declared().items()
    }
    options["missing_value"] = _numbers(options["missing_value"])
    options["variable"] = _names(options["variable"])
    options["deseason"] = _period(options["deseason"])
    if isinstance(options["sample_dim"], list | tuple):
        dims = tuple(options["sample_dim"])
        options["sample_dim"] = dims[0] if len(dims) == 1 else dims or None
    if options["ld_window"] is not None and options["ld_prune"] is None:
        raise InputError("ld_window= only says how far pruning looks: add ld_prune=0.2, say.")
    if not options["center"] and any(options[name] is not None for name in REGRESSED):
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


def _checked(name: str, value: object, about: About) -> object:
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
    values = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(one, Real) and not isinstance(one, bool) for one in values):
        raise InputError(f"missing_value is {given!r}: give a number, or several.")
    plain = {int(one) if isinstance(one, Integral) else float(one) for one in values if one == one}
    return sorted(plain) or None


def _names(given: Any) -> str | list[str] | None:
    if given is None or isinstance(given, str):
        return given
    names = list(given) if hasattr(given, "__iter__") else []
    if not names or not all(isinstance(name, str) for name in names) or len({*names}) < len(names):
        raise InputError(f"variable is {given!r}: give a name, or a list of names with each once.")
    return list(map(str, names))


def _period(given: object) -> bool | int | None:
    if given is None or given is True or given is False:
        return given or None
    if not isinstance(given, Integral) or int(given) < 2:
        raise InputError(
            f"deseason is {given!r}: give a period of 2 samples or more, or deseason=True for the "
            "calendar's cycle."
        )
    return int(given)
