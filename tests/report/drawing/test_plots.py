from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import npc_dask
from npc_dask import plots

SINGLE = [getattr(plots, name) for name in plots.__all__ if name != "overview"]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_overview_shows_the_papers_numbers(golub):
    p_values, scree, before, after = golub.plot().axes
    lines = {line.get_label(): line.get_ydata() for line in p_values.lines}
    assert lines["triples"][:2] == pytest.approx([1.98184e-06, 0.127307], rel=1e-5)
    assert lines["dagostino"][9] == pytest.approx(0.974561, rel=1e-5)
    assert legend_of(p_values) == ["D'Agostino: 9", "triples: 1", "alpha = 0.1"]
    assert [list(line.get_ydata()) for line in p_values.lines].count([0.1, 0.1]) == 1
    assert [list(line.get_xdata()) for line in p_values.lines].count([9, 9]) == 1
    counted = scree.lines[1].get_ydata()
    assert (len(counted), counted[0]) == (9, pytest.approx(2.079034235))
    for ax, p in ((before, 9.07658e-05), (after, 0.974561)):
        dots = ax.collections[-1].get_offsets().data[:, 0]
        assert stats.skewtest(dots, alternative="greater").pvalue == pytest.approx(p, rel=1e-5)


def test_density_is_a_gaussian_kernel_estimate(golub):
    lengths = golub.residual_lengths(2)
    grid, drawn = plots.residual_lengths(golub, 2).lines[0].get_data()
    width = 0.9 * min(lengths.std(), stats.iqr(lengths) / 1.34) * 38**-0.2
    expected = stats.gaussian_kde(lengths, width / lengths.std(ddof=1))(grid)
    np.testing.assert_allclose(drawn, expected / expected.max(), atol=1e-9)


def test_counts_against_alpha_and_variance(golub):
    ax = plots.count_by_alpha(golub, alphas=[0.2, 0.01], rivals=True)
    assert ax.lines[0].get_xydata().tolist() == [[0.01, 7], [0.2, 9]]
    assert ax.lines[1].get_xydata().tolist() == [[0.01, 1], [0.2, 6]]
    assert "Passemier–Yao rule" in legend_of(ax)
    shares, counts = plots.count_by_variance(golub).lines[0].get_data()
    assert counts[np.searchsorted(shares, 80)] == 20


def test_with_many_samples_no_further_test_is_run(golub, monkeypatch):
    full = plots.count_by_alpha(golub).lines[1].get_ydata()
    monkeypatch.setattr("npc_dask.report.drawing.counting.MAX_SAMPLES_TO_SEARCH", 10)
    known = replace(golub, p_values={test: p[:8] for test, p in golub.p_values.items()})
    drawn = plots.count_by_alpha(known).lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, np.where(full < 8, full, np.nan))


@pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore::npc_dask.errors.NpcWarning"
)
@pytest.mark.parametrize("case", ["eight", "rank one", "bound", "scores", "many"])
def test_every_plot_draws_on_the_given_axes_alone(draw, case):
    result = {
        "eight": lambda: npc_dask.estimate(draw(8, 0)),
        "rank one": lambda: npc_dask.estimate(np.outer(np.arange(9), np.arange(50))),
        "bound": lambda: npc_dask.estimate(draw(), max_components=0),
        "scores": lambda: npc_dask.estimate_from_scores(draw(d=5), leftover=np.ones(40)),
        "many": lambda: npc_dask.estimate(draw(510, 1, 600), max_components=2),
    }[case]()
    settings = dict(matplotlib.rcParams)
    figure = Figure()
    for plot, ax in zip(SINGLE, figure.subplots(2, 3).flat, strict=True):
        assert plot(result, ax=ax) is ax
        assert ax.has_data()
    figure.draw_without_rendering()
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings


def test_labels_stay_text(awkward, awkward_words):
    ax = plots.scores(awkward, color="$kind_$")
    ax.figure.draw_without_rendering()  # mathtext would raise on $x_$
    assert legend_of(ax) == sorted(awkward_words)
    assert ax.get_legend().get_title().get_text() == "$kind_$"
    for word, dots in zip(legend_of(ax), ax.collections, strict=True):
        rows = slice(awkward_words.index(word), None, 4)
        np.testing.assert_array_equal(dots.get_offsets(), awkward.scores[rows, :2])


def test_a_series_of_colours_is_matched_by_its_index(golub):
    kinds = pd.Series([name[:3] for name in golub.samples], golub.samples)
    _, aml = plots.scores(golub, color=kinds[::-1]).collections
    np.testing.assert_array_equal(aml.get_offsets(), golub.scores[27:, :2])


def test_an_outlier_is_named(draw):
    data = pd.DataFrame(draw(m=0), index=[f"$x_${i}" for i in range(40)])
    data.iloc[5] *= 3
    ax = plots.residual_lengths(npc_dask.estimate(data), 0)
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts] == ["$x_$5"]


def test_a_hundred_categories_keep_every_sample_and_a_legend_that_fits(draw):
    groups = [f"group {i % 100}" for i in range(200)] + ["group 99"] * 9 + [None]
    ax = plots.scores(npc_dask.estimate(draw(210), max_components=3), color=groups)
    ax.figure.draw_without_rendering()
    assert legend_of(ax)[-4:] == ["group 11", "group 99", "87 others", "no label"]
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == 210
    assert all(ax.figure.bbox.contains(*at) for at in ax.get_legend().get_window_extent().corners())


@pytest.mark.parametrize("values", [np.arange(38.0), pd.date_range("2001", periods=38, freq="YS")])
def test_numbers_and_dates_get_a_colour_bar(golub, values):
    labels = pd.DataFrame({"$x_$": values}, index=golub.samples)[2:]
    ax = plots.scores(golub, color="$x_$", labels=labels, components=(3, 12))
    ax.figure.draw_without_rendering()
    assert [len(dots.get_offsets()) for dots in ax.collections] == [36, 2]
    assert (np.diff(ax.collections[0].get_array()) > 0).all()
    assert ax.figure.axes[1].get_ylabel() == "$x_$"
    assert ["beyond" in title for title in (ax.get_xlabel(), ax.get_ylabel())] == [False, True]


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.scores, {"color": "kind"}, "no annotation 'kind'"),
        (plots.scores, {"color": [1, 2]}, "each of the 38 samples"),
        (plots.scores, {"components": (0, 1)}, "from 1 to 37"),
        (plots.overview, {"k": 99}, "from 0 to the rank"),
    ],
)
def test_bad_options_open_no_figure(golub, plot, options, message):
    with pytest.raises(npc_dask.NpcError, match=message):
        plot(golub, **options)
    assert not pyplot.get_fignums()
