"""The report's figures, each a picture of its own so that they flow on a narrow screen."""

from __future__ import annotations

import base64
import io
import threading
from collections.abc import Callable
from functools import partial
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import quietly, require
from npc_dask.report.annotations import SAMPLE, is_blank
from npc_dask.report.drawing import canvas, counting, courses, scatter
from npc_dask.report.drawing.maps import Preview, preview
from npc_dask.report.notebook import as_text
from npc_dask.stats.explaining import time_axis
from npc_dask.support.advice import spelled

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from npc_dask.records.result_record import ResultRecord

_STYLING = threading.RLock()
"""Matplotlib has one style per process, which overlapping threads would not put back."""


def check_drawing() -> None:
    require("matplotlib", "The report")


def scree_figure(result: ResultRecord, beside: str) -> str:
    words = "The scree plot. Components of noise form a smooth tail below the edge."
    return _grid([_panel(counting.scree, result, canvas.PANEL_SIZE, words), f"<div>{beside}</div>"])


def test_figures(result: ResultRecord) -> str:
    k = counting.compared_k(result)
    firm = "A count that holds over a wide range of alpha is a firm one."
    if result.n_samples > counting.MAX_SAMPLES_TO_SEARCH:
        firm += " A line ends where it would need more k than were tested."
    panels: dict[str, Callable[..., Axes]] = {
        "Each test's count is its first k with a p-value above alpha, ringed.": counting.p_values,
        "Each dot is a sample. A tail to the right means that components remain.": partial(
            counting.residual_lengths, k=0
        ),
        f"The same at k = {k:,}. Noise alone leaves no tail to the right.": partial(
            counting.residual_lengths, k=k
        ),
        firm: counting.count_by_alpha,
        "What a threshold on the variance would keep instead.": counting.count_by_variance,
    }
    return _grid([_panel(plot, result, canvas.PANEL_SIZE, words) for words, plot in panels.items()])


def score_figures(result: ResultRecord, color: str | None) -> str:
    color = _telling_annotation(result) if color is None else color
    key = {None: "", SAMPLE: ", coloured by its label"}.get(color, f", coloured by {color}")
    if result.n_samples > canvas.MOST_DOTS:
        key += f". Drawn are {canvas.MOST_DOTS:,} at random, and all that stand apart"
    pairs, count = [(1, 2)], result.recommended
    if count > 2:
        pairs.append((3, 4) if count > 3 else (1, 3))
    figures = [
        _panel(
            partial(scatter.scores, components=pair, color=color),
            result,
            canvas.PANEL_SIZE if color is None else scatter.SIZE,
            f"Each dot is a sample{key}.",
        )
        for pair in pairs
    ]
    shown = min(count, courses.MOST_COMPONENTS)
    if not count or time_axis(result) is None:
        grid = courses.on_grid(result, shown) if count else None
        return ("" if grid is None else _maps(preview(grid), "Scores")) + _grid(figures)
    words = "The scores against time" + f", for the first {shown} components" * (shown < count)
    image = _image(partial(courses.draw, result, shown), (9.0, 0.6 + 1.1 * shown), words)
    return f"<figure>{image}<figcaption>{words}.</figcaption></figure>{_grid(figures)}"


def loading_figures(loadings: xr.DataArray) -> str:
    if not loadings.sizes["component"]:
        return "<p>There is no component to show.</p>"
    small = preview(loadings)
    regions = f"<p>{as_text(spelled(' '.join(small.regions)))}</p>" * bool(small.regions)
    return regions + _maps(small, "Loadings")


def _maps(small: Preview, what: str) -> str:
    key = "Red is positive, blue is negative, and grey was left out. " * small.is_image
    words = " ".join([f"{key}The sign of a whole component is arbitrary.", *small.notes])
    images = [
        _image(partial(small.draw, index=index), small.figure_size, f"{what} of PC{number}")
        for index, number in enumerate(small.values["component"].to_numpy())
    ]
    is_small = small.is_image and len(small.channels) == 1
    return f"<p>{as_text(words)}</p>{_grid(images, 'grid small' if is_small else 'grid')}"


def _telling_annotation(result: ResultRecord) -> str | None:
    """The first annotation that sorts the samples into groups; failing that, a scale."""
    scales = [SAMPLE] if result.samples.dtype.kind == "M" else []
    for name, every in result.annotations.items():
        values = every[:: 1 + len(every) // canvas.MOST_DOTS]
        kinds = len(np.unique(values[~is_blank(values)]))
        if scatter.is_scale(values):
            scales.append(name)
        elif 1 < kinds <= min(scatter.MAX_CATEGORIES, len(values) // 2):
            return name
    return scales[0] if scales else None


def _grid(figures: list[str], kind: str = "grid") -> str:
    return f'<div class="{kind}">{"".join(figures)}</div>'


def _panel(
    plot: Callable[..., Axes], result: ResultRecord, size: tuple[float, float], caption: str
) -> str:
    image = _image(lambda figure: plot(result, ax=figure.add_subplot()), size, caption)
    return f"<figure>{image}<figcaption>{as_text(caption)}</figcaption></figure>"


def _image(draw: Callable[[Figure], object], size: tuple[float, float], words: str) -> str:
    """SVG whose text the browser draws, so that labels in any script show."""
    from matplotlib import style
    from matplotlib.figure import Figure

    same_each_time = {"svg.fonttype": "none", "svg.hashsalt": "npc-dask"}
    picture = io.BytesIO()
    with (
        _STYLING,
        style.context(["default", same_each_time]),
        quietly("Glyph .* missing from|Matplotlib currently does not"),
    ):
        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        figure.savefig(picture, format="svg", dpi=160, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<img alt="{escape(words)}" src="{source}">'
