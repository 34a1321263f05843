"""The summaries in words. The notebook displays and the report show the same rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from npc_dask.errors import listing
from npc_dask.support.advice import spelled
from npc_dask.support.sizes import size_text

if TYPE_CHECKING:
    from npc_dask.records.components import Components
    from npc_dask.records.gram_record import GramRecord
    from npc_dask.records.provenance import Provenance
    from npc_dask.records.result_record import ResultRecord
    from npc_dask.records.settings import Settings

Rows = Sequence[tuple[str, str]]
"""A label and a text each. An empty label continues the row above."""

METHOD_TITLES = {
    "dagostino": "D'Agostino test",
    "triples": "triples test",
    "normality": "normality test",
    "robust": "robust estimator",
    "auto": "the recommended count",
    "kritchman_nadler": "Kritchman–Nadler rule",
    "passemier_yao": "Passemier–Yao rule",
    "bai_ng": "Bai–Ng criterion",
    "leek": "Leek's rule",
    "gavish_donoho": "Gavish–Donoho threshold",
    "variance": "80% of the variance",
    "elbow": "elbow of the scree plot",
}

SOLVERS = {
    "gram": "exact, from the n × n matrix",
    "covariance": "exact, from the d × d matrix",
    "iterative": "the leading components, by block Lanczos",
}


def result_summary(result: ResultRecord, *, warnings: bool = True) -> str:
    """The count and the recommendation, then what they rest on, then the warnings."""
    rows = [*answer_rows(result), *input_rows(result)]
    title = f"{count_phrase(result)} ({method_phrase(result)})\n{recommendation_line(result)}"
    return _layout(title, rows, result.warnings if warnings else [])


def gram_summary(gram: GramRecord, *, warnings: bool = True) -> str:
    return _layout(
        gram_title(gram), provenance_rows(gram), gram.origin.warnings if warnings else []
    )


def plan_summary(rows: Rows) -> str:
    return _layout("Plan of the pass", rows, [])


def count_phrase(result: ResultRecord) -> str:
    return "At least " * result.is_lower_bound + plural(result.n_components, "component")


def range_phrase(result: ResultRecord) -> str:
    low, high = result.interval
    is_cut_short = result.provenance.is_of_scores and result.spectrum.leftover is not None
    if is_cut_short and result.recommended >= result.spectrum.rank:
        return "a lower bound"  # the scores ended before the noise began
    return "firm" if low == high else f"range {low:,} to {high:,}"


def recommendation_line(result: ResultRecord) -> str:
    reason = spelled(result.recommendation.reason)
    count = f"Recommended: {result.recommended:,} ({range_phrase(result)})."
    return f"{count} {reason} {dominant_phrase(result)}".strip()


def method_phrase(result: ResultRecord) -> str:
    if result.is_noise_free:
        return "the rank of data without noise"
    title = method_title(result.method)
    return f"{title}, alpha = {result.alpha:g}" if result.method in result.p_values else title


def method_title(method: str) -> str:
    return METHOD_TITLES.get(method, f"test {method!r}")


def estimate_phrase(result: ResultRecord, method: str) -> str:
    """One method's count, with "at least" where its search ended before it found one."""
    count, p_values = result.estimates[method], result.p_values.get(method)
    if method == result.method or result.is_noise_free:
        unfinished = result.is_lower_bound
    elif p_values is not None:
        unfinished = not p_values[count] > result.alpha
    else:
        unfinished = count == result.max_components
    return f"{'at least ' * unfinished}{count:,}"


def answer_rows(result: ResultRecord) -> Rows:
    estimates = (f"{method} {estimate_phrase(result, method)}" for method in result.estimates)
    rows = [("Estimates", ", ".join(estimates))]
    if count := result.n_components:
        first = "component" if count == 1 else f"{count:,} components"
        rows.append(("Variance", f"{share_phrase(result)} in the first {first}"))
    return rows


def dominant_phrase(result: ResultRecord) -> str:
    """Empty if all that is recommended is dominant."""
    count = result.dominant
    if count == result.recommended:
        return ""
    recommended = (result.fit and result.fit.components) or result.first_components(count)
    return (
        f"{plural(count, 'dominant component')} hold{'s' * (count == 1)} "
        f"{_share(recommended, count)} of the variance; {result.recommended - count:,} more can be "
        "detected."
    )


def share_phrase(result: ResultRecord) -> str:
    """The share of the variance in the counted components."""
    return _share(result.first_components(result.n_components), result.n_components)


def _share(components: Components, count: int) -> str:
    share = components.variances[:count].sum() / components.total
    # Rounding must not turn "nearly all" into "all".
    return "over 99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{share:.1%}"


