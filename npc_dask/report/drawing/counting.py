"""The plots that show why the count is what it is."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.records.result_record import FITTING_METHODS, ResultRecord
from npc_dask.report import text
from npc_dask.report.drawing import canvas
from npc_dask.report.drawing.canvas import COLORS, GREY, LITERAL, PALE
from npc_dask.stats import stability
from npc_dask.support.labels import label_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# With more samples, each further triples test takes too long for a plot to wait on.
MAX_SAMPLES_TO_SEARCH = 500


def overview(result: ResultRecord, *, k: int | None = None) -> Figure:
    """The p-values, the scree plot, and the residual lengths at 0 and at `k`.

    This is Figure 1 of Jung, Lee & Ahn (2018).

    Parameters
    ----------
    result : Result
        What to draw.
    k : int, optional
        By default the count, or 1 where that is 0.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure of four panels.

    Examples
    --------
    >>> figure = npc_dask.plots.overview(result)
    """
    k = compared_k(result) if k is None else k
    result.residual_lengths(k)  # refuses a bad k before a figure is opened
    figure = canvas.new_figure((9.6, 6.6))
    (first, second), (third, fourth) = figure.subplots(2, 2, height_ratios=[5, 4])
    p_values(result, ax=first)
    scree(result, ax=second)
    residual_lengths(result, 0, ax=third)
    residual_lengths(result, k, ax=fourth)
    figure.suptitle(f"{text.count_phrase(result)} ({text.method_phrase(result)})", **LITERAL)
    return figure


def compared_k(result: ResultRecord) -> int:
    return max(result.n_components, 1)


def p_values(result: ResultRecord, *, ax: Axes | None = None) -> Axes:
    """Each test's p-value against k. A test's count is its first k above alpha.

    Parameters
    ----------
    result : Result
        What to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw it; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = npc_dask.plots.p_values(result)
    """
    ax = canvas.axes_for(ax)
    lines = []
    for index, (test, values) in enumerate(result.p_values.items()):
        lines.append(_draw_line(ax, np.arange(len(values)), values, test, index))
        if (count := result.estimates[test]) < len(values):
            ring = lines[-1].get_color()
            ax.scatter(count, values[count], 130, facecolors="none", edgecolors=ring, clip_on=False)
    lines.append(ax.axhline(result.alpha, color=GREY, linewidth=1))
    _mark_count(ax, result, result.n_components)
    # Logarithmic where the decision falls, and linear below, so that 1e-200 and 0 have a place.
    lowest = min(-4, int(np.floor(np.log10(result.alpha))) - 1)
    ax.set_yscale("symlog", linthresh=10.0**lowest, linscale=0.6)
    ticks = [0.0, *10.0 ** np.arange(0, lowest - 1, lowest // 6)]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set(ylim=(0, 1.3), xlabel="k, the components removed", ylabel="p-value for right skew")
    last = max(result.n_components, *(len(values) - 1 for values in result.p_values.values()))
    ax.set_xlim(-0.5 - 0.02 * last, 0.5 + 1.02 * last)
    canvas.whole_ticks(ax.xaxis)
    names = [f"{_name(test)}: {text.estimate_phrase(result, test)}" for test in result.p_values]
    _legend_above(ax, lines, [*names, f"alpha = {result.alpha:g}"])
    return ax


def scree(result: ResultRecord, *, ax: Axes | None = None) -> Axes:
    """The leading eigenvalues, the counted ones filled, with the noise's edge and the range.

    The edge is that of the fitted model, whose eigenvalues are drawn for ``method="auto"``. Other
    methods get the ordinary ones, with the model's beside them where the two differ.

    Parameters
    ----------
    result : Result
        What to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw it; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = npc_dask.plots.scree(result)
    """
    ax = canvas.axes_for(ax)
    count, rank, found = result.n_components, result.spectrum.rank, result.recommendation
    values = ordinary = result.first_eigenvalues(max(50, 2 * count, 2 * found.high))
    fitted = result.fit.heights[: len(values)] * found.edge if result.fit else ordinary
    if result.fit and result.method in FITTING_METHODS:
        values = fitted
    numbers = np.arange(1, len(values) + 1)
    size = 5 if len(values) <= 60 else 3
    ax.plot(numbers, values, color=PALE, linewidth=1)
    kept = ax.plot(numbers[:count], values[:count], "o", color=COLORS[0], ms=size)
    rest = ax.plot(numbers[count:], values[count:], "o", color=GREY, ms=size, fillstyle="none")
    _mark_count(ax, result, count + 0.5)
    # On a linear axis, a few strong components would flatten the step down to the noise.
    if values.max() > 30 * values[min(found.count, len(values) - 1)]:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.06 * max(values.max(), fitted.max()))
    is_whole = result.spectrum.leftover is None
    part = f" (the first {len(values):,} of {rank:,})" * (len(values) < rank and is_whole)
    ax.set(
        xlabel=f"component{part}",
        ylabel="eigenvalue" + " in the fitted model" * (values is not ordinary),
    )
    ax.set_xlim(0.3 - 0.02 * len(values), 0.7 + 1.02 * len(values))
    canvas.whole_ticks(ax.xaxis)
    share = text.share_phrase(result)
    key: dict[str, canvas.Handle] = {
        f"counted: {share} of the variance": kept[0],
        "the rest": rest[0],
    }
    if not np.allclose(fitted, values[: len(fitted)], rtol=0.05, atol=0):
        crosses = ax.plot(numbers[: len(fitted)], fitted, "+", color=COLORS[2], ms=size)
        key["in the fitted model"] = crosses[0]
    key |= _mark_recommendation(ax, result)
    _legend_above(ax, list(key.values()), list(key))
    return ax


def residual_lengths(result: ResultRecord, k: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The samples' residual lengths after `k` components.

    They are drawn as a density with a jittered dot for each sample. A tail to the right is what
    the tests take for a remaining component.

    Parameters
    ----------
    result : Result
        What to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw it; by default on a new figure.
    k : int, optional
        By default the count.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = npc_dask.plots.residual_lengths(result, k=0)
    """
    k = result.n_components if k is None else k
    lengths = result.residual_lengths(k)
    ax = canvas.axes_for(ax)
    if np.ptp(lengths) > 1e-9 * lengths.max():
        grid, density = _density(lengths)
        ax.fill_between(grid, density, color=COLORS[0], alpha=0.15, linewidth=0)
        ax.plot(grid, density, color=COLORS[0])
    else:
        lengths = np.full_like(lengths, lengths.mean())
        ax.text(0.5, 0.6, "All lengths are equal.", ha="center", transform=ax.transAxes)
    heights = np.random.default_rng(0).uniform(-0.3, -0.06, len(lengths))
    points = np.column_stack([lengths, heights])
    points = points[canvas.visible_rows(points)]
    canvas.draw_dots(ax, points, len(points), color=COLORS[0])
    _name_outlier(ax, result, lengths, heights)
    ax.set(xlabel=f"residual length R({k})", ylabel="density", yticks=[], ylim=(-0.36, 1.06))
    ax.locator_params(axis="x", nbins=5)
    ax.ticklabel_format(axis="x", scilimits=(-3, 5))
    tested = [
        f"{_name(test)} {_p_text(values[k])}"
        for test, values in list(result.p_values.items())[:2]
        if k < len(values) and np.isfinite(values[k])
    ]
    canvas.set_title(ax, f"k = {k:,}" + (f": {', '.join(tested)}" if tested else ""))
    return ax


