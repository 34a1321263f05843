"""Every way to count, under one name each, for one data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from npc_dask.errors import InputError
from npc_dask.records.gram_record import GramRecord
from npc_dask.records.spectrum import Evidence, Spectrum
from npc_dask.stats.paper.search import Count, Search
from npc_dask.stats.paper.skewness import TESTS, Test
from npc_dask.stats.rank import RankCheck, check_rank
from npc_dask.stats.rivals import RIVALS, Prefixes, leek
from npc_dask.stats.robust.fit import RobustFit, robust_fit

METHODS = (
    "triples",
    "dagostino",
    "normality",
    "robust",
    "kritchman_nadler",
    "passemier_yao",
    "bai_ng",
    "leek",
    "gavish_donoho",
    "variance",
    "elbow",
    "auto",
)
USUAL_ALPHA = 0.1
# Stands in for an unknown d: large enough for any n, so that nothing is said about it.
MANY_FEATURES = 10**9


class NotAvailableError(InputError):
    """A method needs more than this input holds."""


@dataclass(eq=False)
class Counter:
    """Counts by any method, sharing the work that methods have in common."""

    spectrum: Spectrum
    """That of the data as they were given."""
    given: Evidence | None
    """None for scores that were cut short, which only the tests can use."""
    bound: int | None = None
    tests: Mapping[str, Test] = field(default_factory=TESTS.copy)
    prefixes: Prefixes | None = None
    searches: dict[str, Search] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.bound = None if self.bound is None else int(self.bound)  # NumPy's are not JSON

    @cached_property
    def rank(self) -> RankCheck:
        return RankCheck(None) if self.given is None else check_rank(self.given)

    @property
    def evidence(self) -> Evidence | None:
        """The data in the space that cleaning has left."""
        return self.rank.evidence

    @property
    def tested(self) -> Spectrum:
        """Its spectrum. Scores need not be orthogonal, and are tested as they were given."""
        evidence = self.evidence
        return self.spectrum if evidence is None or evidence.removed is None else evidence.spectrum

    @cached_property
    def robust(self) -> RobustFit:
        return robust_fit(self._whole("robust"), filtered=self.rank.filtered)

    def search(self, test: str, known: Sequence[float] = ()) -> Search:
        if test not in self.searches:
            exact = self.rank.exact
            bounds = [self.bound, None if exact is None else exact - 1]
            bound = min((bound for bound in bounds if bound is not None), default=None)
            removed = None if self.evidence is None else self.evidence.removed
            self.searches[test] = Search(self.tested, self.tests[test], bound, known, removed)
        return self.searches[test]

    def count(self, method: str, alpha: float) -> Count:
        if self.rank.exact is not None:
            value = self.rank.exact
        elif method in self.tests:
            return self.search(method).count(alpha)
        elif method == "auto" and self.given is None:
            return self.search("dagostino").count(USUAL_ALPHA)
        elif method in ("robust", "auto"):
            value = self.robust.count
        elif method == "leek":
            value = leek(self._ten_prefixes())
        else:
            value = RIVALS[method](self._whole(method))
        return Count(int(value)).at_most(self.bound)

    def _whole(self, method: str) -> Evidence:
        if self.evidence is None:
            raise NotAvailableError(
                f"The method {method!r} needs every eigenvalue, and these scores were cut short: "
                "give all the components, or choose 'dagostino' or 'triples'."
            )
        return self.evidence

    def _ten_prefixes(self) -> Prefixes:
        if self.prefixes is None:
            raise NotAvailableError(
                "The method 'leek' needs ten partial Gram matrices, which neither a Gram matrix "
                "nor scores hold: give the data themselves."
            )
        if min((width for _, width in self.prefixes), default=0) < 1:
            raise NotAvailableError(
                "The method 'leek' needs usable features in the first tenth of the data, and "
                "there are none: choose another method."
            )
        return [(np.asarray(product, dtype=np.float64), width) for product, width in self.prefixes]


def counter_of(
    spectrum: Spectrum, gram: GramRecord | None, n_features: int | None, is_whole: bool
) -> Counter:
    """A counter for what a result holds. Scores that were cut short are not `is_whole`."""
    if gram is None:
        return Counter(spectrum, evidence_from_scores(spectrum, n_features) if is_whole else None)
    return Counter(spectrum, replace(gram.evidence, known=spectrum))


def evidence_from_scores(spectrum: Spectrum, n_features: int | None) -> Evidence | None:
    """The matrix that the scores add up to, unless a leftover shows them to be cut short."""
    if spectrum.leftover is not None:
        return None
    d = MANY_FEATURES if n_features is None else int(n_features)
    scores = spectrum.vectors * np.sqrt(spectrum.values)
    centered = len(scores) * (scores.mean(axis=0) ** 2).sum() <= 1e-8 * np.vdot(scores, scores)
    return Evidence(scores @ scores.T, d, centered=bool(centered))
