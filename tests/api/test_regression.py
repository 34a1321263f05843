"""Covariates, trends and seasons, against dense least squares."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import npc_dask
from npc_dask import compute_gram
from npc_dask.cli import app
from tests.reference import assert_close, assert_is_gram_of, prepared, spiked

N = 48
RNG = np.random.default_rng(1)
NAMES = [f"s{i}" for i in range(N)]
KNOWN = pd.DataFrame({"batch": RNG.choice(list("abc"), N), "age": RNG.uniform(20, 70, N)}, NAMES)
DESIGN = pd.get_dummies(KNOWN, dtype=float).to_numpy()
X = spiked(N, (900,)) + DESIGN @ RNG.standard_normal((4, 900))
FRAME = pd.DataFrame(X, NAMES)


def residuals(x, *columns):
    design, x = np.column_stack([np.ones(len(x)), *columns]), prepared(x)[0]
    return x - design @ np.linalg.lstsq(design, x)[0]


def series(times, x=X):
    return xr.DataArray(x[: len(times)], {"time": times}, ("time", "cell"))


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("kind", ["float", "gaps", "int16"])
def test_gaps_are_filled_before_the_fit_and_scales_come_after(scale, kind):
    gaps = np.random.default_rng(0).random(X.shape) < 0.03
    x = {"float": X, "gaps": np.where(gaps, np.nan, X), "int16": X.astype("int16")}[kind]
    gram = compute_gram(pd.DataFrame(x, NAMES), covariates=KNOWN[::-1], scale=scale)
    assert_is_gram_of(gram, residuals(x, DESIGN), scale=scale)


def test_every_form_of_covariates_gives_one_matrix(tmp_path):
    KNOWN[::-1].rename_axis("sample").to_csv(tmp_path / "named.csv")
    KNOWN[["age", "batch"]].to_csv(tmp_path / "in_order.tsv", sep="\t", index=False)
    KNOWN.assign(IID=NAMES, FID="f")[["FID", "IID", "age", "batch"]].rename(
        columns={"FID": "#FID"}
    ).to_csv(tmp_path / "plink.cov", sep=" ", index=False)
    np.savetxt(tmp_path / "motion.par", DESIGN)
    coords = {"sample": NAMES} | {name: ("sample", column) for name, column in KNOWN.items()}
    data = xr.DataArray(X, coords, ("sample", "gene"))
    forms = [["batch", "age"], DESIGN, KNOWN.to_dict("list"), KNOWN.to_xarray()]
    for given in [*forms, *tmp_path.iterdir()]:
        assert_is_gram_of(compute_gram(data, covariates=given), residuals(X, DESIGN))
    one = residuals(X, DESIGN[:, 1:])
    for given in ("batch", KNOWN.batch, list(KNOWN.batch), data.batch):
        assert_is_gram_of(compute_gram(data, covariates=given), one)


def test_a_column_of_an_array_is_never_taken_for_labels():
    steps = np.random.default_rng(0).permutation(N)
    gram = compute_gram(X, covariates=np.column_stack([steps, KNOWN.age]))
    assert_is_gram_of(gram, residuals(X, steps, KNOWN.age))


def test_covariates_follow_chosen_samples():
    rows = np.random.default_rng(0).permutation(N)[:30]
    for given in (KNOWN, DESIGN, DESIGN[rows]):
        gram = compute_gram(FRAME, samples=np.array(NAMES)[rows], covariates=given)
        assert_is_gram_of(gram, residuals(X[rows], DESIGN[rows]))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian", "all_leap"])
def test_trend_and_season_are_fitted_together_in_any_calendar(calendar, tmp_path):
    times = xr.date_range("1899-01-01", periods=N, freq="MS", calendar=calendar)
    days = cftime.date2num(list(times), "days since 1899-01-01", calendar) / 1000
    right = residuals(X, np.eye(12)[np.arange(N) % 12], days, days**2)
    series(times).to_netcdf(tmp_path / "x.nc")
    assert_is_gram_of(compute_gram(tmp_path / "x.nc", deseason=True, detrend=2), right)
    compute_gram(series(times)).save(tmp_path / "gram.zarr")
    assert_is_gram_of(compute_gram(tmp_path / "gram.zarr", deseason=True, detrend=2), right)


@pytest.mark.parametrize(
    ("times", "places"),
    [
        (pd.date_range("2001-01-01", periods=N, freq="6h"), np.arange(N) % 4),
        (pd.date_range("2001-01-01", periods=N, freq="QS"), np.arange(N) % 4),
        (
            pd.to_datetime([f"{y}-03-{d:02}" for y in range(2001, 2007) for d in range(1, 9)]),
            np.arange(N) % 8,
        ),
    ],
)
def test_the_cycle_follows_the_spacing_of_the_times(times, places):
    right = residuals(X, np.eye(8)[places])
    assert_is_gram_of(compute_gram(series(times), deseason=True), right)


def test_a_period_and_a_trend_keep_their_places_when_a_sample_is_left_out():
    rows = np.delete(np.arange(N), [3, 20])
    right = residuals(X[rows], np.eye(6)[rows % 6], rows)
    gram = compute_gram(FRAME, samples=np.array(NAMES)[rows], deseason=6, detrend=1)
    assert_is_gram_of(gram, right)
    whole = compute_gram(FRAME, deseason=6, detrend=1)
    assert_is_gram_of(whole.drop(["s3", "s20"]), right)


def test_a_finished_matrix_is_cleaned_without_a_pass_where_that_is_exact(tmp_path):
    compute_gram(FRAME, detrend=1).save(tmp_path / "g.nc")
    gram = npc_dask.estimate(tmp_path / "g.nc", covariates=KNOWN).gram
    assert_is_gram_of(gram, residuals(X, DESIGN, np.arange(N)))
    with pytest.raises(npc_dask.NpcError, match="made with scale=True"):
        compute_gram(compute_gram(FRAME, scale=True), covariates=KNOWN)


def test_only_matrices_cleaned_alike_are_added():
    left = compute_gram(FRAME.iloc[:, :400], covariates=KNOWN)
    total = left + compute_gram(FRAME.iloc[::-1, 400:], covariates=KNOWN)
    assert_is_gram_of(total, residuals(X, DESIGN))
    for other in ({}, {"detrend": 1}):
        with pytest.raises(npc_dask.NpcError, match="different covariates"):
            left + compute_gram(FRAME, **other)


@pytest.mark.parametrize("scale", [False, True])
def test_loadings_are_those_of_the_residuals_and_do_not_project(scale):
    result = npc_dask.estimate(FRAME, covariates=KNOWN, scale=scale, method="auto")
    assert result.n_components == 2
    loadings = npc_dask.loadings(FRAME, result).compute()
    right = np.linalg.svd(prepared(residuals(X, DESIGN), scale=scale)[0], False)[2][:2]
    assert_close(abs(loadings), abs(right), 1e-8)
    with pytest.raises(npc_dask.NpcError, match="were regressed out"):
        npc_dask.project(FRAME, loadings)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": KNOWN[1:]}, "no value for sample 's0'"),
        ({"covariates": KNOWN.assign(age=np.nan)}, "'age' has no value"),
        ({"covariates": KNOWN.rename(index=str.upper)}, "No column .* holds the sample labels"),
        ({"covariates": DESIGN[1:]}, "47 rows, and there are 48"),
        ({"covariates": "sex"}, "neither an annotation"),
        ({"covariates": RNG.random((N, 42))}, "leaves 5 degrees of freedom"),
        ({"deseason": True}, "not labelled by dates"),
        ({"deseason": 40}, "alone at their place"),
        ({"deseason": 1}, "period of 2"),
        ({"detrend": 1, "center": False}, "center=False"),
    ],
)
def test_a_design_that_cannot_be_fitted_is_refused(options, words):
    with pytest.raises(npc_dask.NpcError, match=words):
        compute_gram(FRAME, **options)


def test_the_command_takes_covariates_from_its_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.add_prefix("g").to_csv("x.csv")
    KNOWN.to_csv("known.csv")
    words = "estimate x.csv --deseason 4 --labels known.csv --covariates batch,age -o r.zarr"
    outcome = CliRunner().invoke(app, [*words.split(), "--scores", "s.csv"])
    assert "Regressed out: 'batch' (3 groups), 'age', a cycle of 4 samples" in outcome.output
    right = residuals(X, DESIGN, np.eye(4)[np.arange(N) % 4])
    assert_is_gram_of(npc_dask.load_result("r.zarr").gram, right)
