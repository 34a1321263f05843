"""The scores where the samples have a place: against time, or on the grid of their dimensions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from npc_dask.records.result_record import ResultRecord
from npc_dask.report.drawing import canvas

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

MOST_COMPONENTS, MOST_SERIES, MOST_POINTS = 6, 40, 5000


def on_grid(result: ResultRecord, count: int) -> xr.DataArray | None:
    """Component × the samples' dimensions, if they have several, as pixels do."""
    import pandas as pd
    import xarray as xr

    places, coords = [], {}
    for dim in result.provenance.origin.sample_dim.split(", "):
        if (values := result.annotations.get(dim)) is None:
            return None
        where, labels = pd.factorize(values, sort=values.dtype.kind != "U", use_na_sentinel=False)
        if len(labels) > 1 and where[0] > where[-1]:  # the labels fall, and so must the axis
            where, labels = len(labels) - 1 - where, labels[::-1]
        places.append(where)
        coords[dim] = labels
    if sum(len(labels) > 1 for labels in coords.values()) < 2:
        return None
    grid = np.full((count, *map(len, coords.values())), np.nan, np.float32)
    grid[:, *places] = result.first_scores(count).T
    return xr.DataArray(grid, coords, ("component", *coords))


def draw(result: ResultRecord, count: int, figure: Figure) -> None:
    timeline = result.provenance.timeline
    when, order = timeline.when, timeline.order()
    assert when is not None
    labels = result.annotations.get(timeline.axis, result.samples)
    places = labels if labels.dtype.kind == "M" else when
    lines = np.split(order, np.flatnonzero(np.diff(timeline.series[order])) + 1)
    panels = figure.subplots(count, sharex=True, squeeze=False).ravel()
    for index, (ax, scores) in enumerate(zip(panels, result.first_scores(count).T, strict=True)):
        canvas.axes_for(ax).axhline(0, color=canvas.PALE, linewidth=0.8)
        for number, rows in enumerate(lines[:MOST_SERIES]):
            color = canvas.COLORS[number % len(canvas.COLORS)]
            if len(rows) <= MOST_POINTS:
                ax.plot(places[rows], scores[rows], color=color, linewidth=1)
                continue
            starts = np.arange(0, len(rows), len(rows) // 1000)  # the band that a line would fill
            low, high = (end.reduceat(scores[rows], starts) for end in (np.minimum, np.maximum))
            ax.fill_between(places[rows[starts]], low, high, color=color, linewidth=0.6)
        ax.set_ylabel(f"PC{index + 1}")
        ax.ticklabel_format(axis="y", scilimits=(-3, 5))
    name = timeline.axis + " (s)" * (labels.dtype.kind == "m")
    if len(lines) > 1:
        name += f", one line per {' and '.join(timeline.series_names)}"
        name += f" (the first {MOST_SERIES})" * (len(lines) > MOST_SERIES)
    panels[-1].set_xlabel(canvas.short(name, 80), **canvas.LITERAL)
    if (times := timeline.times) and labels.dtype.kind != "M":  # dates that matplotlib lacks
        picks = np.argsort(when)[np.linspace(0, len(when) - 1, 6).astype(int)]
        panels[-1].set_xticks(when[picks], times.dates()[picks])
