"""The samples' scores, coloured by a category, a number or a date."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError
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
from npc_dask.stats.explaining import MOST_CODES
from npc_dask.support.labels import natural_order

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from numpy.typing import ArrayLike

    from npc_dask.records.result_record import ResultRecord

SIZE = (5.8, 4.0)
MAX_CATEGORIES = 28
LEGEND_ROWS = 15
# Of more than MAX_CATEGORIES groups, the largest few are coloured. They should hold this share.
FEW_COLORED, LEAST_COLORED = LEGEND_ROWS - 2, 0.2


def scores(
    result: ResultRecord,
    *,
    ax: Axes | None = None,
    components: tuple[int, int] = (1, 2),
    color: str | ArrayLike | None = None,
    labels: pd.DataFrame | None = None,
) -> Axes:
    """The samples' scores on two components. Those beyond the count are marked so.

    Of more than 20,000 samples, so many are drawn at random, with all that stand apart.

    Parameters
    ----------
    result : Result
        What to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw it; by default on a new figure.
    components : tuple of int, default (1, 2)
        Numbered from 1.
    color : str or array_like, optional
        The name of an annotation, "sample" for the labels, or one value for each sample. A Series
        is matched by its index.
    labels : pandas.DataFrame, optional
        More annotations, which are joined by the samples' labels.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = npc_dask.plots.scores(result, components=(1, 3), color="true_score_1")
    """
    name, values = _color_values(result, color, labels)
    points, titles = _coordinates(result, components)
    rows = canvas.visible_rows(points)
    points, values = points[rows], None if values is None else values[rows]
    ax = canvas.axes_for(ax, SIZE)
    ax.set(xlabel=titles[0], ylabel=titles[1])
    ax.locator_params(nbins=5)
    ax.ticklabel_format(scilimits=(-3, 5))
    if values is None:
        canvas.draw_dots(ax, points, len(points), color=COLORS[0])
    elif is_scale(values):
        _draw_scale(ax, points, values, name)
    else:
        _draw_categories(ax, points, values, name)
    return ax


def is_scale(values: np.ndarray) -> bool:
    return values.dtype.kind in "iufMm" and len(np.unique(values[~is_blank(values)])) > MOST_CODES


def is_legible(values: np.ndarray) -> bool:
    """False for groups so many and so small that most dots would be grey."""
    sizes = np.sort(np.unique(values[~is_blank(values)], return_counts=True)[1])
    return is_scale(values) or sizes[-FEW_COLORED:].sum() >= LEAST_COLORED * sizes.sum()


def _color_values(
    result: ResultRecord, color: str | ArrayLike | None, labels: pd.DataFrame | None
) -> tuple[str, np.ndarray | None]:
    import pandas as pd

    if isinstance(color, pd.Series) and not color.index.equals(pd.RangeIndex(len(color))):
        name = "" if color.name is None else str(color.name)
        labels = color.to_frame(name)
        color = name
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


def _coordinates(result: ResultRecord, components: tuple[int, int]) -> tuple[np.ndarray, list[str]]:
    rank = result.spectrum.rank
    numbers = np.ravel(components).tolist()
    alone = rank == 1 and numbers == [1, 2]
    if alone:
        numbers = [1]
    elif len(numbers) != 2 or not all(
        isinstance(number, Integral) and 1 <= int(number) <= rank for number in numbers
    ):
        raise InputError(f"components is {components!r}: give two numbers from 1 to {rank:,}.")
    found = result.first_components(max(numbers))
    points, shares = found.scores[:, np.subtract(numbers, 1)], found.variances / found.total
    counted = max(result.n_components, result.recommended)
    titles = [
        f"PC{number} ({shares[number - 1]:.1%}"
        + (", beyond the count)" if number > counted else ")")
        for number in numbers
    ]
    if alone:
        return np.column_stack([points, np.arange(len(points))]), [*titles, "sample's position"]
    return points, titles


def _draw_categories(ax: Axes, points: np.ndarray, values: np.ndarray, name: str) -> None:
    blank = is_blank(values)
    kinds, sizes = np.unique(values[~blank], return_counts=True)
    if kinds.dtype.kind == "U":
        order = sorted(range(len(kinds)), key=lambda at: natural_order(kinds[at]))
        kinds, sizes = kinds[order], sizes[order]
    # More styles than this cannot be told apart, so the smaller groups share one.
    limit = len(kinds) if len(kinds) <= MAX_CATEGORIES else FEW_COLORED
    shown = kinds[np.sort(np.argsort(-sizes, kind="stable")[:limit])]
    width = 24 if len(shown) < LEGEND_ROWS else 15
    names = [canvas.short(label, width) for label in value_texts(shown)]
    handles = []
    for index, kind in enumerate(shown):
        color, marker = canvas.style_of(index)
        group = points[values == kind]
        handles.append(canvas.draw_dots(ax, group, len(points), color=color, marker=marker))
    if others := len(kinds) - len(shown):
        rest = points[~blank & ~np.isin(values, shown)]
        handles.append(canvas.draw_dots(ax, rest, len(points), color=PALE, zorder=0.5))
        names.append(f"{others:,} others")
    if blank.any():
        handles.append(_draw_blanks(ax, points, blank))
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
    for handle in filter(None, legend.legend_handles):
        handle.set(sizes=[30], alpha=1, rasterized=False)


def _draw_scale(ax: Axes, points: np.ndarray, values: np.ndarray, name: str) -> None:
    from matplotlib import dates

    if values.dtype.kind == "M":
        numbers = dates.date2num(values)
    elif values.dtype.kind == "m":
        numbers, name = values / np.timedelta64(1, "D"), f"{name} (days)"
    else:
        numbers = values.astype(float)
    known = np.isfinite(numbers)
    drawn = canvas.draw_dots(ax, points[known], len(points), c=numbers[known], cmap="viridis")
    bar = ax.figure.colorbar(drawn, ax=ax)
    bar.set_label(name, **LITERAL)
    if values.dtype.kind == "M":
        bar.locator = dates.AutoDateLocator()
        bar.formatter = dates.ConciseDateFormatter(bar.locator)
    if not known.all():
        canvas.add_legend(ax, [_draw_blanks(ax, points, ~known)], ["no label"], frameon=True)


def _draw_blanks(ax: Axes, points: np.ndarray, blank: np.ndarray) -> PathCollection:
    return canvas.draw_dots(
        ax, points[blank], len(points), color=canvas.GREY, marker="x", linewidths=0.7, zorder=0.6
    )
