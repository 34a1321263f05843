"""VCF, BCF and .pgen, against what cyvcf2, pgenlib and plink2 write and read."""

import bz2
import gzip
import subprocess

import cyvcf2
import numpy as np
import pgenlib
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import npc_dask
from npc_dask.errors import InputError
from npc_dask.sources.formats.genotypes import streams, vcf
from tests.reference import assert_is_gram_of

HEADER = [
    "##fileformat=VCFv4.2",
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage, ID=x">',
    '##FORMAT=<ID=GP,Number=G,Type=Float,Description="Probabilities">',
    '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="Depth">',
]
CONTIGS = ["##contig=<ID=chrUn>", "##contig=<ID=chr2>", "##contig=<ID=chr1>"]
PLAIN = ["0/0", "0|1", "1/0", "1|1", "./."]
ODD = [*PLAIN, "0", "1", ".", "./1", "2/1", "0/1/1", "11|0"]


def text_of(n, records, contigs=CONTIGS):
    columns = [
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT",
        *(f"s{at}" for at in range(n)),
    ]
    return "\n".join([*HEADER, *contigs, "\t".join(columns), *map("\t".join, records)]) + "\n"


def random_records(rng, n, d):
    for at in range(d):
        is_odd, has_depth = rng.random(2) < 0.3
        alts = ",".join("AC" * (k + 1) * 4 for k in range(11)) if is_odd else "C"
        kinds = ODD[: rng.choice([-2, len(ODD)])] if is_odd else PLAIN
        calls = [call + ":7" * int(has_depth) for call in rng.choice(kinds, n)]
        site = [f"chr{1 + 2 * at // d}", str(at + 1), rng.choice([".", f"rs{at}"]), "A", alts]
        yield [*site, ".", ".", ".", "GT:DP" if has_depth else "GT", *calls]


def rewritten(source, path, mode):
    reader = cyvcf2.VCF(source)
    writer = cyvcf2.Writer(str(path), reader, mode)
    for variant in reader:
        writer.write_record(variant)
    writer.close()


def packed(plain, how):
    path, data = plain.with_name(f"{how}.vcf.gz"), plain.read_bytes()
    if how in ("wz", "wb", "wbu", "wb0"):
        path = path if how == "wz" else plain.with_name("x.bcf")
        rewritten(plain, path, how)
    elif how == "mixed":
        cut = data.index(b"\nchr2") + 1
        plain.write_bytes(data[:cut])
        rewritten(plain, path, "wz")
        path.write_bytes(path.read_bytes() + gzip.compress(data[cut:]))
    elif how == "windows":
        path = plain
        path.write_bytes(data.replace(b"\n", b"\r\n").rstrip())
    else:
        path.write_bytes({"gzip": gzip, "bzip2": bz2}[how].compress(data))
    return path


@pytest.fixture
def small_steps(monkeypatch):
    for module in (streams, vcf):
        monkeypatch.setattr(module, "STEP_BYTES", 4096)


@pytest.mark.parametrize(
    ("seed", "how"), [*enumerate(["wz", "wb", "wbu", "gzip", "bzip2", "mixed", "windows"])]
)
def test_calls_and_sites_are_those_of_cyvcf2(
    tmp_path, describe, contents, labels, small_steps, seed, how
):
    rng, plain = np.random.default_rng(seed), tmp_path / "x.vcf"
    n = int(rng.integers(20, 90))
    plain.write_text(text_of(n, random_records(rng, n, 900)))
    variants = list(cyvcf2.VCF(plain))
    expected = [
        [np.nan if -1 in call[:-1] else np.count_nonzero(call[:-1]) for call in one.genotypes]
        for one in variants
    ]
    source = describe(packed(plain, how))
    assert len(source.chunks[1]) > 3 and not source.warnings
    assert_array_equal(contents(source).T, expected)
    assert labels(source, "chromosome") == [one.CHROM for one in variants]
    assert labels(source, "position") == [one.POS for one in variants]
    assert labels(source, "alt") == [",".join(one.ALT) for one in variants]
    assert labels(source, "variants") == [
        one.ID or f"{one.CHROM}:{one.POS}:A:{','.join(one.ALT)}" for one in variants
    ]


@pytest.mark.parametrize("how", ["gzip", "wb"])
def test_dosages(tmp_path, describe, contents, how):
    site = ["chr1", "5", ".", "A", "C", ".", ".", "."]
    records = [
        [*site, "GT:DS:GP", "0/1:0.9:0.2,0.7,0.1", "./.:.:.", "1:0.75:0.25,0.75", "1/1"],
        [
            *site[:4],
            "C,G",
            *site[5:],
            "DS:GP",
            "0.5,1:0,0.5,0,0,0,0.5",
            ".",
            ".",
            "0,0:1,0,0,0,0,0",
        ],
        [*site, "GT", "0/0", "0/1", "./.", "1/1"],
    ]
    (tmp_path / "x.vcf").write_text(text_of(4, records))
    path = packed(tmp_path / "x.vcf", how)
    expected = [[0.9, np.nan, 0.75, 2], [1.5, np.nan, np.nan, 0], [0, 1, np.nan, 2]]
    for variable in ("DS", "GP", "dosage"):
        assert_allclose(contents(describe(path, variable=variable)).T, expected, rtol=1e-6)
    assert np.isnan(contents(describe(path))[:, 1]).all()
    with pytest.raises(InputError, match="choose among 'GT', 'DS', 'GP'"):
        describe(path, variable="DP")


