"""The solvers for many samples, against a dense SVD and against the Gram matrix's answer."""

import shutil
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from scipy.signal import lfilter

import npc_dask
from npc_dask import NpcError
from npc_dask.api.opening import open_input
from npc_dask.api.planning import passes_over
from npc_dask.engine.jobs import directions
from npc_dask.engine.jobs.solvers.ways import covariance_of, way_for
from npc_dask.engine.kernels.blocks import block_kernel
from npc_dask.engine.planning import route
from npc_dask.engine.running import passes
from npc_dask.records.covariance import View
from npc_dask.records.whitening import Whitening
from tests.random_inputs import genotypes, write_bed
from tests.reference import CountingStore, assert_close, prepared, spiked, write_zarr

RNG = np.random.default_rng(0)
X = spiked(300, (12, 15), 3) + 40
COUNTS = RNG.poisson(np.exp(RNG.normal(-1.5, 1, 250) + 0.5 * spiked(400, (250,), 2).clip(-2, 2)))
SOLVERS = ["covariance", "iterative"]


@pytest.fixture
def small_blocks(monkeypatch):
    """Many tasks of few rows, some of them shorter than the noise's lags."""
    monkeypatch.setattr(route, "TILE_BYTES", 2**13)
    monkeypatch.setattr(block_kernel, "BLOCK_VALUES", 1)
    monkeypatch.setattr(block_kernel, "THINNEST", 5)


def assert_is_pca_of(result, matrix, count, tolerance=1e-6):
    left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    assert result.n_features == matrix.shape[1]
    assert_close(result.eigenvalues[:count], sizes[:count] ** 2 / matrix.shape[1], tolerance)
    scores = result.first_scores(count)
    assert_close(np.abs(scores), np.abs(left[:, :count] * sizes[:count]), 100 * tolerance)
    assert_close(result.residual_lengths(0), (matrix**2).mean(axis=1), tolerance)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"center": False},
        {"scale": True, "max_missing": 0.03, "mask": RNG.random((12, 15)) < 0.8},
        {"weights": RNG.uniform(0.5, 2, (12, 15)), "missing": "drop"},
        {"normalize": "total", "transform": "log1p", "min_std": 0.08},
    ],
)
def test_the_components_are_those_of_a_dense_svd(tmp_path, solver, options):
    x = np.where(RNG.random(X.shape) < (0.002 if "missing" in options else 0.02), np.nan, X)
    x[:, 3, 4], x[:, 5, 6] = np.nan, 7.1
    result = npc_dask.estimate(
        write_zarr(tmp_path / "x", x, (40, 12, 15)), solver=solver, **options
    )
    assert result.gram is None
    assert_is_pca_of(result, prepared(x, **options)[0], 2)


