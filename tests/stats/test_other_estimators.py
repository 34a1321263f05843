import numpy as np
import pytest
from scipy import stats

from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.stats.other_estimators import (
    OTHER_ESTIMATORS,
    elbow,
    kritchman_nadler,
    leek,
    passemier_yao,
    variance,
)
from npc_dask.stats.tracy_widom import top_eigengaps, upper_quantile

EIGENVALUE_TESTS = ["kritchman_nadler", "passemier_yao", "bai_ng", "gavish_donoho"]
# For (n, d, m, strength): how often Bioconductor's sva 3.46.0 gave each answer in 21 calls of
#   num.sv(t(x)[, sample(n)], matrix(1, n, 1), method = "leek")
# with x = factors(n, d, m, strength) + 2. Its answer changes with the samples' order, since its
# rule depends on the sign that rounding gives a zero eigenvalue. `leek` takes the expected value.
SVA = {
    (20, 1000, 0, 0.5): {0: 16, 17: 5},
    (20, 1000, 1, 0.5): {1: 15, 17: 6},
    (20, 1000, 3, 0.1): {1: 21},
    (20, 1000, 3, 0.2): {2: 14, 1: 5, 3: 2},
    (20, 1000, 3, 0.5): {3: 21},
    (20, 1000, 6, 0.1): {3: 15, 2: 5, 17: 1},
    (20, 1000, 6, 1.0): {6: 21},
    (40, 3005, 0, 0.5): {0: 14, 34: 7},
    (40, 3005, 1, 0.5): {1: 21},
    (40, 3005, 3, 0.1): {2: 14, 0: 6, 34: 1},
    (40, 3005, 3, 0.2): {3: 18, 2: 2, 34: 1},
    (40, 3005, 3, 0.5): {3: 21},
    (40, 3005, 6, 0.1): {5: 13, 4: 8},
    (40, 3005, 6, 1.0): {6: 21},
    (60, 2000, 0, 0.5): {0: 21},
    (60, 2000, 1, 0.5): {1: 21},
    (60, 2000, 3, 0.1): {2: 19, 0: 2},
    (60, 2000, 3, 0.2): {3: 21},
    (60, 2000, 3, 0.5): {3: 21},
    (60, 2000, 6, 0.1): {4: 21},
    (60, 2000, 6, 1.0): {6: 21},
}
SVA_ON_GOLUB = 0


def factors(n, d, m, strength=0.5, seed=0):
    rng = np.random.RandomState(seed)  # its stream is frozen, which the values of sva rely on
    scores = rng.standard_normal((n, m)) * strength * np.sqrt(np.arange(m, 0, -1))
    return scores @ rng.standard_normal((m, d)) + rng.standard_normal((n, d))


def prefixes_of(x):
    widths = x.shape[1] // 10 * np.arange(1, 11)
    return [(x[:, :width] @ x[:, :width].T, width) for width in widths]


def test_golub(golub, covariance_of):
    """Passemier–Yao at 0.1 and Bai–Ng are the paper's Table 1; the rest, a dense trial's."""
    covariance = covariance_of(golub)
    counts = {name: OTHER_ESTIMATORS[name](covariance) for name in [*EIGENVALUE_TESTS, "variance"]}
    assert list(counts.values()) == [21, 22, 3, 9, 20]
    assert passemier_yao(covariance, 0.02) == 14
    assert leek(prefixes_of(golub)) == SVA_ON_GOLUB


def test_leek_gives_an_answer_of_sva_and_nearly_always_its_commonest():
    counts = {case: leek(prefixes_of(factors(*case) + 2)) for case in SVA}
    assert [case for case, tally in SVA.items() if counts[case] not in tally] == []
    assert sum(counts[case] == max(tally, key=tally.get) for case, tally in SVA.items()) >= 20


@pytest.mark.parametrize("name", EIGENVALUE_TESTS)
@pytest.mark.parametrize(("n", "d", "m"), [(60, 2000, 0), (60, 2000, 4), (300, 60, 4)])
def test_right_on_white_noise(covariance_of, name, n, d, m):
    counts = [
        OTHER_ESTIMATORS[name](covariance_of(factors(n, d, m, seed=seed))) for seed in range(10)
    ]
    assert counts.count(m) >= (7 if name == "passemier_yao" else 10)


@pytest.mark.parametrize("name", OTHER_ESTIMATORS)
def test_units_and_constant_features_do_not_matter(covariance_of, name):
    x = factors(40, 500, 3)
    padded = np.hstack([1e-6 * x, np.zeros((40, 5000))])
    assert OTHER_ESTIMATORS[name](covariance_of(padded)) == OTHER_ESTIMATORS[name](covariance_of(x))


@pytest.mark.parametrize("rule", [kritchman_nadler, passemier_yao])
def test_false_alarms_match_the_level_at_a_million_features(rule):
    """Centred noise of 31 samples is a Wishart matrix of size 30."""
    draws = stats.wishart(10**6, np.eye(30)).rvs(400, random_state=0)
    found = [rule(DenseCovariance(np.pad(draw, (0, 1)) / 10**6, 10**6), 0.1) > 0 for draw in draws]
    assert 0.05 < np.mean(found) < 0.18


def test_variance_and_elbow_read_the_scree_plot():
    covariance = DenseCovariance(np.diag([40.0, 25, 15, 4, 4, 3, 3, 2, 2, 2]), 1000)
    assert [variance(covariance, share) for share in (0.4, 0.41, 0.8, 0.81, 1)] == [1, 2, 3, 4, 10]
    assert elbow(covariance) == 3


def test_tracy_widom_quantiles_agree_with_the_tables():
    table = {0.1: 0.4501, 0.05: 0.9793, 0.01: 2.0234, 0.005: 2.4223, 0.001: 3.2722}
    for level, quantile in table.items():
        assert upper_quantile(level) == pytest.approx(quantile, abs=0.03)


@pytest.mark.parametrize("shape", [(5, 40), (70, 30), (80, 120)])
def test_top_eigengaps_are_those_of_dense_noise(shape):
    z = np.random.default_rng(1).normal(size=(1000, *shape))
    top = np.linalg.eigvalsh(z @ z.transpose(0, 2, 1))[:, -2:]
    assert stats.ks_2samp(top_eigengaps(*shape, 2000), top[:, 1] - top[:, 0]).pvalue > 0.01
