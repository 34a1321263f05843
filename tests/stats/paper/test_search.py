import numpy as np
import pytest
from scipy.linalg import hadamard

from npc_dask.records.spectrum import Spectrum
from npc_dask.stats.paper.search import Search
from npc_dask.stats.paper.skewness import TESTS, dagostino, triples

# From a dense float64 computation; the counts are those of the paper's Table 1.
GOLUB = {
    triples: (
        "1.98184e-06 0.127307 0.024309 0.0842978 0.0532322 0.0967138 0.218562 0.492253 "
        "0.0953895 0.296163 0.242151"
    ),
    dagostino: (
        "9.07658e-05 0.000255738 0.00234419 1.88478e-05 0.0018481 0.000279845 0.00130751 "
        "0.0163643 0.000854698 0.974561 0.835325"
    ),
}


@pytest.mark.parametrize(("test", "count"), [(triples, 1), (dagostino, 9)])
def test_golub(golub, covariance_of, test, count):
    search = Search(covariance_of(golub).spectrum, test)
    assert search.count(0.1) == (count, False)
    np.testing.assert_allclose(search.p_values(10), np.array(GOLUB[test].split(), float), 1e-5)


@pytest.mark.parametrize("block", [1, 4, 11, 64])
def test_residual_lengths_are_those_of_the_projected_data(covariance_of, block):
    x = np.random.default_rng(0).normal(size=(12, 50))
    x -= x.mean(axis=0)
    directions, spectrum = np.linalg.svd(x)[2], covariance_of(x).spectrum
    dense = [((x @ directions[k:].T) ** 2).sum(axis=1) / 50 for k in range(12)]
    np.testing.assert_allclose(list(spectrum.residual_series(block)), dense, atol=1e-12)
    np.testing.assert_allclose(spectrum.residual_lengths(5), dense[5])


def test_signs_do_not_depend_on_the_order_of_samples(covariance_of):
    x = np.random.default_rng(0).normal(size=(12, 50))
    forward, backward = covariance_of(x).spectrum, covariance_of(x[::-1]).spectrum
    np.testing.assert_allclose(forward.vectors, backward.vectors[::-1], atol=1e-10)


def test_tests_run_once_and_only_as_far_as_needed():
    answers = iter([0.0, 0.1, 0.4, 0.9, "unused"])
    search = Search(Spectrum.of(np.diag(np.arange(1.0, 21))), lambda _: next(answers))
    assert [search.count(alpha).value for alpha in (0.1, 0.05, 0.5)] == [2, 1, 3]
    assert next(answers) == "unused"


def test_no_accepted_k_gives_a_lower_bound(covariance_of):
    spectrum = covariance_of(np.random.default_rng(0).normal(size=(10, 50))).spectrum
    assert Search(spectrum, lambda _: 0.0).count(0.1) == (8, True)
    bounded = Search(spectrum, lambda _: 0.0, 3)
    assert bounded.count(0.1) == (3, True)
    np.testing.assert_array_equal(bounded.p_values(4), [0, 0, 0, 0, np.nan])


@pytest.mark.parametrize("test", TESTS.values())
@pytest.mark.parametrize("seed", range(5))
def test_lengths_equal_up_to_rounding_are_not_tested(covariance_of, test, seed):
    rng = np.random.default_rng(seed)
    balanced = hadamard(32)[:, 1:] * rng.uniform(1, 9, 31)
    normalized = rng.normal(size=(32, 500)).astype(np.float32)
    normalized /= np.linalg.norm(normalized, axis=1, keepdims=True)
    assert set(Search(covariance_of(balanced).spectrum, test).p_values(5)) == {1}
    assert Search(covariance_of(normalized, center=False).spectrum, test).p_value(0) == 1


def test_repeated_samples_have_exactly_tied_lengths(covariance_of):
    x = np.tile(np.random.default_rng(0).normal(size=(10, 200)), (3, 1))
    search = Search(covariance_of(x).spectrum, lambda lengths: len(set(lengths)))
    assert search.p_values(4).tolist() == [10] * 5
