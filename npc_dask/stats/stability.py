"""How the count moves with alpha, and with the choice of samples. No data are read."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, whole_number
from npc_dask.records.gram_record import GramRecord, subset_of
from npc_dask.stats.methods import METHODS, Estimators, estimators_of
from npc_dask.stats.other_estimators import kritchman_nadler, passemier_yao
from npc_dask.stats.paper.search import Count, check_alpha
from npc_dask.stats.paper.skewness import MIN_SAMPLES, TESTS, Test

if TYPE_CHECKING:
    import pandas as pd

    from npc_dask.records.result_record import ResultRecord

ALPHAS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def count_by_alpha(
    result: ResultRecord, alphas: Iterable[float] | None, with_others: bool
) -> pd.DataFrame:
    """See `Result.count_by_alpha`."""
    import pandas as pd

    if isinstance(alphas, Iterable) and not isinstance(alphas, str):
        alphas = list(alphas)
    levels = np.ravel(np.array(ALPHAS if alphas is None else alphas)).tolist()
    for alpha in levels:
        check_alpha(alpha)
    tests, columns = _tests(result), {}
    estimators = estimators_of(
        result.spectrum, result.gram, result.n_features, "robust" in result.estimates
    )
    estimators.bound, estimators.tests = result.max_components, tests
    for name, p_values in result.p_values.items():
        if result.is_noise_free:
            columns[name] = [result.n_components] * len(levels)
        elif name in tests:
            search = estimators.search(name, p_values[~np.isnan(p_values)].tolist())
            columns[name] = [search.count(alpha).value for alpha in levels]
    for rule in (kritchman_nadler, passemier_yao) if with_others else ():
        given = _gram_of(result, "The other estimators' counts").covariance
        covariance = estimators.covariance or given
        counts = [
            result.n_components if result.is_noise_free else rule(covariance, a) for a in levels
        ]
        columns[rule.__name__] = [Count(k).at_most(result.max_components).value for k in counts]
    return pd.DataFrame(columns, index=pd.Index(levels, name="alpha", dtype=float), dtype=int)


def subsample(result: ResultRecord, runs: int, fraction: float, seed: int) -> pd.DataFrame:
    """See `Result.stability`."""
    import pandas as pd

    gram, n = _gram_of(result, "Subsets"), result.n_samples
    runs, seed = whole_number("runs", runs, 1), whole_number("seed", seed)
    if not isinstance(fraction, Real) or not 0 < fraction < 1:
        raise InputError(f"fraction is {fraction!r}: give a number between 0 and 1, such as 0.8.")
    size = min(round(fraction * n), n - 1)
    if size < MIN_SAMPLES:
        raise InputError(
            f"A subset would hold {size} of the {n:,} samples, and the tests need {MIN_SAMPLES}: "
            "raise fraction, or add samples."
        )
    tests = _tests(result)
    # Leek's rule needs the data, and a user's test does not survive saving.
    methods = [name for name in result.estimates if name in {*METHODS, *tests} - {"leek"}]
    rng, rows = np.random.default_rng(seed), []
    for _ in range(runs):
        subset = subset_of(gram, np.sort(rng.choice(n, size, replace=False)))
        covariance = subset.covariance
        if np.ptp(covariance.matrix) <= 1e-12 * gram.matrix.max():  # copies of one sample
            rows.append([0] * len(methods))
            continue
        estimators = Estimators(
            covariance.spectrum, covariance, result.max_components, subset.timeline, tests
        )
        rows.append([estimators.count(method, result.alpha).value for method in methods])
    return pd.DataFrame(rows, columns=methods, index=pd.RangeIndex(runs, name="run"))


def _gram_of(result: ResultRecord, purpose: str) -> GramRecord:
    if result.gram is None:
        cure = (
            "from the data, not from scores"
            if result.provenance.is_of_scores
            else 'with solver="gram", on up to 20,000 samples'
        )
        raise InputError(f"{purpose} need a Gram matrix: estimate {cure}.")
    return result.gram


def _tests(result: ResultRecord) -> dict[str, Test]:
    return TESTS if result.test is None else {**TESTS, result.method: result.test}
