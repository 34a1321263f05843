"""The scores against time, for samples that are times."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from npc_dask.records.result_record import ResultRecord
from npc_dask.report.drawing import canvas
from npc_dask.stats.explaining import time_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_COMPONENTS = 6


def draw(result: ResultRecord, count: int, figure: Figure) -> None:
    when, labels = time_axis(result), result.samples
    assert when is not None and result.gram is not None
    order = np.argsort(when, kind="stable")
    places = (labels if labels.dtype.kind == "M" else when)[order]
    if labels.dtype.kind == "m":
        places = labels[order] / np.timedelta64(1, "s")
    panels = figure.subplots(count, sharex=True, squeeze=False).ravel()
    for index, (ax, scores) in enumerate(zip(panels, result.first_scores(count).T, strict=True)):
        canvas.axes_for(ax).axhline(0, color=canvas.PALE, linewidth=0.8)
        ax.plot(places, scores[order], color=canvas.COLORS[0], linewidth=1)
        ax.set_ylabel(f"PC{index + 1}")
        ax.ticklabel_format(axis="y", scilimits=(-3, 5))
    name = canvas.short(result.gram.origin.sample_dim) + " (s)" * (labels.dtype.kind == "m")
    panels[-1].set_xlabel(name, **canvas.LITERAL)
    if labels.dtype.kind == "U":  # dates of a calendar that matplotlib lacks
        picks = order[np.linspace(0, len(order) - 1, 6).astype(int)]
        panels[-1].set_xticks(when[picks], [label.partition(" ")[0] for label in labels[picks]])
