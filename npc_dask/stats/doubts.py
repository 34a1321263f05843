"""Reasons to doubt a count, each with its evidence and the next step."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from npc_dask.errors import listing
from npc_dask.records.spectrum import Evidence
from npc_dask.stats import causes
from npc_dask.stats.robust.fit import RobustFit

SKEWNESS_TESTS = ("dagostino", "triples")
MAX_WARNINGS = 4
# The triples test's normal approximation is meant for more samples than this.
FEW_SAMPLES = 20
# Up to here the skewness tests miss components often enough to say so when a count is in doubt.
LOW_POWER = 40
FEATURES_PER_SAMPLE = 5
LOOK_AHEAD = 4
USE_ROBUST = 'method="robust"'


def diagnose(
    evidence: Evidence,
    *,
    method: str,
    count: int,
    alpha: float,
    p_values: Mapping[str, np.ndarray],
    estimates: Mapping[str, int],
    robust: RobustFit,
    hit_bound: bool,
) -> list[str]:
    """The few warnings that matter for this count, most important first."""
    case = _Case(evidence, method, count, alpha, p_values.get(method), estimates, robust, hit_bound)
    checks = (
        _bound,
        _components_remain,
        _count_too_high,
        _repeats,
        _few_samples,
        _few_features,
        _gaps,
        _small_p_values_follow,
        _moves_with_alpha,
        _no_clear_edge,
        _slow_noise,
        _lone_features,
    )
    return [warning for check in checks if (warning := check(case))][:MAX_WARNINGS]


@dataclass(frozen=True)
class _Case:
    evidence: Evidence
    method: str
    count: int
    alpha: float
    p_values: np.ndarray | None
    """Those of the chosen method, if it is a test."""
    estimates: Mapping[str, int]
    robust: RobustFit
    hit_bound: bool

    @property
    def tests_skewness(self) -> bool:
        return self.method in SKEWNESS_TESTS

    @property
    def confirmed(self) -> bool:
        return self.count == self.robust.count

    def residual_lengths(self) -> np.ndarray:
        """What is left once the components that both counts agree on are removed."""
        return self.evidence.spectrum.residual_lengths(min(self.count, self.robust.count))


def _bound(case: _Case) -> str | None:
    if not case.hit_bound:
        return None
    if case.count < case.evidence.spectrum.last_k:
        return (
            f"The search hit its bound at {case.count:,}, so the count is only a lower bound: "
            "raise max_components."
        )
    return (
        f"The search hit its bound: it accepted no k up to {case.count:,}, the largest that the "
        f"data allow, so it gives only a lower bound. Use {USE_ROBUST}, which finds "
        f"{case.robust.count:,}."
    )


def _components_remain(case: _Case) -> str | None:
    robust, count, n = case.robust, case.count, case.evidence.n_samples
    if count >= robust.count or case.hit_bound:
        return None
    clear = max(robust.clear, int(np.count_nonzero(robust.strengths > 2))) - count
    extra = clear if clear > 0 else robust.count - count
    found = (
        f"{extra:,} {'clear' if clear > 0 else 'faint'} "
        f"{'component remains' if extra == 1 else 'components remain'} beyond the {count:,} "
        f"counted: the next eigenvalue is {_above_noise(robust.strengths[count])}."
    )
    cure = f"{USE_ROBUST}, which finds {robust.count:,}"
    if count + extra < robust.count:
        cure += ", faint ones included"
    if not case.tests_skewness:
        return f"{found} Use {cure}."
    blind = "misses faint components"
    if clear > 0:
        blind = "can miss even strong components, above all groups of equal size and cycles"
    if FEW_SAMPLES < n <= LOW_POWER:
        blind = f"has little power when n is as small as {n}, and {blind}"
    return f"{found} A skewness test {blind}: use {cure}."


def _count_too_high(case: _Case) -> str | None:
    evidence, robust = case.evidence, case.robust
    if case.count <= robust.count:
        return None
    opening = f"The count of {case.count:,} may rest on"
    cure = f"{USE_ROBUST}, which allows for that and finds {robust.count:,}."
    lengths = case.residual_lengths()
    if found := causes.unequal_gaps(evidence, lengths):
        return f"{opening} {found}. Use {cure}"
    if found := causes.outliers(evidence, lengths, case.alpha):
        return f"{opening} {found}. Check or leave out the outliers, or use {cure}"
    if found := (
        causes.lone_features(robust)
        or causes.unequal_noise(evidence, robust)
        or causes.lingering_noise(robust)
    ):
        return f"{opening} {found}. Use {cure}"
    return (
        f"The count of {case.count:,} may be too high: the robust estimator finds "
        f"{_components(robust.count)} above the noise. Look at the scree plot, and use "
        f"{USE_ROBUST} unless it shows a step after {case.count:,}."
    )


def _repeats(case: _Case) -> str | None:
    original = case.robust.original
    copies = np.flatnonzero(original != np.arange(len(original)))
    if not len(copies):
        return None
    names = causes.sample_names(case.evidence, np.column_stack([copies, original[copies]]).ravel())
    pairs = [f"{listing(names[i : i + 1])} of {listing(names[i + 1 : i + 2])}" for i in (0, 2, 4)]
    shown = ", ".join(pairs[: len(copies)]) + (", …" if len(copies) > len(pairs) else "")
    effect = (
        "The robust count leaves the copies out; check whether they belong in the data."
        if case.method == "robust"
        else "This method takes samples as independent: leave the copies out with samples=."
    )
    return (
        f"{len(copies):,} {'sample is' if len(copies) == 1 else 'samples are'} repeated, as an "
        f"exact or near duplicate ({shown}). {effect}"
    )


def _few_samples(case: _Case) -> str | None:
    n = case.evidence.n_samples
    if case.tests_skewness and n <= FEW_SAMPLES:
        return (
            f"With only {n} samples, n is too small for a skewness test to have much power, so "
            f"it tends to miss components: add samples, or use {USE_ROBUST}."
        )
    if case.method == "robust" and n <= FEW_SAMPLES:
        return (
            f"With only {n} samples the noise is poorly measured, so only strong components are "
            "found: take the count as a lower bound, or add samples."
        )
    return None


def _few_features(case: _Case) -> str | None:
    n, d = case.evidence.n_samples, case.evidence.n_varying
    if not case.tests_skewness or d >= FEATURES_PER_SAMPLE * n:
        return None
    relation = "is not much larger than" if d > n else "is not even larger than"
    step = f"agrees ({case.count:,})" if case.confirmed else f"finds {case.robust.count:,}"
    return (
        f"The number of features (d = {d:,}) {relation} the number of samples (n = {n:,}), and "
        f"the skewness tests assume far more features than samples. Check that samples and "
        f"features are not swapped, and rely on {USE_ROBUST}, which {step}."
    )


def _gaps(case: _Case) -> str | None:
    """A count that is too high has had its cause named already."""
    if not case.tests_skewness or case.count > case.robust.count:
        return None
    if found := causes.unequal_gaps(case.evidence, case.residual_lengths()):
        return (
            f"The test is distorted by {found}. Leave out the samples or features with most gaps "
            f"(samples=, max_missing=), or use {USE_ROBUST}."
        )
    return None


def _small_p_values_follow(case: _Case) -> str | None:
    if case.p_values is None or case.hit_bound:
        return None
    following = case.p_values[case.count + 1 : case.count + 1 + LOOK_AHEAD]
    small = np.flatnonzero(following <= case.alpha)
    # Some are small by chance, so a count that the robust estimator confirms needs more.
    needed = LOOK_AHEAD if case.confirmed else 1 if np.any(following <= case.alpha / 100) else 2
    if len(small) < needed:
        return None
    shown = ", ".join(f"{following[i]:.2g} at k = {case.count + 1 + i}" for i in small)
    others = ", ".join(f"{name} {k:,}" for name, k in case.estimates.items() if name != case.method)
    return (
        f"Small p-values follow the first accepted k = {case.count:,} ({shown}), so the search may "
        f"have stopped early. Look at the p-value plot and the other counts ({others})."
    )


def _moves_with_alpha(case: _Case) -> str | None:
    if case.p_values is None or case.hit_bound:
        return None
    strict, lax = case.alpha / 2, min(2 * case.alpha, (1 + case.alpha) / 2)
    tested = case.p_values[np.isfinite(case.p_values)]
    low, high = (int(np.argmax(np.append(tested, 1) > level)) for level in (strict, lax))
    if high - low < (3 if case.confirmed else 1):
        return None
    return (
        f"The count moves with alpha, from {low:,} at {strict:g} to "
        f"{'at least ' * (high == len(tested))}{high:,} at {lax:g}: report that range, or use "
        f"{USE_ROBUST}, which needs no alpha."
    )


def _no_clear_edge(case: _Case) -> str | None:
    robust = case.robust
    if case.method != "robust" or case.hit_bound or robust.clear == robust.count:
        return None
    shared = causes.lingering_noise(robust)
    return (
        f"No wide gap follows component {robust.count:,}, whose eigenvalue is "
        f"{_above_noise(robust.strengths[-1])}"
        f"{f' after allowing for {shared}' if shared else ''}, so the count is approximate. Look "
        f"at the scree plot{f'; the last wide gap follows {robust.clear:,}' * (robust.clear > 0)}."
    )


def _slow_noise(case: _Case) -> str | None:
    if case.method != "robust" or case.robust.lingering < 0.6:
        return None
    return (
        f"The count allows for {causes.lingering_noise(case.robust)}, and so takes weak components "
        "that change slowly for noise. Count again on samples that lie further apart (samples=)."
    )


def _lone_features(case: _Case) -> str | None:
    if case.method != "robust" or not (found := causes.lone_features(case.robust)):
        return None
    return (
        f"The count leaves out {found}, because a component must be shared by several features. "
        "If the features have different units, use scale=True."
    )


def _above_noise(strength: float) -> str:
    ratio = f"{strength:.2f}" if strength < 10 else f"{strength:,.0f}"
    return f"{ratio} times the largest that noise would give"


def _components(number: int) -> str:
    return {0: "no component", 1: "only 1 component"}.get(number, f"only {number:,} components")
