"""Ploidy, absent sites, calls without reads and dosages, from the file to the scores."""

import gc
import gzip
import pickle
import subprocess
import warnings

import bio2zarr.vcf
import cyvcf2
import numpy as np
import pytest
import xarray as xr
from bed_reader import to_bed
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import npc_dask
from npc_dask import NpcError, NpcWarning
from npc_dask.cli.commands import app
from npc_dask.support.scratch import ScratchFile
from tests.reference import assert_close, assert_is_gram_of

N, D = 24, 600
FIELDS = {"GT": "1,Type=String", "DP": "1,Type=Integer", "DS": "A,Type=Float", "GP": "G,Type=Float"}
HEADER = [
    "##fileformat=VCFv4.2",
    *(f"##contig=<ID={name}>" for name in "12X"),
    '##INFO=<ID=END,Number=1,Type=Integer,Description="">',
    *(f'##FORMAT=<ID={key},Number={kind},Description="">' for key, kind in FIELDS.items()),
]
FORMATS = ["vcf", "bcf", "vcz"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def drawn(ploidy=2, groups=3):
    rng = np.random.default_rng(0)
    chances = np.clip(rng.uniform(0.05, 0.95, D) + rng.normal(0, 0.2, (groups, D)), 0.02, 0.98)
    return rng.binomial(ploidy, chances[np.arange(N) % groups]).astype(float)


def spelled(x, ploidy=2):
    def call(count, copies):
        return "." if np.isnan(count) else "/".join("0" * (copies - int(count)) + "1" * int(count))

    return np.vectorize(call)(x, ploidy)


def written(name, cells, keys="GT", at=None, **columns):
    """`cells` are samples × variants, and `at` numbers the variants."""
    at = np.arange(cells.shape[1]) if at is None else at
    site = {"chromosome": "1", "position": 100 * (at + 1), "id": ".", "ref": "A", "alt": "G"}
    site |= {"quality": ".", "filter": ".", "info": ".", "format": keys} | columns
    rows = np.array([*(np.broadcast_to(one, len(at)) for one in site.values()), *cells], str).T
    names = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    names += [f"p{sample}" for sample in range(len(cells))]
    stem, _, kind = name.partition(".")
    with open(f"{stem}.vcf", "w") as file:  # noqa: PTH123
        print(*HEADER, *map("\t".join, [names, *rows]), sep="\n", file=file)
    if kind == "bcf":
        reader = cyvcf2.VCF(f"{stem}.vcf")
        writer = cyvcf2.Writer(name, reader, "wb")
        for variant in reader:
            writer.write_record(variant)
        writer.close()
    elif kind == "vcz":
        bio2zarr.vcf.convert([f"{stem}.vcf"], name, variants_chunk_size=250, worker_processes=0)
    return name


def joined(*fields):
    return np.vectorize(lambda *cells: ":".join(map(str, cells)))(*fields)


def bed(name, x, **sites):
    usual = {"chromosome": ["1"] * D, "bp_position": 100 * np.arange(1, D + 1)}
    usual |= {"allele_1": ["G"] * D, "allele_2": ["A"] * D}
    to_bed(name, np.ascontiguousarray(x), properties=usual | sites)
    return name


def panel(path, **options):
    result = npc_dask.estimate(path, **options)
    return result.first_scores(2), npc_dask.loadings(path, result, n_components=2).compute()


def assert_is_binomial_gram(gram, x, ploidy, min_maf):
    p = x.mean(axis=0) / ploidy
    x, p = x[:, (common := np.minimum(p, 1 - p) >= min_maf)], p[common]
    standard = (x - ploidy * p) / np.sqrt(ploidy * p * (1 - p))
    assert gram.n_features == len(p) < D
    assert_close(gram.matrix, standard @ standard.T / len(p), 1e-6)


@pytest.mark.parametrize(("ploidy", "kind"), [(1, "vcf"), (1, "bcf"), (4, "vcf"), (4, "vcz")])
def test_frequencies_and_scales_follow_the_ploidy(ploidy, kind):
    x = drawn(ploidy)
    path = written(f"a.{kind}", spelled(x, ploidy))
    gram = npc_dask.compute_gram(path, min_maf=0.11, scale="binomial")
    assert_is_binomial_gram(gram, x, ploidy, 0.11)
    assert not gram.origin.warnings


def test_an_array_is_told_its_ploidy():
    x = drawn(4).astype("i1")
    with pytest.raises(NpcError, match="holds 4: give ploidy= if"):
        npc_dask.compute_gram(x, scale="binomial")
    gram = npc_dask.compute_gram(x, min_maf=0.11, scale="binomial", ploidy=4)
    assert_is_binomial_gram(gram, x, 4, 0.11)


def test_pruning_keeps_the_commoner_of_two_tetraploid_variants():
    rare = np.r_[np.full(22, 4.0), 0, 0]
    common = np.r_[np.full(20, 3.0), 2, 2, 0, 0]
    path = written("a.vcf", spelled(np.column_stack([common, rare]), 4))
    assert npc_dask.compute_gram(path, ld_prune=0.5).mask.tolist() == [True, False]


@pytest.mark.parametrize("kind", FORMATS)
def test_haploid_men_are_named_or_counted_twice(kind):
    copies = np.full((N, D), 2)
    copies[::2, 50:] = 1  # after the pseudo-autosomal region
    x = drawn(copies, groups=1)
    path = written(f"x.{kind}", spelled(x, copies), chromosome="X")
    gram = npc_dask.compute_gram(path)
    assert_is_gram_of(gram, x)
    assert "mixed ploidy" in gram.origin.warnings[0]
    assert not npc_dask.compute_gram(path, mask=np.arange(D) < 50).origin.warnings
    assert_is_gram_of(npc_dask.compute_gram(path, ploidy=2), 2 * x / copies)
    gram = npc_dask.compute_gram(path, min_maf=0.11, scale="binomial")
    assert_is_binomial_gram(gram, 2 * x / copies, 2, 0.11)
    assert "mixed ploidy" in str(gram.origin.notes) and not gram.origin.warnings


@pytest.mark.parametrize("kind", ["vcf", "vcz"])
def test_triploids_among_tetraploids(kind):
    copies = np.broadcast_to(np.arange(N)[:, None] % 3 + 2, (N, D))
    x = drawn(copies)
    x[3, 5] = np.nan
    gram = npc_dask.compute_gram(written(f"a.{kind}", spelled(x, copies)), ploidy=4)
    assert_is_gram_of(gram, 4 * x / copies, 1e-6)


@pytest.mark.parametrize("is_doubled", [False, True])
def test_dosages_of_haploid_men(is_doubled):
    copies = np.broadcast_to(np.arange(N)[:, None] % 2 + 1, (N, D))
    x = drawn(copies)
    dosages = 0.75 * x * (2 / copies if is_doubled else 1)
    path = written("x.vcf", joined(spelled(x, copies), dosages), "GT:DS")
    assert_is_gram_of(npc_dask.compute_gram(path, variable="DS", ploidy=2), 1.5 * x / copies)


def test_a_haploid_chromosome_is_joined_on_the_scale_of_the_others(describe, contents):
    x, y = drawn(), drawn(1)
    y[0, 0] = np.nan
    paths = [written("1.vcf", spelled(x)), written("2.vcf", spelled(y, 1), chromosome="2")]
    source = describe(paths, evens_ploidy=True)
    assert source.dtype == np.int8
    assert_array_equal(contents(source), np.hstack([x, 2 * y]))


def test_haploids_project_alike_from_a_vcf_and_from_a_bed():
    x = drawn(1)
    paths = written("a.vcf", spelled(x, 1)), bed("a.bed", 2 * x)
    for old, new in (paths, paths[::-1]):
        scores, loadings = panel(old)
        assert_close(npc_dask.project(new, loadings), scores)


@pytest.mark.parametrize("ploidy", [1, 4])
def test_swapped_alleles_are_mended_at_any_ploidy(ploidy):
    x, swap = drawn(ploidy), np.arange(D) % 3 == 0
    scores, loadings = panel(written("a.vcf", spelled(x, ploidy)), scale="binomial")
    alleles = {"ref": np.where(swap, "G", "A"), "alt": np.where(swap, "A", "G")}
    path = written("b.vcf", spelled(np.where(swap, ploidy - x, x), ploidy), **alleles)
    assert_close(npc_dask.project(path, loadings), scores)


@pytest.mark.parametrize("n", [1, 3])
def test_a_vcf_of_differences_alone_is_recognised_and_can_be_completed(n):
    x = drawn()
    scores, loadings = panel(bed("panel.bed", x))
    at = np.flatnonzero(x[:n].any(axis=0))
    path = written("few.vcf", spelled(x[:n, at]), at=at)
    with pytest.warns(NpcWarning, match='only sites that differ.*absent="reference"'):
        npc_dask.project(path, loadings)
    with warnings.catch_warnings(action="error"):
        found = npc_dask.project(path, loadings, absent="reference")
        half = np.arange(0, D, 3).tolist() + np.arange(1, D, 3).tolist()
        npc_dask.project(written("b.vcf", spelled(x[:n, half]), at=np.array(half)), loadings)
    assert_close(found, scores[:n])
    assert found.attrs["absent"] == D - len(at)


def test_the_command_offers_absent_sites_as_a_flag():
    x = drawn()
    scores, loadings = panel(bed("panel.bed", x))
    loadings.to_netcdf("loadings.nc")
    written("one.vcf", spelled(x[:1, x[0] > 0]), at=np.flatnonzero(x[0]))
    words = ["project", "one.vcf", "--loadings", "loadings.nc"]
    assert "--absent reference" in " ".join(CliRunner().invoke(app, words).output.split())
    CliRunner().invoke(app, [*words, "--absent", "reference", "--scores", "a.csv"])
    assert_close(np.loadtxt("a.csv", delimiter=",", skiprows=1, usecols=(1, 2)), scores[0], 1e-5)


def test_absent_sites_are_not_filled_where_that_would_be_wrong():
    x, chromosomes = drawn(), np.repeat(["1", "2"], D // 2)
    at = np.flatnonzero(x[0, : D // 2])
    path = written("one.vcf", spelled(x[:1, at]), at=at)
    loadings = panel(bed("two.bed", x, chromosome=chromosomes))[1]
    assert npc_dask.project(path, loadings, absent="reference").attrs["matched"] == D // 2
    loadings = panel(bed("minor.bed", 2 - x, allele_1=["A"] * D, allele_2=["G"] * D))[1]
    with pytest.raises(NpcError, match="reference alleles are not those"):
        npc_dask.project(path, loadings, absent="reference")
    loadings = panel(bed("build.bed", x, bp_position=100 * np.arange(D) + 7))[1]
    with pytest.raises(NpcError, match="one genome build"):
        npc_dask.project(path, loadings, absent="reference")


@pytest.mark.parametrize(
    ("kind", "unseen"), [*zip(FORMATS, ["<NON_REF>", "<*>", "<*>"], strict=True)]
)
def test_a_gvcf_projects_through_its_blocks(kind, unseen):
    x = drawn()
    scores, loadings = panel(bed("panel.bed", x))
    is_variant = x[0] > 0
    at = np.flatnonzero(is_variant | np.r_[True, is_variant[:-1]])
    is_block, ends = ~is_variant[at], 100 * np.r_[at[1:], D] + 20
    path = written(
        f"g.{kind}",
        spelled(x[:1, at]),
        at=at,
        position=100 * (at + 1) - 50 * is_block * (at % 2),
        alt=np.where(is_block, unseen, f"G,{unseen}"),
        info=np.where(is_block, np.char.add("END=", ends.astype(str)), "."),
    )
    with warnings.catch_warnings(action="error", category=NpcWarning):
        found = npc_dask.project(path, loadings)
    assert found.attrs["in_blocks"] > 50
    assert_close(found, scores[:1])


def test_merged_vcfs_of_single_samples_get_a_warning(describe):
    x = drawn()
    assert "merge -0" in describe(written("a.vcf", spelled(np.where(x, x, np.nan)))).warnings[0]


@pytest.mark.parametrize("kind", FORMATS)
def test_reference_calls_without_reads_are_missing_or_named(kind):
    x, unread = drawn(), np.random.default_rng(1).random((N, D)) < 0.1
    path = written(f"a.{kind}", np.where(unread, "0/0:0", joined(spelled(x), 20)), "GT:DP")
    if kind == "vcz":
        assert "call_genotype.where(call_DP != 0, -1)" in npc_dask.estimate(path).warnings[0]
        path = xr.open_zarr(path, consolidated=False, mask_and_scale=False)
        path["call_genotype"] = path.call_genotype.where(path.call_DP != 0, -1)
    gram = npc_dask.compute_gram(path)
    assert_is_gram_of(gram, np.where(unread, np.nan, x))
    assert not gram.origin.warnings
    imputed = written("b.vcf", joined(spelled(x), 20 * ~unread), "GT:DP")
    assert_is_gram_of(npc_dask.compute_gram(imputed), x)


def test_probabilities_of_zero_and_of_tetraploids(describe, contents):
    cells = np.array([["./.:0,0,0", "0/0/1/1:0,0,0.5,0.5,0"], ["0/1:0,0.5,0.5", "./.:0,0,0,0,1"]])
    values = contents(describe(written("a.vcf", cells, "GT:GP"), variable="GP"))
    assert_allclose(values, [[np.nan, 2.5], [1.5, 4]])


@pytest.mark.parametrize("kind", FORMATS)
def test_dosages_instead_of_calls_are_read_and_beside_them_named(kind):
    x = drawn()
    assert_is_gram_of(npc_dask.compute_gram(written(f"a.{kind}", x * 0.75, "DS")), x * 0.75)
    gram = npc_dask.compute_gram(written(f"b.{kind}", joined(spelled(x), x * 0.75), "GT:DS"))
    assert_is_gram_of(gram, x)
    assert 'DS" reads those' in str(gram.origin.notes)


@pytest.mark.parametrize("has_dosages", [False, True])
def test_the_dosages_of_a_pgen_are_named(describe, program, has_dosages):
    x = drawn()
    written("a.vcf", joined(spelled(x), x * 0.75), "GT:DS")
    words = ["--vcf", "a.vcf", *["dosage=DS"] * has_dosages, "--make-pgen", "--out", "a"]
    subprocess.run([program("plink2"), *words, "--memory", "700"], check=True, capture_output=True)
    assert ('variable="dosage"' in str(describe("a.pgen").notes)) == has_dosages


def test_a_leading_phase(describe, contents, tmp_path):
    cells = np.array([["|0|1", "/1/1"], ["|1", "|.|."]])
    path = tmp_path / written("a.vcf", cells)
    path.write_text(path.read_text().replace("VCFv4.2", "VCFv4.4"))
    assert_array_equal(contents(describe(path)), [[1, 2], [1, np.nan]])


def test_a_bcf_that_is_cut_where_a_record_begins_with_a_hash(describe, tmp_path):
    header = "\n".join([*HEADER, "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\n\0"])
    start = b"BCF\2\2" + len(header).to_bytes(4, "little") + header.encode()
    (tmp_path / "a.bcf").write_bytes(start + b"#\0\0\0\5\0\0\0\0\0")
    with pytest.raises(NpcError, match="ends inside a record"):
        describe("a.bcf")


def test_a_checkpoint_rests_on_the_positions_and_chromosomes_beside_the_calls():
    x = np.repeat(drawn()[:, : D // 2], 2, axis=1)
    halves = np.repeat(["1", "2"], D // 2)
    bed("a.bed", x, bp_position=10**6 * np.arange(1, D + 1), chromosome=halves)
    runs = {"pruned": {"ld_prune": 0.99}, "selected": {"select": {"chromosome": "1"}}}
    for folder, options in runs.items():
        npc_dask.compute_gram("a.bed", checkpoint=folder, **options)
    bed("b.bed", x, chromosome=halves[::-1])
    with open("b.bim") as new, open("a.bim", "w") as old:  # noqa: PTH123
        old.write(new.read())
    for folder, options in runs.items():
        with pytest.raises(NpcError, match=r"chosen features|what was selected"):
            npc_dask.compute_gram("a.bed", checkpoint=folder, **options)


def sgkit_like(x):
    calls = np.where(np.isnan(x.T[..., None]), -1, x.T[..., None] > [0, 1]).astype("i1")
    variables = {
        "call_genotype": (("variants", "samples", "ploidy"), calls),
        "sample_id": ("samples", [f"p{at}" for at in range(N)]),
        "sample_cohort": ("samples", np.arange(N) % 3),
        "contig_id": ("contigs", ["1", "X"]),
        "variant_contig": ("variants", np.arange(D) * 2 // D),
        "variant_position": ("variants", np.arange(1, D + 1)),
    }
    return xr.Dataset(variables)


def test_calls_summed_over_ploidy():
    x = drawn()
    x[2, 3] = np.nan
    assert_is_gram_of(npc_dask.compute_gram(sgkit_like(x).call_genotype.sum("ploidy")), x)


@pytest.mark.parametrize("dims", [("variants",), ("samples",), ("variants", "samples")])
def test_labels_outlive_where(describe, contents, labels, dims):
    x = drawn()
    data = sgkit_like(x)
    keep = np.random.default_rng(0).random([data.sizes[dim] for dim in dims]) < 0.7
    keep = xr.DataArray(keep, dims=dims)
    source = describe(data.where(keep, drop=True))
    expected = data.isel({dims[0]: keep}) if len(dims) == 1 else data
    for name in ("samples", "sample_cohort", "chromosome", "position"):
        assert labels(source, name) == labels(describe(expected), name)
    counts = data.call_genotype.sum("ploidy").where(keep, drop=True)
    assert_array_equal(contents(source), counts)


def test_long_and_foreign_labels_take_no_room_in_the_others(describe):
    alts, names = ["G"] * D, [f"v{at}" for at in range(D)]
    alts[3], alts[5], names[7], names[9] = "G" * 5000, "GT", "é", "."
    source = describe(bed("a.bed", drawn(), allele_1=alts, sid=names))
    names[9] = "1:1000:A:G"
    for name, expected in (("alt", alts), ("variants", names), ("ref", ["A"] * D)):
        values = np.asarray(source.coords[name].values)
        assert values.tolist() == expected and values.itemsize <= 8


def test_the_scratch_copy_of_a_gzipped_vcf_is_shared_and_then_freed(describe, tmp_path):
    def n_open():
        return sum(isinstance(one, ScratchFile) for one in gc.get_objects())

    (tmp_path / "a.vcf.gz").write_bytes(
        gzip.compress((tmp_path / written("a.vcf", spelled(drawn()))).read_bytes())
    )
    gc.collect()
    before = n_open()
    copies = [pickle.loads(parcel) for parcel in [pickle.dumps(describe("a.vcf.gz").data)] * 2]
    for copy in copies:
        copy.read(np.s_[0:2, 0:2])
    assert n_open() == before + 1
    del copies, copy
    result = npc_dask.estimate("a.vcf.gz")
    assert (n_open(), result.n_samples) == (before, N)


def test_loadings_of_mixed_ploidy_warn_unless_the_new_calls_are_counted_alike():
    copies = np.broadcast_to(np.arange(N)[:, None] % 2 + 1, (N, D))
    x = drawn(copies)
    scores, loadings = panel(path := written("x.vcf", spelled(x, copies)))
    found = npc_dask.project(path, loadings)
    assert_close(found, scores)
    assert not found.attrs["warnings"]
    with pytest.warns(NpcWarning, match="no single ploidy"):
        npc_dask.project(bed("x.bed", 2 * x / copies), loadings)
    scores, loadings = panel(path, ploidy=2)
    assert_close(npc_dask.project("x.bed", loadings), scores)
