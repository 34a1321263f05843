import numpy as np
import pytest

from npc_dask.stats.rank import RankCheck, check_rank


def low_rank(rank, n=40, d=600, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, rank)) @ rng.normal(size=(rank, d))


def noise(n=40, d=600):
    return np.random.default_rng(1).normal(size=(n, d))


@pytest.mark.parametrize("shape", [(40, 600), (200, 30), (60, 60)])
@pytest.mark.parametrize("rank", [1, 3, 20])
@pytest.mark.parametrize(
    ("dtype", "offset"),
    [("f8", 0), ("f8", 1e6), ("f8", 1e12), *(("f4", size) for size in (0, 100, 1024, 3e3, 3e4))],
)
def test_rounding_is_not_noise(evidence_of, shape, rank, dtype, offset):
    for offsets in (offset, np.linspace(0, offset, shape[1])):
        found = check_rank(evidence_of((low_rank(rank, *shape) + offsets).astype(dtype)))
        assert found.exact == rank
        assert f"rank {rank} and no noise" in found.warning


NOISY = {
    "faint noise": low_rank(3) + 1e-4 * noise(),
    "faint noise in float32": (low_rank(3) + 1e-3 * noise() + 1000).astype("f4"),
    "noise on a large offset": low_rank(3) + noise() + 1e9,
    "16-bit images with a count of noise": np.rint(1000 * low_rank(3) + noise()),
    "genotypes": (low_rank(1) + noise() > 0) + (noise()[::-1] > 0) * 1.0,
    "repeated samples": np.tile(noise(10), (4, 1)),
    "more samples than features": noise(100, 12),
    "as many samples as features": noise(60, 60),
    "constant features": np.hstack([noise(40, 12), np.zeros((40, 500))]),
    "blank samples": np.vstack([noise(10), np.zeros((10, 600))]),
    "centred beforehand": noise(9) - noise(9).mean(axis=0),
}


@pytest.mark.parametrize("name", NOISY)
def test_an_explained_rank_passes(evidence_of, name):
    assert check_rank(evidence_of(NOISY[name])) == RankCheck()
    if "offset" not in name and "float32" not in name:
        assert check_rank(evidence_of(NOISY[name], center=False)) == RankCheck()


def test_copies_of_a_few_patterns_have_no_noise(evidence_of):
    assert check_rank(evidence_of(np.tile(noise(3), (10, 1)))).exact == 2


def test_an_offset_that_hides_everything_is_named(evidence_of):
    assert "center=True" in check_rank(evidence_of(noise() + 1e8, center=False)).warning


def test_removed_batch_means_do_not_make_data_noise_free(evidence_of):
    batches = (low_rank(3) + noise()).reshape(4, 10, -1)
    found = check_rank(evidence_of(np.vstack(batches - batches.mean(axis=1, keepdims=True))))
    assert found.exact is None
    assert "rank 36 where 39 was expected" in found.warning
