"""From a Gram matrix to a result, or to a table of every method's count."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, listing, whole_number
from npc_dask.records.components import Components, Fit
from npc_dask.records.covariance import OVERFLOW, Covariance
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.gram_record import GramRecord
from npc_dask.records.provenance import Provenance
from npc_dask.records.result_record import FITTING_METHODS, ResultRecord
from npc_dask.stats.diagnostics import diagnose
from npc_dask.stats.handover import difference_note, fitted_components
from npc_dask.stats.lowrank import copies_warning
from npc_dask.stats.methods import METHODS, Estimators, NotAvailableError
from npc_dask.stats.other_estimators import Prefixes
from npc_dask.stats.paper.search import Count, check_alpha
from npc_dask.stats.paper.skewness import MIN_SAMPLES, TESTS, Test
from npc_dask.stats.rank import check_single_precision, lost_to
from npc_dask.stats.recommending import recommend
from npc_dask.stats.robust.turns import first_pairs

if TYPE_CHECKING:
    import pandas as pd

_ALL_EQUAL = (
    "All samples are equal, so there are no components to count: check the variable, the sample "
    "dimension and any selection."
)
PAPER_TESTS = ("dagostino", "triples")
# Unless it is the chosen method, the triples test stops once k·n² reaches this: a few seconds.
TRIPLES_BUDGET = 1_000_000_000
# Past its own count it only draws a curve, which is worth far less.
TRIPLES_CURVE_BUDGET = 10_000_000
# With more samples, it would take longer than all passes of a solver for many samples.
UNASKED_TRIPLES = 5_000
# Enough of the fitted model's eigenvalues for a scree plot.
KEPT_HEIGHTS = 50


def check_settings(*, alpha: float, method: str | Test, max_components: int | None) -> None:
    """Refuse bad settings, so that no pass is spent before finding out."""
    check_alpha(alpha)
    if not callable(method) and not (isinstance(method, str) and method in METHODS):
        raise InputError(
            f"There is no method {method!r}: choose among {listing(METHODS, len(METHODS))}, or "
            "give a function from residual lengths to a p-value."
        )
    if max_components is not None:
        whole_number("max_components", max_components)


def estimate_gram(
    gram: GramRecord,
    *,
    alpha: float = 0.1,
    method: str | Test = "dagostino",
    max_components: int | None = None,
    prefixes: Prefixes | None = None,
) -> ResultRecord:
    """The answer for a Gram matrix. Its warnings are only recorded."""
    check_settings(alpha=alpha, method=method, max_components=max_components)
    estimators, origin = _checked_estimators(gram, max_components, prefixes), gram.origin
    is_single = origin.settings.precision == "single" or "precision" in origin.unsettled
    return conclude(
        estimators,
        method,
        alpha,
        origin.warnings + (check_single_precision(gram.covariance) if is_single else []),
        gram,
    )


def estimate_from(
    covariance: Covariance,
    provenance: Provenance,
    *,
    alpha: float = 0.1,
    method: str | Test = "dagostino",
    max_components: int | None = None,
    warnings: Sequence[str] = (),
) -> ResultRecord:
    """The answer for any covariance. The paper's tests get the pairs that the fit begins with."""
    check_settings(alpha=alpha, method=method, max_components=max_components)
    check_sample_count(covariance.n_samples)
    if not covariance.n_varying:
        raise InputError(_ALL_EQUAL)
    first_pairs(covariance)
    estimators = Estimators(covariance.spectrum, covariance, max_components, provenance.timeline)
    if estimators.model and estimators.model.high > covariance.spectrum.rank:
        first_pairs(covariance, at_least=estimators.model.high)
    estimators.spectrum = covariance.spectrum  # the fit may have asked for more pairs
    return conclude(estimators, method, alpha, list(warnings), provenance)


def compare_gram(
    gram: GramRecord,
    *,
    alpha: float = 0.1,
    max_components: int | None = None,
    prefixes: Prefixes | None = None,
) -> pd.DataFrame:
    """Every method's count. `note` says why one is missing, or what to know about it."""
    import pandas as pd

    check_settings(alpha=alpha, method="dagostino", max_components=max_components)
    estimators = _checked_estimators(gram, max_components, prefixes)
    _limit_triples(estimators)
    counts: list[int | None] = []
    notes = []
    for method in METHODS:
        try:
            count = estimators.count(method, alpha)
        except NotAvailableError as reason:
            counts.append(None)
            notes.append(str(reason))
            continue
        counts.append(count.value)
        if count.is_lower_bound:
            notes.append("A lower bound: the search ended here.")
        else:
            notes.append(
                "" if estimators.rank.exact is None else "The rank: the data have no noise."
            )
    return pd.DataFrame(
        {"n_components": pd.array(counts, dtype="Int64"), "note": notes},
        index=pd.Index(METHODS, name="method"),
    )


def check_sample_count(n: int) -> None:
    if n < MIN_SAMPLES:
        raise InputError(
            f"The tests need at least {MIN_SAMPLES} samples, and there are {n}: check which "
            "dimension holds the samples, or add more."
        )


