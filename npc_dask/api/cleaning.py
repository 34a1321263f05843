"""From `covariates`, `detrend` and `deseason` to the one basis that is regressed out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from npc_dask.api.covariates import Roster, covariates_of
from npc_dask.api.gram import Gram
from npc_dask.errors import InputError
from npc_dask.options import CLEANING
from npc_dask.records.gram_record import cleaned
from npc_dask.stats import design
from npc_dask.stats.paper.skewness import MIN_SAMPLES
from npc_dask.support.calendars import times_of
from npc_dask.support.matrices import orthonormal, spans


@dataclass(frozen=True)
class Cleaning:
    basis: np.ndarray
    settings: dict[str, Any]
    notes: list[str]


def cleaning_for(
    roster: Roster, options: Mapping[str, Any], before: np.ndarray | None = None
) -> Cleaning | None:
    """All terms are fitted together, and with those that were removed `before`."""
    settings = {name: options[name] for name in CLEANING if options[name] is not None}
    if not settings:
        return None
    n, times = len(roster.labels), times_of(roster.labels, roster.calendar)
    terms: dict[str, np.ndarray] = {}
    notes: list[str] = []
    if "covariates" in settings:
        covariates = covariates_of(settings["covariates"], roster, notes)
        settings["covariates"] = list(covariates)
        for name, values in covariates.items():
            columns = design.columns_for(values)
            terms[repr(name) + f" ({columns.shape[1]:,} groups)" * (columns.shape[1] > 1)] = columns
    if degree := settings.get("detrend"):
        when = design.clock(roster.labels, times)
        along = (
            "the samples' order" if when is None else "time" if times else "the samples' numbers"
        )
        when = roster.known_positions("detrend") if when is None else when
        terms[f"a trend of degree {degree} in {along}"] = design.polynomial(when, degree)
    if (period := settings.get("deseason")) is True:
        if not (cycle := times and times.cycle()):
            fault = "are a year or more apart" if times else "are not labelled by dates"
            raise InputError(
                f"The samples {fault}, so they have no calendar cycle: give its length in samples, "
                "as in deseason=12, or leave it out."
            )
        terms[f"the mean of each {cycle[1]}"] = design.seasons(cycle[0])
    elif period:
        places = roster.known_positions("deseason") % period
        terms[f"a cycle of {period:,} samples"] = design.seasons(places)
    basis = orthonormal(np.hstack([np.ones((n, 1)) if before is None else before, *terms.values()]))
    if (freedom := n - basis.shape[1]) < MIN_SAMPLES - 1:
        raise InputError(
            f"Removing {_listed(terms)} leaves {freedom:,} degrees of freedom in {n:,} samples, "
            f"and the tests need {MIN_SAMPLES - 1}: remove fewer terms, or add samples."
        )
    notes.append(f"Regressed out: {_listed(terms)}. That leaves {freedom:,} degrees of freedom.")
    return Cleaning(basis, settings, notes)


def cleaned_gram(gram: Gram, options: Mapping[str, Any], table: Any = None) -> Gram:
    """A finished matrix after more cleaning, which is exact unless it would change the scales."""
    origin = gram.origin
    is_whole = origin.settings.get("samples") is None
    positions = np.arange(gram.n_samples) if is_whole else None
    roster = Roster(
        gram.samples, gram.annotations, positions, calendar=origin.calendar, table=table
    )
    if (cleaning := cleaning_for(roster, options, gram.removed)) is None:
        return gram
    if gram.removed is not None and spans(gram.removed, cleaning.basis):
        return gram
    if origin.settings.get("scale") is True or not origin.settings.get("center", True):
        made_with = "scale=True" if origin.settings.get("center", True) else "center=False"
        raise InputError(
            f"This Gram matrix was made with {made_with}, so it cannot be cleaned afterwards: "
            "give the data instead."
        )
    settings = origin.settings | cleaning.settings
    origin = replace(origin, settings=settings, notes=[*origin.notes, *cleaning.notes])
    return replace(cleaned(gram, cleaning.basis), origin=origin)


def _listed(terms: Mapping[str, np.ndarray], limit: int = 8) -> str:
    names = list(terms) or ["the mean"]
    if len(names) > limit:  # trends and seasons come last
        names[limit - 3 : -2] = [f"{len(names) - limit + 1:,} more covariates"]
    return ", ".join(names)
