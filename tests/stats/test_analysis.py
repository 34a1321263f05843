import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from npc_dask import compute_gram, estimate
from npc_dask.api.result import as_result
from npc_dask.errors import InputError, NpcWarning
from npc_dask.stats import analysis
from npc_dask.stats.analysis import check_settings, compare_gram, estimate_gram
from npc_dask.stats.methods import METHODS

WITHOUT_LEEK = [method for method in METHODS if method != "leek"]


def factors(n=80, d=2000, m=3, noise=1.0):
    rng = np.random.default_rng(2)
    signal = rng.normal(size=(n, m)) * np.arange(m, 0, -1) @ rng.normal(size=(m, d))
    return signal + noise * rng.normal(size=(n, d))


@pytest.fixture(scope="module")
def gram():
    return compute_gram(factors())


@pytest.fixture(scope="module")
def prefixes():
    x = factors()
    return [(x[:, :width] @ x[:, :width].T, width) for width in range(200, 2001, 200)]


def test_golub_gives_the_papers_counts(shared):
    golub = compute_gram(pd.read_csv(shared / "golub.csv", index_col=0))
    result = estimate_gram(golub)
    assert (result.n_components, result.estimates["triples"]) == (9, 1)
    assert list(result.estimates) == ["dagostino", "triples", "robust"]
    assert result.p_values["triples"][10] == pytest.approx(0.242151, 1e-5)
    assert result.p_values["dagostino"][10] == pytest.approx(0.835325, 1e-5)
    assert estimate_gram(golub, alpha=0.01).n_components == 7


@pytest.mark.parametrize(
    ("setting", "values"),
    [
        ("alpha", [0, 1, -0.1, np.nan, True, "0.1", None, [0.1]]),
        ("method", ["Triples", "", None, 3, ["triples"]]),
        ("max_components", [-1, 2.5, np.nan, True, "3"]),
    ],
)
def test_bad_settings_are_named(setting, values):
    good = {"alpha": np.float32(0.1), "method": "elbow", "max_components": np.int64(0)}
    check_settings(**good)
    for value in values:
        with pytest.raises(InputError, match=setting):
            check_settings(**good | {setting: value})


def test_an_unknown_method_lists_them_all():
    with pytest.raises(InputError, match=".*".join(METHODS)):
        check_settings(alpha=0.1, method="pca", max_components=None)


def test_unusable_matrices_are_refused(gram):
    with pytest.raises(InputError, match="at least 8 samples, and there are 7"):
        estimate_gram(gram.sel(range(7)))
    for level in (0.0, 0.3):
        with pytest.raises(InputError, match="All samples are equal"):
            estimate_gram(replace(gram, matrix=np.full((80, 80), level)))
    with pytest.raises(InputError, match="overflow"):
        estimate_gram(replace(gram, matrix=np.diag(np.full(80, np.inf))))


@pytest.mark.parametrize("method", METHODS)
def test_each_row_of_the_table_is_a_method_and_obeys_the_bound(gram, prefixes, method):
    table = compare_gram(gram, prefixes=prefixes)
    result = estimate_gram(gram, method=method, prefixes=prefixes)
    assert result.n_components == result.estimates[method] == table["n_components"][method] > 1
    bounded = estimate_gram(gram, method=method, prefixes=prefixes, max_components=1)
    assert set(bounded.estimates.values()) == {1}
    assert bounded.is_lower_bound
    assert bounded.warnings
    assert {len(p) for p in bounded.p_values.values()} == {2}


def test_a_bound_at_the_count_is_not_hit(gram):
    for method in ("dagostino", "robust"):
        result = estimate_gram(gram, method=method, max_components=3)
        assert (result.n_components, result.is_lower_bound) == (3, False)