def conclude(
    estimators: Estimators,
    method: str | Test,
    alpha: float,
    known_warnings: list[str],
    provenance: Provenance,
) -> ResultRecord:
    """Count, gather the p-values and word the diagnostics."""
    alpha, name = float(alpha), method if isinstance(method, str) else _name_of(method)
    if not isinstance(method, str):
        estimators.tests = {**TESTS, name: partial(_checked, method)}
    if name != "triples":
        _limit_triples(estimators)
    count = estimators.count(name, alpha)
    shown = dict.fromkeys([*PAPER_TESTS, *(["robust"] if estimators.covariance else []), name])
    counts = {each: estimators.count(each, alpha) for each in shown}
    p_values = _p_values(
        estimators, {test: counts[test] for test in shown if test in estimators.tests}
    )
    model, given, fitted = estimators.model, estimators.given, None
    if model and given:
        fitted = fitted_components(model, given, estimators.spectrum, provenance.n_features or 1)
    handed_over = fitted if name in FITTING_METHODS else None
    recommendation = recommend(estimators, handed_over)
    warnings, notes = diagnose(estimators, name, alpha, counts, recommendation)
    counted = max(count.value, recommendation.count)
    if copies := copies_warning(provenance, estimators.spectrum, counted):
        warnings.insert(0, copies)
    if model and fitted:
        notes.append(difference_note(model, is_handed_over=bool(handed_over)))
    return ResultRecord(
        n_components=count.value,
        method=name,
        alpha=alpha,
        max_components=estimators.bound,
        estimates={each: count.value for each, count in counts.items()},
        warnings=[*known_warnings, *warnings],
        notes=notes,
        is_lower_bound=count.is_lower_bound,
        p_values=p_values,
        noise_variance=_noise_variance(estimators, count.value, handed_over),
        spectrum=estimators.spectrum,
        is_noise_free=estimators.rank.exact is not None,
        recommendation=recommendation,
        fit=_fit(estimators, fitted, recommendation.high),
        test=estimators.tests.get(name),
        provenance=provenance,
    )


def _checked_estimators(
    gram: GramRecord, max_components: int | None, prefixes: Prefixes | None
) -> Estimators:
    check_sample_count(gram.n_samples)
    low, high = gram.matrix.min(), gram.matrix.max()
    if not np.isfinite(high - low):
        raise InputError(OVERFLOW)
    if gram.n_constant >= gram.n_features or high - low <= 4 * np.spacing(high):
        raise InputError(_ALL_EQUAL)
    if gram.removed is not None and (left := gram.n_samples - gram.removed.shape[1]) < 4:
        raise InputError(
            f"Regressing out leaves {left} degrees of freedom, too few to tell components from "
            "noise: remove fewer terms, or add samples."
        )
    covariance, timeline = gram.covariance, gram.timeline
    return Estimators(covariance.spectrum, covariance, max_components, timeline, prefixes=prefixes)


def _limit_triples(estimators: Estimators) -> None:
    """A count that nobody asked for must not take hours. `max_components` overrules this."""
    if estimators.bound is None:
        search, given = estimators.search("triples"), estimators.given
        n = estimators.spectrum.n_samples
        # With more samples than features it accepts hardly any k, so its count is worth little.
        is_tall = given is not None and given.n_varying < n
        least, budget = (3, TRIPLES_BUDGET // 20) if is_tall else (25, TRIPLES_BUDGET)
        search.last = min(search.last, max(least, budget // n**2))
        if given is not None and not isinstance(given, DenseCovariance):
            search.most_triples = UNASKED_TRIPLES


def _p_values(estimators: Estimators, counts: Mapping[str, Count]) -> dict[str, np.ndarray]:
    """All tests on one range of k, which looks a little past the largest of their counts."""
    n = estimators.spectrum.n_samples
    ahead = 10 if n <= 1000 else 3
    searches = {test: estimators.search(test) for test in counts}
    last = min(
        max(count.value for count in counts.values()) + ahead,
        max(search.last for search in searches.values()),
    )
    found = {test: np.full(last + 1, np.nan) for test in counts}
    for test, search in searches.items():
        worthwhile = max(counts[test].value + ahead, TRIPLES_CURVE_BUDGET // n**2)
        end = min(last, worthwhile) if test == "triples" else last
        found[test][: end + 1] = search.p_values(end)
    return found


def _fit(estimators: Estimators, fitted: Components | None, high: int) -> Fit | None:
    if (model := estimators.model) is None:
        return None
    return Fit(
        heights=model.heights[: max(KEPT_HEIGHTS, 2 * high)],
        floor=model.noise_mean / model.edge,
        has_noise_floor=bool(model.has_noise_floor),
        noise_variance=_noise_variance(estimators, model.count, fitted),
        set_aside=model.set_aside,
        components=fitted,
    )


def _noise_variance(estimators: Estimators, count: int, fitted: Components | None) -> float:
    """τ²: what the kept components leave, over the degrees of freedom that they leave."""
    if fitted and estimators.model:
        n, lost = estimators.model.view.removed.shape
        left = max(fitted.total - fitted.variances[:count].sum(), 0)
    else:
        n = estimators.spectrum.n_samples
        lost = 1 if estimators.covariance is None else lost_to(estimators.covariance).shape[1]
        left = (
            0 if count == estimators.rank.exact else estimators.tested.residual_lengths(count).sum()
        )
    return float(left / (n - lost - count)) if n - lost > count else 0.0


def _name_of(test: Test) -> str:
    name = str(getattr(test, "__name__", ""))
    return name if name.isidentifier() and name not in METHODS else "custom"


def _checked(test: Test, lengths: np.ndarray) -> float:
    """A user's test, held to returning a p-value. SciPy's result objects count as one."""
    returned = test(lengths)
    values = np.asarray(getattr(returned, "pvalue", returned), dtype=object)
    p = values.item() if values.size == 1 else None
    if isinstance(p, bool) or not isinstance(p, Real) or not 0 <= float(p) <= 1:
        raise InputError(
            f"The function given as method returned {returned!r:.60}: make it return one "
            "p-value between 0 and 1."
        )
    return float(p)
