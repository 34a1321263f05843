"""docs/model.md once more, on whole matrices and with nothing from the package."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.signal import lfilter

from npc_dask.stats.robust.fit import fit_model


def edge_test(values, n, d, fitted):
    """The count, the strong components, and the edge."""
    count, fits = 0, []
    for k in range(1, len(values) // 2):
        tail = values[k:]
        size, mean = len(tail), tail.mean()
        freedom = size * (size + 1) / 2 - 1 - fitted
        least = np.sqrt(size / max(n, d) * freedom / (freedom + fitted))
        spread = max(tail.std() / mean, least)
        skew = np.clip(np.mean((tail / mean - 1) ** 3) / spread**3 - spread, 0, 0.5)
        edge = 2 + spread + skew
        height = (values[k - 1] / mean - 1) / max(tail.std() / mean * np.exp(6 / freedom), least)
        margin = (height - edge - skew / 2) * size ** (2 / 3) / (edge - 1) ** (4 / 3)
        if margin > 3.7 and (spread < 1.1 or values[k - 1] > 1.5 * values[k]):
            count = k
        fits.append((mean, mean * (1 + edge * spread)))
    mean, edge = fits[max(count - 1, 0)]
    return count, np.count_nonzero(values[:count] - mean > 2 * (edge - mean)), edge


def whitening(noise, d):
    """Regress each sample on as many before it as have a significant partial correlation."""
    n, order = len(noise), 0
    while order < 8:
        ends = [np.linalg.inv(noise[j : j + order + 2, j : j + order + 2]) for j in range(n - 9)]
        partial = np.array([-one[0, -1] / np.sqrt(one[0, 0] * one[-1, -1]) for one in ends])
        if abs(partial.mean()) < max(0.1 * np.sqrt(n / d), 4.5 * partial.std() / np.sqrt(n)):
            break
        order += 1
    filter_ = np.zeros((n, n))
    for j in range(n):
        window = slice(max(j - order, 0), j + 1)
        taps = np.linalg.inv(noise[window, window])[-1]
        filter_[j, window] = taps / np.sqrt(taps[-1])
    return filter_, order


def reference(x):
    (n, d), x = x.shape, x - x.mean(axis=0)
    filter_, weights, shares, fitted = np.eye(n), np.ones(d), np.ones(d), 0
    for _ in range(8):
        lost = np.linalg.qr(filter_ @ np.ones((n, 1)))[0]
        z = (filter_ @ x - lost @ (lost.T @ filter_ @ x)) / np.sqrt(d)
        vectors, sizes, _ = np.linalg.svd(z * weights, full_matrices=False)
        values = sizes[: n - 1] ** 2
        count, strong, edge = edge_test(values, n, d, fitted)
        mean, total, held = values[strong:].mean(), (z**2).sum(0), (vectors[:, :strong].T @ z) ** 2

        hidden, back = np.hstack([vectors[:, :strong], lost]), np.linalg.inv(filter_)
        rest = z * weights - hidden @ (hidden.T @ z * weights)
        noise = back @ (rest @ rest.T + mean * hidden @ hidden.T) @ back.T
        alone = np.flatnonzero((vectors[:, :strong] ** 2).sum(axis=1) > 0.4)
        noise[alone, alone] = ((x * weights)[alone] ** 2).mean(axis=1)
        filter_, order = whitening(noise, d)
        fitted = (n - 1) * (order + 1)

        own = weights**2 * (held / values[:strong, None]).sum(0)
        carried = weights**2 * (held / (values[:strong, None] - mean)).sum(0)
        shares = np.where(carried > 0.6, shares, (1 - held.sum(0) / total) / (1 - own))
        variances = shares * total
        if variances.max() > 4 * np.median(variances):
            kept = np.argsort(-x.var(axis=0))[:64]
            weights[kept] = np.sqrt(np.minimum(np.median(variances) / variances[kept], 1))
    return count, values[:count] / edge


NOISES = {
    "white": lambda rng, noise: noise,
    "unequal": lambda rng, noise: noise * rng.lognormal(0, 0.3, (len(noise), 1)),
    "autocorrelated": lambda rng, noise: lfilter([1], [1, -0.5], noise, axis=0),
    "hot pixels": lambda rng, noise: noise * np.where(np.arange(noise.shape[1]) < 3, 60, 1),
}


@pytest.mark.parametrize("m", [0, 2, 6])
@pytest.mark.parametrize("kind", NOISES)
def test_the_page_gives_the_products_count_and_heights(kind, m, covariance_of):
    rng = np.random.default_rng(m)
    signal = 0.5 * rng.standard_normal((60, m)) @ rng.standard_normal((m, 1500))
    x = signal + NOISES[kind](rng, rng.standard_normal(signal.shape))
    (count, heights), model = reference(x), fit_model(covariance_of(x))
    assert model.count == count == m
    np.testing.assert_allclose(model.heights[:m], heights, rtol=0.05)


def test_without_an_eigengap_the_edge_is_screenots_threshold(covariance_of):
    rng, n, d = np.random.default_rng(0), 300, 500
    x = rng.standard_normal((n, d)) / np.arange(1, d + 1) @ np.linalg.qr(rng.normal(size=(d, d)))[0]
    model = fit_model(covariance_of(x))
    noise, k, ratio = np.sqrt(model.values), int(0.45 * (n - 2)), (n - 1) / d
    rise = (1 - (np.arange(k) / k) ** (2 / 3)) / (2 ** (2 / 3) - 1)
    noise[:k] = noise[k] + rise * (noise[k] - noise[2 * k])

    def log_transform(y):
        phi = np.mean(y / (y**2 - noise**2))
        return np.log(phi * (ratio * phi + (1 - ratio) / y))

    def slope(y):
        return (log_transform(y * 1.00001) - log_transform(y)) / 1e-5 + 4

    threshold = brentq(slope, 1.001 * noise[0], 4 * noise[0]) ** 2
    assert not model.has_noise_floor
    assert model.edge == pytest.approx(threshold, rel=1e-2)
    assert model.count == np.count_nonzero(model.values > model.edge) > 30
