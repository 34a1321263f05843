import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import npc_dask

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def draw():
    """Samples × features with m strong components."""

    def draw(n=40, m=3, d=300):
        rng = np.random.default_rng(0)
        signal = rng.standard_t(5, (n, m)) * np.arange(m, 0, -1) @ rng.normal(size=(m, d))
        return signal + rng.normal(size=(n, d))

    return draw


@pytest.fixture(scope="session")
def golub(shared):
    return npc_dask.estimate(pd.read_csv(shared / "golub.csv", index_col=0))


@pytest.fixture(scope="session")
def awkward_words():
    return ["<b>", "$x_$", "_leading", "=1+1"]


@pytest.fixture(scope="session")
def awkward(draw, awkward_words):
    """A result whose every name would mean something to HTML, mathtext or a spreadsheet."""
    samples = [f"{awkward_words[i % 4]}{i}" for i in range(40)]
    coords = {"<i>": samples, "$kind_$": ("<i>", awkward_words * 10)}
    data = xr.DataArray(draw(), coords, ("<i>", "<u>"), name="<script>")
    return npc_dask.estimate(data, sample_dim="<i>")
