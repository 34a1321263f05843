"""Every way to count, under one name each, for one data set."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from npc_dask.errors import InputError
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


class NotAvailableError(InputError):
    """A method needs more than this input holds."""


@dataclass(eq=False)
class Counter:
    """Counts by any method, sharing the work that methods have in common."""

    spectrum: Spectrum
    evidence: Evidence | None
    """None for scores that were cut short, which only the tests can use."""
    bound: int | None = None
    tests: Mapping[str, Test] = field(default_factory=TESTS.copy)
    prefixes: Prefixes | None = None
    searches: dict[str, Search] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.bound = None if self.bound is None else int(self.bound)  # NumPy's are not JSON

    @cached_property
    def rank(self) -> RankCheck:
        return RankCheck() if self.evidence is None else check_rank(self.evidence)

    @cached_property
    def robust(self) -> RobustFit:
        return robust_fit(self._whole("robust"))

    def search(self, test: str) -> Search:
        if test not in self.searches:
            exact = self.rank.exact
            bounds = [self.bound, None if exact is None else exact - 1]
            bound = min((bound for bound in bounds if bound is not None), default=None)
            self.searches[test] = Search(self.spectrum, self.tests[test], bound)
        return self.searches[test]

    def count(self, method: str, alpha: float) -> Count:
        if self.rank.exact is not None:
            value = self.rank.exact
        elif method in self.tests:
            return self.search(method).count(alpha)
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