def input_rows(result: ResultRecord) -> Rows:
    if not result.provenance.is_of_scores:
        return provenance_rows(result.provenance, result.notes)
    d = result.n_features
    return [
        ("Input", f"scores of {plural(result.spectrum.rank, 'component')}"),
        ("Samples", f"n = {result.n_samples:,}"),
        ("Features", "not given" if d is None else f"d = {d:,}"),
        *_under("Notes", list(map(spelled, result.notes))),
    ]


def gram_title(gram: GramRecord) -> str:
    return f"Gram matrix, {gram.n_samples:,} × {gram.n_samples:,}"


def provenance_rows(provenance: Provenance, more_notes: Sequence[str] = ()) -> Rows:
    origin = provenance.origin
    name = origin.name + (f", variable {origin.variable!r}" if origin.variable else "")
    reason = f" ({origin.sample_dim_reason})" if origin.sample_dim_reason else ""
    rows = [
        ("Input", name),
        ("Samples", f"n = {provenance.n_samples:,} along {origin.sample_dim!r}{reason}"),
        ("Features", _features(provenance)),
    ]
    left_out = [f"{plural(n, 'feature')} {why}" for why, n in origin.left_out.items() if n]
    rows += _under("Left out", left_out)
    if n_missing := int(provenance.gaps.sum()):
        share = 100 * n_missing / (provenance.n_samples * provenance.n_features)
        amount = f"{share:.3g}%" if share >= 0.01 else "under 0.01%"
        how = _filling(provenance)
        rows.append(("Missing", f"{plural(n_missing, 'value')} ({amount}) filled {how}"))
    rows.append(("Prepared", ", ".join(_preparation(origin.settings))))
    if solver := origin.solver:
        passes = "1 pass" if solver.passes == 1 else f"{solver.passes} passes"
        rows.append(("Solver", f"{solver.name}, {passes}, within {size_text(solver.peak_memory)}"))
    notes = list(map(spelled, [*origin.notes, *more_notes]))
    if origin.unsettled:
        notes.append(f"The terms of this sum differ in {listing(origin.unsettled)}.")
    return rows + _under("Notes", notes)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _features(provenance: Provenance) -> str:
    text = f"d = {provenance.n_features:,}"
    if left_out := sum(provenance.origin.left_out.values()):
        text += f" of {provenance.n_features + left_out:,}"
    if dims := provenance.origin.feature_dims:
        text += f" ({', '.join(f'{name}: {size}' for name, size in dims.items())})"
    return text + (f", {provenance.n_constant:,} of them constant" if provenance.n_constant else "")


def _filling(provenance: Provenance) -> str:
    if provenance.filling is not None and (count := provenance.filling.shape[1]):
        return f"from {plural(count, 'component')}"
    cure = spelled('; samples share them, so consider missing="lowrank"')
    return "with the feature's mean" + cure * bool(provenance.origin.copied_share)


def _preparation(settings: Settings) -> list[str]:
    """The keywords that were used, as typed; centring and scaling are stated either way."""
    scale = settings.scale
    steps = [
        "centred" if settings.center else "not centred",
        f"scaled ({scale})" if isinstance(scale, str) else "scaled" if scale else "not scaled",
    ]
    if settings.precision == "single":
        steps.append("single precision")
    if settings.missing == "drop":
        steps.append("features with missing values dropped")
    for dim, part in (settings.select or {}).items():
        steps.append(f"selected {dim}={_part(part)}")
    keywords = (
        "level",
        "missing_value",
        "mask",
        "max_missing",
        "ploidy",
        "min_maf",
        "min_std",
        "ld_prune",
        "ld_window",
    )
    for key in (*keywords, "normalize", "transform", "most_variable", "weights"):
        if (value := getattr(settings, key)) is not None:
            steps.append(f"{key}={value}")
    if settings.samples is not None:
        steps.append("chosen samples only")
    return steps


def _part(part: object) -> str:
    """A stored selection as the command takes it: 100:300, 0,2 or one label."""
    if isinstance(part, Mapping):
        ends = map(part.get, ("start", "stop", "step"))
        return ":".join("" if end is None else str(end) for end in ends).removesuffix(":")
    if isinstance(part, list):
        return ",".join(map(str, part)) if len(part) <= 8 else f"{len(part):,} entries"
    return str(part)


def _under(label: str, texts: Sequence[str]) -> list[tuple[str, str]]:
    return [("" if index else label, text) for index, text in enumerate(texts)]


def _layout(title: str, rows: Rows, warnings: Sequence[str]) -> str:
    width = max((len(label) for label, _ in rows), default=0)
    lines = [title, *(f"  {label:<{width}}  {text}" for label, text in rows)]
    return "\n".join([*lines, *(f"Warning: {spelled(sentence)}" for sentence in warnings)])
