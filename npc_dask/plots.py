"""Plots of a result. They need matplotlib.

Each takes a `Result`. All but `overview` draw on the axes `ax`, or on a new figure, and return the
axes.

Examples
--------
>>> from npc_dask import plots
>>> ax = plots.scree(result)
"""

from npc_dask.report.drawing.counting import (
    count_by_alpha,
    count_by_variance,
    overview,
    p_values,
    residual_lengths,
    scree,
)
from npc_dask.report.drawing.scatter import scores

__all__ = [
    "count_by_alpha",
    "count_by_variance",
    "overview",
    "p_values",
    "residual_lengths",
    "scores",
    "scree",
]
