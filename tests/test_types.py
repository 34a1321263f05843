"""A user's script passes mypy, and a misspelling does not."""

import subprocess
import sys

import pytest

from tests.processes import ROOT

SCRIPT = """
from typing import assert_type

import anndata
import numpy as np
import pandas as pd
import xarray as xr

import npc_dask
from npc_dask.sklearn import AutoPCA

data = npc_dask.simulate(60, (40, 50))
result = npc_dask.estimate(data, method="auto", scale=True, missing="lowrank", memory="2GB")
npc_dask.estimate("cohort.bed", method=lambda lengths: 0.5, solver="iterative")
low, high = result.interval
count: int = result.recommended + high
table: pd.DataFrame = result.components
result.gram.save("gram.zarr")
if result.gram is not None:
    npc_dask.estimate(result.gram.drop([0]) + npc_dask.load_gram("other.zarr"))
page: str = result.to_html()
result.to_html("report.html", loadings=npc_dask.loadings(data, result))
maps: xr.DataArray = npc_dask.loadings(data, result, threads=2)
values: np.ndarray = npc_dask.loadings(data, result).sel(component=1).to_numpy()
npc_dask.project(data, maps, missing="mean").to_pandas()
film: xr.DataArray = npc_dask.reconstruct(data, result, shrink=True)
assert_type(npc_dask.attach(data, result), xr.Dataset)
cells: anndata.AnnData = npc_dask.attach(anndata.AnnData(values), result)
npc_dask.plots.scores(result, color="batch", ax=npc_dask.plots.scree(result)).set_title("Scores")
result.plot().savefig("overview.png")
pca = AutoPCA(method="auto", scale=True).fit(values)
scores: np.ndarray = pca.transform(values)[:, : pca.n_components_]
notes: list[str] = npc_dask.plan(data).notes + pca.result_.warnings

npc_dask.estimate(data, method="atuo")  # wrong
npc_dask.estimate(data, solver="itrative")  # wrong
npc_dask.estimate(data, missing="means")  # wrong
npc_dask.estimate(data, centre=False)  # wrong
npc_dask.compute_gram(data, scale="binominal")  # wrong
npc_dask.estimate_from_scores(values, method="tripels")  # wrong
npc_dask.project(data, maps, missing="means")  # wrong
npc_dask.simulate(distribution="t")  # wrong
AutoPCA(method="atuo")  # wrong
result.gram.safe("gram.zarr")  # wrong
result.recomended  # wrong
"""


def test_mypy_finds_the_mistakes_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "script.py"
    script.write_text(SCRIPT, encoding="utf-8")
    # In the checkout, mypy has the cache that checking the package left.
    command = [sys.executable, "-m", "mypy", script]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8").stdout
    found = {
        int(line.split("script.py:")[1].split(":")[0])
        for line in output.splitlines()
        if "script.py:" in line and ": error:" in line
    }
    lines = enumerate(SCRIPT.splitlines(), 1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}, output
