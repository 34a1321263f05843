import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.signal import lfilter

from npc_dask.records.covariance import View
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.whitening import Whitening
from npc_dask.stats.robust.noise import autoregression
from npc_dask.support.matrices import BLOCK


def dense(noise):
    return sum(np.diag(noise.taps[lag:, lag], -lag) for lag in range(noise.order + 1))


@pytest.mark.parametrize("order", [0, 1, 3])
def test_the_filter_acts_as_its_dense_matrix(order):
    rng = np.random.default_rng(0)
    noise = Whitening(np.c_[rng.uniform(1, 2, 20), rng.normal(0, 0.3, (20, order))], np.ones(20))
    x, matrix = rng.standard_normal((20, BLOCK + 5)), dense(noise)
    np.testing.assert_allclose(noise.whiten(x.copy()), matrix @ x, atol=1e-12)
    np.testing.assert_allclose(noise.transposed(x), matrix.T @ x, atol=1e-12)
    np.testing.assert_allclose(noise.restore(x.copy()), np.linalg.solve(matrix, x), atol=1e-12)


@pytest.mark.parametrize("taps", [[1], [1, -0.6], [1, 0.4], [1, -1.2, 0.5]])
def test_the_autoregression_whitens_each_of_two_series(taps):
    rng, n = np.random.default_rng(0), 48
    one = lfilter([1], taps, np.eye(n // 2), axis=0)
    root = rng.lognormal(0, 0.3, (n, 1)) * block_diag(one, one)
    covariance = DenseCovariance(root @ root.T, n)
    bands = covariance.bands(View.unweighted(np.arange(n), np.empty((n, 0))), 6)
    noise = autoregression(bands, np.arange(n) // (n // 2), pooling=0, negligible=1e-6)
    assert noise.order == len(taps) - 1
    white = dense(noise) @ root
    np.testing.assert_allclose(white @ white.T, np.eye(n), atol=1e-9)
