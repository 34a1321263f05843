"""A kernel on its own, with each way of preparing features, against a dense computation."""

import numpy as np
import pytest

from npc_dask.engine.kernels.kernel import GramKernel
from npc_dask.engine.kernels.panels import panels_of
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.errors import InputError
from npc_dask.sources.decoding import Encoding
from npc_dask.support.matrices import LOUDEST
from tests.reference import assert_close

DEFAULTS = {"center": True, "scale": False, "missing": "mean", "precision": "double"}
DEFAULTS |= dict.fromkeys(["transform", "min_std", "max_missing", "min_maf"])


def summed(stored, width=700, **options):
    """The kernel's sums, with the matrix finished as its caller does."""
    n, d = stored.shape
    options = DEFAULTS | {"encoding": Encoding(missing=(-1,))} | options
    preparation = Preparation(labels=list(map(str, range(n))), feature_shape=(d,), **options)
    kernel = GramKernel(preparation)
    for panel in panels_of(stored, (slice(0, d),), preparation, width):
        kernel.add(panel)
    sums = kernel.finish().arrays
    basis = options.get("removed", np.full((n, 1), n**-0.5 * options["center"]))
    away = np.eye(n) - basis @ basis.T
    sums["matrix"] = away @ (sums["matrix"] + sums["matrix"].T) @ away / 2
    return sums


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
    assert sums["constant"] == ((x**2).sum(axis=0) < 1e-20).sum() or not options.get("center", 1)
    assert_close(sums["matrix"], x @ x.T, tolerance)
    if sums["loudest"].size:
        power = np.sort((x**2).sum(axis=0))[::-1][:LOUDEST]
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
def test_a_basis_is_removed_between_filling_and_scaling(scale, dtype, order, gap_share):
    stored = calls(gap_share=gap_share).astype(dtype, order=order)
    assert_agrees(stored, scale=scale)
    assert_agrees(stored, scale=scale, removed=basis_for(60))
    assert_agrees(stored, scale=scale, removed=basis_for(60), min_std=0.3)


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
