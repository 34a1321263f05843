"""The estimator on a covariance that is never held whole, and counts what it is asked for."""

import collections
import tracemalloc
from functools import cached_property

import numpy as np
import pytest
from scipy.signal import lfilter

from npc_dask.records.covariance import Covariance, Eigenpairs, Rest, View
from npc_dask.records.provenance import Provenance
from npc_dask.records.spectrum import Spectrum
from npc_dask.stats.analysis import estimate_from
from npc_dask.stats.robust.fit import fit_model
from npc_dask.support.eigen import product_bands


class InMemory(Covariance):
    """X itself. It shows leading pairs only, and at most `limit` of them."""

    n_constant, centered, labels, missing, removed = 0, True, None, None, None

    def __init__(self, x, limit=np.inf):
        self.x, self.n_features, self.limit = (x - x.mean(0)) / x.shape[1] ** 0.5, x.shape[1], limit
        self.candidates = np.argsort(-self.x.var(axis=0))[:64]
        self.calls = collections.Counter()

    @property
    def n_samples(self):
        return len(self.x)

    @cached_property
    def plain(self):
        n = self.n_samples
        return self.svd(View.unweighted(np.arange(n), np.full((n, 1), n**-0.5)))

    @cached_property
    def spectrum(self):
        values, vectors = self.plain[0][:20], self.plain[1][:, :20]
        return Spectrum(values, vectors, (self.x**2).sum(axis=1) - vectors**2 @ values)

    def weighted(self, weights):
        x = self.x.copy()
        x[:, self.candidates[: len(weights)]] *= weights
        return x

    def white(self, view, x):
        x = view.whitening.whiten(x[view.rows])
        return x - view.lost @ (view.lost.T @ x)

    def svd(self, view):
        self.calls["decompose"] += 1
        vectors, sizes, _ = np.linalg.svd(self.white(view, self.weighted(view.weights)), False)
        return sizes[: view.n_free] ** 2, vectors

    def bands(self, view, lags):
        x = self.weighted(view.weights)
        return view.among_rows(product_bands(x, x, lags))

    def times(self, columns, weights):
        self.calls["times"] += 1
        x = self.weighted(weights)
        return x @ (x.T @ columns)

    def feature_parts(self, view, pairs, count):
        white = self.white(view, self.x[:, self.candidates])
        return (white**2).sum(axis=0), pairs.vectors[:, :count].T @ white

    def decompose(self, view, guess, needed):
        values, vectors = self.plain if view.is_plain(self.n_samples) else self.svd(view)
        width = min(16, self.limit)
        while width < len(values):
            others = values[width:] / values[width:].mean() - 1
            sums = tuple((others**power).sum() for power in (1, 2, 3))
            rest = Rest(len(others), values[width:].mean(), sums)
            is_enough = needed(values[:width], rest) <= width
            if is_enough or 2 * width > self.limit:
                return Eigenpairs(values[:width], vectors[:, :width], rest, not is_enough)
            width *= 2
        return Eigenpairs(values, vectors[:, : needed(values, None)])


def data(n, d, kind="white", m=3):
    rng = np.random.default_rng(0)
    signal, noise = (
        rng.standard_normal((n, m)) @ rng.standard_normal((m, d)),
        rng.normal(size=(n, d)),
    )
    if kind == "poisson":
        return rng.poisson(np.exp(rng.normal(0, 1, d)) * (1 + 0.15 * signal).clip(0))
    if kind == "autocorrelated":
        noise = lfilter([1], [1, -0.6], noise, axis=0)
    if kind in ("unequal samples", "bad frames"):
        noise *= rng.lognormal(0, 0.5, (n, 1))
    if kind == "bad frames":
        noise[[5, 77]] *= 100
    if kind == "hot pixels":
        noise[:, :3] *= 80
    return 0.5 * signal + noise


def estimate(covariance, **options):
    provenance = Provenance.of_scores(np.arange(covariance.n_samples), {}, covariance.n_features)
    return estimate_from(covariance, provenance, **options)


@pytest.mark.parametrize("shape", [(300, 900), (3000, 60)], ids=["wide", "tall"])
@pytest.mark.parametrize(
    ("kind", "most"),
    [
        ("white", 1),
        ("unequal samples", 3),
        ("autocorrelated", 3),
        ("hot pixels", 3),
        ("bad frames", 4),
        ("poisson", 3),
    ],
)
def test_few_decompositions_give_the_right_count(shape, kind, most):
    covariance = InMemory(data(*shape, kind))
    model = fit_model(covariance)
    assert (model.low, model.count) == (3, 3)
    assert model.high <= 3 + (kind == "autocorrelated")  # Too weak to whiten in tall data.
    assert covariance.calls["times"] < covariance.calls["decompose"] <= most + (shape[1] < 70)


@pytest.mark.parametrize("kind", ["unequal samples", "autocorrelated", "hot pixels", "bad frames"])
def test_the_dense_matrix_gives_the_same_model(kind, covariance_of):
    x = data(200, 900, kind)
    dense, streamed = fit_model(covariance_of(x)), fit_model(InMemory(x))
    unscreened = {row: f"{why}, or a duplicate or relative" for row, why in dense.set_aside.items()}
    assert streamed.set_aside == unscreened
    np.testing.assert_allclose(streamed.heights[:3], dense.heights[:3], rtol=0.1)


def test_an_early_stop_widens_the_range_and_the_tests_give_lower_bounds():
    result = estimate(InMemory(data(300, 900, m=30), limit=16), method="auto")
    assert result.interval[0] <= result.recommended < result.interval[1]
    assert "stopped" in result.recommendation.reason
    assert any("needs the whole Gram matrix" in note for note in result.notes)
    endless = estimate(InMemory(data(300, 900)), method=lambda lengths: 0.0)
    assert (endless.n_components, endless.is_lower_bound) == (20, True)


def test_memory_grows_with_the_samples_and_not_their_square():
    covariance = InMemory(data(30_000, 24, "autocorrelated"))
    tracemalloc.start()
    result = estimate(covariance, method="auto")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.interval == (3, 3)
    assert peak < 12 * covariance.x.nbytes


def test_two_bad_frames_among_very_many_samples_are_no_components():
    model = fit_model(InMemory(data(10_000, 40, "bad frames")))
    assert (model.count, list(model.set_aside)) == (3, [5, 77])
