import numpy as np
import pytest
import xarray as xr
import zarr

import npc_dask


def film(n=80, d=2000, seed=0):
    rng = np.random.default_rng(seed)
    scores = rng.standard_normal((n, 3)) * [1, 0.7, 0.5]
    return scores @ rng.standard_normal((3, d)) + rng.standard_normal((n, d))


def test_a_firm_answer_is_one_number_whatever_the_method():
    gram = npc_dask.compute_gram(film())
    auto, other = (npc_dask.estimate(gram, method=method) for method in ("auto", "variance"))
    assert (auto.n_components, auto.interval, auto.warnings) == (3, (3, 3), [])
    assert auto.scores.shape == (80, 3)
    assert other.n_components > 3
    assert other.recommendation == auto.recommendation
    assert "auto" not in other.estimates


def test_a_doubtful_next_component_casts_no_doubt_on_clear_ones():
    rng = np.random.default_rng(1)
    faint = rng.standard_normal((80, 1)) @ rng.standard_normal((1, 2000))
    results = [npc_dask.estimate(film() + size * faint) for size in np.linspace(0.05, 0.08, 16)]
    reasons = [
        r.recommendation.reason for r in results if (r.recommended, r.interval) == (3, (3, 4))
    ]
    assert reasons and all("What was counted is clear" in reason for reason in reasons)


def test_the_edge_is_that_of_the_noise_and_firm_components_repeat():
    result = npc_dask.estimate(film())
    advised = result.recommendation
    assert advised.edge == pytest.approx((1 + np.sqrt(76 / 2000)) ** 2, rel=0.04)
    np.testing.assert_allclose(advised.heights, result.eigenvalues[:3] / advised.edge)
    assert min(advised.repeats) > 0.99
    assert advised.carriers == ((), (), ())


def test_a_component_of_one_sample_names_it_and_does_not_repeat():
    x = film()
    x[17] += 7 * np.random.default_rng(1).standard_normal(2000)
    result = npc_dask.estimate(x)
    assert not any(npc_dask.estimate(result.gram, method="auto").recommendation.carriers)
    place = result.recommendation.carriers.index((17,))
    assert result.recommended == 3
    assert result.recommendation.repeats[place] < 0.9 < result.recommendation.repeats[0]
    assert any(f"carry component {place + 1}" in note for note in result.notes)


def test_a_bound_cuts_the_count_and_not_the_recommendation():
    result = npc_dask.estimate(film(), method="auto", max_components=2)
    assert (result.n_components, result.is_lower_bound, result.recommended) == (2, True, 3)


def test_scores_are_advised_as_their_data_and_cut_ones_by_the_test():
    whole = npc_dask.estimate(film())
    scores = whole.first_scores(79)
    assert npc_dask.estimate_from_scores(scores, method="auto").interval == (3, 3)
    leftover = (scores[:, 9:] ** 2).sum(axis=1)
    cut = npc_dask.estimate_from_scores(scores[:, :9], leftover=leftover, method="auto")
    assert cut.n_components == cut.recommended == whole.n_components
    assert "cut short" in cut.recommendation.reason


def test_independent_samples_get_the_same_range_in_any_order(golub):
    rng = np.random.default_rng(0)
    found = [npc_dask.estimate(rng.permutation(golub)).recommendation for _ in range(4)]
    assert {(each.count, each.low, each.high) for each in found} == {(4, 3, 6)}
    np.testing.assert_allclose([each.repeats for each in found], [found[0].repeats] * 4, 1e-6)


def test_a_smooth_field_has_no_eigengap_and_says_so(shared):
    field = xr.open_dataset(shared / "sst_ndjfm_anom.nc", decode_times=False)["sst"]
    result = npc_dask.estimate(field, method="auto")
    assert result.interval[1] - result.interval[0] > 3
    assert "no eigengap" in result.recommendation.reason
    assert len(result.warnings) == 1


def test_the_stacks_count_survives_the_loss_of_a_slice_and_its_range_any_order(shared):
    stack = np.moveaxis(zarr.open_array(shared / "idr6001240.ome.zarr/2", mode="r")[:], 1, 0)
    gram = npc_dask.compute_gram(stack)
    whole = npc_dask.estimate(gram)
    for lost in (60, 200):
        assert abs(npc_dask.estimate(gram.drop([lost])).recommended - whole.recommended) <= 5
    assert whole.dominant <= 3
    shuffled = npc_dask.estimate(np.random.default_rng(0).permutation(stack))
    assert whole.interval[0] <= shuffled.recommended <= whole.interval[1]
