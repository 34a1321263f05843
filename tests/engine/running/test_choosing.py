"""Pruning and the most variable features, against brute force and plink2."""

import subprocess

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bed_reader import to_bed
from distributed import Client
from typer.testing import CliRunner

import npc_dask
from npc_dask import NpcError
from npc_dask.cli.commands import app
from npc_dask.engine.jobs import choosing
from npc_dask.engine.kernels import linkage
from tests.reference import assert_close, assert_is_gram_of, prepared, write_zarr


def cohort(n=90, d=600, gaps=0.03, seed=0):
    """Mosaics of a few founders, so that near variants are linked."""
    rng = np.random.default_rng(seed)
    founders = rng.random((8, d)) < rng.beta(1, 2, d)
    origins = rng.integers(8, size=(2, n, -(-d // 25))).repeat(25, axis=2)[..., :d]
    x = founders[origins, np.arange(d)].sum(axis=0).astype(float)
    return np.where(rng.random(x.shape) < gaps, np.nan, x)


X = cohort()
CHROMOSOMES = np.repeat(["1", "2", "X"], [210, 300, 90])
POSITIONS = np.concatenate(
    [np.sort(np.random.default_rng(1).integers(1, 3000 * size, size)) for size in (210, 300, 90)]
)


def labelled(x=X, positions=POSITIONS):
    coords = {"chromosome": ("variants", CHROMOSOMES), "position": ("variants", positions)}
    return xr.DataArray(x, coords, ("samples", "variants"))


def write_bed(path, x=X, chromosomes=CHROMOSOMES, positions=POSITIONS):
    ids = [f"v{name}_{at}" for at, name in enumerate(chromosomes)]
    sites = {"chromosome": chromosomes, "bp_position": positions, "sid": ids}
    to_bed(path, np.ascontiguousarray(x), properties=sites)
    return str(path)


def brute_force(x, limit, window, positions=POSITIONS, **filters):
    passing = np.flatnonzero(prepared(x, **filters)[1] & (np.nanstd(x, axis=0) > 0))
    linked = pd.DataFrame(x[:, passing]).corr().to_numpy() ** 2 > limit + 1e-9
    is_counted = isinstance(window, int)
    places = np.arange(len(passing)) if is_counted else positions[passing]
    linked &= abs(places - places[:, None]) <= (
        window - 1 if is_counted else 1000 * int(window[:-2])
    )
    linked &= CHROMOSOMES[passing] == CHROMOSOMES[passing, None]
    frequency = (1 - abs(np.nanmean(x[:, passing], axis=0) - 1)).round(9)
    keep = np.ones(len(passing), bool)
    for new in range(len(passing)):
        for old in np.flatnonzero(linked[new, :new])[::-1]:
            if keep[new] and keep[old]:
                keep[old if frequency[new] > frequency[old] else new] = False
    assert not np.triu(linked[keep][:, keep], 1).any()
    return np.isin(np.arange(x.shape[1]), passing[keep])


@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize(("window", "gaps"), [(7, 0), (400, 0.3), ("30kb", 0.03), ("900kb", 0.002)])
def test_pruning_equals_brute_force(tmp_path, monkeypatch, window, gaps, is_compiled):
    if not is_compiled:
        monkeypatch.setattr(linkage, "compiled", None)
    x = cohort(300, gaps=gaps)
    options = {"min_maf": 0.1, "mask": np.arange(600) % 11 > 0}
    path = write_bed(tmp_path / "x.bed", x)
    gram = npc_dask.compute_gram(path, ld_prune=0.2, ld_window=window, scale="binomial", **options)
    expected = brute_force(x, 0.2, window, **options)
    assert np.array_equal(gram.mask, expected)
    assert_is_gram_of(gram, x, mask=expected, scale="binomial")
    left_out = gram.origin.left_out
    assert left_out["outside the mask"] == 55
    assert left_out["pruned as linked"] == prepared(x, **options)[1].sum() - expected.sum()
    assert sum(left_out.values()) == 600 - gram.n_features


@pytest.mark.parametrize("chunks", [(90, 1), (7, 37), (1, 600)])
@pytest.mark.parametrize("window", [20, "50kb"])
def test_the_kept_set_depends_on_no_chunks_even_among_dosages(tmp_path, chunks, window):
    x = X.copy()
    x[:, 100:140] = abs(x[:, 100:140] - np.random.default_rng(2).random((90, 40)) / 4)
    positions = POSITIONS + np.random.default_rng(3).integers(0, 20_000, 600)  # out of order
    data, expected = labelled(x, positions), brute_force(x, 0.3, window, positions)
    data.to_dataset(name="x").to_zarr(
        tmp_path / "x", encoding={"x": {"chunks": chunks}}, zarr_format=2
    )
    lazy = data.chunk(samples=max(chunks[0], 30), variants=max(chunks[1], 9))
    for given, how in [(tmp_path / "x", {"threads": 3, "memory": "20MB"}), (lazy, {"threads": 1})]:
        gram = npc_dask.compute_gram(given, ld_prune=0.3, ld_window=window, **how)
        assert np.array_equal(gram.mask, expected)


def test_on_a_cluster(tmp_path):
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None):
        lazy = [labelled().chunk(samples=30, variants=width) for width in (70, 600)]
        for data in (write_bed(tmp_path / "x.bed"), *lazy):
            gram = npc_dask.compute_gram(data, ld_prune=0.2)
            assert np.array_equal(gram.mask, brute_force(X, 0.2, "200kb"))


def test_plink2_keeps_about_as_many_and_finds_no_more_to_prune(tmp_path, monkeypatch, program):
    monkeypatch.chdir(tmp_path)
    write_bed("x.bed", cohort(300, 3000, 0.01), ["1"] * 3000, 1000 * np.arange(1, 3001))
    words = "gram x.bed --min-maf 0.05 --ld-prune 0.2 --kept ours.txt -o gram.zarr"
    assert CliRunner().invoke(app, words.split()).exit_code == 0

    def kept_by_plink2(*more):
        words = "--bfile x --maf 0.05 --indep-pairwise 200kb 0.2 --memory 700"
        subprocess.run([program("plink2"), *words.split(), *more], check=True, capture_output=True)
        return (tmp_path / "plink2.prune.in").read_text().split()

    ours = (tmp_path / "ours.txt").read_text().split()
    assert len(ours) == pytest.approx(len(kept_by_plink2()), rel=0.07)
    assert kept_by_plink2("--extract", "ours.txt") == ours


def test_loadings_use_the_kept_set_also_of_a_sum(tmp_path):
    options = {"ld_prune": 0.2, "scale": "binomial", "mask": "autosomes"}
    parts = [
        write_bed(tmp_path / f"{name}.bed", X[:, at], CHROMOSOMES[at], POSITIONS[at])
        for name, at in (("a", slice(0, 210)), ("b", slice(210, 600)))
    ]
    npc_dask.compute_gram(parts, **options).save(tmp_path / "whole.zarr")
    summed = sum(npc_dask.compute_gram(part, **options) for part in parts[::-1])
    for gram in (tmp_path / "whole.zarr", summed):
        result = npc_dask.estimate(gram)
        loadings = npc_dask.loadings(parts, result, n_components=2)
        assert np.array_equal(
            loadings[0].notnull(), brute_force(X, 0.2, "200kb") & (CHROMOSOMES != "X")
        )
        assert_close(npc_dask.project(parts, loadings), result.first_scores(2))


def test_a_checkpoint_keeps_the_choice(tmp_path, monkeypatch):
    options = {"most_variable": 50, "normalize": "total", "checkpoint": tmp_path / "kept"}
    store = write_zarr(tmp_path / "x", np.nan_to_num(X), (90, 50))
    first = npc_dask.compute_gram(store, **options)
    with monkeypatch.context() as patch:
        patch.setattr(choosing, "SurveyKernel", lambda *_, **__: pytest.fail("chose again"))
        second = npc_dask.compute_gram(store, **options)
    assert np.array_equal(first.matrix, second.matrix) and first.origin == second.origin
    with pytest.raises(NpcError, match="another job"):
        npc_dask.compute_gram(store, **options | {"most_variable": 60})


@pytest.mark.parametrize("chunks", [(12, 20, 30), (5, 3, 7)])
def test_the_most_variable_after_the_transform(chunks):
    counts = np.random.default_rng(0).poisson(np.arange(1, 31), (12, 20, 30))
    options = {"normalize": "total", "transform": "log1p", "mask": np.arange(30) > 1}
    values, passing = prepared(counts, **options)
    expected = np.isin(
        np.arange(600), np.flatnonzero(passing)[np.argsort(values.var(axis=0))[-70:]]
    )
    gram = npc_dask.compute_gram(
        da.from_array(counts, chunks), most_variable=70, scale=True, **options
    )
    assert_is_gram_of(gram, counts, scale=True, **options | {"mask": expected.reshape(20, 30)})
    assert gram.origin.left_out == {"outside the mask": 40, "not among the most variable": 490}


def test_ties_go_to_the_first_and_pruning_comes_before():
    rng = np.random.default_rng(0)
    x = rng.permuted(np.tile(rng.random((30, 1)), 200), axis=0)
    assert npc_dask.compute_gram(da.from_array(x, (7, 11)), most_variable=9).mask[:9].all()
    assert npc_dask.compute_gram(x, most_variable=999).n_features == 200
    pruned = np.flatnonzero(brute_force(X, 0.2, "200kb"))
    best = pruned[np.argsort(-prepared(X[:, pruned])[0].var(axis=0).round(9), kind="stable")[:40]]
    both = npc_dask.compute_gram(labelled().chunk(variants=50), ld_prune=0.2, most_variable=40)
    assert np.flatnonzero(both.mask).tolist() == sorted(best)


def test_variants_without_a_position_are_kept_with_a_warning():
    gram = npc_dask.compute_gram(
        labelled(X, POSITIONS * (CHROMOSOMES != "X")), ld_prune=0.2, min_maf=0.1
    )
    assert np.array_equal(gram.mask[510:], prepared(X, min_maf=0.1)[1][510:])
    assert "have no position" in gram.origin.warnings[0]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X, {"ld_window": "50kb"}, "does not give the variants' positions"),
        (X, {"ld_window": "wide"}, "give a number of variants"),
        (X, {"ld_window": 0.5}, "give a number of variants"),
        (X.reshape(90, 20, 30), {}, "along one dimension"),
        (np.ones((9, 5)), {}, r"No feature is left \(5 pruned as constant"),
    ],
)
def test_mistakes(data, options, message):
    with pytest.raises(NpcError, match=message):
        npc_dask.compute_gram(data, ld_prune=0.2, **options)
