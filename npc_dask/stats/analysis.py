"""From a Gram matrix to a result, or to a table of every method's count."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import InputError, listing
from npc_dask.records.gram_record import GramRecord
from npc_dask.records.result_record import ResultRecord
from npc_dask.stats.doubts import diagnose
from npc_dask.stats.methods import METHODS, Counter, NotAvailableError
from npc_dask.stats.paper.search import Count, check_alpha
from npc_dask.stats.paper.skewness import MIN_SAMPLES, TESTS, Test
from npc_dask.stats.rank import check_single_precision, is_centered
from npc_dask.stats.recommending import recommend
from npc_dask.stats.rivals import Prefixes

if TYPE_CHECKING:
    import pandas as pd

PAPER_TESTS = ("dagostino", "triples")
# Unless it is the chosen method, the triples test stops once k·n² reaches this: about a minute.
TRIPLES_BUDGET = 2_500_000_000


def check_settings(*, alpha: float, method: str | Test, max_components: int | None) -> None:
    """Refuse bad settings, so that no pass is spent before finding out."""
    check_alpha(alpha)
    if not callable(method) and not (isinstance(method, str) and method in METHODS):
        raise InputError(
            f"There is no method {method!r}: choose among {listing(METHODS, len(METHODS))}, or "
            "give a function from residual lengths to a p-value."
        )
    if max_components is not None and (
        isinstance(max_components, bool)
        or not isinstance(max_components, Integral)
        or max_components < 0
    ):
        raise InputError(
            f"max_components is {max_components!r}: give a whole number of 0 or more, or leave "
            "it out."
        )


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
    counter, origin = _counter(gram, max_components, prefixes), gram.origin
    is_single = origin.settings.get("precision") == "single" or "precision" in origin.unsettled
    return conclude(
        counter,
        method,
        alpha,
        origin.warnings + (check_single_precision(gram.evidence) if is_single else []),
        gram=gram,
        samples=gram.samples,
        annotations=gram.annotations,
        n_features=gram.n_features,
    )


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
    counter = _counter(gram, max_components, prefixes)
    _limit_triples(counter)
    counts: list[int | None] = []
    notes = []
    for method in METHODS:
        try:
            count = counter.count(method, alpha)
        except NotAvailableError as reason:
            counts.append(None)
            notes.append(str(reason))
            continue
        counts.append(count.value)
        if count.is_lower_bound:
            notes.append("A lower bound: the search ended here.")
        else:
            notes.append("" if counter.rank.exact is None else "The rank: the data have no noise.")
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
    counter: Counter, method: str | Test, alpha: float, doubts: list[str], **about: Any
) -> ResultRecord:
    """Count, gather the p-values and word the doubts. `about` describes the input."""
    alpha, name = float(alpha), method if isinstance(method, str) else _name_of(method)
    if not isinstance(method, str):
        counter.tests = {**TESTS, name: partial(_checked, method)}
    if name != "triples":
        _limit_triples(counter)
    count = counter.count(name, alpha)
    shown = dict.fromkeys([*PAPER_TESTS, *(["robust"] if counter.evidence else []), name])
    counts = {each: counter.count(each, alpha) for each in shown}
    p_values = _p_values(counter, {test: counts[test] for test in shown if test in counter.tests})
    return ResultRecord(
        n_components=count.value,
        method=name,
        alpha=alpha,
        max_components=counter.bound,
        estimates={each: count.value for each, count in counts.items()},
        warnings=[*doubts, *_doubts(counter, name, alpha, counts, p_values)],
        is_lower_bound=count.is_lower_bound,
        p_values=p_values,
        noise_variance=_noise_variance(counter, count.value),
        spectrum=counter.spectrum,
        is_noise_free=counter.rank.exact is not None,
        recommendation=recommend(counter),
        test=counter.tests.get(name),
        **about,
    )


def _counter(gram: GramRecord, max_components: int | None, prefixes: Prefixes | None) -> Counter:
    check_sample_count(gram.n_samples)
    low, high = gram.matrix.min(), gram.matrix.max()
    if not np.isfinite(high - low):
        raise InputError("The data's squares overflow float64: divide them by a large constant.")
    if gram.n_constant >= gram.n_features or high - low <= 4 * np.spacing(high):
        raise InputError(
            "All samples are equal, so there are no components to count: check the variable, "
            "the sample dimension and any selection."
        )
    return Counter(gram.evidence.spectrum, gram.evidence, max_components, prefixes=prefixes)


def _limit_triples(counter: Counter) -> None:
    """A count that nobody asked for must not take hours. `max_components` overrules this."""
    if counter.bound is None:
        search = counter.search("triples")
        affordable = TRIPLES_BUDGET // len(counter.spectrum.vectors) ** 2
        search.last = min(search.last, max(25, affordable))


def _p_values(counter: Counter, counts: Mapping[str, Count]) -> dict[str, np.ndarray]:
    """All tests on one range of k, which looks a little past the largest of their counts."""
    ahead = 10 if len(counter.spectrum.vectors) <= 1000 else 3
    searches = {test: counter.search(test) for test in counts}
    last = min(
        max(count.value for count in counts.values()) + ahead,
        max(search.last for search in searches.values()),
    )
    return {test: search.p_values(last) for test, search in searches.items()}


def _doubts(
    counter: Counter,
    method: str,
    alpha: float,
    counts: Mapping[str, Count],
    p_values: Mapping[str, np.ndarray],
) -> list[str]:
    count, triples = counts[method], counts["triples"]
    found = [counter.rank.warning] if counter.rank.warning else []
    if counter.evidence is not None and counter.rank.exact is None:
        found += diagnose(
            counter.evidence,
            method=method,
            count=count.value,
            alpha=alpha,
            p_values=p_values,
            estimates={each: count.value for each, count in counts.items()},
            robust=counter.robust,
            hit_bound=count.is_lower_bound,
        )
    elif count.is_lower_bound:
        cure = "raise max_components" if count.value == counter.bound else "give more components"
        found.append(f"The search ended at {count.value:,}, so that is a lower bound: {cure}.")
    if triples.is_lower_bound and triples.value < counter.search("dagostino").last:
        found.append(
            f"The triples test was stopped at k = {triples.value:,} to save time, so its count is "
            'a lower bound: method="triples" or max_components= takes it further.'
        )
    return found


def _noise_variance(counter: Counter, count: int) -> float:
    """τ²: what the kept components leave, over the degrees of freedom that they leave."""
    lost = counter.evidence is None or is_centered(counter.evidence)
    freedom = len(counter.spectrum.vectors) - lost - count
    if freedom < 1 or count == counter.rank.exact:
        return 0.0
    return float(counter.spectrum.residual_lengths(count).sum() / freedom)


def _name_of(test: Test) -> str:
    name = str(getattr(test, "__name__", ""))
    return name if name.isidentifier() and name not in METHODS else "custom"


def _checked(test: Test, lengths: np.ndarray) -> float:
    """A user's test, held to returning a p-value. SciPy's result objects count as one."""
    returned = test(lengths)
    p: Any = np.asarray(getattr(returned, "pvalue", returned), dtype=object)
    p = p.item() if p.size == 1 else None
    if isinstance(p, bool) or not isinstance(p, Real) or not 0 <= float(p) <= 1:
        raise InputError(
            f"The function given as method returned {returned!r:.60}: make it return one "
            "p-value between 0 and 1."
        )
    return float(p)
