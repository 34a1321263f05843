"""The functions that take data: `estimate`, `compute_gram`, `compare` and `plan`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

from npc_dask.api.gram import Gram
from npc_dask.api.opening import open_input, saved_gram
from npc_dask.api.planning import Plan, passes_over, plan_of
from npc_dask.api.result import Result, announce, announced
from npc_dask.api.solving import Question, estimate_by, gram_by, has_room_for_prefixes
from npc_dask.engine.jobs.solvers.ways import gram_way, way_for
from npc_dask.errors import InputError
from npc_dask.options import PREPARING, READING, RUNNING, Options, with_options
from npc_dask.report.text import gram_summary
from npc_dask.sources.views.samples import MOST_GRAM_SAMPLES, wrong_way_round
from npc_dask.stats.analysis import check_settings, compare_gram, estimate_gram
from npc_dask.stats.methods import Method
from npc_dask.stats.paper.skewness import MIN_SAMPLES, Test

if TYPE_CHECKING:
    import pandas as pd


@with_options(READING, PREPARING, RUNNING)
def compute_gram(data: object, **options: Unpack[Options]) -> Gram:
    """Compute the n × n matrix X Xᵀ/d, in one pass over the data and in bounded memory.

    `estimate` and `compare` take it in place of the data, and then read nothing.

    Parameters
    ----------
    data : path or array
        Anything that `estimate` reads, with at most 20,000 samples.
    **options
        As in `estimate`.

    Returns
    -------
    Gram
        The matrix, with its samples' labels and how it was made.

    Examples
    --------
    >>> npc_dask.compute_gram(np.array([[0, 0], [2, 4]])).matrix.tolist()
    [[2.5, -2.5], [-2.5, 2.5]]
    """
    opened = open_input(data, options)
    if isinstance(opened, Gram):
        return opened
    _must_be_for_gram(opened.options, "compute_gram()")
    passes = passes_over(opened)
    return gram_by(gram_way(passes, with_statistics=passes.settings.missing == "lowrank"))[0]


@with_options(READING, PREPARING, RUNNING)
def estimate(
    data: object,
    *,
    alpha: float = 0.1,
    method: Method | Test = "dagostino",
    max_components: int | None = None,
    **options: Unpack[Options],
) -> Result:
    """Count the principal components that are real, also in data too large for memory.

    Every result holds two answers. ``result.recommended`` is the count to act on, and
    ``result.interval`` its range. It comes from a fitted model that allows for unequal noise,
    outlying features, duplicates and relatives. ``result.n_components`` is the count by `method`,
    by default the paper's test. With ``method="auto"`` it is the recommended count, and the
    scores and loadings are that model's. ``print(result)`` explains both.

    Parameters
    ----------
    data : path, array or Gram
        A path, URL, glob or list of paths, or a NumPy, SciPy, Dask, Zarr, xarray, pandas or
        AnnData object, with at least 8 samples. It is read in pieces and never changed. A `Gram`,
        the path of a saved one, or a list of either, needs no pass over the data.
    alpha : float, default 0.1
        The tests' level. Their count is the first k whose residual lengths give p > `alpha`.
    method : str or callable, default "dagostino"
        "auto" gives the recommended count, as does "robust", its estimator. "dagostino" and
        "triples" are the paper's tests of skewness. For comparison there are "normality",
        "kritchman_nadler", "passemier_yao", "bai_ng", "leek", "gavish_donoho", "variance" and
        "elbow". Your own test is a function from the residual lengths to a p-value.
    max_components : int, optional
        Count no further than this. The solvers for many samples find 20 components, or more if
        more count; this makes them find so many, up to 200.
    **options
        What to read, how to prepare it and how to run: see Other Parameters.

    Returns
    -------
    Result
        The counts, the scores, and the means to plot and save them.

    Warns
    -----
    NpcWarning
        For each reason to doubt the answer. ``result.warnings`` keeps them.

    References
    ----------
    Jung, Lee & Ahn (2018), "On the number of principal components in high dimensions",
    Biometrika.

    Examples
    --------
    >>> data = npc_dask.simulate(n_samples=60, n_features=2_000, n_components=3)
    >>> result = npc_dask.estimate(data, method="auto")
    >>> result.recommended, result.interval, result.scores.shape
    (3, (3, 3), (60, 3))
    """

    check_settings(alpha=alpha, method=method, max_components=max_components)
    question = Question(alpha=alpha, method=method, max_components=max_components)
    opened = open_input(data, options, MIN_SAMPLES)
    if isinstance(opened, Gram):
        return announced(estimate_gram(opened, **question))
    solver = opened.options["solver"]
    if method == "leek":
        _must_be_for_gram(opened.options, 'method="leek"')
        solver = "gram"
    way = way_for(passes_over(opened), solver, opened.n_components or max_components or 0)
    if hint := wrong_way_round(opened.samples):
        announce([hint])
    return announced(estimate_by(way, question))


@with_options(READING, PREPARING, RUNNING)
def compare(
    data: object,
    *,
    alpha: float = 0.1,
    max_components: int | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Count the components by every method.

    Parameters
    ----------
    data : path, array or Gram
        As in `estimate`. Leek's estimator takes a second pass; give a `Gram` to do without it.
    alpha, max_components, **options
        As in `estimate`.

    Returns
    -------
    pandas.DataFrame
        By method: ``n_components``, and a ``note`` where that is missing or only a bound. Its
        ``attrs`` say what was read.

    Examples
    --------
    >>> int(npc_dask.compare(gram).loc["triples", "n_components"])
    3
    """

    check_settings(alpha=alpha, method="dagostino", max_components=max_components)
    opened = open_input(data, options, MIN_SAMPLES)
    _must_be_for_gram(options if isinstance(opened, Gram) else opened.options, "compare()")
    gram, prefixes = opened, None
    if not isinstance(gram, Gram):
        way = gram_way(passes_over(gram))
        gram, prefixes = gram_by(way, with_prefixes=has_room_for_prefixes(way.passes))
    table = compare_gram(gram, alpha=alpha, max_components=max_components, prefixes=prefixes)
    table.attrs |= {"summary": gram_summary(gram, warnings=False), "warnings": gram.origin.warnings}
    return table


@with_options(READING, PREPARING, RUNNING)
def plan(data: object, **options: Unpack[Options]) -> Plan:
    """Say what `estimate` would read and hold, from metadata alone. It refuses as a run would.

    Parameters
    ----------
    data, **options
        As in `estimate`, but not a `Gram`.

    Returns
    -------
    Plan
        The solver, the passes, and the memory and disk that they need.

    Examples
    --------
    >>> npc_dask.plan(data, memory="1GB").passes
    1
    """
    opened = saved_gram(data, {}) or open_input(data, options)
    if isinstance(opened, Gram):
        raise InputError("That is a Gram matrix, which needs no pass: give plan() the data.")
    passes, solver = passes_over(opened), opened.options["solver"]
    try:
        return plan_of(way_for(passes, solver))
    except InputError:
        if solver != "auto" or passes.preparation.n > MOST_GRAM_SAMPLES:
            raise
        return plan_of(gram_way(passes, with_statistics=False))  # `compute_gram` may yet run


def _must_be_for_gram(options: Options, what: str) -> None:
    if (solver := options.get("solver", "auto")) not in ("auto", "gram"):
        raise InputError(f"{what} needs the whole Gram matrix: leave out solver={solver!r}.")
