"""What large matrices do in place of a full eigendecomposition, against that decomposition."""

import numpy as np
import pytest

from npc_dask.records.spectrum import Spectrum
from npc_dask.records.tridiagonal import LARGE
from npc_dask.stats.eigen import inverse_of, trace_of_cube
from npc_dask.stats.robust.edge import find_edge
from npc_dask.stats.robust.whitened import Whitened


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


@pytest.mark.parametrize(("m", "d"), [(0, 900), (3, 900), (3, 400), (30, 900), (120, 4000)])
def test_leading_pairs_and_traces_find_the_edge_that_all_eigenvalues_do(m, d):
    matrix = matrix_of([0.3] * m, d)
    n, rank = len(matrix), min(len(matrix) - 1, d)
    expected = find_edge(np.linalg.eigvalsh(matrix)[::-1][:rank], max(n, d), 0)
    found = Whitened(matrix, np.full((n, 1), n**-0.5), rank, d, 0).count(np.empty((n, 0)))
    assert found.edge.count == expected.count == m
    assert (found.rest is not None) == (m <= 3)
    assert found.edge.position == pytest.approx(expected.position, 1e-3)
