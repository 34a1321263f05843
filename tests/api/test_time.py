"""When each sample was taken, and in which series, against designs written out by hand."""

import cftime
import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import npc_dask
from npc_dask import compute_gram
from npc_dask.support.calendars import times_of
from tests.api.test_regression import N, X, residuals, series
from tests.reference import assert_is_gram_of

MONTHS = pd.date_range("2000-01-01", periods=N, freq="MS")
SEASONS = np.eye(12)[np.arange(N) % 12]
WINTER = np.isin(np.arange(N) % 12, [0, 1, 11])


def ensemble(x=X, length=16):
    coords = {"member": np.arange(N // length), "time": MONTHS[:length]}
    return xr.DataArray(x.reshape(-1, length, x.shape[1]), coords, ("member", "time", "cell"))


def test_members_share_one_trend_and_one_cycle():
    data, steps = ensemble(), np.arange(N) % 16
    right = residuals(X, (MONTHS - MONTHS[0]).days[steps], np.eye(12)[steps % 12])
    stacked = {"sample_dim": ("member", "time")}
    for period in (True, 12):
        fitted = {"detrend": 1, "deseason": period}
        for gram in (
            compute_gram(data, **stacked, **fitted),
            compute_gram(compute_gram(data, **stacked), **fitted),
            compute_gram(data.stack(sample=("member", "time")), **fitted),
        ):
            assert_is_gram_of(gram, right)
            assert "in time that is the same for each member" in gram.origin.notes[-1]


def test_the_order_of_an_ensemble_and_its_series():
    select = {"time": [f"2000-{month:02}" for month in (1, 2, 3, 4, 7, 8)]}
    timeline = compute_gram(ensemble(), sample_dim=("time", "member"), select=select).timeline
    assert timeline.order().tolist() == np.arange(18).reshape(6, 3).T.ravel().tolist()
    assert timeline.series.tolist() == [0, 1, 2] * 6


def test_an_ensembles_trend_is_named_and_drawn_member_by_member():
    from matplotlib.figure import Figure

    from npc_dask.report.drawing import courses

    data = ensemble(X + 3 * np.outer(np.arange(N) % 16, np.cos(np.arange(X.shape[1]))))
    result = npc_dask.estimate(data, sample_dim=("member", "time"), method="auto")
    assert result.components.goes_with[1] == "trend"
    courses.draw(result, 1, figure := Figure())
    assert [len(line.get_xdata()) for line in figure.axes[0].lines[1:]] == [16] * 3


def test_years_and_months_as_two_dimensions_are_one_series():
    coords = {"year": range(2000, 2004), "month": range(1, 13)}
    data = xr.DataArray(X.reshape(4, 12, -1), coords, ("year", "month", "cell"))
    gram = compute_gram(data, sample_dim=("year", "month"), detrend=1, deseason=True)
    assert_is_gram_of(gram, residuals(X, (MONTHS - MONTHS[0]).days, SEASONS))


@pytest.fixture
def runs(tmp_path):
    for number, part in enumerate(np.split(X, [20])):
        nibabel.Nifti1Image(part.T.reshape(9, 10, 10, -1), None).to_filename(
            tmp_path / f"{number}.nii"
        )
    return tmp_path / "*.nii"


def test_each_run_has_its_own_drift_and_starts_its_own_cycle(runs):
    run, steps = np.eye(2)[(np.arange(N) >= 20).astype(int)], np.r_[:20, : N - 20]
    design = np.column_stack([run, run * steps[:, None], np.eye(3)[steps % 3]])
    gram = compute_gram(runs, detrend=1, deseason=3)
    assert_is_gram_of(gram, residuals(X, design))
    assert "for each file (2)" in gram.origin.notes[-1]
    kept = np.delete(np.arange(N), [0, 20, 21])
    gram = compute_gram(runs, detrend=1, deseason=3, samples=kept)
    assert_is_gram_of(gram, residuals(X[kept], design[kept]))


def test_a_table_of_confounds_for_each_run(runs, tmp_path):
    shifts = np.split(np.random.default_rng(0).standard_normal(N), [20])
    tables = [pd.DataFrame({"x": one, "x_derivative1": pd.Series(one).diff()}) for one in shifts]
    tables[1]["motion_outlier00"] = np.eye(N - 20)[5]
    paths = [tmp_path / f"{number}.tsv" for number in range(2)]
    for table, path in zip(tables, paths, strict=True):
        table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    whole = pd.concat(tables).fillna({"motion_outlier00": 0})
    assert_is_gram_of(
        compute_gram(runs, covariates=paths), residuals(X, whole.fillna(whole.mean()))
    )
    with pytest.raises(npc_dask.NpcError, match="in the same order"):
        compute_gram(runs, covariates=paths[::-1])


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_means_stamped_at_their_end_belong_to_their_period(tmp_path, calendar):
    edges = xr.date_range("2000-01-01", periods=N + 1, freq="MS", calendar=calendar).to_numpy()
    data = series(edges[1:]).to_dataset(name="x")
    data["edges"] = ("time", "side"), np.column_stack([edges[:-1], edges[1:]])
    data.time.attrs["bounds"] = "edges"
    data.to_netcdf(tmp_path / "x.nc", encoding={"time": {"units": "days since 2000-01-01"}})
    for given in (data, tmp_path / "x.nc"):
        assert_is_gram_of(compute_gram(given, select={"season": "DJF"}), X[WINTER])
        gram = compute_gram(given, select={"time": slice("2001", "2001")})
        assert_is_gram_of(gram, X[12:24])
        assert gram.timeline.times.month.tolist() == list(range(1, 13))


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (MONTHS.strftime("%Y%m15").astype(int), {}),
        (MONTHS.strftime("%Y%m").astype(int), {}),
        (MONTHS.strftime("%Y%m%d").astype(int) + 0.5, {"units": "day as %Y%m%d.%f"}),
        (MONTHS.strftime("sst2_%Y.%m.%d.tif"), {}),
        (np.arange(N), {"units": "months since 2000-1-1 00:00:00"}),
        (np.arange(N) + 480.5, {"units": "months since 1960-01-01", "calendar": "360"}),
        (np.arange(N) * 365.25 / 12, {"units": "days since 2000-01-01"}),
    ],
)
def test_months_however_they_are_written(values, attrs):
    data = series(np.asarray(values))
    data.time.attrs = attrs
    assert_is_gram_of(compute_gram(data, deseason=True), residuals(X, SEASONS))
    assert_is_gram_of(compute_gram(data, select={"season": "DJF"}), X[WINTER])
    assert_is_gram_of(compute_gram(data, select={"time": slice("2001-02", "2002")}), X[13:36])


