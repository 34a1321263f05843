"""Missing values that samples share: the warning, and filling from the components."""

import numpy as np
import pytest
from distributed import Client
from scipy.ndimage import gaussian_filter

import npc_dask
from npc_dask import NpcError, NpcWarning
from npc_dask.engine.running import tasks
from tests.reference import assert_close, write_zarr

N, D = 72, 900


def planted(seed=0, n=N, d=D, sizes=(4, 3, 2)):
    """The signal alone, and with its noise."""
    rng = np.random.default_rng(seed)
    signal = 9 + rng.standard_normal((n, len(sizes))) * sizes @ rng.standard_normal((len(sizes), d))
    return signal, signal + rng.standard_normal((n, d))


def by_batch(x, batches=6, share=0.2):
    absent = np.random.default_rng(1).random((batches, x.shape[1])) < share
    return np.where(absent[np.arange(len(x)) * batches // len(x)], np.nan, x)


def under_clouds(x):
    cloud = np.random.default_rng(1).standard_normal((len(x), 30, 30))
    cloud = gaussian_filter(cloud, (0, 4, 4), mode="wrap").reshape(x.shape)
    return np.where(cloud > np.quantile(cloud, 0.7), np.nan, x)


def two_panels(x):
    x = x.copy()
    x[: len(x) // 2, ::3] = np.nan
    return x


def dense_filled(x, filling, known=None):
    """Feature by feature, as an ordinary least-squares problem with rows for the ridge."""
    known = np.ones((len(x), 1)) if known is None else known
    design, filled = np.hstack([known, filling]), x.copy()
    ridge = np.eye(design.shape[1])[known.shape[1] :]
    for column in filled.T:
        seen = ~np.isnan(column)
        wanted = np.concatenate([column[seen], np.zeros(len(ridge))])
        column[~seen] = design[~seen] @ np.linalg.lstsq(np.vstack([design[seen], ridge]), wanted)[0]
    return filled


SIGNAL, WHOLE = planted()
X = by_batch(WHOLE)


@pytest.fixture(scope="module")
def result():
    return npc_dask.estimate(X, missing="lowrank", method="auto")


@pytest.mark.parametrize("pattern", [by_batch, under_clouds, two_panels])
def test_shared_missing_values_are_noticed_and_the_cure_cures(pattern):
    x = pattern(WHOLE)
    gram = npc_dask.compute_gram(x)
    assert 'missing="lowrank"' in repr(gram)
    for method in ("auto", "dagostino"):
        found = npc_dask.estimate(gram, method=method)
        assert found.recommended > 3 and "may be such copies" in found.warnings[0]
    cured = npc_dask.estimate(x, missing="lowrank", method="auto")
    assert (cured.n_components, cured.warnings) == (3, [])
    assert "filled from 3 components" in " ".join(repr(cured).split())


def test_values_that_are_missing_at_random_are_no_pattern():
    rng = np.random.default_rng(2)
    for rates in (0.3, rng.uniform(0, 0.6, (N, 1)), rng.uniform(0, 1, D) ** 4):
        gram = npc_dask.compute_gram(np.where(rng.random(X.shape) < rates, np.nan, WHOLE))
        assert "lowrank" not in repr(gram)
    assert "lowrank" not in repr(npc_dask.compute_gram(X, missing="drop"))


def test_a_pattern_too_faint_to_matter_gets_no_warning():
    x = by_batch(planted(sizes=(0.5, 0.4, 0.3))[1], share=0.03)
    found = npc_dask.estimate(x, method="auto")
    assert (found.n_components, found.warnings) == (3, [])


@pytest.mark.parametrize("kind", ["floats", "integers", "scaled", "covariate", "some samples"])
def test_the_matrix_is_that_of_the_filled_data(each_kernel, kind):
    x, age = by_batch(np.rint(WHOLE[::2, :200]), share=0.03), np.arange(N // 2.0) ** 2
    rows = np.random.default_rng(0).permutation(len(x))[:30] if kind == "some samples" else None
    options = {
        "scaled": {"scale": True},
        "covariate": {"covariates": age[:, None]},
        "integers": {"missing_value": -99},
        "some samples": {"samples": rows},
    }.get(kind, {})
    stored = np.nan_to_num(x, nan=-99).astype("i2") if kind == "integers" else x
    gram = npc_dask.compute_gram(stored, missing="lowrank", **options)
    x = x if rows is None else x[rows]
    known = np.column_stack([np.ones(len(x)), *[age] * (kind == "covariate")])
    filled = dense_filled(x, gram.filling, known)
    filled -= known @ np.linalg.lstsq(known, filled)[0]
    filled /= filled.std(axis=0, ddof=1) if kind == "scaled" else 1
    assert gram.filling.shape[1] >= 3
    assert_close(gram.matrix, filled @ filled.T / 200, 1e-8)


def test_filling_makes_no_component_of_noise():
    for x, count in ((WHOLE - SIGNAL, 0), (planted(sizes=(30,))[1], 1)):
        found = npc_dask.estimate(by_batch(x, 12, 0.4), missing="lowrank", method="auto")
        assert found.n_components == count


def test_a_saved_result_gives_loadings_and_fills_the_denoised_data(tmp_path, result):
    result.save(tmp_path / "result.nc")
    loaded = npc_dask.load_result(tmp_path / "result.nc")
    filled = dense_filled(X, result.gram.filling)
    assert_close(
        (filled - filled.mean(axis=0)) @ npc_dask.loadings(X, loaded).values.T, result.scores, 1e-8
    )
    error = (npc_dask.reconstruct(X, loaded).values - SIGNAL)[np.isnan(X)]
    assert error.std() < 0.4  # the noise's is 1, and the signal's over 5


def test_workers_and_a_checkpoint_give_the_same(tmp_path, monkeypatch, result):
    store, folder = write_zarr(tmp_path / "x", X, (N, 300)), tmp_path / "checkpoint"
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None):
        first = npc_dask.compute_gram(store, missing="lowrank", checkpoint=folder)
    monkeypatch.setattr(tasks, "load", lambda *_: pytest.fail("read the data again"))
    again = npc_dask.compute_gram(store, missing="lowrank", checkpoint=folder)
    assert_close(first.matrix, result.gram.matrix, 1e-6)
    assert np.array_equal(again.matrix, first.matrix)


@pytest.mark.parametrize("center", [True, False])
def test_projection_places_each_sample_by_the_values_that_it_has(center):
    old, new = WHOLE[:60], WHOLE[60:].copy()
    loadings = npc_dask.loadings(old, npc_dask.estimate(old, center=center), n_components=3)
    new[np.random.default_rng(0).random(new.shape) < np.linspace(0, 0.9, 12)[:, None]] = np.nan
    vectors, centred = loadings.values.T, new - center * old.mean(axis=0)
    expected = [np.linalg.lstsq(vectors[~np.isnan(x)], x[~np.isnan(x)])[0] for x in centred]
    assert_close(npc_dask.project(new, loadings, missing="lowrank"), expected)
    with pytest.warns(NpcWarning, match='towards 0: give missing="lowrank"'):
        npc_dask.project(new, loadings)
    new[0, 6:] = np.nan
    with pytest.warns(NpcWarning, match="Sample '0' has so few values"):
        npc_dask.project(new, loadings, missing="lowrank")
    new[0, 2:] = np.nan
    with pytest.raises(NpcError, match="Sample '0' has too few values"):
        npc_dask.project(new, loadings, missing="lowrank")


def test_loadings_remember_the_way_of_filling(result):
    assert_close(npc_dask.project(X, npc_dask.loadings(X, result)), result.scores, 0.01)


@pytest.mark.parametrize(
    ("solver", "chunks", "options"),
    [
        ("covariance", (50, 60), {"scale": "poisson"}),
        ("iterative", (50, 60), {"center": False}),
        ("iterative", (240, 16), {"covariates": np.arange(240.0)[:, None] ** 2}),
    ],
    ids=["covariance", "iterative by samples", "iterative by features"],
)
def test_the_solvers_for_many_samples_notice_and_fill_alike(tmp_path, solver, chunks, options):
    x = by_batch(planted(n=240, d=60)[1])
    x[:, 0], x[:, 1] = np.nan, np.where(np.isnan(x[:, 1]), np.nan, 7.1)
    store, how = write_zarr(tmp_path / "x", x, chunks), {"method": "auto", **options}
    assert "may be such copies" in npc_dask.estimate(store, solver=solver, **how).warnings[0]
    found = npc_dask.estimate(store, solver=solver, missing="lowrank", **how)
    exact = npc_dask.estimate(store, solver="gram", missing="lowrank", **how)
    assert found.n_components == exact.n_components == 3 + ("center" in options)
    assert_close(abs(found.scores), abs(exact.scores), 1e-3)
    loadings = npc_dask.loadings(store, found).values
    assert_close(abs(loadings[:, 1:]), abs(npc_dask.loadings(store, exact).values[:, 1:]), 1e-3)
