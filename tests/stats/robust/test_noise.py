import numpy as np
import pytest
from scipy.linalg import toeplitz

from npc_dask.records.spectrum import Evidence
from npc_dask.stats.robust.noise import Noise, refit
from npc_dask.stats.robust.screen import Screened
from npc_dask.support.matrices import BLOCK


def dense(noise):
    return sum(np.diag(noise.taps[lag:, lag], -lag) for lag in range(noise.order + 1))


@pytest.mark.parametrize("order", [0, 1, 3])
def test_the_filter_acts_as_its_dense_matrix(order):
    rng = np.random.default_rng(0)
    noise = Noise(np.c_[rng.uniform(1, 2, 20), rng.normal(0, 0.3, (20, order))], np.ones(20))
    x, matrix = rng.standard_normal((20, BLOCK + 5)), dense(noise)
    np.testing.assert_allclose(noise.whiten(x.copy()), matrix @ x, atol=1e-12)
    np.testing.assert_allclose(noise.transposed(x), matrix.T @ x, atol=1e-12)
    np.testing.assert_allclose(noise.restore(x.copy()), np.linalg.solve(matrix, x), atol=1e-12)


@pytest.mark.parametrize("share", [0, 0.6, -0.4])
def test_refit_recovers_the_covariance_whatever_lies_in_the_hidden_span(share):
    rng, n = np.random.default_rng(0), 48
    level = rng.lognormal(0, 0.3, n)
    covariance = toeplitz(share ** np.arange(n)) * np.outer(level, level)
    hidden = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(3)) / n)
    rest = np.linalg.cholesky(covariance) + 10 * hidden @ rng.standard_normal((3, n))
    data = Screened(Evidence(rest @ rest.T, n), np.arange(n), np.empty((n, 0)), hidden, wide=True)
    noise = refit(Noise.independent(np.ones(n)), data, hidden, spread=1e-3, steps=100, most_lags=8)
    assert noise.order == (share != 0)
    assert noise.lingering == pytest.approx(share, abs=1e-3)
    np.testing.assert_allclose(dense(noise) @ covariance @ dense(noise).T, np.eye(n), atol=1e-3)
