"""PLINK and VCF Zarr."""

import shutil

import bio2zarr.vcf
import numpy as np
import pytest
import xarray as xr
import zarr
from bed_reader import open_bed, to_bed
from numpy.testing import assert_array_equal

import npc_dask
from npc_dask.errors import InputError, NpcError
from npc_dask.sources.formats.genotypes import file_sets
from tests.reference import assert_is_gram_of

PEOPLE = [f"p{index}" for index in range(10)]
SPELLINGS = {
    "0/0": 0,
    "0|1": 1,
    "1/1": 2,
    "1/2": 2,
    "2/0": 1,
    "./.": np.nan,
    "./1": np.nan,
    "1": 1,
    ".": np.nan,
}
CALLS = np.random.default_rng(0).choice(list(SPELLINGS), (23, 10))
DOSAGES = np.vectorize(SPELLINGS.get, otypes=[float])(CALLS).T
CHROMOSOMES = ["1"] * 15 + ["X"] * 8


def write_bed(path, dosages=DOSAGES, people=PEOPLE, **properties):
    to_bed(path, np.ascontiguousarray(dosages), properties={"iid": people, **properties})
    return path


@pytest.fixture(scope="module")
def vcf(tmp_path_factory):
    path = tmp_path_factory.mktemp("vcf") / "calls.vcf"
    lines = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        "##contig=<ID=X>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *PEOPLE]),
    ]
    for index, (chromosome, calls) in enumerate(zip(CHROMOSOMES, CALLS, strict=True)):
        lines.append(
            "\t".join([f"{chromosome}\t{index + 1}\trs{index}\tA\tC,G\t.\t.\t.\tGT", *calls])
        )
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.fixture(scope="module")
def vcz(vcf):
    path = vcf.with_suffix(".vcz")
    # Without an index, bio2zarr takes one chromosome a file.
    lines, parts = vcf.read_text().splitlines(keepends=True), []
    for chromosome in "1X":
        parts.append(vcf.with_stem(chromosome))
        parts[-1].write_text("".join(line for line in lines if line[0] in ("#", chromosome)))
    bio2zarr.vcf.convert(
        parts, path, variants_chunk_size=5, samples_chunk_size=4, worker_processes=0
    )
    return path


@pytest.mark.parametrize("n_samples", [8, 9, 10, 11])
def test_bed_agrees_with_bed_reader(tmp_path, describe, contents, n_samples):
    dosages = np.random.default_rng(1).choice([0, 1, 2, np.nan], (n_samples, 30))
    to_bed(tmp_path / "x.bed", dosages)
    source = describe(tmp_path / "x.bed")
    assert_array_equal(contents(source), open_bed(tmp_path / "x.bed").read())
    assert (source.genotypes, source.dtype, source.warnings) == (True, np.int8, ())


def test_bed_stored_sample_by_sample(tmp_path, describe, contents):
    path = write_bed(tmp_path / "x.bed")
    to_bed(tmp_path / "transposed.bed", DOSAGES.T)
    path.write_bytes(b"\x6c\x1b\x00" + (tmp_path / "transposed.bed").read_bytes()[3:])
    assert_array_equal(open_bed(path).read(), DOSAGES)
    assert_array_equal(contents(describe(path)), DOSAGES)


