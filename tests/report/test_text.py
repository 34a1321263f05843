import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr

import npc_dask
from npc_dask.report.notebook import plan_html
from npc_dask.report.text import plan_summary, result_summary


def test_summary_leads_with_the_count(golub):
    first, *rest = repr(golub).splitlines()
    assert first == "9 components (D'Agostino test, alpha = 0.1)"
    for fact in ("dagostino 9, triples 1", "n = 38", "d = 3,051", "centred, not scaled"):
        assert any(fact in line for line in rest)


def test_share_of_variance_is_that_of_an_svd(draw):
    data = draw()
    squares = np.linalg.svd(data - data.mean(axis=0), compute_uv=False) ** 2
    share = squares[:3].sum() / squares.sum()
    assert f"{share:.1%} in the first 3" in repr(npc_dask.estimate(data))


def test_summary_says_what_became_of_the_data(draw):
    values = np.abs(draw())
    values[:, :7], values[:, 7:9], values[:3, 20] = np.nan, 5, np.nan
    data = xr.DataArray(values.reshape(40, 15, 20).transpose(1, 0, 2), dims=("y", "time", "x"))
    result = npc_dask.estimate(data, transform="log1p")
    for summary in (repr(result), repr(result.gram), result._repr_html_()):
        assert f"n = 40 along 'time' ({result.gram.origin.sample_dim_reason})" in summary
        assert "d = 293 of 300 (y: 15, x: 20), 2 of them constant" in summary
        assert "7 features missing" in summary
        assert "3 values (0.0256%) filled" in summary
        assert "transform=log1p" in summary


def test_selections_read_as_the_command_takes_them(draw):
    data = xr.DataArray(draw().reshape(40, 3, 10, 10), dims=("sample", "c", "y", "x"))
    gram = npc_dask.compute_gram(data, select={"c": 0, "y": slice(2, None), "x": [1, 4]})
    assert "selected c=0, selected y=2:, selected x=1,4" in repr(gram)


def test_lower_bounds_are_worded_for_each_estimate(golub):
    summary = repr(npc_dask.estimate(golub.gram, max_components=3))
    assert summary.startswith("At least 3 components")
    assert "dagostino at least 3, triples 1," in summary
    summary = repr(npc_dask.estimate(golub.gram, max_components=3, method="triples"))
    assert summary.startswith("1 component (triples")
    assert "dagostino at least 3" in summary


def test_a_rank_is_not_passed_off_as_a_test(draw):
    summary = repr(npc_dask.estimate(draw()[:, :2] @ draw()[:2]))
    assert summary.startswith("2 components (the rank of data without noise)")
    assert "at least" not in summary.splitlines()[1]


def test_truncated_scores_count_their_leftover(draw):
    data = draw() - draw().mean(axis=0)
    left, singular, _ = np.linalg.svd(data, full_matrices=False)
    scores = left * singular
    cut = npc_dask.estimate_from_scores(scores[:, :12], leftover=(scores[:, 12:] ** 2).sum(axis=1))
    share = (singular[: cut.n_components] ** 2).sum() / (singular**2).sum()
    assert f"{share:.1%}" in repr(cut)
    assert "scores of 12 components" in repr(cut)


def test_warnings_can_be_left_out(golub):
    result = replace(golub, warnings=["Check this."])
    assert (
        result_summary(result) == result_summary(result, warnings=False) + "\nWarning: Check this."
    )


@pytest.mark.parametrize("part", ["result", "gram", "plan"])
def test_notebook_displays_keep_names_as_text(awkward, part):
    html = {
        "result": replace(awkward, warnings=["<b>0 & co"])._repr_html_(),
        "gram": awkward.gram._repr_html_(),
        "plan": plan_html([("<b>", "along '<i>'")]),
    }[part]
    tree = ElementTree.fromstring(html)
    assert {node.tag for node in tree.iter()} <= {"div", "p", "strong", "table", "tr", "th", "td"}
    assert "'<i>'" in "".join(tree.itertext())


def test_plan_summary_lines_its_rows_up():
    rows = [("Tasks", "4"), ("Peak memory", "1 GB")]
    assert plan_summary(rows).splitlines()[1:] == ["  Tasks        4", "  Peak memory  1 GB"]


def test_without_the_extras_text_works_and_the_rest_names_its_cure():
    script = """
import sys
sys.modules["matplotlib"] = sys.modules["sklearn"] = None
import numpy as np, npc_dask, npc_dask.plots
result = npc_dask.estimate(np.random.default_rng(0).normal(size=(20, 99)))
print(result, result._repr_html_(), result.gram._repr_html_())
for attempt in (result.plot, result.to_html, lambda: __import__("npc_dask.sklearn")):
    try:
        attempt()
    except npc_dask.NpcError as error:
        print(error)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.count("n = 20 along") == 3
    assert run.stdout.count("pip install matplotlib") == 2
    assert run.stdout.count("pip install scikit-learn") == 1
