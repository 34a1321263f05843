"""The answer, with all that is needed to judge it, store it and go on from it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from npc_dask.errors import InputError, NpcWarning, whole_number
from npc_dask.records.components import Components, Fit
from npc_dask.records.gram_record import GramRecord
from npc_dask.records.provenance import Provenance
from npc_dask.records.recommendation import Recommendation
from npc_dask.records.spectrum import Spectrum, signed

LEFTOVER = "leftover_length"
"""The stored name of `Spectrum.leftover`, which no annotation may take."""
FITTING_METHODS = ("auto", "robust")
"""Those that count in the fitted model, and so hand over its components."""


class _Deferred:
    """A field that may be given a function, which is called when the field is first read."""

    def __get__(self, record: object, owner: type | None = None) -> Recommendation:
        if record is None:
            raise AttributeError("The field has no default.")
        if callable(held := vars(record)["recommendation"]):
            held = vars(record)["recommendation"] = held()
        return held

    def __set__(self, record: object, value: Recommendation | Callable[[], Recommendation]) -> None:
        vars(record)["recommendation"] = value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultRecord:
    """`Result` describes the public fields."""

    n_components: int
    method: str
    alpha: float
    max_components: int | None
    estimates: dict[str, int]
    warnings: list[str]
    is_lower_bound: bool
    p_values: dict[str, np.ndarray]
    noise_variance: float
    provenance: Provenance
    spectrum: Spectrum
    is_noise_free: bool
    recommendation: _Deferred = _Deferred()
    """Files of version 1 hold none, and opening them must stay cheap."""
    fit: Fit | None = None
    """None where no noise was fitted, and in files before version 3."""
    notes: list[str] = field(default_factory=list)
    test: Callable[[np.ndarray], float] | None = None
    """The function behind `method`, if that is a test. It is not stored."""

    @property
    def gram(self) -> GramRecord | None:
        """The Gram matrix, if the count was made from one."""
        return self.provenance if isinstance(self.provenance, GramRecord) else None

    @property
    def samples(self) -> np.ndarray:
        """The samples' labels, or their numbers from 0, in the order of `scores`."""
        return self.provenance.samples

    @property
    def annotations(self) -> Mapping[str, np.ndarray]:
        """Other values that the input gives for each sample, by name."""
        return self.provenance.annotations

    @property
    def n_samples(self) -> int:
        """n: the number of samples."""
        return self.provenance.n_samples

    @property
    def n_features(self) -> int | None:
        """d: the features that were kept. None for scores that came without it; d is then 1."""
        return self.provenance.n_features or None

    @property
    def recommended(self) -> int:
        """The count to act on, whatever `method` is."""
        return self.recommendation.count

    @property
    def interval(self) -> tuple[int, int]:
        """The lowest and the highest count that the data support. They agree when it is firm."""
        return self.recommendation.low, self.recommendation.high

    @property
    def dominant(self) -> int:
        """How many of the recommended components lie before the widest step between neighbours."""
        count = self.recommended
        if self.fit and (fitted := self.fit.components):
            # Near the edge the fitted variances are ragged, so a step must show in the heights too.
            sizes = [self.fit.heights, *[fitted.variances] * (len(fitted) > count)]
        else:
            sizes = [self.first_eigenvalues(count + 1)]
        if not 0 < count < len(sizes[0]):  # Without noise, the step down to 0 is the widest.
            return count
        steps = np.min([values[:count] / values[1 : count + 1] for values in sizes], axis=0)
        return int(np.argmax(steps)) + 1

    @property
    def fitted_components(self) -> Components | None:
        """What is handed over in place of ordinary PCA, if anything is."""
        return self.fit.components if self.fit and self.method in FITTING_METHODS else None

    @property
    def eigenvalues(self) -> np.ndarray:
        """The non-zero eigenvalues of X Xᵀ/d, largest first. Only solver="gram" finds them all."""
        return self.spectrum.values.copy()

    @property
    def explained_variance(self) -> np.ndarray:
        """The variance along the component of each eigenvalue, as scikit-learn gives it."""
        return self.spectrum.values * ((self.n_features or 1) / (self.n_samples - 1))

    @property
    def scores(self) -> np.ndarray:
        """Samples × counted components. Each component's largest score is positive."""
        return self.first_scores(self.n_components)

    @property
    def inflation(self) -> np.ndarray:
        """ρ_k: the factor by which noise stretches the scores of each kept component."""
        values = self.first_components(self.n_components).variances
        signal = values - self.noise_variance
        return np.sqrt(values / np.where(signal > 0, signal, np.nan))

    def take(self, rows: np.ndarray) -> Self:
        """The same answer with all its samples in another order."""
        spectrum, found, place = self.spectrum, self.recommendation, np.argsort(rows)
        leftover = None if spectrum.leftover is None else spectrum.leftover[rows]
        carriers = tuple(tuple(place[list(few)].tolist()) for few in found.carriers)
        return replace(
            self,
            provenance=self.provenance.take(rows),
            spectrum=Spectrum(spectrum.values, signed(spectrum.vectors[rows]), leftover),
            recommendation=replace(found, carriers=carriers),
            fit=self.fit and self.fit.take(rows),
        )

    def residual_lengths(self, k: int) -> np.ndarray:
        """R(k): each sample's squared distance from the first components, divided by d.

        Parameters
        ----------
        k : int
            How many components to remove.

        Returns
        -------
        numpy.ndarray
            One for each sample.

        Examples
        --------
        >>> result.residual_lengths(3).shape
        (60,)
        """
        return self.spectrum.residual_lengths(whole_number("k", k, rank=self.spectrum.rank))

    def first_eigenvalues(self, count: int) -> np.ndarray:
        """The largest eigenvalues. With many samples, far cheaper than all of them."""
        return self.spectrum.leading(count)[0].copy()

    def first_scores(self, count: int) -> np.ndarray:
        """Samples × any number of components."""
        return self.first_components(count).scores

    def first_components(self, count: int) -> Components:
        """The fitted model's, where those are handed over and are enough; else ordinary ones."""
        fitted = self.fitted_components
        if fitted and count <= len(fitted):
            return fitted.first(count)
        return Components.ordinary(self.spectrum, count, self.n_features or 1)

    def requested_components(self, n_components: int | None) -> Components:
        """Those that a user asks for: by default the counted ones."""
        count = self.n_components if n_components is None else n_components
        is_leading = self.spectrum.leftover is not None and not self.provenance.is_of_scores
        if is_leading and whole_number("n_components", count) > self.spectrum.rank:
            raise InputError(
                f"This result holds the first {self.spectrum.rank:,} components only: ask for no "
                f'more, or estimate with max_components={count} (up to 200) or solver="gram".'
            )
        count = whole_number("n_components", count, rank=self.spectrum.rank)
        for sentence in self.warnings_on(count):
            warnings.warn(sentence, NpcWarning, stacklevel=4)
        return self.first_components(count)

    def warnings_on(self, count: int) -> list[str]:
        held = len(self.fitted_components or ())
        too_many = (
            f"The fitted model holds {held:,} components, so these {count:,} are those of ordinary "
            f"PCA, and differ from what was counted: set n_components to {held:,} or fewer."
        )
        return [too_many] if 0 < held < count else []
