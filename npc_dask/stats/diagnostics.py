"""Reasons to doubt a count, each with its grounds and the next step."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from npc_dask.errors import listing
from npc_dask.records.covariance import Covariance
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.fitted_model import FittedModel
from npc_dask.records.recommendation import Recommendation
from npc_dask.stats import causes
from npc_dask.stats.methods import Estimators
from npc_dask.stats.paper.search import SOME_TRIPLES, Count
from npc_dask.stats.robust.constants import FEW_SAMPLES

SKEWNESS_TESTS = ("dagostino", "triples")
# Up to here the skewness tests miss components often enough to say so when a count is in doubt.
LOW_POWER = 40
FEATURES_PER_SAMPLE = 5
# Beyond this share of samples set aside, the count describes other data than the user's.
MANY_ASIDE = 0.1
USE_AUTO = 'method="auto"'


def diagnose(
    estimators: Estimators,
    method: str,
    alpha: float,
    counts: Mapping[str, Count],
    advised: Recommendation,
) -> tuple[list[str], list[str]]:
    """Warnings, one for each cause and the most important first; and notes."""
    count, covariance = counts[method], estimators.covariance
    warnings, notes = [estimators.rank.warning], [_triples_stopped(estimators, counts)]
    notes += _without_dense(estimators)
    # Noise alone in a subspace looks just like equal components without noise.
    (notes if advised.count else warnings).append(estimators.rank.note)
    if covariance is not None and estimators.model is not None:
        case = _Case(
            covariance, method, count.value, alpha, estimators.model, advised, count.is_lower_bound
        )
        about_count = (_bound, _components_remain, _count_too_high, _few_samples, _unsettled)
        warnings += [next(filter(None, (check(case) for check in about_count)), None)]
        warnings += [_duplicates(case), _swapped(case)]
        aside, is_many = _set_aside(case)
        (warnings if is_many else notes).append(aside)
        notes += [_carried(case), _outlying_features(case)]
    elif count.is_lower_bound:
        cure = "raise max_components" if count.value == estimators.bound else "give more components"
        warnings += [f"The search ended at {count.value:,}, so that is a lower bound: {cure}."]
    return list(filter(None, warnings)), list(filter(None, notes))


@dataclass(frozen=True)
class _Case:
    covariance: Covariance
    method: str
    count: int
    alpha: float
    model: FittedModel
    advised: Recommendation
    hit_bound: bool

    @property
    def tests_skewness(self) -> bool:
        return self.method in SKEWNESS_TESTS

    @property
    def is_defensible(self) -> bool:
        """Whether the count lies in a range so wide that to differ within it is no fault."""
        low, high = self.advised.low, self.advised.high
        return low <= self.count <= high and high - low > 2

    @property
    def range(self) -> str:
        return f"{self.advised.low:,} to {self.advised.high:,}"

    @property
    def cure(self) -> str:
        spread = f" (range {self.range})" if self.advised.low < self.advised.high else ""
        return f"{USE_AUTO}, which finds {self.advised.count:,}{spread}"


def _bound(case: _Case) -> str | None:
    if not case.hit_bound:
        return None
    spectrum = case.covariance.spectrum
    if case.count < spectrum.last_k:
        return (
            f"The search hit its bound at {case.count:,}, so the count is only a lower bound: "
            "raise max_components."
        )
    if spectrum.leftover is not None:
        return (
            f"The search ended with the {case.count:,} components that the solver found, so it "
            f"gives only a lower bound. Use {case.cure}."
        )
    return (
        f"The search hit its bound: it accepted no k up to {case.count:,}, the largest that the "
        f"data allow, so it gives only a lower bound. Use {case.cure}."
    )


def _components_remain(case: _Case) -> str | None:
    model, count, n = case.model, case.count, case.covariance.n_samples
    if count >= model.count or case.is_defensible:
        return None
    clear = min(model.strong, model.count) - count
    extra = clear if clear > 0 else model.count - count
    found = (
        f"{extra:,} {'clear' if clear > 0 else 'faint'} "
        f"{'component remains' if extra == 1 else 'components remain'} beyond the {count:,} "
        f"counted: the next eigenvalue is {_above_noise(model.heights[count])}."
    )
    if not case.tests_skewness:
        return f"{found} Use {case.cure}."
    if broken := _unequal_missing(case):
        return f"{found} The test is distorted by {broken}. Use {case.cure}."
    blind = "misses faint components"
    if clear > 0:
        blind = "can miss even strong components, above all groups of equal size and cycles"
    if n <= LOW_POWER:
        blind = f"has little power when n is as small as {n}, and {blind}"
    return f"{found} A skewness test {_few_features(case) or blind}: use {case.cure}."


def _count_too_high(case: _Case) -> str | None:
    covariance, model = case.covariance, case.model
    if case.count <= model.count or case.is_defensible:
        return None
    opening = f"The count of {case.count:,} may rest on"
    if found := _unequal_missing(case):
        return f"{opening} {found}. Use {case.cure}."
    if found := causes.outliers(covariance, _agreed_residuals(case), case.alpha):
        return f"{opening} {found}. Check or leave out the outliers, or use {case.cure}."
    if found := (
        causes.outlying_features(model)
        or causes.unequal_noise(covariance, model)
        or causes.autocorrelated_noise(model)
    ):
        return f"{opening} {found}. Use {case.cure}."
    why = "the last ones do not stand above the noise"
    if case.tests_skewness and (assumption := _few_features(case)):
        why = f"a skewness test {assumption}"
    return f"The count of {case.count:,} may be too high: {why}. Use {case.cure}."


def _few_samples(case: _Case) -> str | None:
    n, removed = case.covariance.n_samples, case.covariance.removed
    left = n if removed is None else n + 1 - removed.shape[1]
    if left > FEW_SAMPLES:
        return None
    worth = f", worth {left} after regressing out" * (left < n)
    return (
        f"With only {n} samples{worth}, n is too small to measure the noise well, so only strong "
        "components are found: take the count as a lower bound, or add samples."
    )


def _unsettled(case: _Case) -> str | None:
    """A range of two neighbouring counts speaks for itself."""
    if case.advised.high - case.advised.low < 2:
        return None
    return (
        f"The count is not firm, and anything from {case.range} can be defended: look at the "
        "scree plot, and check that your conclusions hold at both ends."
    ) + f" {USE_AUTO} gives {case.advised.count:,}." * (case.count != case.advised.count)


def _duplicates(case: _Case) -> str | None:
    if not (copies := case.model.duplicates):
        return None
    names = causes.sample_names(case.covariance, np.ravel(list(copies.items())[:3]))
    pairs = [f"{listing(names[i : i + 1])} of {listing(names[i + 1 : i + 2])}" for i in (0, 2, 4)]
    shown = ", ".join(pairs[: len(copies)]) + (", …" if len(copies) > len(pairs) else "")
    effect = (
        "The count leaves the copies out; check whether they belong in the data."
        if case.method in ("robust", "auto")
        else "This method takes samples as independent: leave the copies out with samples=."
    )
    return (
        f"{len(copies):,} {'sample is' if len(copies) == 1 else 'samples are'} repeated, as an "
        f"exact or near duplicate ({shown}). {effect}"
    )


def _swapped(case: _Case) -> str | None:
    n, d = case.covariance.n_samples, case.covariance.n_varying
    if not case.tests_skewness or d > n:
        return None
    is_expected = not isinstance(case.covariance, DenseCovariance)  # as these solvers are for that
    cure = "rely" if is_expected else "check that the two are not swapped. If not, rely"
    return (
        f"The number of features (d = {d:,}) is not even larger than the number of samples "
        f"(n = {n:,}): {cure} on {USE_AUTO}."
    )


def _set_aside(case: _Case) -> tuple[str | None, bool]:
    """The samples, other than copies, that the recommendation ignores; and if they are many."""
    model, n = case.model, case.covariance.n_samples
    rows = np.array([row for row in model.set_aside if row not in model.duplicates])
    if len(rows) == 0:
        return None, False
    is_many = len(rows) > max(2, MANY_ASIDE * n)
    names = listing(causes.sample_names(case.covariance, rows), causes.NAMED)
    return (
        f"The recommendation sets aside {len(rows):,} of {n:,} samples ({names}) as blank, "
        "outlying, or close to one other sample, as replicates and relatives are."
        + " What only they show is not counted: check them, or average replicates."
        * is_many
    ), is_many


def _carried(case: _Case) -> str | None:
    kept = case.advised.carriers[: case.advised.count]
    numbers = [f"{number}" for number, carriers in enumerate(kept, 1) if 0 < len(carriers) < 3]
    if not numbers:
        return None
    return (
        f"One or two samples carry component{'s' * (len(numbers) > 1)} {', '.join(numbers[:8])}"
        f"{', …' * (len(numbers) > 8)}, and may push a shared component further down: the table "
        "of components names them, and samples= leaves them out."
    )


def _outlying_features(case: _Case) -> str | None:
    if not (found := causes.outlying_features(case.model)):
        return None
    return (
        f"The recommendation leaves out {found}, because a component must be shared by several "
        "features. If the features have different units, use scale=True."
    )


def _without_dense(estimators: Estimators) -> list[str]:
    n = estimators.spectrum.n_samples
    notes = []
    if (given := estimators.given) is not None and not isinstance(given, DenseCovariance):
        kin = (
            "Relatives that make no component" if given.is_of_genotypes else "Duplicates, relatives"
        )
        notes.append(
            f"{kin}, earlier filtering or regression, and the components' stability were not "
            "looked for, because that needs the whole Gram matrix."
        )
    if n > estimators.search("triples").most_triples:
        notes.append(
            f"The triples test used {SOME_TRIPLES:,} of the {n:,} samples, drawn at random, so it "
            "may count too few."
        )
    return notes


def _triples_stopped(estimators: Estimators, counts: Mapping[str, Count]) -> str | None:
    triples = counts["triples"]
    if not triples.is_lower_bound or triples.value >= estimators.search("dagostino").last:
        return None
    return (
        f"The triples test was stopped at k = {triples.value:,} to save time, so its count is "
        'a lower bound: method="triples" or max_components= takes it further.'
    )


def _agreed_residuals(case: _Case) -> np.ndarray:
    """What is left once the components that both counts agree on are removed."""
    return case.covariance.spectrum.residual_lengths(min(case.count, case.model.count))


def _unequal_missing(case: _Case) -> str | None:
    return causes.unequal_missing(case.covariance, _agreed_residuals(case))


def _few_features(case: _Case) -> str | None:
    n, d = case.covariance.n_samples, case.covariance.n_varying
    if not n < d < FEATURES_PER_SAMPLE * n:
        return None
    return f"needs far more features than samples, and d = {d:,} is not much larger than n = {n:,}"


def _above_noise(strength: float) -> str:
    ratio = f"{strength:.2f}" if strength < 10 else f"{strength:,.0f}"
    return f"{ratio} times the largest that noise would give"