def test_the_table_says_why_a_row_is_missing(gram):
    table = compare_gram(gram)
    assert (table.index.name, table["n_components"].dtype) == ("method", "Int64")
    assert " ".join(table.index) == (
        "triples dagostino normality robust kritchman_nadler passemier_yao bai_ng leek "
        "gavish_donoho variance elbow auto"
    )
    assert table.index[table["n_components"].isna()].tolist() == ["leek"]
    assert "give the data themselves" in table["note"]["leek"]
    assert "lower bound" in compare_gram(gram, max_components=1)["note"]["bai_ng"]
    with pytest.raises(InputError, match="give the data themselves"):
        estimate_gram(gram, method="leek")


@pytest.mark.parametrize("data", [factors(noise=0), (factors(noise=0) + 2e4).astype("f4")])
def test_data_without_noise_get_their_rank_from_every_method(data):
    exact = compute_gram(data)
    assert set(compare_gram(exact)["n_components"]) == {3}
    result = estimate_gram(exact, method="variance")
    assert set(result.estimates.values()) == {3}
    assert (result.is_lower_bound, result.noise_variance) == (False, 0)
    assert ["no noise" in sentence for sentence in result.warnings] == [True]
    assert len(result.p_values["dagostino"]) == 3
    assert set(as_result(result).count_by_alpha(rivals=True).to_numpy().ravel()) == {3}


@pytest.mark.parametrize("shape", [(8, 1), (8, 2), (8, 3), (8, 500), (30, 29), (30, 30), (200, 4)])
@pytest.mark.parametrize("center", [True, False])
def test_every_method_copes_with_tiny_shapes(shape, center):
    tiny = compute_gram(np.random.default_rng(0).gamma(2, size=shape), center=center)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        counts = [estimate_gram(tiny, method=method).n_components for method in WITHOUT_LEEK]
    assert 0 <= min(counts) <= max(counts) <= min(shape)


def test_a_users_test_decides_the_count(gram):
    def right_skew(lengths):
        lengths *= 2  # its own copy
        return stats.skewtest(lengths, alternative="greater")

    result = estimate_gram(gram, method=right_skew)
    assert (result.method, result.estimates["right_skew"]) == ("right_skew", 3)
    np.testing.assert_allclose(result.p_values["right_skew"], result.p_values["dagostino"], 1e-6)
    never = estimate_gram(gram, method=lambda _: 0, max_components=5)
    assert (never.method, never.n_components, never.is_lower_bound) == ("custom", 5, True)


def test_a_result_with_a_users_test_can_travel_to_another_process(gram):
    copy = pickle.loads(pickle.dumps(estimate(gram, method=stats.normaltest)))
    assert copy.count_by_alpha([0.1])["normaltest"][0.1] == copy.n_components


@pytest.mark.parametrize("returned", [np.nan, 1.5, -0.1, None, "0.5", True, (1.2, 0.3), 1j])
def test_a_users_test_must_return_a_p_value(gram, returned):
    with pytest.raises(InputError, match="one p-value between 0 and 1"):
        estimate_gram(gram, method=lambda _: returned)


def test_a_costly_triples_search_is_cut_short_unless_asked_for(monkeypatch):
    rng = np.random.default_rng(0)
    unequal = compute_gram(rng.normal(size=(300, 1000)) * rng.lognormal(0, 1, (300, 1)))
    monkeypatch.setattr(analysis, "TRIPLES_BUDGET", 1)
    short = estimate_gram(unequal)
    assert short.estimates["triples"] == 25
    assert "triples test was stopped at k = 25" in short.notes[0]
    assert as_result(short).to_dict()["p_values"]["triples"][26] is None
    assert estimate_gram(unequal, method="triples").n_components > 25
    assert estimate_gram(unequal, max_components=30).estimates["triples"] == 30


def test_warnings_are_recorded_and_then_announced_at_the_users_line(gram):
    doubted = replace(gram, origin=replace(gram.origin, warnings=["The table looks transposed."]))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        recorded = estimate_gram(doubted, max_components=1).warnings
        assert not raised
        estimate(doubted, max_components=1)
    assert recorded[0] == "The table looks transposed."
    assert [str(warning.message) for warning in raised] == recorded
    assert {(warning.category, warning.filename) for warning in raised} == {(NpcWarning, __file__)}
