"""No summary, card or page shows how Python spells a value that is not there."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import npc_dask
from npc_dask.cli import app
from tests.reference import spiked

PLACEHOLDER = re.compile(r".{0,50}(?:(?<![\w.])(?:nan|NaN|None|NaT|inf)(?![a-zA-Z])|<NA>).{0,30}")
N, RNG = 40, np.random.default_rng(0)
ARM = np.array(["a", "b"])[np.arange(N) % 2]
X = spiked(N, (400,), 3) + 4 * np.outer(ARM == "a", RNG.normal(size=400))


def with_holes(values, dtype=None):
    return pd.Series(values, dtype=dtype).mask(np.arange(N) % 7 == 0)


def annotated():
    coords = {
        "arm": ARM,
        "site": with_holes(ARM[::-1], object).to_numpy(),
        "age": with_holes(RNG.normal(size=N)).to_numpy(),
        "visit": with_holes(pd.date_range("2020", periods=N)).to_numpy(),
        "dose": with_holes(range(N), "Int64"),
        "lab": with_holes(ARM, "string"),
        "unknown": np.full(N, np.nan),
    }
    return xr.DataArray(X, {name: ("sample", one) for name, one in coords.items()}, ("sample", "f"))


def series():
    values = np.where(RNG.random(X.shape) < 0.05, np.nan, X).reshape(N, 20, 20)
    return xr.DataArray(values, {"time": pd.date_range("2020", periods=N)}, ("time", "y", "x"))


RESULTS = {
    "annotated": lambda: npc_dask.estimate(annotated(), method="auto"),
    "a series with missing values": lambda: npc_dask.estimate(series(), method="auto"),
    "noise": lambda: npc_dask.estimate(RNG.normal(size=(N, 400)), method="auto"),
    "no noise": lambda: npc_dask.estimate(X[:, :2] @ X[:2]),
    "few features": lambda: npc_dask.estimate(X[:, :5], sample_dim=0),
    "scores": lambda: npc_dask.estimate_from_scores(npc_dask.estimate(X).first_scores(N - 1)),
}


def assert_has_no_placeholder(text):
    assert PLACEHOLDER.findall(text) == []


def visible(page):
    page = re.sub(r"<(style|script)>.*?</\1>", "", page, flags=re.DOTALL)
    return html.unescape(re.sub(r"<[^>]*>", " ", page))


@pytest.mark.parametrize("name", RESULTS)
def test_results(name):
    with pd.option_context("future.infer_string", True):  # the default from pandas 3 on
        result = RESULTS[name]()
        for shown in filter(None, (result, result.gram)):
            assert_has_no_placeholder(repr(shown))
            assert_has_no_placeholder(visible(shown._repr_html_()))
        assert_has_no_placeholder(visible(result.to_html()))


def test_the_commands_with_a_table_that_has_blank_cells(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"s{index}" for index in range(N)]
    pd.DataFrame(X, pd.Index(names, name="sample")).to_csv("x.csv")
    labels = {"id": names, "arm": with_holes(ARM), "dose": with_holes(range(N), "Int64")}
    pd.DataFrame(labels)[:-3].to_csv("labels.csv", index=False)
    outputs = "--labels labels.csv --color arm --report r.html --scores s.csv"
    for line in (
        f"estimate x.csv {outputs}",
        "compare x.csv",
        "plan x.csv",
        "gram x.csv -o g.zarr",
    ):
        outcome = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert outcome.exit_code == 0
        assert_has_no_placeholder(outcome.output)
    assert_has_no_placeholder(visible((tmp_path / "r.html").read_text("utf-8")))
    assert_has_no_placeholder((tmp_path / "s.csv").read_text("utf-8"))


@pytest.mark.parametrize("text", ["arm: nan (nan%)", "<td>None</td>", "<p>&lt;NA&gt;</p>"])
def test_the_check_sees_them(text):
    assert PLACEHOLDER.search(visible(text))
