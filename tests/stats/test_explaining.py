"""What a component goes with: found when planted, and not otherwise."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

import npc_dask
from npc_dask.stats.explaining import _f_test

N = 60


def table_of(scores, labels=None, **annotations):
    rng = np.random.default_rng(0)
    x = scores @ rng.standard_normal((scores.shape[1], 600)) + rng.standard_normal((N, 600))
    coords = {name: ("case", values) for name, values in annotations.items()}
    coords |= {} if labels is None else {"case": labels}
    return npc_dask.estimate(xr.DataArray(x, coords, ("case", "gene"))).components


def test_groups_and_numbers_are_found_among_many_that_mean_nothing():
    rng = np.random.default_rng(1)
    plate, age = rng.choice(list("abc"), N), rng.uniform(20, 70, N)
    scores = np.column_stack([12 * (plate == "a"), age / 6, rng.standard_normal(N)])
    idle = {f"idle{i}": rng.standard_normal(N) for i in range(30)}
    wells = np.char.add(plate, rng.choice(list("123456"), N))
    age[:5], plate[5:8] = np.nan, ""
    table = table_of(
        scores, plate=plate, well=wells, age=age, name=np.arange(N).astype(str), **idle
    )
    assert table["goes_with"].fillna("").tolist() == ["plate", "age", ""]
    assert table.index.tolist() == [1, 2, 3]
    assert (table["explained"][:2] > 0.9).all() and (table["above_noise"] > 1).all()
    assert table["variance_share"].is_monotonic_decreasing


def test_many_repeated_numbers_may_be_groups_or_a_quantity():
    rng = np.random.default_rng(2)
    subject, dose = np.arange(N) // 4, rng.permutation(N) // 4
    scores = np.column_stack([9 * rng.standard_normal(N // 4)[subject], dose / 2])
    table = table_of(scores, subject=subject, dose=dose)
    assert table["goes_with"].tolist() == ["subject", "dose"]


def test_trends_and_seasons_count_as_annotations():
    steps = np.arange(N)
    scores = np.column_stack([8 * np.sin(steps * np.pi / 6), steps / 8])
    table = table_of(scores, pd.date_range("2001-01-01", periods=N, freq="MS"))
    assert table["goes_with"].tolist() == ["season", "trend"]


def test_one_far_sample_with_one_far_value_is_no_association():
    scores, dose = np.random.default_rng(2).standard_normal((2, N))
    scores[0], dose[0] = 12, 30
    assert table_of(scores[:, None], dose=dose)["goes_with"].isna().all()


def test_the_test_is_anova_for_independent_samples_and_wary_of_slow_ones():
    rng = np.random.default_rng(3)
    groups = np.arange(N) % 3
    scores = np.repeat(rng.standard_normal(N // 3), 3) + 0.4 * groups
    _, p = _f_test(scores[:, None], groups)
    assert p[0] == pytest.approx(stats.f_oneway(*scores.reshape(-1, 3).T).pvalue)
    slow = signal.lfilter([1], [1, -0.8], rng.standard_normal((200, 1000)), axis=0)
    _, p = _f_test(slow, np.arange(200.0))
    assert np.mean(p < 0.05) < 0.1  # plain least squares: about 0.5


def test_noise_has_an_empty_table():
    assert table_of(np.zeros((N, 1)), plate=np.arange(N) % 2).empty
