import numpy as np
import pandas as pd
import pytest

from npc_dask.records.spectrum import Evidence


@pytest.fixture(scope="session")
def evidence_of():
    """What the pass would give for a dense matrix, computed directly in float64."""

    def build(data, center=True):
        x = np.asarray(data, dtype=np.float64)
        x = x - x.mean(axis=0) if center else x
        loudest = x[:, np.argsort(-(x**2).sum(axis=0))[:64]]
        constant = int((np.ptp(x, axis=0) == 0).sum())
        return Evidence(x @ x.T / x.shape[1], x.shape[1], constant, center, loudest=loudest)

    return build


@pytest.fixture(scope="session")
def golub(shared):
    return pd.read_csv(shared / "golub.csv", index_col=0).to_numpy()
