"""Plots of a result. Each draws on `ax`, or on a new figure, and needs the extra "plot"."""

from npc_dask.report.drawing.evidence import (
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
