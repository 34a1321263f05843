"""Every way to count, under one name each, for one data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from npc_dask.errors import InputError
from npc_dask.records.covariance import Covariance
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.fitted_model import FittedModel
from npc_dask.records.gram_record import GramRecord
from npc_dask.records.spectrum import Spectrum
from npc_dask.records.timeline import Timeline
from npc_dask.stats.other_estimators import OTHER_ESTIMATORS, Prefixes, leek
from npc_dask.stats.paper.search import Count, Search
from npc_dask.stats.paper.skewness import TESTS, Test
from npc_dask.stats.rank import RankCheck, check_leading_rank, check_rank
from npc_dask.stats.robust.fit import fit_model

Method = Literal[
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
]
METHODS: tuple[str, ...] = get_args(Method)
USUAL_ALPHA = 0.1
# Stands in for an unknown d: large enough for any n, so that nothing is said about it.
MANY_FEATURES = 10**9


class NotAvailableError(InputError):
    """A method needs more than this input holds."""


@dataclass(eq=False)
class Estimators:
    """Counts by any method, sharing the work that methods have in common."""

    spectrum: Spectrum
    """That of the data as they were given."""
    given: Covariance | None
    """None for scores that were cut short, which only the tests can use."""
    bound: int | None = None
    timeline: Timeline | None = None
    tests: Mapping[str, Test] = field(default_factory=TESTS.copy)
    prefixes: Prefixes | None = None
    searches: dict[str, Search] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.bound = None if self.bound is None else int(self.bound)  # NumPy's are not JSON

    @cached_property
    def rank(self) -> RankCheck:
        if isinstance(self.given, DenseCovariance):
            return check_rank(self.given)
        return RankCheck(None) if self.given is None else check_leading_rank(self.given)

    @property
    def covariance(self) -> Covariance | None:
        """The data in the space that regressing out has left."""
        return self.rank.covariance

    @property
    def tested(self) -> Spectrum:
        """Its spectrum. Scores need not be orthogonal, and are tested as they were given."""
        covariance = self.covariance
        return (
            self.spectrum
            if covariance is None or covariance.removed is None
            else covariance.spectrum
        )

    @cached_property
    def model(self) -> FittedModel | None:
        """None for scores that were cut short, and for data without noise."""
        if self.covariance is None or self.rank.exact is not None:
            return None
        return fit_model(self.covariance, self.timeline, filtered=self.rank.filtered)

    def search(self, test: str, known: Sequence[float] = ()) -> Search:
        if test not in self.searches:
            exact = self.rank.exact
            bounds = [self.bound, None if exact is None else exact - 1]
            bound = min((bound for bound in bounds if bound is not None), default=None)
            removed = None if self.covariance is None else self.covariance.removed
            self.searches[test] = Search(self.tested, self.tests[test], bound, known, removed)
        return self.searches[test]

    def count(self, method: str, alpha: float) -> Count:
        if self.rank.exact is not None:
            value = self.rank.exact
        elif method in self.tests:
            return self.search(method).count(alpha)
        elif method == "auto" and self.given is None:
            return self.search("dagostino").count(USUAL_ALPHA)
        elif method in ("robust", "auto") and self.model is not None:
            value = self.model.count
        elif method == "leek":
            value = leek(self._ten_prefixes())
        else:
            value = self._other(method)
        return Count(int(value)).at_most(self.bound)

    def _other(self, method: str) -> int:
        if self.covariance is None:
            raise NotAvailableError(
                f"The method {method!r} needs every eigenvalue, and these scores were cut short: "
                "give all the components, or choose 'dagostino' or 'triples'."
            )
        if self.covariance.spectrum.leftover is not None:
            raise NotAvailableError(
                f"The method {method!r} needs every eigenvalue, and this solver finds only the "
                'leading ones: choose method="auto", or solver="gram" for up to 20,000 samples.'
            )
        return OTHER_ESTIMATORS[method](self.covariance)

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


def estimators_of(
    spectrum: Spectrum, gram: GramRecord | None, n_features: int | None, is_whole: bool
) -> Estimators:
    """The estimators for what a result holds. Scores that were cut short are not `is_whole`."""
    if gram is None:
        return Estimators(
            spectrum, covariance_from_scores(spectrum, n_features) if is_whole else None
        )
    return Estimators(spectrum, replace(gram.covariance, known=spectrum), timeline=gram.timeline)


def covariance_from_scores(spectrum: Spectrum, n_features: int | None) -> DenseCovariance | None:
    """The matrix that the scores add up to, unless a leftover shows them to be cut short."""
    if spectrum.leftover is not None:
        return None
    d = MANY_FEATURES if n_features is None else int(n_features)
    scores = spectrum.vectors * np.sqrt(spectrum.values)
    centered = len(scores) * (scores.mean(axis=0) ** 2).sum() <= 1e-8 * np.vdot(scores, scores)
    return DenseCovariance(scores @ scores.T, d, centered=bool(centered))
