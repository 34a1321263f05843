"""Block Lanczos against LAPACK, and the count that it gives against the Gram matrix's."""

import numpy as np
import pytest
from scipy.signal import lfilter

import npc_dask
from npc_dask.engine.jobs.solvers import lanczos as module
from npc_dask.engine.jobs.solvers.lanczos import lanczos


def noisy(noise, n, d, strengths):
    """Each component's variance is so many times the limit of detection."""
    rng = np.random.default_rng(5)
    x = rng.standard_normal((n, d))
    if noise == "unequal features":
        x *= rng.lognormal(0, 0.3, d)
    elif noise == "unequal samples":
        x *= rng.lognormal(0, 0.5, (n, 1))
    elif noise == "autocorrelated":
        x = lfilter([1], [1, -0.6], x, axis=0)
    loadings = np.linalg.qr(rng.standard_normal((d, len(strengths))))[0].T
    sizes = np.sqrt(np.sqrt(d / n) * np.array(strengths)) * x.std()
    return x + rng.standard_normal((n, len(strengths))) * sizes @ loadings


def test_leading_pairs_and_the_moments_of_the_rest_are_those_of_lapack():
    x = noisy("white", 900, 2000, [50, 10, 4])
    matrix = x @ x.T
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
    pairs = lanczos(matrix.__matmul__, np.empty((900, 0)), 900, lambda *_: 3, 400, lambda _: 20)
    assert not pairs.stopped_early and pairs.n_vectors == 20
    assert pairs.values[:3] == pytest.approx(values[:3], rel=1e-5)
    assert np.abs(np.diag(pairs.vectors[:, :3].T @ vectors)) == pytest.approx(1, abs=1e-4)
    rest = values[len(pairs.values) :]
    assert pairs.rest.center == pytest.approx(rest.mean(), rel=0.03)
    assert pairs.rest.sums[1] / len(rest) == pytest.approx(rest.var() / rest.mean() ** 2, rel=0.1)


@pytest.mark.parametrize(
    ("noise", "n", "d", "strengths"),
    [
        ("white", 400, 1200, []),
        ("white", 700, 400, [30] * 25),
        ("unequal features", 700, 400, []),
        ("unequal samples", 400, 700, np.geomspace(5000, 150, 50)),
        ("autocorrelated", 400, 1200, [50, 10, 3]),
    ],
)
def test_the_range_is_the_true_count(noise, n, d, strengths):
    result = npc_dask.estimate(noisy(noise, n, d, strengths), solver="iterative", method="robust")
    assert result.interval == (len(strengths),) * 2


def test_duplicates_make_no_components():
    x = noisy("white", 300, 5000, [50, 20])
    x[5:10] = x[:5]
    result = npc_dask.estimate(x, solver="iterative", method="auto", precision="single")
    assert result.interval == (2, 2)
    assert result.set_aside.index.tolist() == list(range(10))


def test_a_search_that_is_cut_short_widens_the_range_and_says_so(monkeypatch):
    monkeypatch.setattr(module, "MOST_STEPS", 3)
    result = npc_dask.estimate(noisy("white", 400, 1200, [50, 10]), solver="iterative")
    assert "The solver stopped before the count had settled" in " ".join(repr(result).split())
    assert result.interval[0] <= 2 < result.interval[1]


@pytest.mark.parametrize("solver", ["covariance", "iterative"])
def test_more_components_than_count_are_found_on_request(solver):
    x = noisy("white", 700, 400, [50])
    with pytest.raises(npc_dask.NpcError, match="max_components=50"):
        npc_dask.loadings(x, npc_dask.estimate(x, solver=solver, method="auto"), n_components=50)
    scores = npc_dask.estimate(x, solver=solver, method="auto", max_components=50).first_scores(50)
    sizes = np.linalg.svd(x - x.mean(axis=0), compute_uv=False)[:50]
    assert np.linalg.norm(scores, axis=0) == pytest.approx(sizes, rel=0.02)
