"""Projection of variants and genes that are matched by their labels, and the files of scores."""

import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from dask.utils import key_split
from distributed import Client, get_task_stream
from typer.testing import CliRunner

import npc_dask
from npc_dask import NpcError, NpcWarning
from npc_dask.cli.commands import app
from npc_dask.engine.jobs import known
from npc_dask.sources.views import matching
from tests.processes import ROOT
from tests.reference import assert_close, write_zarr

RNG, D = np.random.default_rng(0), 1500
FREQUENCIES = np.clip(RNG.uniform(0.1, 0.9, D) + RNG.normal(0, 0.2, (3, D)), 0.02, 0.98)
ALL = RNG.binomial(2, FREQUENCIES[np.arange(72) % 3]).astype(float)
X, NEW = ALL[:60], ALL[60:]
SITES = pd.DataFrame(
    {
        "chromosome": np.repeat(["1", "23"], D // 2),
        "bp_position": np.arange(D) % (D // 2) * 100 + 100,
        "sid": [f"rs{at}" for at in range(D)],
        "allele_1": "A",
        "allele_2": np.where(np.arange(D) % 10, "G", "T"),
    }
)
SITES.loc[11, ["bp_position", "allele_2"]] = SITES.bp_position[10], "C"  # a split site
SWAP = np.arange(D) % 3 == 0


def write_bed(path, x, sites=SITES, **people):
    to_bed(path, np.ascontiguousarray(x), properties={**sites.to_dict("list"), **people})
    return str(path)


def swapped(sites):
    one, two = sites.allele_1, sites.allele_2
    return sites.assign(allele_1=one.mask(SWAP, two), allele_2=two.mask(SWAP, one))


def dense_scores(x, loadings, kept=slice(None)):
    standard = ((x - loadings["mean"].values) / loadings["scale"].values)[:, kept]
    return np.linalg.lstsq(loadings.values[:, kept].T, standard.T)[0].T


def run(words):
    return CliRunner().invoke(app, words.split())


@pytest.fixture(scope="module")
def loadings(tmp_path_factory):
    path = write_bed(tmp_path_factory.mktemp("reference") / "x.bed", X)
    result = npc_dask.estimate(path, scale="binomial")
    return npc_dask.loadings(path, result, n_components=2).compute()


def test_a_shuffled_vcf_with_swapped_alleles_other_names_and_more_sites(tmp_path, loadings):
    calls = np.array(["0/0", "0/1", "1/1"])[np.where(SWAP, 2 - NEW, NEW).astype(int)].T
    lines = [
        f"chr{'X' if at == '23' else at}\t{position}\t.\t{ref.lower()}\t{alt}\t.\t.\t.\tGT\t"
        + "\t".join(row)
        for (at, position, _, alt, ref), row in zip(swapped(SITES).values, calls, strict=True)
    ]
    lines += [line.replace("chr1", "chr2") for line in lines[:50]]
    header = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
    text = "\n".join(
        [header + "\t".join("abcdefghijkl"), *np.random.default_rng(1).permutation(lines)]
    )
    (tmp_path / "new.vcf").write_text(text)
    with warnings.catch_warnings(action="error"):
        scores = npc_dask.project(tmp_path / "new.vcf", loadings, memory="30MB")
    assert_close(scores, dense_scores(NEW, loadings))
    assert (scores.attrs["matched"], scores.attrs["swapped"]) == (D, 500)
    with Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None):
        assert_close(
            npc_dask.project(tmp_path / "new.vcf", loadings, samples=["c", "a"]), scores[[2, 0]]
        )


def test_other_strands_other_alleles_and_an_allele_that_nobody_has(tmp_path, loadings):
    sites, x = SITES.copy(), NEW.copy()
    sites.loc[100:199, ["allele_1", "allele_2"]] = sites.loc[100:199, ["allele_1", "allele_2"]].map(
        {"A": "T", "G": "C", "T": "A"}.get
    )
    sites.loc[201:205, "allele_2"] = "AT"
    x[:, 301], x[:, 302] = 0, 2
    sites.loc[301, "allele_1"], sites.loc[302, ["allele_1", "allele_2"]] = "0", ["0", "A"]
    stored = np.where(np.arange(D) == 302, 0, x)
    scores = npc_dask.project(write_bed(tmp_path / "x.bed", stored, sites), loadings)
    kept = (np.arange(D) % 10 > 0) & (sites.allele_2 != "AT")
    assert_close(scores, dense_scores(x, loadings, kept))
    counts = [scores.attrs[name] for name in ("flipped", "ambiguous", "other_alleles")]
    assert counts == [90, 150, 5]


def test_another_build_is_matched_by_id(tmp_path, loadings):
    moved = swapped(SITES).assign(bp_position=SITES.bp_position + 7)
    path = write_bed(tmp_path / "x.bed", np.where(SWAP, 2 - NEW, NEW), moved)
    scores = npc_dask.project(path, loadings)
    assert_close(scores, dense_scores(NEW, loadings))
    assert "by ID and alleles" in scores.attrs["report"]


def test_a_part_does_not_shrink_and_too_little_is_refused(tmp_path, loadings):
    with pytest.warns(NpcWarning, match="Only 25%"):
        part = npc_dask.project(write_bed(tmp_path / "x.bed", NEW[:, ::4], SITES[::4]), loadings)
    assert np.std(part.values) == pytest.approx(np.std(dense_scores(NEW, loadings)), rel=0.12)
    with pytest.raises(NpcError, match=r"Only 75 of the loadings' 1,500 variants \(5.0%\)"):
        npc_dask.project(write_bed(tmp_path / "x.bed", NEW[:, ::20], SITES[::20]), loadings)
    with pytest.raises(NpcError, match="raise memory="):
        npc_dask.project(NEW, loadings, memory="1MB")


def test_swapped_haploid_calls_are_refused(tmp_path, loadings):
    with pytest.raises(NpcError, match="haploid"):
        npc_dask.project(write_bed(tmp_path / "x.bed", NEW // 2, swapped(SITES)), loadings)


def test_loadings_without_alleles_project_with_a_warning(tmp_path, loadings):
    old, path = loadings.drop_vars(["ref", "alt", "shrinkage"]), tmp_path / "x.bed"
    with pytest.warns(NpcWarning, match="alleles could not be checked"):
        scores = npc_dask.project(write_bed(path, NEW[:, ::-1], SITES[::-1]), old)
    assert_close(scores, dense_scores(NEW, loadings))
    with pytest.raises(NpcError, match="compute them again"):
        npc_dask.project(path, old, correct_shrinkage=True)


def test_version_2(tmp_path):
    x, sites = (np.arange(12 * 30).reshape(12, 30) ** 2 % 7 % 3).astype(float), SITES[:30]
    centred = x - x.mean(axis=0)
    left, lengths, _ = np.linalg.svd(centred)
    other = sites.assign(allele_1=sites.allele_2, allele_2=sites.allele_1)
    stored = ROOT / "tests" / "stored" / "loadings-v2.zarr"
    scores = npc_dask.project(write_bed(tmp_path / "x.bed", 2 - x, other), stored)
    assert_close(abs(scores), abs(left * lengths)[:, :2])
    assert scores.attrs["swapped"] == 30


def test_genes_are_matched_by_name_and_libraries_by_the_shared_ones():
    rng = np.random.default_rng(0)
    effects = np.outer(np.arange(30) % 2, rng.normal(0, 0.5, 800))
    genes = [f"ENSG{at}.1" for at in range(800)]
    counts = pd.DataFrame(rng.poisson(np.exp(rng.normal(5, 1, 800) + effects)), columns=genes)
    result = npc_dask.estimate(counts, normalize="total", transform="log1p", most_variable=400)
    loadings = npc_dask.loadings(counts, result, n_components=1)
    more = counts.iloc[:, ::-1].rename(columns=lambda name: name[:-1] + "2").assign(spike=10**6)
    assert_close(npc_dask.project(more, loadings), result.first_scores(1))
    assert_close(npc_dask.project(counts.iloc[:, :500], loadings), result.first_scores(1), 0.1)


def test_held_out_hapmap_people_land_on_their_population(shared):
    path = shared / "hapmap3" / "hapmap3.bed"
    people = pd.read_csv(path.with_name("populations.tsv"), sep="\t")
    people = people[people.population.isin(["CEU", "YRI", "CHB"])]
    old = people.groupby("population").head(8)
    new = people.drop(old.index)
    result = npc_dask.estimate(path, samples=old["sample"], scale="binomial", min_maf=0.05)
    loadings = npc_dask.loadings(path, result, n_components=2).compute()
    centres = pd.DataFrame(result.first_scores(2)).groupby(old.population.values).mean()

    def ratio(**options):
        scores = npc_dask.project(path, loadings, samples=new["sample"], **options)
        found = pd.DataFrame(scores.values).groupby(new.population.values).mean()
        return ((found * centres).sum() / (centres**2).sum()).to_numpy()

    assert (ratio() < 0.8).all()
    assert ratio(correct_shrinkage=True) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("iids", [[f"p{at}" for at in range(60)], ["kid", "mum", "dad"] * 20])
def test_plink2_takes_the_scores_as_covariates(tmp_path, monkeypatch, program, iids):
    monkeypatch.chdir(tmp_path)
    write_bed("x.bed", X, fid=[f"f_{at // 3}" for at in range(60)], iid=iids)
    assert run("estimate x.bed --n-components 3 --scores a.eigenvec --loadings l.nc").exit_code == 0
    done = run("project x.bed --loadings l.nc --n-components 2 --scores b.eigenvec")
    assert "1,500 of the loadings' 1,500 variants" in done.output
    expected = npc_dask.estimate("x.bed").first_scores(3)
    for name, count in (("a", 3), ("b", 2)):
        words = f"--bfile x --covar {name}.eigenvec --write-covar --memory 700"
        subprocess.run([program("plink2"), *words.split()], check=True, capture_output=True)
        assert_close(pd.read_csv("plink2.cov", sep="\t").iloc[:, 2:], expected[:, :count], 1e-5)
    assert (tmp_path / "a.eigenvec").read_text().startswith("FID\tIID\tPC1\t")  # as regenie asks


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("estimate x.csv --scores a.xlsx", ".eigenvec"),
        ("estimate x.csv --scores a.eigenvec", "hold blanks"),
        ("estimate x.csv --kept a.txt", "add one of them"),
        ("estimate x.csv --most-variable 9 --kept a.txt --scores a.txt", "named twice"),
        ("project x.csv --loadings l.zarr --scores x.csv --overwrite", "would change the input"),
        ("project x.csv --loadings x.csv", "not loadings"),
    ],
)
def test_outputs_are_refused_before_the_pass(tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(npc_dask, "estimate", lambda *_, **__: pytest.fail("made the pass"))
    pd.DataFrame(NEW, [f"mouse {at}" for at in range(12)]).add_prefix("g").to_csv("x.csv")
    done = run(words)
    assert (done.exit_code, message in done.output) == (2, True)


@pytest.mark.parametrize(
    ("n", "shape", "chunks"),
    [(30_000, (5, 8), (7_000, 5, 8)), (3, (400, 300), (1, 400, 300)), (3, (400, 300), (3, 90, 70))],
    ids=["many samples", "large loadings, by sample", "large loadings, by feature"],
)
def test_samples_and_loadings_beyond_the_budget(tmp_path, n, shape, chunks):
    rng = np.random.default_rng(0)
    old, new = (rng.poisson(9, (count, *shape)).astype("i2") for count in (9, n))
    result = npc_dask.estimate(old, normalize="total", transform="log1p", scale=True)
    loadings = npc_dask.loadings(old, result, n_components=6)
    scores = npc_dask.project(write_zarr(tmp_path / "x", new, chunks), loadings, memory="24MB")
    size = np.median(old.sum(axis=(1, 2)))
    x = np.log1p(new * size / new.sum(axis=(1, 2), keepdims=True))
    x = (x - loadings["mean"].values) / loadings["scale"].values
    assert_close(scores, np.einsum("iyx,kyx->ik", x, loadings.values))


def test_matching_by_batches_and_reading_by_slabs_change_nothing(tmp_path, monkeypatch, loadings):
    order = np.random.default_rng(0).permutation(D)[:1200]
    sites, x = swapped(SITES).iloc[order], np.where(SWAP, 2 - NEW, NEW)[:, order]
    monkeypatch.setattr(matching, "_BATCH", 200)
    monkeypatch.setattr(known, "SLAB_SHARE", 1e-4)
    for shift in (0, 7):
        path = write_bed(tmp_path / "x.bed", x, sites.assign(bp_position=sites.bp_position + shift))
        scores = npc_dask.project(path, loadings.chunk(variants=400), memory="100MB")
        assert_close(scores, dense_scores(NEW, loadings, order))


def test_labels_count_towards_the_budget(tmp_path, monkeypatch, loadings):
    monkeypatch.chdir(tmp_path)
    write_bed("x.bed", X)
    with pytest.raises(NpcError, match=r"Matching 1,500 features with 1,500 needs a memory budget"):
        npc_dask.project("x.bed", loadings, memory="12.1MB")
    done = run("estimate x.bed --ld-prune 0.2 --loadings l.zarr --memory 12.1MB")
    assert (done.exit_code, "Writing the labels of 1,500 variants" in done.output) == (2, True)


def test_saved_loadings_are_read_by_the_client_and_sent(tmp_path, loadings):
    loadings.to_netcdf(tmp_path / "l.nc")
    path = write_bed(tmp_path / "x.bed", NEW)
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        with get_task_stream() as stream:
            scores = npc_dask.project(path, tmp_path / "l.nc")
        names = {key_split(task["key"]) for task in stream.data}
    assert_close(scores, dense_scores(NEW, loadings))
    assert "multiply" in names and not any("open" in name or "getitem" in name for name in names)