@pytest.mark.parametrize("chunks", [(1, 12, 15), (300, 2, 15), (70, 5, 4)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_any_view_is_decomposed_as_its_dense_matrix(tmp_path, small_blocks, solver, chunks):
    """With dropped rows, an autoregressive filter, covariates and weights, across many seams."""
    x = X[:90]
    data = write_zarr(tmp_path / "x", x, (min(90, chunks[0]), *chunks[1:]))
    planned = passes_over(open_input(data, {"covariates": np.arange(90.0) ** 2}))
    covariance = covariance_of(way_for(planned, solver))[0]
    removed, rows = planned.preparation.removed, np.delete(np.arange(90), [0, 7, 8, 50])
    taps = np.column_stack([RNG.uniform(0.5, 2, 86), RNG.normal(0, 0.2, (86, 3))])
    weights = np.where(np.arange(180) % 7, 1, 0.3)
    view = View(rows, np.linalg.qr(removed[rows])[0], Whitening(taps, taps[:, 0] ** -2), weights)

    flat = x.reshape(90, -1)
    flat = (flat - removed @ (removed.T @ flat)) / 180**0.5
    whiten = sum(np.diag(taps[lag:, lag], -lag) for lag in range(4))
    white = whiten @ flat[rows]
    white -= (lost := np.linalg.qr(whiten @ removed[rows])[0]) @ (lost.T @ white)
    left, sizes, _ = np.linalg.svd(white * weights)
    pairs = covariance.decompose(view, np.empty((86, 0)), lambda *_: 3)
    assert_close(pairs.values[:3], sizes[:3] ** 2, 1e-8)
    assert_close(np.abs(pairs.vectors[:, :3]), np.abs(left[:, :3]), 1e-6)
    squares, loadings = covariance.feature_parts(view, pairs, 3)
    assert_close(squares, (white**2).sum(axis=0), 1e-8)
    assert_close(loadings, pairs.vectors[:, :3].T @ white, 1e-6)
    weighted = (flat * weights) @ (flat * weights).T
    assert_close(covariance.times(flat[:, :2], weights), weighted @ flat[:, :2], 1e-8)
    if solver == "covariance":
        mixed = np.hstack([pairs.vectors[:, :3], lost]) @ RNG.normal(size=(3 + lost.shape[1], 2))
        expected = weighted[np.ix_(rows, rows)] @ whiten.T @ mixed
        assert_close(view.times_in_span(pairs, 3, mixed), expected, 1e-8)
    whole = View(np.arange(90), removed, Whitening.independent(np.ones(90)), weights)
    for lag, band in enumerate(covariance.bands(whole, 8).T):
        assert_close(band[lag:], weighted.diagonal(-lag), 1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("layout", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_sparse_counts_give_what_the_gram_matrix_gives(solver, layout, monkeypatch):
    options = {"normalize": "total", "transform": "log1p", "covariates": "log_total"}
    options |= {"most_variable": 150, "samples": np.arange(400) % 9 > 0, "method": "auto"}
    exact = npc_dask.estimate(COUNTS, **options)
    monkeypatch.setattr("npc_dask.sources.formats.arrays.sparse.SparseReader.read", None)
    result = npc_dask.estimate(layout(COUNTS), solver=solver, **options)
    assert result.to_dict()["left_out"] == exact.to_dict()["left_out"]
    assert np.array_equal(result.provenance.mask, exact.provenance.mask)
    assert result.recommended == exact.recommended == 2
    assert_close(result.scores, exact.scores, 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_noise_that_is_unequal_or_autocorrelated_makes_no_component(solver):
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((2001, 150))
    signal = 0.5 * rng.standard_normal((2000, 3)) @ rng.standard_normal((3, 150))
    hot = np.where(np.arange(150) == 9, 12, 1)
    for disturbed in (noise[1:] * rng.lognormal(0, 0.7, (2000, 1)), noise[1:] + 0.6 * noise[:-1]):
        result = npc_dask.estimate(signal + disturbed * hot, solver=solver, method="auto")
        assert result.interval == (3, 3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_result_is_saved_and_gives_loadings_projection_and_denoised_data(tmp_path, solver):
    data = xr.DataArray(X, dims=("time", "y", "x"), coords={"time": np.arange(300)})
    options = {"method": "auto", "scale": True, "samples": RNG.permutation(300)[:280]}
    exact = npc_dask.estimate(data, **options)
    npc_dask.estimate(data, solver=solver, **options).save(tmp_path / "r.zarr")
    result = npc_dask.load_result(tmp_path / "r.zarr")
    assert (result.to_dict()["solver"]["name"], result.interval) == (solver, exact.interval)
    assert np.array_equal(result.samples, options["samples"])
    assert_close(result.scores, exact.scores, 1e-5)
    known = npc_dask.loadings(data, result)
    assert_close(known, npc_dask.loadings(data, exact), 1e-5)
    assert_close(npc_dask.project(data, known, samples=options["samples"]), result.scores, 1e-5)
    assert_close(npc_dask.reconstruct(data, result), npc_dask.reconstruct(data, exact), 1e-6)
    assert solver in result.to_html()
    with pytest.raises(NpcError, match=r'Gram matrix.*solver="gram"'):
        result.stability()


def test_a_cohort_is_pruned_and_counted_in_single_precision(tmp_path):
    path = write_bed(str(tmp_path / "x.bed"), genotypes(600, 1500, 0))
    options = {"scale": "binomial", "min_maf": 0.1, "ld_prune": 0.2, "method": "auto"}
    exact, result = (
        npc_dask.estimate(path, solver=one, **options) for one in ("gram", "iterative")
    )
    assert (result.interval, result.n_features) == ((2, 2), exact.n_features)
    assert_close(result.scores, exact.scores, 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_rerun_takes_every_finished_pass_from_the_checkpoint(tmp_path, small_blocks, solver):
    import zarr

    write_zarr(tmp_path / "x", X, (20, 12, 15))

    def run(stop_after=np.inf):
        def on_read(store, key):
            if store.reads.total() >= stop_after:
                raise NpcError("stopped")

        store = CountingStore(tmp_path / "x", on_read)
        data = zarr.open_array(store, mode="r")
        result = npc_dask.estimate(data, solver=solver, checkpoint=tmp_path / "c", threads=1)
        return result, store.reads.total()

    whole, reads = run()
    again, none = run()
    assert none == 0 and np.array_equal(again.scores, whole.scores)
    shutil.rmtree(tmp_path / "c")
    with pytest.raises(NpcError):
        run(stop_after=37)
    resumed, later = run()
    assert later < reads - 30
    assert_close(resumed.scores, whole.scores, 1e-8)


def test_auto_chooses_by_shape_and_budget():
    def planned(shape, **options):
        return npc_dask.plan(da.zeros(shape, chunks=(1000, -1)), sample_dim=0, **options).solver

    assert planned((20_000, 40), memory="20GB") == "gram"
    assert (
        planned((20_000, 40), memory="1GB") == planned((10**7, 40), memory="20GB") == "covariance"
    )
    assert planned((30_000, 9_000)) == "iterative"
    assert planned((30_000, 9_000), most_variable=2000) == "covariance"
    assert 'solver="covariance"' in repr(npc_dask.plan(np.zeros((4000, 40))))


def test_limits_are_refused_from_metadata():
    with pytest.raises(NpcError, match=r"at most 20,000 samples.*estimate"):
        npc_dask.compute_gram(da.zeros((20_001, 50)))
    with pytest.raises(NpcError, match=r"limit of 20,000,000.*sample_dim"):
        npc_dask.estimate(da.zeros((10**9, 50)))
    with pytest.raises(NpcError, match=r"memory budget of.*raise memory="):
        npc_dask.estimate(da.zeros((10**6, 50)), sample_dim=0, memory="100MB")
    with pytest.raises(NpcError, match=r"leek.*Gram matrix"):
        npc_dask.estimate(X, method="leek", solver="iterative")


def test_a_matrix_given_the_wrong_way_round_gets_its_hint_before_the_pass():
    def fail(block):
        raise ZeroDivisionError

    genes_first = da.zeros((25_000, 30)).map_blocks(fail, meta=np.empty((0, 0)))
    with pytest.warns(npc_dask.NpcWarning, match="sample_dim"), pytest.raises(ZeroDivisionError):
        npc_dask.estimate(genes_first)


@pytest.mark.parametrize(
    "options",
    [{"scale": True, "covariates": RNG.random(300)}, {"center": False, "missing": "drop"}],
)
def test_loadings_from_blocks_of_samples_are_those_from_whole_features(monkeypatch, options):
    x = X.copy()
    x[::7, 0, 0], x[:, 1, 1], x[:, 2, 2] = np.nan, np.nan, 5
    mask = np.arange(180).reshape(12, 15) < 170
    result = npc_dask.estimate(x, method="auto", mask=mask, **options)
    expected = npc_dask.loadings(x, result).compute(), npc_dask.reconstruct(x, result).compute()
    monkeypatch.setattr(directions, "MOST_GRAM_SAMPLES", 10)
    xr.testing.assert_allclose(npc_dask.loadings(x, result), expected[0], atol=1e-9)
    xr.testing.assert_allclose(npc_dask.reconstruct(x, result), expected[1], atol=1e-9)


def test_small_counts_are_looked_up_and_the_others_computed():
    counts = RNG.poisson(RNG.lognormal(0, 1.5, 300), (120, 300)).astype("f4")
    counts[::5, :3] = 0.5, 256, 288
    options = {"normalize": "total", "transform": "log1p", "method": "auto"}
    result = npc_dask.estimate(scipy.sparse.csr_array(counts), solver="covariance", **options)
    totals = counts.sum(axis=1, keepdims=True, dtype=float)
    logs = np.log1p(counts / totals * np.median(totals))
    assert_close(result.residual_lengths(0), ((logs - logs.mean(axis=0)) ** 2).mean(axis=1))


def test_whitening_in_single_precision_changes_no_answer():
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((900, 520)) * rng.lognormal(0, 0.5, (900, 1))
    x = spiked(900, (520,), 3) + 2 * noise
    exact, result = (npc_dask.estimate(x, solver=s, method="auto") for s in ("gram", "covariance"))
    assert result.interval == exact.interval
    assert_close(result.scores, exact.scores, 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_workers_give_what_threads_give(tmp_path, two_workers, solver):
    write_zarr(tmp_path / "x.zarr", X, (50, 6, 15))
    options = {"solver": solver, "method": "auto", "scale": True}
    here = npc_dask.estimate(tmp_path / "x.zarr", **options)
    there = npc_dask.estimate(tmp_path / "x.zarr", client=two_workers, **options)
    assert here.interval == there.interval
    assert_close(there.scores, here.scores, 1e-5)


def test_the_memory_that_is_named_holds_the_fitted_model_and_many_components(monkeypatch):
    monkeypatch.setattr(passes, "keep_large_blocks", lambda: None)  # its block is never touched
    rng, n = np.random.default_rng(0), 30_000
    noise = lfilter([1], [1, -0.5, -0.2], rng.standard_normal((n, 60)), axis=0)
    noise[::9000] *= 60
    x = (noise + rng.standard_normal((n, 20)) @ rng.standard_normal((20, 60))).astype("f4")
    options = {"sample_dim": 0, "threads": 1}
    tracemalloc.start()
    result = npc_dask.estimate(x, method="auto", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    planned = npc_dask.plan(x, **options).peak_memory
    assert result.interval == (20, 20) and len(result.set_aside) == 4
    assert max(peak, planned) < result.to_dict()["solver"]["peak_memory"]
    with pytest.raises(NpcError, match="raise memory="):
        npc_dask.estimate(x, method="auto", memory=planned, **options)


def test_the_triples_test_takes_a_draw_of_many_samples_unless_it_was_asked_for():
    x = spiked(5200, (8,), 1)
    for method, draws in (("auto", True), ("triples", False)):
        result = npc_dask.estimate(x, sample_dim=0, solver="covariance", method=method)
        assert any("1,500 of the 5,200" in note for note in result.notes) == draws
