"""The functions that take data: `estimate`, `compute_gram`, `compare` and `plan`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from npc_dask.api.gram import Gram, load_gram
from npc_dask.api.opening import Pass
from npc_dask.api.plan import Plan
from npc_dask.engine.kernels.kernel import TenthsKernel
from npc_dask.engine.running.assembly import annotations_of, gram_of, prefixes_of
from npc_dask.errors import InputError
from npc_dask.options import Options, completed, deciding
from npc_dask.stored.datasets import stored_kind

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from npc_dask.api.result import Result
    from npc_dask.stats.paper.skewness import Test
    from npc_dask.stats.rivals import Prefixes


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
    return saved_gram(data, options) or gram_of(Pass(data, completed(options)))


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
    from npc_dask.stats.analysis import announce, check_settings, estimate_gram

    check_settings(alpha=alpha, method=method, max_components=max_components)
    gram, prefixes = evidence_for(data, options, for_leek=method == "leek")
    result = estimate_gram(
        gram, alpha=alpha, method=method, max_components=max_components, prefixes=prefixes
    )
    announce(result)
    return result


def compare(
    data: Any, *, alpha: float = 0.1, max_components: int | None = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """Every method's count, in a table indexed by method, with a note where one is missing.

    Leek's estimator takes a pass of its own; give a `Gram` to do without it. The table's ``attrs``
    say what was read.
    """
    from npc_dask.report.text import gram_summary
    from npc_dask.stats.analysis import check_settings, compare_gram

    check_settings(alpha=alpha, method="dagostino", max_components=max_components)
    gram, prefixes = evidence_for(data, options, for_leek=True, must=False)
    table = compare_gram(gram, alpha=alpha, max_components=max_components, prefixes=prefixes)
    table.attrs |= {"summary": gram_summary(gram, warnings=False), "warnings": gram.origin.warnings}
    return table


def plan(data: Any, **options: Unpack[Options]) -> Plan:
    """What `compute_gram` would read and hold, from metadata alone. It refuses as a run would."""
    if saved_gram(data, {}):
        raise InputError("That is a Gram matrix, which needs no pass: give plan() the data.")
    return Pass(data, completed(options)).plan()


def preview(data: Any, options: Any) -> tuple[np.ndarray, Mapping[str, np.ndarray], bool]:
    """The samples' labels and annotations, and whether the data is a Gram matrix, with no pass."""
    if gram := saved_gram(data, options):
        return gram.samples, gram.annotations, True
    samples = Pass(data, completed(options)).samples
    return samples.labels, annotations_of(samples), False


def evidence_for(
    data: Any, options: Options, for_leek: bool, must: bool = True
) -> tuple[Gram, Prefixes | None]:
    """The Gram matrix, and the partial ones for Leek's estimator if wanted and within reach."""
    from npc_dask.stats.paper.skewness import MIN_SAMPLES

    if gram := saved_gram(data, options):
        return gram, None
    opened = Pass(data, completed(options), MIN_SAMPLES)
    opened.check_room_for_statistics()
    if for_leek:
        try:
            opened.job(TenthsKernel.matrices)
        except InputError:
            if must:
                raise
            for_leek = False
    return gram_of(opened), prefixes_of(opened) if for_leek else None


def saved_gram(data: Any, options: Options) -> Gram | None:
    """The Gram matrix that the data is, or names, or adds up to; None for any other data."""
    grams: list[Gram] = []
    parts = data if isinstance(data, list | tuple) else [data]
    storage = options.get("storage_options")
    for part in parts:
        if isinstance(part, Gram):
            grams.append(part)
        elif isinstance(part, str | os.PathLike) and stored_kind(part, storage):
            grams.append(load_gram(part, storage_options=storage))
        elif grams:
            raise InputError(f"{part} is not a Gram matrix like the first: give only one kind.")
        else:
            return None
        grams = [sum(grams[1:], grams[0])]
    if not grams:
        return None
    checked: dict[str, Any] = dict(completed(options))
    made_with = grams[0].origin.settings
    for name in deciding():
        value = checked[name]
        if name in options and not (
            isinstance(value, str | float | int | None) and value == made_with.get(name)
        ):
            cure = "use its sel() method" if name == "samples" else "give the data instead"
            raise InputError(f"{name} cannot change a Gram matrix that is already made: {cure}.")
    return grams[0]
