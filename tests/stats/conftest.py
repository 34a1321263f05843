import numpy as np
import pandas as pd
import pytest

from npc_dask.records.dense_covariance import DenseCovariance


@pytest.fixture(scope="session")
def covariance_of():
    """What the pass would give for a dense matrix, computed directly in float64."""

    def build(data, center=True):
        x = np.asarray(data, dtype=np.float64)
        x = x - x.mean(axis=0) if center else x
        highest_variance = x[:, np.argsort(-(x**2).sum(axis=0))[:64]]
        constant = int((np.ptp(x, axis=0) == 0).sum())
        return DenseCovariance(
            x @ x.T / x.shape[1], x.shape[1], constant, center, highest_variance=highest_variance
        )

    return build


@pytest.fixture(scope="session")
def golub(shared):
    return pd.read_csv(shared / "golub.csv", index_col=0).to_numpy()