def test_a_careless_header_stops_nothing_and_prints_nothing(tmp_path, describe, contents, capfd):
    records = [["7", "1", ".", "A", "C", ".", "low", "X=1", "GT:PL:DP", "0/1:a:high", "1/1"]]
    (tmp_path / "x.vcf").write_text(text_of(2, records, contigs=[]))
    assert contents(describe(tmp_path / "x.vcf")).tolist() == [[1], [2]]
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("how", ["wz", "wb", "wbu", "gzip", "windows"])
def test_a_truncated_file_is_refused(tmp_path, truncate, how):
    (tmp_path / "x.vcf").write_text(text_of(200, random_records(np.random.default_rng(0), 200, 30)))
    truncate(path := packed(tmp_path / "x.vcf", how))
    with pytest.raises(InputError, match=f"{path.name}.*truncated"):
        npc_dask.compute_gram(path)


def test_a_bgzip_file_without_its_end_gets_a_warning(tmp_path, describe):
    (tmp_path / "x.vcf").write_text(text_of(9, random_records(np.random.default_rng(0), 9, 30)))
    path = packed(tmp_path / "x.vcf", "wz")
    path.write_bytes(path.read_bytes()[:-28])
    assert "may be truncated" in describe(path).warnings[0]


@pytest.mark.parametrize("how", ["wz", "wb"])
@pytest.mark.parametrize(
    ("calls", "is_noted"), [(["0", ".", "1"], True), ([".", "1", "0/1"], False)]
)
def test_haploid_variants_are_noted(tmp_path, describe, how, calls, is_noted):
    site = ["chr1", "5", ".", "A", "C", ".", ".", ".", "GT"]
    (tmp_path / "x.vcf").write_text(text_of(3, [site + calls]))
    assert ("are haploid" in str(describe(packed(tmp_path / "x.vcf", how)).notes)) == is_noted


def test_files_joined_by_cat_must_have_the_same_samples(tmp_path, describe):
    text, path = text_of(9, random_records(np.random.default_rng(0), 9, 30)), tmp_path / "x.vcf"
    path.write_text(text + text)
    assert describe(path).shape == (9, 60)
    path.write_text(text + text.replace("s0\ts1", "s1\ts0"))
    with pytest.raises(InputError, match="other samples"):
        describe(path)


def test_samples_without_calls_are_named_and_can_be_dropped(tmp_path):
    records = [[*one[:-2], "./.", "./."] for one in random_records(np.random.default_rng(0), 9, 50)]
    (tmp_path / "x.vcf").write_text(text_of(9, records))
    with pytest.raises(InputError, match=r"'s7', 's8' is missing everywhere.*samples="):
        npc_dask.compute_gram(tmp_path / "x.vcf")
    assert (
        npc_dask.compute_gram(tmp_path / "x.vcf", samples=[f"s{at}" for at in range(7)]).n_samples
        == 7
    )


@pytest.fixture
def pgen(tmp_path, program):
    rng = np.random.default_rng(0)
    calls = rng.choice([*PLAIN, "2/1", "0/2"], (40, 11))
    sites = [[f"chr{1 + at // 20}", str(at + 1), ".", "A", "C,GG", "."] for at in range(40)]
    records = [[*site, ".", ".", "GT", *row] for site, row in zip(sites, calls, strict=True)]
    (tmp_path / "x.vcf").write_text(text_of(11, records))
    command = [program("plink2"), "--vcf", "x.vcf", "--make-pgen", "vzs", "--memory", "700"]
    subprocess.run([*command, "--out", "y"], cwd=tmp_path, check=True, capture_output=True)
    return tmp_path / "y.pgen"


def test_a_multiallelic_pgen_equals_its_vcf(pgen, describe, contents, labels):
    text, source = describe(pgen.with_name("x.vcf")), describe(pgen.with_suffix(""))
    assert_array_equal(contents(source), contents(text))
    for name in ("samples", "position", "ref", "alt"):
        assert labels(source, name) == labels(text, name)


def test_a_pgen_that_does_not_fit_its_files_is_refused(pgen, describe, truncate):
    psam = pgen.with_suffix(".psam")
    whole = psam.read_text()
    psam.write_text(whole + "more\tNA\n")
    with pytest.raises(InputError, match=r"holds 11 samples, but y\.psam lists 12"):
        describe(pgen)
    psam.write_text(whole)
    truncate(pgen)
    with pytest.raises(InputError, match=r"y\.pgen.*truncated"):
        describe(pgen)


def test_dosages_of_a_pgen_of_cattle(tmp_path, describe, labels):
    dosages = np.random.default_rng(0).integers(0, 33, (31, 12)).astype("f4") / 16
    dosages[3, 4] = -9
    with pgenlib.PgenWriter(bytes(tmp_path / "x.pgen"), 12, 31, dosage_present=True) as writer:
        writer.append_dosages_batch(dosages)
    chromosomes = [*map(str, range(1, 30)), "X", "scaffold_7"]
    lines = [f"{name}\t9\tv{name}\tA\tC\n" for name in chromosomes]
    (tmp_path / "x.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(lines))
    people = [f"f{at}\tcow\t{'AB'[at % 2]}\n" for at in range(12)]
    (tmp_path / "x.psam").write_text("#FID\tIID\tbreed\n" + "".join(people))
    gram = npc_dask.compute_gram(tmp_path / "x.pgen", variable="dosage")
    assert_is_gram_of(gram, np.where(dosages < 0, np.nan, dosages).T)
    assert (gram.samples[1], gram.annotations["breed"][1]) == ("f1_cow", "B")
    assert labels(describe(tmp_path / "x.pvar"), "chromosome") == chromosomes
