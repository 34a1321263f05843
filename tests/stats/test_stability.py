import numpy as np
import pandas as pd
import pytest

from npc_dask import compute_gram, estimate, estimate_from_scores
from npc_dask.errors import InputError


def factors(n=50, d=600):
    rng = np.random.default_rng(4)
    return rng.normal(size=(n, 2)) * [3, 2] @ rng.normal(size=(2, d)) + rng.normal(size=(n, d))


@pytest.fixture(scope="module")
def result():
    return estimate(factors())


def test_count_by_alpha_is_what_each_alpha_gives(shared):
    gram = compute_gram(pd.read_csv(shared / "golub.csv", index_col=0))
    result = estimate(gram, alpha=1e-9)
    table = result.count_by_alpha([0.005, 0.1, 0.5, 0.99], rivals=True)
    assert table["triples"][0.99] >= len(result.p_values["triples"])
    for alpha, row in table.iterrows():
        expected = estimate(gram, alpha=alpha).estimates
        assert (row["dagostino"], row["triples"]) == (expected["dagostino"], expected["triples"])
    assert (table["kritchman_nadler"][0.005], table["passemier_yao"][0.1]) == (21, 22)


def test_count_by_alpha_keeps_the_bound_and_the_users_test(result):
    table = estimate(result.gram, method=lambda _: 0.25, max_components=4).count_by_alpha()
    assert table["custom"].tolist() == [0 if alpha < 0.25 else 4 for alpha in table.index]
    assert result.count_by_alpha(0.1)["dagostino"].tolist() == [result.n_components]
    for alphas in ([0.1, 1], "0.1"):
        with pytest.raises(InputError, match="alpha"):
            result.count_by_alpha(alphas)


def test_a_run_is_the_estimate_of_those_samples(result):
    table, rng = result.stability(runs=4, fraction=0.4, seed=7), np.random.default_rng(7)
    for _, row in table.iterrows():
        subset = factors()[np.sort(rng.choice(50, 20, replace=False))]
        assert row.to_dict() == estimate(subset).estimates


def test_stability_is_seeded_and_shows_the_spread(result):
    table = result.stability(runs=20, fraction=0.4)
    assert table.equals(result.stability(runs=20, fraction=0.4))
    assert not table.equals(result.stability(runs=20, fraction=0.4, seed=1))
    assert table["dagostino"].median() == 2
    assert table["triples"].nunique() > 1


def test_a_subset_of_equal_samples_has_no_components():
    lone = np.vstack([np.ones((19, 30)), np.arange(30)])
    assert set(estimate(lone).stability(runs=10, fraction=0.5)["dagostino"]) == {0, 1}


@pytest.mark.parametrize(
    "options", [{"runs": 0}, {"runs": 1.5}, {"fraction": 1}, {"fraction": 0.1}, {"seed": -1}]
)
def test_bad_options_are_named(result, options):
    with pytest.raises(InputError, match=next(iter(options))):
        result.stability(**options)


def test_scores_cannot_be_subsampled(result):
    with pytest.raises(InputError, match="need a Gram matrix"):
        estimate_from_scores(result.to_dataset()["scores"]).stability()