def test_compact_dates_are_as_far_apart_as_cftime_says():
    dates = cftime.num2date(np.arange(0, 9000, 7), "hours since 1999-12-20")
    labels = np.array([int(date.strftime("%Y%m%d%H")) for date in dates])
    np.testing.assert_allclose(times_of(labels).days * 24, np.arange(0, 9000, 7))


@pytest.mark.parametrize(
    "labels", [range(20180101, 20180130), range(20180101, 20180301), ["a201801", "b201901"]]
)
def test_serial_numbers_are_no_dates(labels):
    assert times_of(np.array(labels)) is None


@pytest.mark.parametrize("chunks", [None, {"time": 10, "expver": 1}])
def test_versions_that_fill_each_other_are_merged_or_named(chunks):
    both = np.full((N, 2, X.shape[1]), np.nan)
    both[:-3, 0], both[-3:, 1] = X[:-3], X[-3:]
    data = xr.DataArray(both, {"expver": [1, 5]}, ("time", "expver", "cell"))
    data = data.chunk(chunks) if chunks else data
    assert_is_gram_of(compute_gram(data), X)
    assert_is_gram_of(compute_gram(data, select={"expver": 1, "time": slice(40)}), X[:40])
    warnings = compute_gram(data.rename(expver="release")).origin.warnings
    assert any("along 'release' fill each other" in one for one in warnings)