def test_the_bim_is_parsed_only_on_demand(tmp_path, describe, labels, monkeypatch):
    write_bed(tmp_path / "x.bed", chromosome=CHROMOSOMES, sex=[1, 2] * 5, pheno=["1", "-9"] * 5)
    with monkeypatch.context() as patch:
        patch.setattr(file_sets, "_bim_batches", lambda bim: pytest.fail("parsed at once"))
        source = describe(tmp_path / "x")
    assert labels(source, "chromosome") == CHROMOSOMES
    assert labels(source, "samples") == PEOPLE
    assert labels(source, "sex") == ["male", "female"] * 5
    assert_array_equal(labels(source, "phenotype"), [1, np.nan] * 5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_fam_and_bim_from_windows(tmp_path, describe, labels, encoding):
    write_bed(tmp_path / "x.bed", chromosome=CHROMOSOMES, fid=["Zoë"] * 10)
    for path in (tmp_path / "x.fam", tmp_path / "x.bim"):
        path.write_text(
            path.read_text("utf-8").replace("\t", "  ") + "\n", encoding, newline="\r\n"
        )
    source = describe(tmp_path / "x.fam")
    assert (labels(source, "family"), labels(source, "chromosome")) == (["Zoë"] * 10, CHROMOSOMES)


@pytest.mark.parametrize("suffix", [".fam", ".bim"])
def test_a_missing_companion_is_named(tmp_path, describe, suffix):
    write_bed(tmp_path / "x.bed").with_suffix(suffix).unlink()
    with pytest.raises(NpcError, match=f"x.bed needs x{suffix}"):
        describe(tmp_path / "x.bed")


def test_a_bed_cut_between_variants_is_refused(tmp_path, describe):
    path = write_bed(tmp_path / "x.bed")
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.raises(InputError, match=r"x\.bed has 69 bytes.*need 72"):
        describe(path)


def test_a_fam_that_lost_a_line_gets_a_warning(tmp_path, describe):
    fam = write_bed(tmp_path / "x.bed").with_suffix(".fam")
    fam.write_text("".join(fam.read_text().splitlines(keepends=True)[1:]))
    assert "more samples than the 9" in describe(tmp_path / "x.bed").warnings[0]


def test_chromosomes_join_along_variants(tmp_path, describe, contents, labels):
    write_bed(tmp_path / "chr2.bed", DOSAGES[:, :15], chromosome=CHROMOSOMES[:15])
    write_bed(tmp_path / "chr10.bed", DOSAGES[:, 15:], chromosome=CHROMOSOMES[15:])
    for path in (tmp_path / "chr*.bed", tmp_path / "chr*", tmp_path):
        source = describe(path)
        assert_array_equal(contents(source), DOSAGES)
        assert labels(source, "chromosome") == CHROMOSOMES


@pytest.mark.parametrize(
    ("people", "message"),
    [([*PEOPLE[1:], "q"], "other samples"), (PEOPLE[1:], "other samples"), (PEOPLE[::-1], "order")],
)
def test_a_chromosome_with_other_samples_is_named(tmp_path, describe, people, message):
    write_bed(tmp_path / "chr1.bed")
    write_bed(tmp_path / "chr2.bed", DOSAGES[: len(people)], people)
    with pytest.raises(InputError, match=rf"^\S*chr2\.bed has .*{message}"):
        describe(tmp_path)


@pytest.mark.parametrize(
    "opened",
    [
        lambda path: path,
        lambda path: zarr.open_group(path, mode="r"),
        lambda path: xr.open_zarr(path, consolidated=False),
        lambda path: xr.open_zarr(path, consolidated=False, chunks=None),
        lambda path: xr.open_zarr(path, consolidated=False, mask_and_scale=False).load(),
        lambda path: xr.open_zarr(path, consolidated=False).chunk(ploidy=1),
    ],
)
def test_vcf_zarr_counts_alleles_that_are_not_the_reference(
    vcz, describe, contents, labels, opened
):
    source = describe(opened(vcz))
    assert_array_equal(contents(source), DOSAGES.T)
    assert (source.sample_dim, source.genotypes, source.warnings) == ("samples", True, ())
    assert (labels(source, "samples"), labels(source, "chromosome")) == (PEOPLE, CHROMOSOMES)


def test_an_sgkit_dataset_keeps_its_per_sample_variables(describe, contents, labels):
    calls = np.random.default_rng(2).integers(0, 2, (20, 10, 4), dtype="i2")
    data = xr.Dataset(
        {
            "call_genotype": (("variants", "samples", "ploidy"), calls),
            "call_dosage": (("variants", "samples"), calls.mean(2)),
            "variant_contig": ("variants", [0, 1] * 10),
            "sample_id": ("samples", PEOPLE),
            "sample_cohort": ("samples", list("ab") * 5),
        },
        attrs={"contigs": ["21", "X"]},
    )
    for variable, expected in ((None, calls.sum(2)), ("call_dosage", calls.mean(2))):
        source = describe(data, variable=variable)
        assert_array_equal(contents(source), expected)
        assert labels(source, "samples") == PEOPLE
        assert labels(source, "sample_cohort") == list("ab") * 5
        assert labels(source, "chromosome") == ["21", "X"] * 10


def test_vcf_zarr_stores_join(tmp_path, vcz, describe, contents):
    source = describe([vcz, shutil.copytree(vcz, tmp_path / "again.vcz")])
    assert_array_equal(contents(source), np.tile(DOSAGES, 2).T)
    assert source.chunks == ((5, 5, 5, 5, 3) * 2, 4)


def test_a_vcf_gives_the_values_and_labels_of_its_vcf_zarr(vcf, vcz, describe, contents, labels):
    text, store = describe(vcf), describe(vcz)
    assert_array_equal(contents(text), contents(store).T)
    for name in ("samples", "variants", "chromosome", "position", "ref", "alt"):
        assert labels(text, name) == labels(store, name)


def test_the_calls_by_their_own_path_keep_their_labels(vcz, describe, contents, labels):
    source = describe(vcz / "call_genotype")
    assert_array_equal(contents(source), DOSAGES.T)
    assert (labels(source, "samples"), labels(source, "chromosome")) == (PEOPLE, CHROMOSOMES)


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4"])
@pytest.mark.parametrize("stored", [False, True])
def test_any_call_variable_has_gaps_and_takes_a_mask_beside_it(tmp_path, dtype, stored):
    values = np.random.default_rng(3).integers(-2, 9, (40, 10)).astype(dtype)
    keep = np.arange(40) % 3 > 0
    data = xr.Dataset(
        {
            "call_genotype": (("variants", "samples", "ploidy"), np.zeros((40, 10, 2), "i1")),
            "call_DP": (("variants", "samples"), values),
            "keep": ("variants", keep),
        }
    )
    if stored:
        data.to_zarr(tmp_path / "x.vcz", zarr_format=2)
        data = tmp_path / "x.vcz"
    gram = npc_dask.compute_gram(data, variable="call_DP", mask="keep")
    assert_is_gram_of(gram, np.where(values < 0, np.nan, values).T, mask=keep)
