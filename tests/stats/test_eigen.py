"""What large matrices do in place of a full eigendecomposition, against that decomposition."""

import numpy as np
import pytest
from scipy.fft import dct

from npc_dask.records.covariance import View
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.spectrum import Spectrum
from npc_dask.records.whitening import Whitening
from npc_dask.stats.robust.edge import EdgeTest
from npc_dask.support.eigen import LARGE, cosine_transform, inverse_of, trace_of_cube


def matrix_of(strengths, d=900, n=LARGE + 11):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(n, len(strengths))) * strengths @ rng.normal(size=(len(strengths), d))
    x = signal + rng.normal(size=(n, d))
    x -= x.mean(axis=0)
    return x @ x.T / d


@pytest.mark.parametrize(("strength", "unit"), [(1, 1), (1, 1e-200), (1e3, 1e200)])
def test_residuals_and_vectors_are_those_of_the_whole_spectrum(strength, unit):
    matrix = matrix_of([strength, strength / 2])
    values, vectors = (part[..., :0:-1] for part in np.linalg.eigh(matrix))
    spectrum, tolerance = Spectrum.of(matrix * unit), 1e-11 * strength**2
    np.testing.assert_allclose(spectrum.values / unit, values, atol=1e-13 * values[0])
    np.testing.assert_allclose(np.abs(spectrum.null_space()), len(matrix) ** -0.5, 1e-4)
    for k in (0, 2, 40, 300):
        expected = vectors[:, k:] ** 2 @ values[k:]
        np.testing.assert_allclose(spectrum.residual_lengths(k) / unit, expected, tolerance)
    np.testing.assert_allclose(np.abs(spectrum.leading(2)[1]), np.abs(vectors[:, :2]), atol=1e-12)
    assert spectrum.vectors.shape == vectors.shape


def test_inverse_and_trace_are_numpys():
    matrix = matrix_of([1]) + np.eye(LARGE + 11)
    np.testing.assert_allclose(inverse_of(matrix.copy()), np.linalg.inv(matrix), atol=1e-12)
    assert trace_of_cube(matrix) == pytest.approx((np.linalg.eigvalsh(matrix) ** 3).sum(), 1e-12)


@pytest.mark.parametrize(
    ("m", "d"), [(0, 900), (3, 900), (3, 400), (3, 60), (30, 900), (120, 4000)]
)
def test_leading_pairs_and_traces_find_the_edge_that_all_eigenvalues_do(m, d):
    matrix = matrix_of([0.3] * m, d)
    n, rank = len(matrix), min(len(matrix) - 1, d)
    test = EdgeTest(n - 1, d)
    expected = test(np.linalg.eigvalsh(matrix)[::-1][:rank])
    view = View(np.arange(n), np.full((n, 1), n**-0.5), Whitening.independent(np.full(n, 2.0)))
    pairs = DenseCovariance(matrix, d).decompose(view, np.empty((n, 0)), test.needed)
    found = test(pairs.values, pairs.rest)
    assert found.count == expected.count == m
    assert (pairs.rest is not None) == (m <= 3 and d > 100)
    assert 2 * found.position == pytest.approx(expected.position, 1e-3)


@pytest.mark.parametrize("d", [40, 3000])
def test_spectra_of_low_rank_and_on_demand_are_the_whole_one(d):
    matrix = matrix_of([1, 0.5], d)
    rank = min(d, len(matrix) - 1)
    values, vectors = (part[..., ::-1][..., :rank] for part in np.linalg.eigh(matrix))
    spectrum = Spectrum.of(matrix, d) if d < LARGE else Spectrum.on_demand(matrix, rank)
    for count in (5, 20):
        np.testing.assert_allclose(spectrum.leading(count)[0], values[:count], 1e-11)
        expected = vectors[:, count:] ** 2 @ values[count:]
        np.testing.assert_allclose(spectrum.residual_lengths(count), expected, 1e-7)
    assert spectrum.has_all_values == (d < LARGE)
    np.testing.assert_allclose(spectrum.values, values, 1e-10)
    assert spectrum.vectors.shape == vectors.shape


@pytest.mark.parametrize("n", [1, 2, 37, LARGE - 1])
def test_the_cosine_transform_of_few_samples_is_scipys(n):
    columns = np.random.default_rng(n).normal(size=(n, 3))
    expected = dct(columns, axis=0, norm="ortho")
    np.testing.assert_allclose(cosine_transform(columns), expected, atol=1e-11)
