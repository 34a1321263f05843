"""The samples' scores, coloured by a category, a number or a date."""

from __future__ import annotations

import re
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import InputError
from npc_dask.report import text
from npc_dask.report.annotations import (
    SAMPLE,
    check_color,
    is_blank,
    join_annotations,
    plain_values,
    value_texts,
)
from npc_dask.report.drawing import canvas
from npc_dask.report.drawing.canvas import COLORS, LITERAL, PALE

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from npc_dask.records.result_record import ResultRecord

SIZE = (5.8, 4.0)
MAX_CATEGORIES = 28
LEGEND_ROWS = 15
# So few distinct numbers or dates are codes for groups, such as batches.
MAX_CODES = 12


def scores(
    result: ResultRecord,
    *,
    ax: Axes | None = None,
    components: tuple[int, int] = (1, 2),
    color: Any = None,
    labels: pd.DataFrame | None = None,
) -> Axes:
    """The scores of two components, numbered from 1. Those beyond the count are marked so.

    `color` is the name of an annotation (the input's own, or a column of `labels`), "sample"
    for the sample labels, or one value for each sample; a Series is matched by its index.
    """
    name, values = _color_values(result, color, labels)
    points, titles = _coordinates(result, components)
    ax = canvas.axes_for(ax, SIZE)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    ax.locator_params(nbins=5)
    ax.ticklabel_format(scilimits=(-3, 5))
    dots = canvas.dot_style(result.n_samples)
    if values is None:
        ax.scatter(*points.T, color=COLORS[0], **dots)
    elif is_scale(values):
        _draw_scale(ax, points, values, name, dots)
    else:
        _draw_categories(ax, points, values, name, dots)
    return ax


def is_scale(values: np.ndarray) -> bool:
    return values.dtype.kind in "iufMm" and len(np.unique(values[~is_blank(values)])) > MAX_CODES


def _color_values(
    result: ResultRecord, color: Any, labels: pd.DataFrame | None
) -> tuple[str, np.ndarray | None]:
    import pandas as pd

    if isinstance(color, pd.Series) and not color.index.equals(pd.RangeIndex(len(color))):
        name = "" if color.name is None else str(color.name)
        color, labels = name, color.to_frame(name)
    annotations = join_annotations(result.samples, result.annotations, labels)
    if color is None:
        return "", None
    if isinstance(color, str):
        check_color(color, annotations)
        return canvas.short(color), ({SAMPLE: result.samples} | annotations)[color]
    if np.shape(color) != result.samples.shape:
        raise InputError(
            f"color has shape {np.shape(color)}: give the name of an annotation, or one value "
            f"for each of the {result.n_samples:,} samples."
        )
    return canvas.short(getattr(color, "name", None) or ""), plain_values(color)


def _coordinates(result: ResultRecord, components: Any) -> tuple[np.ndarray, list[str]]:
    rank, total = result.spectrum.rank, text.total_variance(result)
    numbers = np.ravel(components).tolist()
    alone = rank == 1 and numbers == [1, 2]
    if alone:
        numbers = [1]
    elif len(numbers) != 2 or not all(
        isinstance(number, Integral) and 1 <= int(number) <= rank for number in numbers
    ):
        raise InputError(f"components is {components!r}: give two numbers from 1 to {rank:,}.")
    points = result.first_scores(max(numbers))[:, np.subtract(numbers, 1)]
    values, counted = (
        result.first_eigenvalues(max(numbers)),
        max(result.n_components, result.recommended),
    )
    titles = [
        f"PC{number} ({values[number - 1] / total:.1%}"
        + (", beyond the count)" if number > counted else ")")
        for number in numbers
    ]
    if alone:
        return np.column_stack([points, np.arange(len(points))]), [*titles, "sample's position"]
    return points, titles


def _draw_categories(
    ax: Axes, points: np.ndarray, values: np.ndarray, name: str, dots: dict[str, Any]
) -> None:
    blank = is_blank(values)
    kinds, sizes = np.unique(values[~blank], return_counts=True)
    if kinds.dtype.kind == "U":
        order = np.argsort([_natural_order(kind) for kind in kinds])
        kinds, sizes = kinds[order], sizes[order]
    # More styles than this cannot be told apart, so the smaller groups share one.
    limit = len(kinds) if len(kinds) <= MAX_CATEGORIES else LEGEND_ROWS - 2
    shown = kinds[np.sort(np.argsort(-sizes, kind="stable")[:limit])]
    width = 24 if len(shown) < LEGEND_ROWS else 15
    groups = [
        (canvas.short(label, width), values == kind, canvas.style_of(index))
        for index, (kind, label) in enumerate(zip(shown, value_texts(shown), strict=True))
    ]
    if others := len(kinds) - len(shown):
        rest = ~blank & ~np.isin(values, shown)
        groups.append((f"{others:,} others", rest, {"color": PALE, "zorder": 0.5}))
    handles = [
        ax.scatter(points[rows, 0], points[rows, 1], **dots, **style) for _, rows, style in groups
    ]
    names = [label for label, _, _ in groups]
    if blank.any():
        handles.append(_draw_blanks(ax, points[blank], dots))
        names.append("no label")
    legend = canvas.add_legend(
        ax,
        handles,
        names,
        title=name,
        alignment="left",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=1 + (len(names) > LEGEND_ROWS),
        fontsize="small" if len(names) <= LEGEND_ROWS else "x-small",
        handletextpad=0.1,
        columnspacing=0.4,
    )
    for handle in legend.legend_handles:
        handle.set(sizes=[30], alpha=1, rasterized=False)


def _natural_order(label: str) -> str:
    """Puts "day 2" before "day 10"."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), label)


def _draw_scale(
    ax: Axes, points: np.ndarray, values: np.ndarray, name: str, dots: dict[str, Any]
) -> None:
    from matplotlib import dates

    if values.dtype.kind == "M":
        numbers = dates.date2num(values)
    elif values.dtype.kind == "m":
        numbers, name = values / np.timedelta64(1, "D"), f"{name} (days)"
    else:
        numbers = values.astype(float)
    known = np.isfinite(numbers)
    drawn = ax.scatter(points[known, 0], points[known, 1], c=numbers[known], cmap="viridis", **dots)
    bar = ax.figure.colorbar(drawn, ax=ax)
    bar.set_label(name, **LITERAL)
    if values.dtype.kind == "M":
        bar.locator = dates.AutoDateLocator()
        bar.formatter = dates.ConciseDateFormatter(bar.locator)
    if not known.all():
        canvas.add_legend(ax, [_draw_blanks(ax, points[~known], dots)], ["no label"], frameon=True)


def _draw_blanks(ax: Axes, points: np.ndarray, dots: dict[str, Any]) -> Any:
    style: dict[str, Any] = dots | {"color": canvas.GREY, "marker": "x", "linewidths": 0.7}
    return ax.scatter(*points.T, zorder=0.6, **style)
