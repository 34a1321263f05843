"""The functions that take data: `estimate`, `compute_gram`, `compare` and `plan`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

from npc_dask.api.gram import Gram, as_gram
from npc_dask.api.opening import open_input, saved_gram
from npc_dask.api.plan import Plan
from npc_dask.api.planning import check_room_for_statistics, passes_over, plan_of
from npc_dask.api.result import Result, announced
from npc_dask.engine.running.assembly import check_room_for_prefixes, gram_of, prefixes_of
from npc_dask.errors import InputError
from npc_dask.options import Options
from npc_dask.report.text import gram_summary
from npc_dask.stats.analysis import check_settings, compare_gram, estimate_gram
from npc_dask.stats.paper.skewness import MIN_SAMPLES, Test
from npc_dask.stats.rivals import Prefixes

if TYPE_CHECKING:
    import pandas as pd


def compute_gram(data: Any, **options: Unpack[Options]) -> Gram:
    """X Xᵀ/d, from one pass over the data in bounded memory.

    `data` is a path, a URL, a glob or a list of paths, or a NumPy, Dask, Zarr, xarray, pandas or
    AnnData object. The pass runs on the current ``distributed.Client``, or else on local threads.
    The options are the fields of `npc_dask.options.Options`; docs/reference.md explains each.

    >>> import numpy as np
    >>> gram = compute_gram(np.array([[0, 0], [2, 4]]))
    >>> gram.matrix.tolist()
    [[2.5, -2.5], [-2.5, 2.5]]
    """
    opened = open_input(data, options)
    return opened if isinstance(opened, Gram) else as_gram(gram_of(passes_over(opened)))


def estimate(
    data: Any,
    *,
    alpha: float = 0.1,
    method: str | Test = "dagostino",
    max_components: int | None = None,
    **options: Unpack[Options],
) -> Result:
    """How many principal components are real.

    `data` and the options are those of `compute_gram`. A `Gram`, the path of a saved one, or a
    list of either, costs no pass. The count is the first k, up to `max_components`, whose
    residual lengths give p > `alpha`. `method` is a name from `compare`, or your own test: a
    function from residual lengths to a p-value. Doubts are raised as `NpcWarning`, and kept in
    ``Result.warnings``.

    >>> from npc_dask import simulate
    >>> estimate(simulate(100, 10_000, 3)).n_components
    3
    """

    check_settings(alpha=alpha, method=method, max_components=max_components)
    gram, prefixes = evidence_for(data, options, for_leek=method == "leek")
    result = estimate_gram(
        gram, alpha=alpha, method=method, max_components=max_components, prefixes=prefixes
    )
    return announced(result)


def compare(
    data: Any, *, alpha: float = 0.1, max_components: int | None = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """Every method's count, in a table indexed by method, with a note where one is missing.

    Leek's estimator takes a pass of its own; give a `Gram` to do without it. The table's ``attrs``
    say what was read.
    """

    check_settings(alpha=alpha, method="dagostino", max_components=max_components)
    gram, prefixes = evidence_for(data, options, for_leek=True, must=False)
    table = compare_gram(gram, alpha=alpha, max_components=max_components, prefixes=prefixes)
    table.attrs |= {"summary": gram_summary(gram, warnings=False), "warnings": gram.origin.warnings}
    return table


def plan(data: Any, **options: Unpack[Options]) -> Plan:
    """What `compute_gram` would read and hold, from metadata alone. It refuses as a run would."""
    opened = saved_gram(data, {}) or open_input(data, options)
    if isinstance(opened, Gram):
        raise InputError("That is a Gram matrix, which needs no pass: give plan() the data.")
    return plan_of(passes_over(opened))


def evidence_for(
    data: Any, options: Options, for_leek: bool, must: bool = True
) -> tuple[Gram, Prefixes | None]:
    """The Gram matrix, and the partial ones for Leek's estimator if wanted and within reach."""
    opened = open_input(data, options, MIN_SAMPLES)
    if isinstance(opened, Gram):
        return opened, None
    passes = passes_over(opened)
    check_room_for_statistics(passes)
    if for_leek:
        try:
            check_room_for_prefixes(passes)
        except InputError:
            if must:
                raise
            for_leek = False
    return as_gram(gram_of(passes)), prefixes_of(passes) if for_leek else None
