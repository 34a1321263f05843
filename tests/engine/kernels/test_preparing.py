"""A kernel on its own, with each way of preparing features, against a dense computation."""

import numpy as np
import pytest

import npc_dask
from npc_dask.engine.kernels import products, triangle
from npc_dask.engine.kernels.gram import gram_kernel as kernels
from npc_dask.engine.kernels.gram.gram_kernel import GramKernel
from npc_dask.engine.kernels.panels import GLIMPSE, panels_of
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.errors import InputError
from npc_dask.sources.decoding import Encoding
from npc_dask.support.matrices import HIGHEST_VARIANCE
from tests.reference import assert_close, assert_is_gram_of

DEFAULTS = {"center": True, "scale": False, "missing": "mean", "precision": "double"}
DEFAULTS |= dict.fromkeys(["transform", "min_std", "max_missing", "min_maf"])


def summed(stored, width=1100, **options):
    """The kernel's finished sums, by their stored names."""
    n, d = stored.shape
    options = DEFAULTS | {"encoding": Encoding(missing=(-1,))} | options
    preparation = Preparation(labels=list(map(str, range(n))), feature_shape=(d,), **options)
    kernel = GramKernel(preparation)
    sums = kernel.sum_of(panels_of(stored, (slice(0, d),), preparation, width))
    return kernel.finish(sums).to_arrays()


def dense(stored, scale=False, removed=None, weights=1.0, min_std=-1, center=True):
    x = np.ma.masked_equal(np.ma.masked_invalid(stored.astype(float)), -1)
    mean = x.mean(axis=0).filled(np.nan)
    x = (x - mean).filled(0)
    keep = (x.std(axis=0, ddof=1) > min_std) & ~np.isnan(mean) & (weights != 0)
    if removed is not None:
        x -= removed @ (removed.T @ x)
    variance = {
        False: np.ones_like(mean),
        True: x.var(axis=0, ddof=1),
        "poisson": mean,
        "binomial": mean * (1 - mean / 2),
    }[scale]
    keep &= variance > 1e-20
    factor = np.sqrt((weights * np.ones_like(mean))[keep] / variance[keep])
    return (x + (0 if center else mean))[:, keep] * factor


def assert_agrees(stored, tolerance=1e-11, **options):
    sums, x = summed(stored, **options), dense(stored, **options)
    assert sums["features"] == x.shape[1]
    assert sums.get("constant", 0) == ((x**2).sum(axis=0) < 1e-20).sum() or not options.get(
        "center", 1
    )
    assert_close(sums["matrix"], x @ x.T, tolerance)
    if sums["loudest"].size:
        power = np.sort((x**2).sum(axis=0))[::-1][:HIGHEST_VARIANCE]
        assert_close((sums["loudest"] ** 2).sum(axis=0), power[power > 1e-20])
        assert np.abs(x.T - sums["loudest"][:, 0]).max(axis=1).min() < 1e-9 * power[0] ** 0.5


def calls(n=60, d=2000, gap_share=0.02, seed=0):
    rng = np.random.default_rng(seed)
    stored = rng.binomial(2, rng.uniform(0, 1, d) ** 3, (n, d)).astype(np.int8)
    stored[:, 5] = np.arange(n) % 2  # all of it lies in the basis
    stored[(rng.random((n, d)) < gap_share) & (np.arange(d) != 5)] = -1
    if gap_share:
        stored[:, 9] = -1
    return stored


def basis_for(n):
    return np.linalg.qr(np.c_[np.ones(n), np.arange(n), np.arange(n) % 2])[0]


