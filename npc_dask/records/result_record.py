"""The answer, with all that is needed to judge it, store it and go on from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from npc_dask.errors import InputError
from npc_dask.records.gram_record import GramRecord
from npc_dask.records.recommendation import Recommendation
from npc_dask.records.spectrum import Spectrum

LEFTOVER = "leftover_length"
"""The stored name of `Spectrum.leftover`, which no annotation may take."""


class _Deferred:
    """A field that may be given a function, which is called when the field is first read."""

    def __get__(self, record: object, owner: type | None = None) -> Recommendation:
        if record is None:
            raise AttributeError("The field has no default.")
        if callable(held := vars(record)["_recommendation"]):
            held = vars(record)["_recommendation"] = held()
        return held

    def __set__(self, record: object, value: Recommendation | Callable[[], Recommendation]) -> None:
        vars(record)["_recommendation"] = value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultRecord:
    n_components: int
    """The count by `method`."""
    method: str
    alpha: float
    max_components: int | None
    estimates: dict[str, int]
    """The counts by "dagostino", "triples", "robust" and `method`."""
    warnings: list[str]
    """Why to doubt this answer, and what to do."""
    is_lower_bound: bool
    """Whether the search ended before it found a count."""
    p_values: dict[str, np.ndarray]
    """Each test's p-values for k = 0, 1, …, a little past the largest of the tests' counts."""
    noise_variance: float
    """τ²: the variance that the kept components leave, as a mean over the features."""
    samples: np.ndarray
    annotations: Mapping[str, np.ndarray]
    n_features: int | None
    """None for scores that came without it; d then counts as 1 in every formula."""
    gram: GramRecord | None
    """None for scores."""
    spectrum: Spectrum
    is_noise_free: bool
    recommendation: _Deferred = _Deferred()
    """Files of version 1 hold none, and opening them must stay cheap."""
    notes: list[str] = field(default_factory=list)
    """What the statistics did or saw that is no reason for doubt."""
    test: Callable[[np.ndarray], float] | None = None
    """The function behind `method`, if that is a test. It is not stored."""

    @property
    def n_samples(self) -> int:
        return len(self.samples)

    @property
    def recommended(self) -> int:
        """The count to act on, whatever `method` is."""
        return self.recommendation.count

    @property
    def interval(self) -> tuple[int, int]:
        """The lowest and the highest count that the data support. They agree when it is firm."""
        return self.recommendation.low, self.recommendation.high

    @property
    def eigenvalues(self) -> np.ndarray:
        """All non-zero eigenvalues of X Xᵀ/d, largest first."""
        return self.spectrum.values.copy()

    @property
    def explained_variance(self) -> np.ndarray:
        """The variance along each of those components, as scikit-learn gives it."""
        return self.spectrum.values * ((self.n_features or 1) / (self.n_samples - 1))

    @property
    def scores(self) -> np.ndarray:
        """Samples × kept components. `to_dataset` has those of all components."""
        return self.first_scores(self.n_components)

    @property
    def inflation(self) -> np.ndarray:
        """ρ_k: the factor by which noise stretches the scores of each kept component."""
        values = self.first_eigenvalues(self.n_components)
        signal = values - self.noise_variance
        return np.sqrt(values / np.where(signal > 0, signal, np.nan))

    def residual_lengths(self, k: int) -> np.ndarray:
        """R(k): each sample's squared distance from the first k components, divided by d."""
        rank = self.spectrum.rank
        if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= k <= rank:
            raise InputError(f"k is {k!r}: give a whole number from 0 to the rank, {rank:,}.")
        return self.spectrum.residual_lengths(k)

    def first_eigenvalues(self, count: int) -> np.ndarray:
        """The largest eigenvalues. With many samples, far cheaper than all of them."""
        return self.spectrum.leading(count)[0].copy()

    def first_scores(self, count: int) -> np.ndarray:
        """Samples × any number of components."""
        values, vectors = self.spectrum.leading(count)
        return vectors * np.sqrt(values * (self.n_features or 1))
