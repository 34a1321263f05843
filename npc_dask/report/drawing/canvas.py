"""What all plots share: axes, a colour-blind safe palette, and users' words kept as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from npc_dask.errors import require

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import PathCollection
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

    Handle = Artist | tuple[Artist, ...]

# Okabe and Ito's palette, without the yellow that vanishes on white, then four of Paul Tol's.
COLORS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"),
    *("#882255", "#999933", "#332288", "#ddcc77"),
)
MARKERS = "o^sDvPX"
GREY, PALE = "#666666", "#bbbbbb"
PANEL_SIZE = (5.0, 3.6)
MOST_DOTS, CELLS = 20_000, 50
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which $x_$ is those four characters."""


def new_figure(size: tuple[float, float] = PANEL_SIZE) -> Figure:
    """A figure that pyplot knows, so that notebooks and ``plt.show()`` show it."""
    pyplot = require("matplotlib.pyplot", "Plotting")
    return pyplot.figure(figsize=size, layout="constrained")


def axes_for(ax: Axes | None, size: tuple[float, float] = PANEL_SIZE) -> Axes:
    ax = new_figure(size).add_subplot() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def style_of(index: int) -> tuple[str, str]:
    """A colour and a marker. Neighbours differ in both, and the first 77 pairs are distinct."""
    return COLORS[index % len(COLORS)], MARKERS[index % len(MARKERS)]


def draw_dots(ax: Axes, points: np.ndarray, n: int, **style: Any) -> PathCollection:
    """Some of a plot's n dots, which are smaller and fainter as there are more of them."""
    size, alpha = min(36.0, max(3.0, 420 / n**0.5)), 0.85 if n <= 1000 else 0.6
    style.setdefault("linewidths", 0)
    return ax.scatter(points[:, 0], points[:, 1], s=size, alpha=alpha, rasterized=n > 1000, **style)


def visible_rows(points: np.ndarray) -> np.ndarray:
    """Which dots to draw. Of very many: a random part, which shows where they are dense, and one
    from each cell of a grid, so that no outlier or small group is lost."""
    if len(points) <= MOST_DOTS:
        return np.arange(len(points))
    cells = ((points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1e-300) * CELLS).astype(int)
    one_of = np.full((CELLS + 1, CELLS + 1), -1)
    one_of[cells[:, 0], cells[:, 1]] = np.arange(len(points))
    some = np.random.default_rng(0).choice(len(points), MOST_DOTS, replace=False)
    return np.union1d(some, one_of[one_of >= 0])


def short(words: object, limit: int = 24) -> str:
    """One printable line. The middle goes, since labels often differ only at an end."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(words))
    half = (limit - 1) // 2
    return line if len(line) <= limit else f"{line[:half]}…{line[-half:]}"


def set_title(ax: Axes, words: str) -> None:
    ax.set_title(words, fontsize="medium", **LITERAL)


def add_legend(
    ax: Axes, handles: Sequence[Handle], labels: Sequence[str], **options: Any
) -> Legend:
    # The words go in afterwards: a legend would drop those that start with an underscore.
    options = {"fontsize": "small", "frameon": False, **options}
    legend = ax.legend(handles, ["label"] * len(labels), **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)
    legend.get_title().set(**LITERAL)
    return legend


def whole_ticks(axis: Axis) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
