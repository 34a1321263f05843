"""The stored files of version 3, against dense computations on the data that they were made of."""

import shutil

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import subspace_angles

import npc_dask
from tests.api.test_projection import SITES, write_bed
from tests.processes import ROOT
from tests.reference import assert_close, assert_is_gram_of, prepared

STORED = ROOT / "tests" / "stored"


def planted(n, d):
    """Two components, and the same with noise. RandomState's numbers never change."""
    normal = np.random.RandomState(0).standard_normal
    clean = normal((n, 2)) * [3, 2] @ normal((2, d))
    return clean, clean + normal((n, d))


def scores_of(x):
    left, values, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    return left * values


CLEAN, WIDE = planted(24, 60)
TALL = planted(60, 12)[1]
GAPPY = np.where(np.arange(WIDE.size).reshape(WIDE.shape) % 13, WIDE, np.nan)
SPOILT = WIDE.copy()
SPOILT[:, 0] += 200 * np.cos(np.arange(24) ** 2)
SPOILT[7] = SPOILT[3]
CALLS = np.clip(WIDE / 3 + 2, 0, 4).round()
BOTH = xr.Dataset({"u": (("sample", "i"), WIDE[:, :25]), "v": (("sample", "j"), WIDE[:, 25:])})
pytestmark = pytest.mark.filterwarnings("ignore::npc_dask.NpcWarning")


def test_a_gram_matrix_keeps_what_its_missing_values_were_filled_from():
    gram = npc_dask.load_gram(STORED / "gram-v3.nc")
    assert gram.origin.settings.missing == "lowrank"
    assert gram.gaps.tolist() == np.isnan(GAPPY).sum(axis=1).tolist()
    whole, by_means = (x @ x.T / 60 for x in (prepared(WIDE)[0], prepared(GAPPY)[0]))
    assert np.linalg.norm(gram.matrix - whole) < np.linalg.norm(by_means - whole) / 5
    # Only data that is filled as it was then gives loadings of length 1.
    loadings = npc_dask.loadings(GAPPY, npc_dask.estimate(gram), n_components=2).to_numpy()
    assert_close(loadings @ loadings.T, np.eye(2))


def test_a_result_without_a_gram_matrix():
    result, scores = npc_dask.load_result(STORED / "result-v3-covariance.nc"), scores_of(TALL)
    assert (result.gram, result.recommended, result.n_features) == (None, 2, 12)
    assert "covariance, 9 passes" in repr(result)
    assert_close(result.eigenvalues, (scores**2).sum(axis=0) / 12)
    assert_close(abs(result.first_scores(2)), abs(scores[:, :2]))
    loadings = npc_dask.loadings(TALL, result, n_components=2)
    assert_close(npc_dask.project(TALL, loadings), result.first_scores(2))


def test_a_result_with_fitted_components_and_a_sample_set_aside():
    result = npc_dask.load_result(STORED / "result-v3-fitted.nc")
    assert (result.n_components, result.interval) == (2, (2, 2))
    assert result.set_aside["reason"].to_dict() == {7: "duplicate of '3'"}
    assert_is_gram_of(result.gram, SPOILT)
    assert_close(result.eigenvalues, (scores_of(SPOILT) ** 2).sum(axis=0)[:22] / 60)
    planted_scores = scores_of(CLEAN)[:, :2]
    assert subspace_angles(result.scores - result.scores.mean(axis=0), planted_scores).max() < 0.15
    loadings = npc_dask.loadings(SPOILT, result)
    assert np.flatnonzero(loadings["scale"] > 10).tolist() == [0]
    assert_close(loadings["mean"], np.delete(SPOILT, 7, axis=0).mean(axis=0))
    assert_close(npc_dask.project(SPOILT, loadings), result.scores)


def test_loadings_keep_their_ploidy(tmp_path):
    """Calls of ploidy 2 are doubled to meet loadings of ploidy 4."""
    mean, halved = CALLS.mean(axis=0), CALLS // 2
    scale = np.sqrt(mean * (1 - mean / 4))
    right = np.linalg.svd((CALLS - mean) / scale)[2][:2]
    diploid = write_bed(tmp_path / "x.bed", halved, SITES[:60])
    for data, calls in ((CALLS, CALLS), (diploid, 2 * halved)):
        scores = npc_dask.project(data, STORED / "loadings-v3.nc")
        assert_close(abs(scores), abs((calls - mean) / scale @ right.T))


def test_loadings_of_several_variables():
    scores = npc_dask.project(BOTH, STORED / "loadings-v3-variables.nc")
    assert_close(abs(scores), abs(scores_of(WIDE)[:, :2]))


def test_a_checkpoint_of_the_covariance_solver_resumes(tmp_path):
    """A part that was not used would have been written again. Later passes may change."""

    def first_passes(folder):
        parts = [*folder.glob("moments*"), *folder.glob("covariance*")]
        return {part.name: part.stat().st_mtime_ns for part in parts}

    stored = STORED / "checkpoint-v3-covariance"
    folder = shutil.copytree(stored, tmp_path / "c")
    result = npc_dask.estimate(TALL, solver="covariance", checkpoint=folder)
    assert first_passes(folder) == first_passes(stored)
    assert_close(abs(result.first_scores(2)), abs(scores_of(TALL)[:, :2]))
    with pytest.raises(npc_dask.NpcError, match="data has been changed"):
        npc_dask.estimate(TALL + 1, solver="covariance", checkpoint=folder)
