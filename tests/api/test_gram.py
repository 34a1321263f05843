import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import detrend

import npc_dask
from npc_dask import NpcError
from tests.processes import ROOT
from tests.reference import assert_close, assert_is_gram_of, spiked

X = spiked(12, (900,))
NAMES = [f"s{i}" for i in range(12)]


def labelled(x=X, names=NAMES):
    coords = {"sample": names, "group/kind": ("sample", [name[-1] < "5" for name in names])}
    return xr.DataArray(x, coords, ("sample", "gene"))


@pytest.mark.parametrize("name", ["g.zarr", "g.nc"])
@pytest.mark.parametrize(
    "names", [NAMES, ["é=<b>"] * 12, np.arange(12), pd.date_range("2000", periods=12, freq="6h")]
)
def test_a_saved_matrix_comes_back_whole(tmp_path, name, names):
    data = labelled().assign_coords(sample=names, **{"<b> ": ("sample", NAMES)})
    gram = npc_dask.compute_gram(data, mask=np.arange(900) > 3, weights=np.arange(900.0))
    gram.save(tmp_path / name)
    xr.testing.assert_identical(npc_dask.load_gram(tmp_path / name).to_dataset(), gram.to_dataset())
    with xr.open_dataset(tmp_path / name) as opened:
        assert np.array_equal(opened["gram"], gram.matrix)
    from_store = npc_dask.estimate(tmp_path / name, alpha=0.05)
    assert from_store.estimates == npc_dask.estimate(gram, alpha=0.05).estimates


@pytest.mark.parametrize("name", ["gram-v1.zarr", "gram-v1.nc"])
def test_version_1_opens(name):
    gram = npc_dask.load_gram(ROOT / "tests" / "stored" / name)
    x = np.arange(8 * 20).reshape(8, 20) ** 2 % 7
    assert_is_gram_of(gram, x, weights=np.arange(20))
    assert gram.samples.tolist() == list("abcdefgh")
    assert gram.annotations["age"].tolist() == list(range(8))
    assert gram.origin.left_out == {"of weight zero": 1}
    assert gram.weights.tolist() == list(range(20))


def test_version_2_opens_with_what_was_regressed_out():
    gram = npc_dask.load_gram(ROOT / "tests" / "stored" / "gram-v2.nc")
    x = np.arange(12 * 20).reshape(12, 20) ** 2 % 7
    assert_is_gram_of(gram, detrend(x, axis=0))
    assert_is_gram_of(gram.drop([11]), detrend(x[:11], axis=0))


def test_a_broken_copy_and_a_newer_version_are_refused(tmp_path):
    for name in ("lost", "newer"):
        npc_dask.compute_gram(X).save(tmp_path / name)
    (tmp_path / "lost/gram/0.0").unlink()
    with pytest.raises(NpcError, match="damaged"):
        npc_dask.estimate(tmp_path / "lost")
    attrs = tmp_path / "newer/.zattrs"
    attrs.write_text(json.dumps(json.loads(attrs.read_text()) | {"npc_dask_format_version": 99}))
    with pytest.raises(NpcError, match="upgrade"):
        npc_dask.load_gram(tmp_path / "newer")


def test_saving_replaces_nothing_unasked(tmp_path):
    first, second = npc_dask.compute_gram(X), npc_dask.compute_gram(2 * X)
    first.save(tmp_path / "g")
    with pytest.raises(NpcError, match="already exists"):
        second.save(tmp_path / "g")
    with pytest.raises(NpcError, match="not a Zarr store"):
        second.save(tmp_path, overwrite=True)
    second.save(tmp_path / "g", overwrite=True)
    assert np.array_equal(npc_dask.load_gram(tmp_path / "g").matrix, second.matrix)
    assert [path.name for path in tmp_path.iterdir()] == ["g"]


def test_a_failed_save_keeps_the_old_store(tmp_path, monkeypatch):
    def fail(self, store, **_):
        store.root.mkdir()
        raise OSError(28, "No space left on device")

    gram = npc_dask.compute_gram(X)
    gram.save(tmp_path / "g")
    monkeypatch.setattr(xr.Dataset, "to_zarr", fail)
    with pytest.raises(NpcError, match="No space left"):
        gram.save(tmp_path / "g", overwrite=True)
    assert np.array_equal(npc_dask.load_gram(tmp_path / "g").matrix, gram.matrix)
    assert [path.name for path in tmp_path.iterdir()] == ["g"]


def test_matrices_add_by_label_and_by_d():
    left = npc_dask.compute_gram(labelled(X[:, :200]))
    right = npc_dask.compute_gram(labelled(X[::-1, 200:], NAMES[::-1]))
    whole = npc_dask.compute_gram(X)
    for total in (left + right, sum([left, right]), npc_dask.estimate([left, right]).gram):
        assert_is_gram_of(total, X)
        assert_close(total.loudest, whole.highest_variance)
        assert total.samples.tolist() == NAMES


def test_unlike_matrices_do_not_add():
    gram = npc_dask.compute_gram(labelled())
    with pytest.raises(NpcError, match="'s11' not in both"):
        gram + npc_dask.compute_gram(labelled()[:11])
    with pytest.raises(NpcError, match="scale=False and the other scale=True"):
        gram + npc_dask.compute_gram(labelled(), scale=True)


@pytest.mark.parametrize("center", [True, False])
def test_a_subset_is_centred_anew(center):
    gram = npc_dask.compute_gram(labelled(), center=center)
    subset = gram.sel(["s7", "s1", "s3"])
    assert_is_gram_of(subset, X[[7, 1, 3]], center=center)
    assert subset.annotations["group_kind"].tolist() == [False, True, True]
    assert_is_gram_of(gram.drop("s0"), X[1:], center=center)
    assert_is_gram_of(gram.sel(np.arange(12) < 5), X[:5], center=center)
    assert "approximate" not in repr(subset)
    assert "approximate" in repr(npc_dask.compute_gram(labelled(), scale=True).drop("s0"))
    with pytest.raises(NpcError, match="No sample is labelled 'nobody'"):
        gram.sel(["s1", "nobody"])


def test_options_cannot_change_a_finished_matrix():
    gram = npc_dask.compute_gram(X)
    assert npc_dask.estimate(gram, center=True, memory="1GB").gram is gram
    with pytest.raises(NpcError, match="scale= cannot change"):
        npc_dask.estimate(gram, scale=True)
