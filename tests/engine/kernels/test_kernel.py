"""The pass against a dense float64 computation."""

import platform
import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import npc_dask
from npc_dask.engine.kernels import products
from npc_dask.engine.kernels.floats import positions_of
from npc_dask.engine.kernels.panels import Buffer
from npc_dask.support.matrices import HIGHEST_VARIANCE, symmetrize
from tests.reference import assert_close, assert_is_gram_of, prepared, spiked


@pytest.mark.skipif(platform.machine() != "x86_64" or not shutil.which("cc"), reason="not built")
def test_the_compiled_kernel_is_built_where_it_can_be():
    assert products.compiled.level() == products.LEVEL


@pytest.mark.parametrize("order", "CF")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_integer_products_are_exact(each_kernel, order, data):
    kernel = products.best_products(Buffer(np.float64))
    n, width = data.draw(st.integers(2, 140)), data.draw(st.integers(1, 1100))
    high = data.draw(st.sampled_from([1, 5, 6, 127, 128, 255, 4096, 4097, 32767]))
    high = min(high, kernel.largest)
    low = -high - (high in (127, 32767))
    rng, reach = np.random.default_rng(n), products.reach_of(low, high)
    shares = rng.permutation([0.9, 0.05, 0.05])
    z = rng.choice([low, high, high - 1], (n, width), p=shares)
    values, matrix, correction = np.array(z, kernel.dtype, order=order), *np.zeros((2, n, n))
    kernel.add_products(values, reach, matrix)
    assert np.array_equal(symmetrize(matrix), z @ z.T)
    assert np.array_equal(kernel.moments(values, reach), [z.sum(axis=0), (z**2).sum(axis=0)])
    f = rng.random(z.shape) * (rng.random(z.shape) < 0.05)
    kernel.add_fractions(values, products.Entries(*positions_of(f > 0), f[f > 0]), correction)
    assert_close(symmetrize(correction), f @ z.T + z @ f.T + f @ f.T, 1e-13)


DTYPES = ["bool", "int8", "uint8", "int16", ">u2", "int32", "int64", "float16", "float32", ">f8"]


@st.composite
def lengths(draw, size):
    cuts = draw(st.sets(st.integers(1, size), max_size=4))
    return tuple(np.diff(sorted({0, size, *cuts})).tolist())


