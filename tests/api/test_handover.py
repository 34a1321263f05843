"""What is handed over is what was counted."""

import json
from dataclasses import fields, replace

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import npc_dask
from npc_dask import plots
from npc_dask.cli import app
from npc_dask.records.provenance import Provenance
from npc_dask.sklearn import AutoPCA

N, D = 80, 900


def planted(sizes=(0.8, 0.6, 0.5), n=N, d=D):
    rng = np.random.default_rng(0)
    clean = rng.standard_normal((n, len(sizes))) * sizes @ rng.standard_normal((len(sizes), d))
    return clean, clean + rng.standard_normal((n, d)), rng


def truncated(x, count):
    u, s, vt = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    return x.mean(axis=0) + u[:, :count] * s[:count] @ vt[:count]


def rms(values):
    return np.sqrt(np.mean(np.square(np.asarray(values))))


@pytest.fixture(scope="module")
def spoilt():
    """Three hot pixels, a bad frame (20) and a duplicate (7), the data before, a result."""
    clean, before, rng = planted()
    x = before.copy()
    x[:, :3] += 80 * rng.standard_normal((N, 3))
    x[20] += 60 * rng.standard_normal(D)
    x[7] = x[3]
    return clean, before, x, npc_dask.estimate(x, method="auto")


def test_the_signal_is_rebuilt_and_not_the_faults(spoilt):
    clean, before, x, result = spoilt
    good = np.ix_(np.setdiff1d(range(N), [7, 20]), range(3, D))
    best = rms((truncated(before, 3) - clean)[good])
    assert result.n_components == 3
    assert rms((npc_dask.reconstruct(x, result).values - clean)[good]) < 1.1 * best
    assert rms((truncated(x, 3) - clean)[good]) > 3 * best
    assert "sets 2 samples aside and gives 3 features less weight" in repr(result)


def test_scores_loadings_projection_and_denoised_data_agree(spoilt):
    *_, x, result = spoilt
    found = npc_dask.loadings(x, result).compute()
    v, mean, scale = found.values, found["mean"].values, found["scale"].values
    np.testing.assert_allclose(v @ v.T, np.eye(3), atol=1e-8)
    np.testing.assert_allclose((x - mean) / scale @ v.T, result.scores, atol=1e-6)
    np.testing.assert_allclose(npc_dask.project(x, found), result.scores, atol=1e-6)
    np.testing.assert_allclose(mean, np.delete(x, [7, 20], axis=0).mean(axis=0), atol=1e-9)
    rebuilt = mean + result.scores @ v * scale
    np.testing.assert_allclose(npc_dask.reconstruct(x, result), rebuilt, atol=1e-6)
    np.testing.assert_allclose(found["shrinkage"], result.inflation**-2)
    assert scale[:3].min() > 30
    assert np.median(scale) == 1
    assert result.noise_variance == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"precision": "single"},
        {"samples": range(N - 1, 1, -1)},
        {"samples": range(N - 1, 1, -1), "solver": "iterative"},
        {"solver": "covariance"},
        {"center": False},
        {"holes": 0.02},
    ],
)
def test_projection_gives_the_scores_under_any_preparation(spoilt, options):
    options, x = dict(options), spoilt[2].copy()
    x[np.random.default_rng(1).random(x.shape) < options.pop("holes", 0)] = np.nan
    result = npc_dask.estimate(x, method="auto", **options)
    found = npc_dask.loadings(x, result)
    assert found["scale"][:3].min() > 10
    np.testing.assert_allclose(npc_dask.project(x[result.samples], found), result.scores, atol=0.02)


@pytest.mark.parametrize("solver", ["gram", "iterative"])
def test_filled_scores_and_their_projection_are_near_those_of_the_whole_data(spoilt, solver):
    """The two differ a little: one fills from shrunken components, the other fits what is there."""
    x = spoilt[2]
    gappy = np.where(np.random.default_rng(1).random(x.shape) < 0.02, np.nan, x)
    result = npc_dask.estimate(gappy, method="auto", missing="lowrank", solver=solver)
    found = npc_dask.loadings(gappy, result).compute()
    assert found["scale"][:3].min() > 10
    np.testing.assert_allclose(found.values @ found.values.T, np.eye(3), atol=1e-6)
    whole = npc_dask.project(x, found).values
    by_means = npc_dask.project(gappy, found, missing="mean").values
    for scores in (result.scores, npc_dask.project(gappy, found).values):
        assert np.median(abs(scores - whole)) < np.median(abs(by_means - whole)) / 2


