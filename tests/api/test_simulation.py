import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from npc_dask import estimate, simulate
from npc_dask.errors import InputError
from tests.processes import ROOT


def true_scores(array):
    return np.column_stack([array[f"true_score_{i + 1}"] for i in range(array.n_components)])


def test_labels_and_defaults():
    array = simulate()
    assert (array.sizes, array.dtype) == ({"sample": 100, "feature": 10_000}, "float32")
    assert array.attrs["n_components"] == 3
    images = simulate(n_samples=9, n_features=(30, 40), n_components=0, dtype="float64")
    assert (images.dims, images.values.dtype) == (("sample", "y", "x"), "float64")


@pytest.mark.parametrize("options", [{}, {"beta": 0.3, "distribution": "t3"}])
@pytest.mark.parametrize("chunks", [(1, -1, -1), (4, 100, 77), {"y": 33}, "auto"])
def test_the_seed_alone_decides_the_values(options, chunks):
    flat = simulate(6, 210 * 250, 2, **options).values
    images = simulate(6, (210, 250), 2, chunks=chunks, **options)
    np.testing.assert_array_equal(images.values.reshape(6, -1), flat)
    np.testing.assert_array_equal(images[4, ::-7, 3], flat.reshape(6, 210, 250)[4, ::-7, 3])
    assert not np.allclose(simulate(6, 210 * 250, 2, seed=1, **options), flat)


def test_ten_billion_features_take_no_memory():
    simulate()  # the imports
    tracemalloc.start()
    try:
        array, (_, peak) = simulate(8, 10**10, beta=0.3), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 10e6
    assert array[:, -1000:].values.std() == pytest.approx(1.1, abs=0.2)


@pytest.mark.parametrize("d", [3000, 50_000])
@pytest.mark.parametrize("beta", [0, 0.45])
def test_noise_has_the_models_eigenvalues(d, beta):
    """By Theorem 1, the Gram matrix's entries show the mean of λ and of λ²."""
    x = simulate(150, d, 0, beta=beta).values.astype(float)
    decay = np.arange(1, d + 1.0) ** -beta
    products = (x @ x.T)[np.triu_indices(150, 1)]
    assert x.var() == pytest.approx(1, abs=0.01)
    assert products.var() / d == pytest.approx(np.mean((decay / decay.mean()) ** 2), rel=0.06)
    assert x.var(axis=0).max() < 2  # no feature stands out


def test_distributions():
    noise = simulate(4, 50_000, 0).values.ravel()
    assert stats.kstest(noise, "norm").pvalue > 0.01
    for name, law in {"normal": stats.norm(), "t3": stats.t(3, scale=3**-0.5)}.items():
        scores = true_scores(simulate(3000, 100, 3, s=0.5, g=2, distribution=name))
        standard = scores / np.sqrt(0.25 * np.array([5, 3, 1]) * 100)
        assert stats.kstest(standard.ravel(), law.cdf).pvalue > 0.01


def test_components_are_orthonormal_and_spread_over_the_features():
    array = simulate(20, 40_000, 3, s=1000)
    directions = np.linalg.lstsq(true_scores(array), array.values)[0]
    np.testing.assert_allclose(directions @ directions.T, np.eye(3), atol=1e-3)
    np.testing.assert_allclose((directions**2).reshape(3, 10, -1).sum(axis=2), 0.1, atol=0.01)


def test_theorem_2_right_skew_before_m_and_left_skew_at_m():
    n, array = 150, simulate(150, 400_000, 3)
    result = estimate(array)
    skews = [stats.skew(result.residual_lengths(k)) for k in range(4)]
    assert min(skews[:3]) > 1
    assert skews[3] < -0.7
    assert result.n_components == 3
    # n (R(m) − τ²) tends to −τ² Σ z².
    z = true_scores(array) / np.sqrt(0.04 * np.array([3, 2, 1]) * 400_000)
    fit = stats.linregress((z**2).sum(axis=1), n * (result.residual_lengths(3) - 1))
    assert fit.slope == pytest.approx(-1, abs=0.2)
    assert fit.rvalue < -0.95


def test_theorem_4_scores_are_the_true_ones_rotated_and_scaled():
    d, array = 300_000, simulate(30, 300_000, 3, s=0.15)
    result = estimate(array, center=False, method="robust")
    truth = true_scores(array) / np.sqrt(d)
    strengths, rotation = np.linalg.eigh(truth.T @ truth)
    inflation = np.sqrt(1 + 1 / strengths[::-1])
    expected, scores = truth @ rotation[:, ::-1] * inflation, result.scores / np.sqrt(d)
    np.testing.assert_allclose(scores * np.sign((scores * expected).sum(0)), expected, atol=0.02)
    np.testing.assert_allclose(result.inflation, inflation, rtol=0.01)
    assert inflation.max() > 1.3
    assert result.noise_variance == pytest.approx(1, abs=0.005)


def test_output_is_a_store_with_the_same_values(tmp_path):
    path, options = tmp_path / "images.zarr", {"n_features": (20, 30), "chunks": {"sample": 1}}
    written = simulate(10, **options, output=path)
    xr.testing.assert_identical(written, simulate(10, **options))
    assert xr.open_zarr(path)["simulated"].encoding["chunks"] == (1, 20, 30)
    with pytest.raises(InputError, match="already exists"):
        simulate(12, output=path)
    assert len(simulate(12, output=path, overwrite=True)) == 12
    with pytest.raises(InputError, match="chunks of one size"):
        simulate(10, chunks=((1, 9), -1), output=tmp_path / "ragged.zarr")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("option", "values"),
    [
        ("n_samples", [0, 2.5, True]),
        ("n_features", [0, (), (10, -1), "100"]),
        ("n_components", [-1, 100]),
        ("s", [0, np.nan, "1"]),
        ("g", [-1, np.inf]),
        ("beta", [-0.1, 0.5]),
        ("distribution", ["cauchy"]),
        ("seed", [-1, None]),
        ("dtype", ["uint8", "nonsense"]),
        ("chunks", [{"time": 1}, (1, 2, 3), 0, "many"]),
    ],
)
def test_bad_options_are_named(option, values):
    for value in values:
        with pytest.raises(InputError, match=rf"\b{option}\b"):
            simulate(**{option: value})


def test_the_study_runs(tmp_path):
    script = ROOT / "examples" / "paper_study.py"
    np.save(tmp_path / "data.npy", simulate(20, 300).values)
    options = ["--runs", "1", "--output", tmp_path, "--data", tmp_path / "data.npy"]
    subprocess.run([sys.executable, script, *options], check=True)
    counts = pd.read_csv(tmp_path / "counts.csv", index_col=["case", "m"])
    assert len(counts) == 8
    assert counts.loc[("I", 10), "kritchman_nadler"] == 10
    assert len(list(tmp_path.glob("paper-*.png"))) == 3