@st.composite
def cases(draw):
    """Values with the samples first and NaN in the gaps, and the same as someone stored them."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    n = draw(st.integers(3, 40))
    shape = draw(st.lists(st.integers(2, 14), min_size=1, max_size=3))
    dtype = np.dtype(draw(st.sampled_from(DTYPES)))
    if dtype.kind == "f":
        offset = draw(st.sampled_from([0, 100] if dtype.itemsize == 2 else [0, 1e4, 1e6]))
        stored = (rng.standard_normal((n, *shape)) + offset).astype(dtype)
    elif dtype.kind == "b":
        stored = rng.random((n, *shape)) < 0.3
    else:
        high = min(np.iinfo(dtype).max, 10**8)
        low = max(np.iinfo(dtype).min, high - draw(st.sampled_from([3, 255, 4000, 10**4])))
        stored = rng.integers(low, high, (n, *shape)).astype(dtype)
    stored[:, rng.random(shape) < draw(st.sampled_from([0, 0.2]))] = stored.flat[0]
    values, attrs = stored.astype(float), {}
    if dtype.kind != "b":
        gaps = rng.random(stored.shape) < draw(st.sampled_from([0, 0.01, 0.3]))
        gaps |= rng.random(shape) < draw(st.sampled_from([0, 0.02, 0.3]))
        mark = np.nan if dtype.kind == "f" else np.iinfo(dtype).max
        stored[gaps], values[gaps], attrs["_FillValue"] = mark, np.nan, mark
    axis = draw(st.integers(0, len(shape)))
    stored = np.array(np.moveaxis(stored, 0, axis), order=draw(st.sampled_from("CF")))
    stored.flags.writeable = False
    if draw(st.booleans()):
        stored = da.from_array(stored, tuple(draw(lengths(size)) for size in stored.shape))
    return values, xr.DataArray(stored, attrs=attrs), axis


@settings(max_examples=250)
@given(cases(), st.booleans(), st.booleans(), st.sampled_from(["mean", "mean", "drop"]))
def test_any_array_agrees_with_a_dense_computation(case, center, scale, missing):
    values, stored, axis = case
    options = {"center": center, "scale": scale, "missing": missing}
    matrix, keep = prepared(values, **options)
    flat = values.reshape(len(values), -1)[:, keep]
    constant = np.nanmin(flat, axis=0) == np.nanmax(flat, axis=0)
    assume(not constant.all() and not np.isnan(flat).all(axis=1).any())
    gram = npc_dask.compute_gram(stored, sample_dim=axis, **options)
    assert_is_gram_of(gram, values, **options)
    assert gram.n_constant == constant.sum()
    assert gram.gaps.tolist() == np.isnan(flat).sum(axis=1).tolist()
    assert np.array_equal(gram.matrix, gram.matrix.T)
    assert matrix.shape[1] + sum(gram.origin.left_out.values()) == values[0].size


def genotypes(n, d, gap_share, seed=0):
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, rng.uniform(0, 1, d), (n, d)).astype(np.int8)
    calls[rng.random((n, d)) < gap_share] = -1
    return np.where(calls < 0, np.nan, calls), xr.DataArray(calls, attrs={"_FillValue": -1})


@pytest.mark.parametrize("n", [256, 385, 601])
@pytest.mark.parametrize("gap_share", [0, 0.01])
@pytest.mark.parametrize("by_variant", [False, True])
def test_genotypes_are_exact(each_kernel, n, gap_share, by_variant):
    values, calls = genotypes(n, 4100, gap_share)
    if by_variant:
        calls = calls.copy(data=np.asfortranarray(calls))
    assert_is_gram_of(npc_dask.compute_gram(calls), values, 1e-13)


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("i1", 0, 2),
        ("u1", 0, 255),
        ("i1", -128, 127),
        ("u2", 0, 8191),
        ("i2", -4096, 4096),
        ("u2", 0, 65535),
        ("i2", -128, 128),
    ],
)
@pytest.mark.parametrize("center", [True, False])
def test_the_largest_products_do_not_overflow(each_kernel, dtype, low, high, center):
    x = np.where(np.arange(520) % 3, low, high)[:, None].repeat(4_000, axis=1).astype(dtype)
    x[::7, ::1001] = low + 1
    assert_is_gram_of(npc_dask.compute_gram(x, center=center), x, 1e-12, center=center)


def test_dark_images_lose_nothing_to_cancellation(each_kernel):
    x = (np.random.default_rng(0).random((20, 400_000)) < 1e-4).astype(np.uint8)
    x[0, ::1000], x[1:, ::1000] = 255, 255
    assert_is_gram_of(npc_dask.compute_gram(x), x, 1e-13)


def test_an_offset_does_not_move_the_matrix(each_kernel):
    x = spiked().round(3)
    x[:, :7] = 0.1
    assert npc_dask.compute_gram(x + 1e5).n_constant == 7
    assert_close(npc_dask.compute_gram(x + 1e5).matrix, npc_dask.compute_gram(x).matrix)


@pytest.mark.parametrize(
    "options",
    [
        {"scale": "binomial"},
        {"min_maf": 0.1},
        {"max_missing": 0.02},
        {"min_std": 0.5},
        {"min_std": 0},
        {"missing": "drop"},
        {"transform": "log1p"},
        {"normalize": "total", "transform": "log1p", "scale": True},
        {"mask": np.arange(3000) % 3 > 0, "min_maf": 0.05, "max_missing": 0.04},
        {"weights": np.arange(3000) % 5, "center": False},
    ],
    ids=lambda options: "+".join(options),
)
@pytest.mark.parametrize("as_floats", [False, True])
def test_each_preparation(options, as_floats):
    values, calls = genotypes(50, 3000, 0.02)
    gram = npc_dask.compute_gram(values if as_floats else calls, **options)
    assert_is_gram_of(gram, values, **options)
    assert gram.n_features + sum(gram.origin.left_out.values()) == 3000


def test_packing_is_decoded_in_float64():
    stored = np.random.default_rng(0).integers(-100, 100, (12, 500)).astype(np.int16)
    attrs = {"scale_factor": 0.01, "add_offset": 273.15, "missing_value": 7}
    values = np.where(stored == 7, np.nan, stored * 0.01 + 273.15)
    gram = npc_dask.compute_gram(xr.DataArray(stored, attrs=attrs), center=False)
    assert_is_gram_of(gram, values, center=False)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e25])
def test_single_precision_keeps_its_stated_error_in_any_unit(unit):
    x = (spiked(40, (30_000,)) + 1e4) * unit
    single = npc_dask.compute_gram(x, precision="single")
    assert_is_gram_of(single, x, 1e-6)
    assert not np.array_equal(single.matrix, npc_dask.compute_gram(x).matrix)


def test_single_precision_warns_where_its_rounding_matters():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((40, 3)) @ rng.standard_normal((3, 5000))
    assert "single" in npc_dask.estimate(x, precision="single").warnings[0]
    noisy = npc_dask.estimate(x + rng.standard_normal(x.shape), precision="single")
    assert "single" not in " ".join(noisy.warnings)


@pytest.mark.parametrize("gap_share", [0, 0.01, 0.2])
def test_the_highest_variance_features_are_kept_across_tasks(gap_share):
    values, calls = genotypes(20, 60_000, gap_share)
    matrix, _ = prepared(values)
    loudest = npc_dask.compute_gram(calls).highest_variance
    assert_close(
        (loudest**2).sum(axis=0), np.sort((matrix**2).sum(axis=0))[::-1][:HIGHEST_VARIANCE]
    )
    assert np.abs(matrix.T - loudest[:, 0]).max(axis=1).min() < 1e-12


def test_the_same_plan_gives_the_same_bits():
    x = spiked(20, (100_000,))
    first, *others = (npc_dask.compute_gram(x, threads=3).matrix for _ in range(4))
    assert all(np.array_equal(first, other) for other in others)
