"""The report: one HTML file that needs no network and runs no script."""

from __future__ import annotations

import platform
import warnings
from dataclasses import replace
from importlib import metadata
from typing import TYPE_CHECKING

from npc_dask.errors import NpcWarning
from npc_dask.report import text
from npc_dask.report.annotations import check_color, join_quietly
from npc_dask.report.component_rows import components_html
from npc_dask.report.drawing import gallery
from npc_dask.report.drawing.maps import HOW_TO_GET, check_loadings
from npc_dask.report.drawing.scatter import is_legible
from npc_dask.report.notebook import as_text, rows_html, warnings_html
from npc_dask.stats.explaining import component_table
from npc_dask.support.advice import spelled
from npc_dask.support.labels import label_texts
from npc_dask.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from npc_dask.records.result_record import ResultRecord

LIBRARIES = ("numpy", "scipy", "dask", "distributed", "xarray", "zarr", "pandas", "matplotlib")
MOST_LISTED, MOST_SET_ASIDE = 2000, 100
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
RULES = {
    "triples": "Right skew of the residual lengths, judged from triples of samples.",
    "dagostino": "Right skew of the residual lengths, judged from their third moment.",
    "normality": "Residual lengths that are not normal.",
    "robust": "Eigenvalues above the noise, which may differ between samples.",
    "auto": "The recommendation above.",
    "kritchman_nadler": "Eigenvalues above those of uniform, independent noise.",
    "passemier_yao": "Eigengaps wider than those of such noise.",
    "bai_ng": "An information criterion.",
    "leek": "A threshold on which growing sets of features agree.",
    "gavish_donoho": "Singular values above a multiple of their median.",
    "variance": "Enough components for 80% of the variance.",
    "elbow": "The bend of the scree plot.",
}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 62rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; overflow-wrap: break-word }
h1 { font-size: 2.2rem; line-height: 1.2; margin: 0 }
h2 { font-size: 1.25rem; margin: 2.2rem 0 .8rem; border-bottom: 1px solid #ddd }
header > p:first-of-type { margin: .2rem 0 1rem }
header > p:first-of-type, figcaption, footer, .key, .beyond { color: #555 }
figcaption, footer, .key { font-size: .875rem }
footer { margin-top: 2.5rem }
.grid { display: grid; gap: 1.2rem 1.5rem;
  grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)) }
