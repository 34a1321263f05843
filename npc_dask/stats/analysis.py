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
from npc_dask.stats.rank import check_single_precision, lost_to
from npc_dask.stats.recommending import recommend
from npc_dask.stats.rivals import Prefixes

if TYPE_CHECKING:
    import pandas as pd

PAPER_TESTS = ("dagostino", "triples")
# Unless it is the chosen method, the triples test stops once k·n² reaches this: a few seconds.
TRIPLES_BUDGET = 1_000_000_000
# Past its own count it only draws a curve, which is worth far less.
TRIPLES_CURVE_BUDGET = 10_000_000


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
    recommendation = recommend(counter)
    warnings, notes = diagnose(counter, name, alpha, counts, recommendation)
    return ResultRecord(
        n_components=count.value,
        method=name,
        alpha=alpha,
        max_components=counter.bound,
        estimates={each: count.value for each, count in counts.items()},
        warnings=[*doubts, *warnings],
        notes=notes,
        is_lower_bound=count.is_lower_bound,
        p_values=p_values,
        noise_variance=_noise_variance(counter, count.value),
        spectrum=counter.spectrum,
        is_noise_free=counter.rank.exact is not None,
        recommendation=recommendation,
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
    if gram.removed is not None and (left := gram.n_samples - gram.removed.shape[1]) < 4:
        raise InputError(
            f"Cleaning leaves {left} degrees of freedom, too few to tell components from noise: "
            "remove fewer terms, or add samples."
        )
    return Counter(gram.evidence.spectrum, gram.evidence, max_components, prefixes=prefixes)


def _limit_triples(counter: Counter) -> None:
    """A count that nobody asked for must not take hours. `max_components` overrules this."""
    if counter.bound is None:
        search = counter.search("triples")
        affordable = TRIPLES_BUDGET // counter.spectrum.n_samples**2
        search.last = min(search.last, max(25, affordable))


def _p_values(counter: Counter, counts: Mapping[str, Count]) -> dict[str, np.ndarray]:
    """All tests on one range of k, which looks a little past the largest of their counts."""
    n = counter.spectrum.n_samples
    ahead = 10 if n <= 1000 else 3
    searches = {test: counter.search(test) for test in counts}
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


def _noise_variance(counter: Counter, count: int) -> float:
    """τ²: what the kept components leave, over the degrees of freedom that they leave."""
    lost = 1 if counter.evidence is None else lost_to(counter.evidence).shape[1]
    freedom = counter.spectrum.n_samples - lost - count
    if freedom < 1 or count == counter.rank.exact:
        return 0.0
    return float(counter.tested.residual_lengths(count).sum() / freedom)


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