def count_by_alpha(
    result: ResultRecord,
    *,
    ax: Axes | None = None,
    alphas: Iterable[float] | None = None,
    rivals: bool = False,
) -> Axes:
    """Each test's count against alpha.

    Above 500 samples, and unless `alphas` or `rivals` is given, no further test is run: each
    line ends where the result's own p-values do.

    Parameters
    ----------
    result : Result
        What to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw it; by default on a new figure.
    alphas, rivals
        As in `Result.count_by_alpha`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = npc_dask.plots.count_by_alpha(result, alphas=[0.05, 0.1, 0.2])
    """
    levels = sorted({*stability.ALPHAS, result.alpha}) if alphas is None else alphas
    is_cheap = result.n_samples <= MAX_SAMPLES_TO_SEARCH or result.is_noise_free
    if is_cheap or rivals or alphas is not None:
        table = stability.count_by_alpha(result, levels, rivals).sort_index()
        levels, counts = table.index, {name: table[name].to_numpy() for name in table}
    else:
        counts = {name: _known_counts(p, levels) for name, p in result.p_values.items()}
    ax = canvas.axes_for(ax)
    lines = []
    for index, (name, values) in enumerate(counts.items()):
        lines.append(_draw_line(ax, np.array(levels), values, name, index))
    lines.append(ax.axvline(result.alpha, color=GREY, linewidth=1))
    names = [*map(_name, counts), f"alpha = {result.alpha:g}"]
    if (bound := result.max_components) is not None and ax.get_ylim()[1] >= bound:
        lines.append(ax.axhline(bound, color=GREY, linestyle=":"))
        names.append("max_components")
    ax.set(xlim=(0, 1), ylim=(0, max(ax.get_ylim()[1], 0) + 1), xlabel="alpha", ylabel="count")
    canvas.whole_ticks(ax.yaxis)
    _legend_above(ax, lines, names)
    return ax