figure + .grid, .grid + .grid { margin-top: 1.2rem }
.small { grid-template-columns: repeat(auto-fill, minmax(min(17rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
img { width: 100%; display: block }
table { border-collapse: collapse }
.methods :is(th, td) { padding: .25rem .6rem; border-bottom: 1px solid #eee; text-align: left;
  vertical-align: top }
.methods :is(th, td):nth-child(2) { text-align: right }
.methods tbody th { font-weight: inherit }
.components { width: 100%; font-variant-numeric: tabular-nums; table-layout: fixed }
.components :is(th, td) { padding: .2rem .4rem; border-bottom: 1px solid #eee; text-align: right;
  vertical-align: top }
.components :is(th, td):is(:first-child, :last-child) { text-align: left; overflow-wrap: anywhere }
.components th:first-child { width: 3.4rem; white-space: nowrap }
.components thead th:not(:first-child, :last-child) { width: 4.3rem; padding-left: 0;
  white-space: nowrap }
.components :is(th, td):last-child { padding-left: .9rem }
.components thead { font-size: .875rem }
.beyond { color: #888 }
summary { cursor: pointer; color: #0072b2; margin: .4rem 0 }
details > :is(table, .grid) { margin-bottom: 1.2rem }
.chosen { font-weight: bold; background: #0072b214 }
pre { background: #f5f5f5; padding: .8rem; max-height: 24rem; overflow: auto;
  white-space: pre-wrap }
@media (max-width: 30rem) {
  body { font-size: 14px }
  .methods tr { display: grid; grid-template-columns: 1fr auto; border-bottom: 1px solid #eee }
  .methods :is(th, td) { border: 0 }
  .methods :is(th, td):nth-child(3) { grid-column: 1 / -1; padding-top: 0; color: #555 }
}
"""


def report_html(
    result: ResultRecord,
    *,
    color: str | None,
    labels: pd.DataFrame | None,
    loadings: xr.DataArray | xr.Dataset | None,
    comparison: pd.DataFrame | None,
) -> str:
    """The page. `comparison` is the table of the other estimators, from `compare`."""
    gallery.check_drawing()
    maps = {} if loadings is None else dict(getattr(loadings, "data_vars", {"": loadings}))
    for one in maps.values():
        check_loadings(one)
    annotations, unmatched = join_quietly(result.samples, result.annotations, labels)
    check_color(color, annotations)
    for sentence in unmatched:
        warnings.warn(sentence, NpcWarning, stacklevel=2)
    result = replace(result, provenance=replace(result.provenance, annotations=annotations))
    components = component_table(result)
    telling = (name for name in components["goes_with"] if name in annotations)
    color = color or next((name for name in telling if is_legible(annotations[name])), None)
    others = rows_html(text.answer_rows(result)) + gallery.test_figures(result)
    others += "" if comparison is None else _comparison_table(result, comparison)
    sections = {
        "The components": gallery.scree_figure(
            result, components_html(components, result.recommended)
        ),
        "Scores": warnings_html(unmatched) + gallery.score_figures(result, color),
        "Loadings": _loadings_section(result, maps),
        "Samples set aside": _set_aside_section(result),
        "What was read": rows_html(text.input_rows(result)),
        "Other methods": (
            f"<details><summary>The tests, and the other estimators</summary>{others}</details>"
        ),
        "Settings and versions": f"<pre>{as_text(_call(result))}</pre><p>{_versions()}</p>",
    }
    return _page(result, {title: body for title, body in sections.items() if body})


def _loadings_section(result: ResultRecord, maps: dict[str, xr.DataArray]) -> str:
    if maps:
        return "".join(
            f"<h3>{as_text(name)}</h3>" * (len(maps) > 1) + gallery.loading_figures(one)
            for name, one in maps.items()
        )
    has_maps = len(result.provenance.origin.feature_dims) > 1
    return f"<p>{as_text(spelled(HOW_TO_GET))}</p>" if has_maps and result.interval[1] else ""


def _set_aside_section(result: ResultRecord) -> str:
    if not (result.fit and result.fit.set_aside):
        return ""
    reasons = result.fit.set_aside
    rows = sorted(reasons)[:MOST_SET_ASIDE]
    labels = label_texts(result.samples[rows])
    table = rows_html([(label, reasons[row]) for label, row in zip(labels, rows, strict=True)])
    part = f", of which the first {len(rows)} are listed" * (len(rows) < len(reasons))
    summary = f"The recommendation leaves out {text.plural(len(reasons), 'sample')}{part}"
    return f"<details><summary>{summary}</summary>{table}</details>"


def _page(result: ResultRecord, sections: dict[str, str]) -> str:
    count = text.plural(result.recommended, "component")
    asked = ""
    if result.method != "auto":
        own = f"{text.count_phrase(result)} by the chosen method ({text.method_phrase(result)})."
        asked = f"<p>{as_text(own)}</p>"
    name = as_text(result.provenance.origin.name)
    body = "\n".join(
        f"<section><h2>{title}</h2>\n{content}</section>" for title, content in sections.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{count} in {name}</title>
<style>{STYLE}</style>
</head>
<body>
<header><h1>{count}</h1>
<p>recommended for {name} ({text.range_phrase(result)})</p>
<p>{as_text(spelled(result.recommendation.reason))} {text.dominant_phrase(result)}</p>
{asked}{warnings_html(result.warnings)}</header>
<main>
{body}
</main>
<footer>The skewness tests are those of Jung, Lee &amp; Ahn (2018), “On the number of principal
components in high dimensions”, Biometrika.</footer>
</body>
</html>
"""


def _comparison_table(result: ResultRecord, comparison: pd.DataFrame) -> str:
    counts = {name: f"{count:,}" for name, count in comparison["n_components"].dropna().items()}
    notes = dict(comparison["note"]) if "note" in comparison else {}
    # The result may know what the table does not: a user's own test, or Leek's count.
    if result.method not in counts:
        counts[result.method] = text.estimate_phrase(result, result.method)
        notes[result.method] = ""
    if "leek" not in counts:
        notes["leek"] = "It needs a pass of its own, which npc-dask compare makes."
    rows = []
    for method in dict.fromkeys([*comparison.index, result.method]):
        about = f"{RULES.get(method, 'Your own test.')} {notes.get(method, '')}"
        row = '<tr class="chosen">' if method == result.method else "<tr>"
        rows.append(
            f'{row}<th scope="row">{as_text(method)}</th><td>{counts.get(method, "–")}</td>'
            f"<td>{as_text(about.strip())}</td></tr>"
        )
    return (
        '<table class="methods"><thead><tr><th>method</th><th>count</th><th>what it goes by</th>'
        f"</tr></thead><tbody>{''.join(rows)}</tbody></table>"
    )


def _call(result: ResultRecord) -> str:
    """The Python call that gives this result. What only the user has stands as "..."."""
    keywords: dict[str, object] = {"alpha": result.alpha, "method": result.method}
    keywords["max_components"] = result.max_components
    described = {} if result.method in text.METHOD_TITLES else {"method": result.method}
    if result.provenance.is_of_scores:
        lines = ["npc_dask.estimate_from_scores(", "    scores,"]
        keywords["n_features"] = result.n_features
        if result.spectrum.leftover is not None:
            described["leftover"] = keywords["leftover"] = "as given"
    else:
        origin = result.provenance.origin
        lines = ["npc_dask.estimate(", f"    data,  # {origin.name}"]
        keywords |= origin.settings.by_name()
        described |= dict.fromkeys(origin.unsettled, "differs between the terms of the sum")
        if len(origin.settings.samples or ()) > MOST_LISTED:
            described.setdefault("samples", f"{result.n_samples:,} labels")
        for key in ("mask", "weights", "covariates"):
            if keywords.get(key) not in (None, "autosomes", "coslat"):
                described.setdefault(key, str(keywords[key]))
    lines += [
        f"    {key}=...,  # {described[key]}" if key in described else f"    {key}={value!r},"
        for key, value in keywords.items()
        if value is not None or key in described
    ]
    return "\n".join([*(" ".join(line.splitlines()) for line in lines), ")"])


def _versions() -> str:
    versions = [f"npc-dask {__version__}", f"Python {platform.python_version()}"]
    for library in LIBRARIES:
        found = next(iter(metadata.distributions(name=library)), None)
        versions += [f"{library} {found.version}"] if found else []
    return as_text(f"Written with {', '.join(versions)}.")
