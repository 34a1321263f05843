"""From `covariates`, `detrend` and `deseason` to the one basis that is regressed out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from npc_dask.api.covariates import Roster, covariates_of
from npc_dask.api.gram import Gram
from npc_dask.errors import InputError
from npc_dask.options import REGRESSED, Options
from npc_dask.records.gram_record import regressed
from npc_dask.records.provenance import LOG_TOTAL, depth_of
from npc_dask.records.settings import Settings
from npc_dask.records.timeline import Timeline, series_of, timeline_of, turns
from npc_dask.sources.covariate_values import Remarks
from npc_dask.sources.views.samples import Samples
from npc_dask.stats import design
from npc_dask.stats.paper.skewness import MIN_SAMPLES
from npc_dask.support.labels import plain_labels
from npc_dask.support.matrices import orthonormal, spans
from npc_dask.support.outputs import PathLike


@dataclass(frozen=True)
class Regression:
    basis: np.ndarray
    settings: Settings
    remarks: Remarks
    awaits_totals: bool
    """Whether `log_total` is to join the basis, once a pass has found it."""


def regression_of(
    samples: Samples, options: Options, settings: Settings, table: PathLike | None
) -> Regression | None:
    """What to regress out of data that is still to be read. `table` has further annotations."""
    if all(options.get(name) is None for name in REGRESSED):
        return None  # the annotations need not be read
    labels, annotations = samples.labels, samples.annotations()
    timeline = timeline_of(labels, annotations, samples.dim, samples.source.attrs.get("calendar"))
    n_stored = (
        math.prod(samples.stacked.values())
        if samples.stacked
        else samples.stored.sizes[samples.dim]
    )
    positions = np.asarray(samples.indices.get(samples.dim, range(n_stored)))
    roster = Roster(
        labels=labels,
        annotations=annotations,
        timeline=timeline,
        steps=_steps(samples, timeline, positions),
        positions=positions,
        n_stored=n_stored,
        order=samples.order,
        table=table,
        awaits_totals=settings.normalize is not None,
    )
    return _fitted(roster, options, settings)


def regressed_gram(gram: Gram, options: Options, table: PathLike | None = None) -> Gram:
    """A finished matrix with more regressed out, which is exact unless the scales would change."""
    if all(options.get(name) is None for name in REGRESSED):
        return gram
    origin = gram.origin
    is_whole = origin.settings.samples is None
    roster = Roster(
        labels=gram.samples,
        annotations={**depth_of(gram.totals, origin.library_size), **gram.annotations},
        timeline=gram.timeline,
        steps=turns(gram.timeline.series) if is_whole else None,
        positions=np.arange(gram.n_samples) if is_whole else None,
        n_stored=gram.n_samples,
        table=table,
    )
    regression = _fitted(roster, options, origin.settings, gram.removed)
    if gram.removed is not None and spans(gram.removed, regression.basis):
        return gram
    if origin.settings.scale is True or not origin.settings.center:
        made_with = "scale=True" if origin.settings.center else "center=False"
        raise InputError(
            f"This Gram matrix was made with {made_with}, so nothing can be regressed out "
            "afterwards: give the data instead."
        )
    origin = replace(
        origin,
        settings=regression.settings,
        notes=origin.notes + regression.remarks.notes,
        warnings=origin.warnings + regression.remarks.warnings,
    )
    return replace(regressed(gram, regression.basis), origin=origin)


def _steps(samples: Samples, timeline: Timeline, positions: np.ndarray) -> np.ndarray:
    """Where each sample stands in its series as that is stored."""
    stored, axis = samples.stored, timeline.axis
    if samples.stacked and timeline.n_series > 1 and axis in samples.stacked:
        places = np.unravel_index(positions, list(samples.stacked.values()))
        kept = np.asarray(samples.indices.get(axis, range(stored.sizes[axis])))
        return kept[places[samples.dims.index(axis)]]
    if samples.stacked or timeline.n_series == 1:
        return positions
    names = (plain_labels(stored.coords[name].values) for name in timeline.series_names)
    return turns(series_of(list(names)))[positions]


def _fitted(
    roster: Roster, options: Options, settings: Settings, before: np.ndarray | None = None
) -> Regression:
    """All terms are fitted together, and with those that were removed `before`."""
    n, remarks, awaits_totals = len(roster.labels), Remarks(), False
    terms: dict[str, np.ndarray] = {}
    if options["covariates"] is not None:
        covariates, awaits_totals = covariates_of(options["covariates"], roster, remarks)
        settings = replace(settings, covariates=[*covariates, *[LOG_TOTAL] * awaits_totals])
        for name, values in covariates.items():
            columns = design.columns_for(values)
            terms[repr(name) + f" ({columns.shape[1]:,} groups)" * (columns.shape[1] > 1)] = columns
        if awaits_totals:
            terms[repr(LOG_TOTAL)] = np.empty((n, 0))
    if degree := options["detrend"]:
        settings, terms = replace(settings, detrend=degree), terms | _trend(roster, degree)
    if period := options["deseason"]:
        settings, terms = replace(settings, deseason=period), terms | _cycle(roster, period)
    basis = orthonormal(np.hstack([np.ones((n, 1)) if before is None else before, *terms.values()]))
    if (freedom := n - basis.shape[1] - awaits_totals) < MIN_SAMPLES - 1:
        raise InputError(
            f"Removing {_listed(terms)} leaves {max(freedom, 0):,} degrees of freedom in {n:,} "
            f"samples, and the tests need {MIN_SAMPLES - 1}: remove fewer terms, or add samples."
        )
    removal = f"Regressed out: {_listed(terms)}. That leaves {freedom:,} degrees of freedom."
    remarks.notes = list(dict.fromkeys([*remarks.notes, removal]))
    return Regression(basis, settings, remarks, awaits_totals)


def _trend(roster: Roster, degree: int) -> dict[str, np.ndarray]:
    timeline = roster.timeline
    when, along = timeline.when, "time" if timeline.times else repr(timeline.axis)
    if when is None:
        when, along = roster.known_steps("detrend"), "the samples' order"
    name, series = f"a trend of degree {degree} in {along}", np.zeros(len(when), np.intp)
    kind = " and ".join(timeline.series_names)
    if timeline.are_runs:
        name, series = f"{name} for each {kind} ({timeline.n_series:,})", timeline.series
    elif kind:
        name += f" that is the same for each {kind}"
    return {name: design.trends(when, degree, series)}


def _cycle(roster: Roster, period: bool | int) -> dict[str, np.ndarray]:
    timeline = roster.timeline
    kind = " and ".join(timeline.series_names)
    if period is not True:
        name = f"a cycle of {period:,} samples" + f" from the start of each {kind}" * bool(kind)
        return {name: design.seasons(roster.known_steps("deseason") % period)}
    if not (cycle := timeline.times and timeline.times.cycle()):
        fault = "are a year or more apart" if timeline.times else "are not labelled by dates"
        raise InputError(
            f"The samples {fault}, so they have no calendar cycle: give its length in samples, "
            "as in deseason=12, or leave it out."
        )
    return {
        f"the mean of each {cycle[1]}" + f" over every {kind}" * bool(kind): design.seasons(
            cycle[0]
        )
    }


def _listed(terms: Mapping[str, np.ndarray], limit: int = 8) -> str:
    names = list(terms) or ["the mean"]
    if len(names) > limit:  # trends and seasons come last
        names[limit - 3 : -2] = [f"{len(names) - limit + 1:,} more covariates"]
    return ", ".join(names)