def count_by_variance(result: ResultRecord, *, ax: Axes | None = None) -> Axes:
    """The fewest components that hold a share of the variance, against that share.

    Parameters
    ----------
    result : Result
        What to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw it; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = npc_dask.plots.count_by_variance(result)
    """
    ax = canvas.axes_for(ax)
    if fitted := result.fitted_components:
        variances, total = fitted.variances, fitted.total
    else:
        variances, total = result.eigenvalues, result.residual_lengths(0).sum()
    shares = 100 * np.cumsum([0, *variances]) / total
    count = result.n_components
    lines = ax.plot(shares, np.arange(len(shares)), drawstyle="steps-pre", color=COLORS[0])
    lines += ax.plot(shares[count], count, "o", color=COLORS[1], clip_on=False)
    if len(shares) > 100:
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.yaxis.set_major_formatter("{x:,.0f}")
    else:
        canvas.whole_ticks(ax.yaxis)
    ax.set(xlim=(0, 100), ylim=(0, None), xlabel="variance threshold (%)", ylabel="count")
    held = f"{text.count_phrase(result).lower()}: {text.share_phrase(result)}"
    _legend_above(ax, lines, ["components needed", held])
    return ax


def _name(method: str) -> str:
    return canvas.short(text.METHOD_TITLES.get(method, method).removesuffix(" test"))


def _p_text(p: float) -> str:
    return "p < 1e-10" if p < 1e-10 else f"p = {p:.2g}"


def _draw_line(ax: Axes, x: np.ndarray, y: np.ndarray, label: str, index: int) -> Line2D:
    """Lines differ in colour, marker and dashes, so that they survive printing in grey."""
    color, marker = canvas.style_of(index)
    style = marker + ("-", "--", "-.", ":")[index % 4]
    size = 4.5 if len(x) <= 40 else 2.5 if len(x) <= 120 else 0
    return ax.plot(x, y, style, color=color, lw=1.3, ms=size, label=label, clip_on=False)[0]


def _mark_count(ax: Axes, result: ResultRecord, where: float) -> None:
    ax.axvline(where, color=GREY, linestyle=":", linewidth=1.2, zorder=1)
    words = f"count {'≥' if result.is_lower_bound else '='} {result.n_components:,}"
    ax.annotate(
        words,
        (where, 1),
        xycoords=("data", "axes fraction"),
        xytext=(0, 3),
        textcoords="offset points",
        ha="center",
        fontsize="small",
    )


def _mark_recommendation(ax: Axes, result: ResultRecord) -> dict[str, canvas.Handle]:
    """The marks by their names in the legend."""
    found = result.recommendation
    line = ax.axvline(found.count + 0.5, color=COLORS[1], linewidth=1.4, zorder=1)
    marks: dict[str, canvas.Handle] = {f"recommended: {found.count:,}": line}
    if found.high > found.low:
        span = ax.axvspan(found.low + 0.5, found.high + 0.5, color=COLORS[1], alpha=0.15, lw=0)
        marks = {f"recommended: {found.count:,} ({found.low:,} to {found.high:,})": (span, line)}
    if found.edge > 0:
        marks["noise edge"] = ax.axhline(found.edge, color=COLORS[2], linestyle="--", linewidth=1)
        ax.set_ylim(top=max(ax.get_ylim()[1], 1.06 * found.edge))
    return marks


def _legend_above(ax: Axes, handles: Sequence[canvas.Handle], labels: list[str]) -> None:
    """Above the axes, where it can cover no data."""
    fits = sum(len(label) + 5 for label in labels) <= 58
    canvas.add_legend(
        ax,
        handles,
        labels,
        loc="lower center",
        bbox_to_anchor=(0.5, 1.04),
        ncols=len(labels) if fits else 2,
        columnspacing=1.2,
        handletextpad=0.5,
    )


def _density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian kernel estimate with Silverman's width, scaled to a peak of 1."""
    spread = np.ptp(np.percentile(values, [25, 75])) / 1.34
    width = 0.9 * min(values.std(), spread or np.inf) * len(values) ** -0.2
    width = max(width, np.ptp(values) / 300)  # never finer than the grid
    grid = np.linspace(max(values.min() - 3 * width, 0), values.max() + 3 * width, 500)
    quantiles = np.sort(values)[:: 1 + len(values) // canvas.MOST_DOTS]
    density = np.array([np.exp(-0.5 * ((quantiles - at) / width) ** 2).sum() for at in grid])
    return grid, density / density.max()


def _name_outlier(ax: Axes, result: ResultRecord, lengths: np.ndarray, heights: np.ndarray) -> None:
    low, high = np.percentile(lengths, [25, 75])
    longest = int(np.argmax(lengths))
    if lengths[longest] > high + 3 * (high - low):
        label = label_texts(result.samples[[longest]])[0]
        ax.annotate(
            canvas.short(f"sample {label}" if result.samples.dtype.kind in "iu" else label),
            (lengths[longest], heights[longest]),
            xytext=(lengths[longest], 0.3),
            arrowprops={"arrowstyle": "-", "color": PALE, "relpos": (1, 0)},
            ha="right",
            fontsize="small",
            **LITERAL,
        )


def _known_counts(p: np.ndarray, alphas: Iterable[float]) -> np.ndarray:
    return np.array([np.argmax(p > alpha) if (p > alpha).any() else np.nan for alpha in alphas])