@pytest.mark.parametrize("way", ["gram", "iterative", "afterwards"])
def test_the_loadings_give_the_scores_of_what_the_covariates_leave(spoilt, way):
    """`project` refuses such loadings, so the residuals are projected by hand."""
    design = np.column_stack([np.ones(N), np.random.default_rng(2).standard_normal(N)])
    x = spoilt[2] + np.outer(design[:, 1], np.linspace(-3, 3, D))
    data, options = (npc_dask.compute_gram(x), {}) if way == "afterwards" else (x, {"solver": way})
    result = npc_dask.estimate(data, method="auto", covariates=design[:, 1:], **options)
    found = npc_dask.loadings(x, result).compute()
    assert result.n_components == 3
    assert found["scale"][:3].min() > 10
    residuals = x - design @ np.linalg.lstsq(design, x)[0] + x.mean(axis=0)
    prepared = (residuals - found["mean"].values) / found["scale"].values
    np.testing.assert_allclose(prepared @ found.values.T, result.scores, atol=1e-5)


@pytest.mark.parametrize("solver", ["gram", "iterative"])
def test_several_variables_keep_their_weights(spoilt, solver):
    x = spoilt[2]
    parts = {"u": (("sample", "i"), x[:, 2:300]), "v": (("sample", "j"), x[:, np.r_[:2, 300:D]])}
    data = xr.Dataset(parts)
    result = npc_dask.estimate(data, variable=["u", "v"], method="auto", solver=solver)
    found = npc_dask.loadings(data, result).compute()
    assert min(found["u_scale"][0], *found["v_scale"][:2]) > 10
    np.testing.assert_allclose(npc_dask.project(data, found), result.scores, atol=1e-5)


def test_a_subset_of_a_gram_matrix_keeps_its_weights(spoilt):
    x = spoilt[2]
    result = npc_dask.estimate(spoilt[3].gram.sel(range(70, 5, -1)), method="auto")
    found = npc_dask.loadings(x, result)
    assert found["scale"][:3].min() > 10
    np.testing.assert_allclose(npc_dask.project(x[70:5:-1], found), result.scores, atol=1e-6)


@pytest.mark.parametrize("inherited", ["scales", "filled values"])
def test_a_subset_that_cannot_keep_its_weights_says_so(spoilt, inherited):
    x = spoilt[2] + 1000
    x[30, 0] = np.nan if inherited == "filled values" else x[30, 0]
    gram = npc_dask.compute_gram(x, scale=inherited == "scales" and "poisson")
    result = npc_dask.estimate(gram.sel(range(60)), method="auto")
    with pytest.warns(npc_dask.NpcWarning, match="full weight.*samples="):
        npc_dask.loadings(x, result)


def test_samples_set_aside_are_listed_with_their_reasons(spoilt):
    result = spoilt[3]
    assert list(result.set_aside.index) == [7, 20]
    assert "duplicate of '3'" in result.set_aside.loc[7, "reason"]
    listed = json.loads(json.dumps(result.to_dict()))["set_aside"]
    assert [one["sample"] for one in listed] == ["7", "20"]
    assert "leaves out 2 samples" in result.to_html()


def test_the_papers_methods_and_the_eigenvalues_stay_ordinary(spoilt):
    *_, x, auto = spoilt
    u, s, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    result = npc_dask.estimate(auto.gram)
    np.testing.assert_allclose(abs(result.first_scores(3)), abs(u * s)[:, :3], atol=1e-7)
    np.testing.assert_allclose(auto.eigenvalues[:9], s[:9] ** 2 / D)
    assert any('method="auto" gives those of the fitted' in note for note in result.notes)


def test_ordinary_data_keep_exactly_their_ordinary_components():
    clean, _, rng = planted()
    x = clean + rng.standard_normal((N, D)) * rng.uniform(0.9, 1.1, (N, 1))
    result = npc_dask.estimate(x, method="auto")
    np.testing.assert_allclose(npc_dask.reconstruct(x, result), truncated(x, 3), atol=1e-10)
    assert result.set_aside.empty
    assert "fitted model" not in repr(result)


def test_more_components_than_the_model_holds_are_ordinary_and_say_so(spoilt):
    *_, x, result = spoilt
    with pytest.warns(npc_dask.NpcWarning, match="those of ordinary PCA"):
        whole = npc_dask.reconstruct(x, result, len(result.eigenvalues))
    np.testing.assert_allclose(whole, x, atol=1e-6)