@pytest.mark.parametrize("scale", [False, True, "binomial", "poisson"])
@pytest.mark.parametrize("dtype", ["i1", "f4"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("gap_share", [0, 0.02])
def test_a_basis_is_removed_between_filling_and_scaling(
    each_kernel, scale, dtype, order, gap_share
):
    stored = calls(163, 403, gap_share).astype(dtype, order=order)
    assert_agrees(stored, scale=scale)
    assert_agrees(stored, scale=scale, removed=basis_for(163), min_std=0.1)


@pytest.fixture
def no_floats(monkeypatch):
    """Fails a test that the compiled code should pass without dense float64 products."""
    if products.LEVEL:
        monkeypatch.delattr(products.compiled, "doubles")


@pytest.mark.parametrize("n", [160, 333])
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("lowest", [0, 101])
def test_three_levels_take_any_weights(each_kernel, no_floats, n, center, lowest):
    stored, weights = calls(n, 1500, 0.05), 10 ** np.random.default_rng(0).uniform(-8, 8, 1500)
    stored[stored >= 0] += lowest
    assert_agrees(stored, 1e-13, weights=weights, center=center)
    assert_agrees(stored, 1e-13, scale=True, center=center)


def test_a_covariate_that_explains_nearly_all_costs_no_digits(each_kernel):
    stored = calls(200, 300, 0)
    nearly = stored[:, 5] + 1e-4 * np.random.default_rng(0).standard_normal(200)
    assert_agrees(stored, scale=True, removed=np.linalg.qr(np.c_[np.ones(200), nearly])[0])


@pytest.mark.parametrize("span", [200, 9000, 65000])
def test_quiet_features_far_apart_cost_no_digits(each_kernel, span):
    rng = np.random.default_rng(0)
    stored = (rng.integers(0, span, 3000) + (rng.random((30, 3000)) < 0.05)).astype(np.int32)
    stored[rng.random(stored.shape) < 0.01] = -1
    assert_close(summed(stored)["matrix"], dense(stored) @ dense(stored).T, 1e-11)


def test_the_integer_path_honours_a_valid_range(each_kernel):
    stored = calls()
    found = summed(np.where(stored < 0, 9, stored), encoding=Encoding(valid=(0, 2)))
    assert_close(found["matrix"], dense(stored) @ dense(stored).T)


def counts(order="C"):
    """Mostly zeros, with a few full features and a constant one."""
    rng = np.random.default_rng(0)
    stored = rng.poisson(4, (300, 1500)) * (rng.random((300, 1500)) < rng.random(1500) ** 50)
    stored[:, 3] = 7
    return stored.astype(np.float32, order=order)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": True},
        {"scale": "poisson", "min_std": 0.2},
        {"center": False, "weights": np.arange(1500) % 4},
        {"transform": "log1p", "normalize": "total"},
    ],
    ids=str,
)
def test_sparse_features_are_multiplied_by_their_entries(order, options, monkeypatch):
    widths, usual, stored = [], kernels.prepare_unscaled, counts(order)
    monkeypatch.setattr(
        kernels,
        "prepare_unscaled",
        lambda panel, *rest: widths.append(panel.values.shape[1]) or usual(panel, *rest),
    )
    if "normalize" in options:
        assert_is_gram_of(npc_dask.compute_gram(stored, **options), stored, 1e-13, **options)
    else:
        assert_agrees(stored, 1e-13, **options)
    assert sum(widths) == ((stored != 0).mean(axis=0) > 0.2).sum() or not products.LEVEL


def test_gaps_and_faults_among_sparse_values_are_seen():
    stored = counts()
    stored[4, 100], stored[5, 800] = np.nan, -1
    assert_agrees(stored)
    assert_agrees(np.where(stored == 0, -1, stored))
    as_marks = summed(np.where(stored == -1, 0, stored), encoding=Encoding(missing=(0,)))
    assert_close(as_marks["matrix"], summed(np.where(stored == 0, -1, stored))["matrix"])
    stored[6, 1450] = np.inf
    with pytest.raises(InputError, match="'6' has an infinite"):
        summed(stored)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", ">i2", "f2", "f4", "f8"])
@pytest.mark.parametrize("view", [np.s_[:, 3:], np.s_[::-1], np.s_[::2, ::2], np.s_[:, :1]])
def test_any_type_and_strides_are_centred(each_kernel, dtype, view):
    x = np.random.default_rng(0).integers(-120, 120, (43, 90)).astype(dtype)
    for stored in (x[view], np.asfortranarray(x)[view]):
        assert_agrees(stored, scale=True)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_many_samples_are_multiplied_in_bands(each_kernel, precision, monkeypatch):
    monkeypatch.setattr(triangle, "FEWEST_MAPPED", 500)
    x = np.random.default_rng(0).standard_normal((531, 400))
    found = summed(x, precision=precision)["matrix"]
    assert_close(found, dense(x) @ dense(x).T, 1e-6 if precision == "single" else 1e-13)


def test_a_glimpse_holds_stored_values_of_every_sample():
    stored = np.arange(100, dtype=">i2")[:, None].repeat(3000, axis=1)
    glimpse = summed(stored)["glimpse"]
    assert set(glimpse) == set(range(100)) and len(glimpse) <= 1.1 * GLIMPSE


def test_a_trend_on_an_offset_leaves_a_constant():
    x = np.random.default_rng(0).standard_normal((60, 50))
    x[:, :10] = 1e6 + 0.1 * np.arange(60)[:, None]
    assert summed(x, removed=basis_for(60))["constant"] == 10
    assert summed(x, removed=basis_for(60), scale=True)["unscalable"] == 10


@pytest.mark.parametrize("dtype", ["i2", "f8"])
def test_poisson_scaling_refuses_a_negative_mean(dtype):
    with pytest.raises(InputError, match="has the mean -3"):
        summed(np.full((5, 4), -3, dtype), scale="poisson")


@pytest.mark.parametrize("dtype", ["i1", "f8"])
def test_only_a_feature_without_values_may_lack_a_weight(dtype):
    stored, weights = calls().astype(dtype), np.linspace(0, 3, 2000)
    weights[9] = np.nan
    assert_agrees(stored, weights=weights)
    weights[10] = np.nan
    assert np.isfinite(summed(stored, weights=weights, mask=np.arange(2000) != 10)["matrix"]).all()
    with pytest.raises(InputError, match="weight of NaN"):
        summed(stored, weights=weights)


def test_scaling_does_not_hide_an_overflow(each_kernel):
    x = np.random.default_rng(0).standard_normal((10, 50))
    x[:, 3] *= 1e200
    with pytest.raises(InputError, match="overflow"):
        npc_dask.compute_gram(x, scale=True)