@pytest.mark.parametrize(("name", "has_gram"), [("r.zarr", True), ("r.nc", False)])
def test_the_fit_is_stored_with_or_without_a_gram_matrix(spoilt, tmp_path, name, has_gram):
    *_, x, result = spoilt
    if not has_gram:
        plain = {field.name: getattr(result.gram, field.name) for field in fields(Provenance)}
        result = replace(result, provenance=Provenance(**plain))
    result.save(tmp_path / name)
    again = npc_dask.load_result(tmp_path / name)
    assert (again.gram is not None, repr(again)) == (has_gram, repr(result))
    assert again.set_aside.equals(result.set_aside)
    xr.testing.assert_allclose(again.to_dataset(), result.to_dataset())
    np.testing.assert_array_equal(again.to_dataset()["scores"][:, :3], result.scores)
    xr.testing.assert_allclose(*(npc_dask.loadings(x, one) for one in (again, result)))


def test_autopca_transforms_by_the_fit(spoilt):
    x, pca = spoilt[2], AutoPCA(method="auto")
    scores = pca.fit_transform(x)
    np.testing.assert_allclose(pca.transform(x), scores, atol=1e-6)
    np.testing.assert_allclose(pca.inverse_transform(scores), npc_dask.reconstruct(x, pca.result_))
    kept = np.delete(scores, [7, 20], axis=0)
    np.testing.assert_allclose(np.diag(pca.explained_variance_), np.cov(kept.T), atol=1e-8)
    assert (np.diff(pca.explained_variance_) < 0).all()


def test_the_plot_and_the_table_give_one_height(spoilt):
    from matplotlib.figure import Figure

    ax = plots.scree(spoilt[3], ax=Figure().add_subplot())
    heights = ax.lines[1].get_ydata() / ax.lines[-1].get_ydata()[0]
    np.testing.assert_allclose(heights, spoilt[3].components["above_noise"][:3])


def test_dominant_stands_beside_detectable():
    x = planted((30, 20, 0.9, 0.8, 0.7, 0.6, 0.5))[1]
    result, values = npc_dask.estimate(x), np.linalg.svd(x - x.mean(axis=0))[1] ** 2
    assert (result.dominant, result.recommended, result.to_dict()["dominant"]) == (2, 7, 2)
    share = values[:2].sum() / values.sum()
    assert f"2 dominant components hold {share:.1%} of the variance; 5 more can" in repr(result)
    assert npc_dask.estimate(planted(())[1]).dominant == 0


def test_scores_that_end_before_the_noise_give_a_lower_bound():
    x = planted()[1]
    x -= x.mean(axis=0)
    scores = x @ np.linalg.svd(x, full_matrices=False)[2][:1].T
    leftover = (x**2).sum(axis=1) - scores[:, 0] ** 2
    assert "1 (a lower bound)" in repr(npc_dask.estimate_from_scores(scores, leftover=leftover))


@pytest.mark.parametrize(("method", "shape"), [("auto", (150, 300)), ("elbow", (300, 150))])
def test_shrinkage_is_that_of_gavish_and_donoho(method, shape):
    clean, x, _ = planted(np.geomspace(0.3, 0.11, 8), *shape)
    result, mean = npc_dask.estimate(x, method=method), x.mean(axis=0)
    u, s, vt = np.linalg.svd(x - mean, full_matrices=False)
    y, beta = s[:8] / np.sqrt(300), 0.5  # with the true noise level, 1
    best = np.sqrt(np.maximum((y**2 - beta - 1) ** 2 - 4 * beta, 0)) / y * np.sqrt(300)
    shrunk = npc_dask.reconstruct(x, result, 8, shrink=True).values
    found = np.einsum("ni,nd,id->i", u[:, :8], shrunk - mean, vt[:8])
    np.testing.assert_allclose(found[:6], best[:6], rtol=0.06)
    assert rms(shrunk - clean) < 0.95 * rms(truncated(x, 8) - clean)


def test_the_command_shrinks_as_the_function_does(spoilt, tmp_path, monkeypatch):
    *_, x, result = spoilt
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", x)
    line = ["estimate", "x.npy", "--method", "auto", "--shrink"]
    assert "add --denoised" in CliRunner().invoke(app, line).output
    assert CliRunner().invoke(app, [*line, "--denoised", "clean.nc"]).exit_code == 0
    shrunk = npc_dask.reconstruct(x, result, shrink=True)
    np.testing.assert_allclose(xr.load_dataarray("clean.nc"), shrunk, atol=1e-7)


def test_denoising_warns_where_there_is_no_noise_floor():
    x = planted(np.arange(1.0, 81) ** -2 * 1e6)[1]
    with pytest.warns(npc_dask.NpcWarning, match="no floor of noise"):
        npc_dask.reconstruct(x, npc_dask.estimate(x, method="auto"))
