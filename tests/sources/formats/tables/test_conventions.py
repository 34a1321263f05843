"""Tables as pipelines write them."""

import gzip
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from numpy.testing import assert_array_equal

import npc_dask
from npc_dask.errors import InputError
from npc_dask.sources.formats.tables import reading

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(300, (40, 9))
GENES, SAMPLES = [f"g{i}" for i in range(40)], [f"GSM{i}" for i in range(9)]
FRAME = pd.DataFrame(COUNTS, columns=SAMPLES)
EXONS = RNG.integers(1, 30, 40)


@pytest.fixture(autouse=True, params=["whole", "in pieces"])
def _either_way(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(reading, "SHORT_BYTES", 0)
        monkeypatch.setattr(reading, "_HEAD_LINES", 14)


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True, parents=True)
        path.write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
        return path

    return save


def tabbed(columns, frame=FRAME, **options):
    table = pd.concat([pd.DataFrame(columns), frame], axis=1)
    return table.to_csv(**{"sep": "\t", "index": False} | options)


def per_exon(word):
    return [";".join([word] * count) for count in EXONS]


def series_matrix(table, end="!series_matrix_table_end\n"):
    def line(name, cells):
        return "\t".join([name, *(f'"{cell}"' for cell in cells)]) + "\n"

    return "".join(
        [
            line("!Series_title", ['A 3" leaf']) + "\n",
            line("!Sample_title", [f"leaf {i}" for i in range(9)]),
            line("!Sample_channel_count", [1] * 9),
            line("!Sample_characteristics_ch1", ["age: 3"] * 8 + ["tissue: root"]),
            line("!Sample_characteristics_ch1", ["tissue: leaf"] * 8 + [""]),
            "!series_matrix_table_begin\n" + table + end,
        ]
    )


PLACE = {"#chr": 1, "start": range(40), "end": range(1, 41)}
FEATURECOUNTS = {"Geneid": GENES, "Chr": per_exon("1"), "Start": per_exon("12")}
FEATURECOUNTS |= {"End": per_exon("99"), "Strand": per_exon("+"), "Length": EXONS * 87}
P_VALUES = pd.DataFrame(RNG.random((40, 9)).round(3), columns=["Detection Pval"] * 9)
PAIRED = pd.concat([FRAME, P_VALUES], axis=1).iloc[:, np.arange(18).reshape(2, 9).T.ravel()]
TALLY = "__no_feature" + "\t90000" * 9 + "\n"
TABLES = {
    "counts.featureCounts": '# Program:featureCounts; Command:"x" \n' + tabbed(FEATURECOUNTS),
    "extra.txt": tabbed(FEATURECOUNTS | {"gene_name": [f"G {i}" for i in range(40)]}),
    "saved again.csv": tabbed(FEATURECOUNTS, sep=","),
    "lists.txt": tabbed({"gene": GENES, "starts": per_exon("12"), "kind": "a"}).replace(
        "\t12\t", "\t12;3\t"
    ),
    "series.txt.gz": series_matrix(tabbed({"ID_REF": GENES}, quoting=2)),
    "GDS1.soft": "^DATASET = GDS1\n#ID_REF = probe\n!dataset_table_begin\n"
    + tabbed({"ID_REF": GENES, "IDENTIFIER": "a"}, FRAME.assign(GI=7))
    + "!dataset_table_end\n",
    "tensorqtl.bed.gz": tabbed(PLACE | {"gene_id": GENES}),
    "qtltools.bed": tabbed(PLACE | {"pid": GENES, "gid": range(40), "strand": "."}),
    "illumina.txt": tabbed({"ID_REF": GENES}, PAIRED),
    "labels last.csv": FRAME.assign(gene=GENES).to_csv(index=False),
    "total.txt": tabbed(FEATURECOUNTS) + "Total" + "\t" * 5 + "\t9000" * 9 + "\n",
    "tallies.gct": "#1.2\n41\t9\n"
    + tabbed({"Name": GENES, "Description": "a"})
    + TALLY.replace("\t", "\ta\t", 1),
    "merged": tabbed({"gene": GENES}) + TALLY,
    "deseq.xls": tabbed({"gene": GENES, "baseMean": 2.5, "log2FoldChange": 0.1, "padj": 0.5}),
}


@pytest.mark.parametrize("name", TABLES)
def test_descriptive_columns_are_no_samples(saved, describe, contents, labels, name):
    source = describe(saved(name, TABLES[name]))
    assert_array_equal(contents(source), COUNTS)
    assert (labels(source, "rows"), labels(source, "columns")) == (GENES, SAMPLES)
    assert (source.sample_dim, source.warnings) == ("columns", ())


def test_a_series_matrix(saved, describe, labels):
    table = tabbed({"ID_REF": range(7000, 7040)})
    source = describe(saved("a.txt", series_matrix(table)))
    assert source.shape == COUNTS.shape
    assert labels(source, "tissue") == ["leaf"] * 8 + ["root"]
    assert_array_equal(labels(source, "age"), [3] * 8 + [np.nan])
    with pytest.raises(InputError, match="truncated"):
        describe(saved("b.txt", series_matrix(table, end="")))
    with pytest.raises(InputError, match="supplementary"):
        describe(saved("c.txt", series_matrix(table.partition("\n")[0] + "\n")))


@pytest.mark.parametrize("asked", ["GSM*", SAMPLES])
def test_other_columns_cannot_stop_the_chosen_ones(saved, asked):
    others = {"gene": GENES, "Peptides": ["6;2", "5", "5", "5"] * 10, "Score": np.arange(40) / 3}
    path = saved("x.txt", tabbed(others, FRAME.assign(Flag=["+", 1] * 20)))
    with pytest.raises(InputError, match="samples="):
        npc_dask.compute_gram(path)
    gram = npc_dask.compute_gram(path, samples=asked)
    centred = COUNTS.T - COUNTS.mean(axis=1)
    np.testing.assert_allclose(gram.matrix, centred @ centred.T / 40)


def test_a_pattern_for_rows_may_fit_columns_by_chance(saved):
    frame = pd.DataFrame(COUNTS.T, SAMPLES, ["GSTM1", "GSN", *GENES[2:]])
    gram = npc_dask.compute_gram(saved("x.csv", frame.to_csv()), samples="GS*")
    assert (gram.n_samples, gram.n_features) == (9, 40)


def test_protein_groups(saved, describe, contents):
    frame = pd.concat([(FRAME + 1).add_prefix("iBAQ "), FRAME.add_prefix("LFQ intensity ")], axis=1)
    first = {"Protein IDs": GENES, "Majority protein IDs": GENES, "Peptide counts": per_exon("2")}
    path = saved("proteinGroups.txt", tabbed(first, frame))
    assert_array_equal(contents(describe(path)), COUNTS)
    assert "missing_value=0" in describe(path).notes[0]
    assert_array_equal(contents(describe(path, samples="iBAQ *")), COUNTS + 1)


def test_counts_beside_tpm_get_a_warning(saved, describe):
    frame = pd.concat([FRAME.add_suffix("_count"), (FRAME / 7).add_suffix("_TPM")], axis=1)
    path = saved("x.txt", tabbed({"gene": GENES}, frame))
    assert "samples='*count*'" in describe(path).warnings[0]
    assert describe(path, samples="*count*").warnings == ()


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
@pytest.mark.filterwarnings("ignore::npc_dask.NpcWarning")
@pytest.mark.parametrize(("form", "suffix"), [("Av", "traw"), ("A", "raw"), ("AD", "raw")])
def test_what_plink_exports(tmp_path, describe, labels, form, suffix):
    calls = np.random.default_rng(2).choice([0, 1, 2, np.nan], (30, 20), p=[0.4, 0.3, 0.25, 0.05])
    names = [f"rs_{i}" for i in range(20)]
    sites = {"sid": names, "chromosome": ["1"] * 20, "bp_position": range(1, 21)}
    to_bed(tmp_path / "a.bed", calls, sites | {"allele_1": ["A"] * 20, "allele_2": ["G"] * 20})
    command = ["plink2", "--bfile", "a", "--export", form, "--out", "b", "--memory", "700"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    source = describe(tmp_path / f"b.{suffix}")
    assert (labels(source, "variants"), labels(source, "alt")) == (names, ["G"] * 20)
    ours, theirs = (
        npc_dask.compute_gram(tmp_path / name, scale="binomial", min_maf=0.1)
        for name in (f"b.{suffix}", "a.bed")
    )
    np.testing.assert_allclose(ours.matrix, theirs.matrix, atol=1e-10)
    # The export counts the other allele.
    known = npc_dask.loadings(tmp_path / "a.bed", npc_dask.estimate(theirs), n_components=2)
    scores = [npc_dask.project(tmp_path / name, known) for name in (f"b.{suffix}", "a.bed")]
    np.testing.assert_allclose(*scores, atol=1e-6)


def htseq(counts, genes=GENES):
    return tabbed({"a": genes, "b": counts}, None, header=False) + "__no_feature\t9000\n"


def star(counts):
    tallies = "N_unmapped\t7\t7\t7\nN_noFeature\t900\t800\t700\n"
    return tallies + tabbed({"a": GENES, "b": counts, "c": 0, "d": counts - 1}, None, header=False)


def gdc(counts):
    columns = {"gene_id": GENES, "gene_name": "A", "gene_type": "lncRNA", "unstranded": counts}
    header, body = tabbed(columns | {"tpm_unstranded": counts - 1.0}, None).split("\n", 1)
    return f"# gene-model: GENCODE v36\n{header}\nN_unmapped\t\t\t99\t\n{body}"


def kallisto(counts):
    lengths = {"target_id": GENES, "length": 900, "eff_length": 720.5}
    return tabbed(lengths | {"est_counts": counts, "tpm": counts - 1}, None)


def salmon(counts):
    lengths = {"Name": GENES, "Length": 900, "EffectiveLength": 720.125}
    return tabbed(lengths | {"TPM": counts - 1, "NumReads": counts}, None)


def rsem(counts):
    first = {"gene_id": GENES, "transcript_id(s)": "t1,t2,t3", "length": 9, "effective_length": 7}
    return tabbed(first | {"expected_count": counts, "TPM": counts - 1, "FPKM": 0.5}, None)


def featurecounts(counts):
    return tabbed(FEATURECOUNTS | {"aligned.bam": counts}, None)


@pytest.mark.parametrize(
    ("write", "name", "given", "other"),
    [
        (htseq, "{}.counts", "", None),
        (htseq, "{}_htseq.txt.gz", "*", None),
        (star, "{}_ReadsPerGene.out.tab", "", "stranded_second"),
        (gdc, "{}.rna_seq.star_gene_counts.tsv", "*.tsv", "tpm_unstranded"),
        (kallisto, "{}/abundance.tsv", "", "tpm"),
        (kallisto, "{}/out/abundance.tsv", "*/out/abundance.tsv", "TPM"),
        (salmon, "{}/quant.sf", "*", "TPM"),
        (rsem, "{}.genes.results", "*.results", "TPM"),
        (featurecounts, "{}.txt", "*.txt", None),
    ],
)
def test_one_file_a_sample(tmp_path, saved, describe, contents, labels, write, name, given, other):
    for sample, counts in zip(SAMPLES, COUNTS.T, strict=True):
        saved(name.format(sample), write(counts))
    source = describe(tmp_path / given)
    assert_array_equal(contents(source), COUNTS.T)
    assert (labels(source, "samples"), labels(source, "genes")) == (SAMPLES, GENES)
    if other:
        assert_array_equal(contents(describe(tmp_path / given, variable=other)), COUNTS.T - 1)
        with pytest.raises(InputError, match="no column 'x': choose among"):
            describe(tmp_path / given, variable="x")


def test_genes_are_matched_by_name(saved, describe, contents):
    entrez = np.arange(40) * 7 + 100
    paths = [saved("a.txt", htseq(COUNTS[:, 0], entrez))]
    paths.append(saved("b.txt", htseq(COUNTS[::-1, 1], entrez[::-1])))
    assert_array_equal(contents(describe(paths)), COUNTS.T[:2])
    source = describe([*paths, saved("c.txt", htseq(COUNTS[3:, 2], entrez[3:]))])
    assert_array_equal(contents(source), COUNTS.T[:3, 3:])
    assert "c.txt" in source.warnings[0]
    with pytest.raises(InputError, match="share only 0 of 40"):
        describe([*paths, saved("d.txt", htseq(COUNTS[:, 0]))])
    with pytest.raises(InputError, match="not laid out like"):
        describe([*paths, saved("e.txt", salmon(COUNTS[:, 0]))])


def test_one_sample_alone_is_refused(saved, describe):
    with pytest.raises(InputError, match="holds one sample"):
        describe(saved("quant.sf", salmon(COUNTS[:, 0])))


def test_regions_without_names_lose_no_sample(saved, describe, contents):
    assert_array_equal(contents(describe(saved("peaks.bed", tabbed(PLACE)))), COUNTS)


def test_the_column_of_an_unknown_tool_is_asked_for(saved, describe, contents):
    tables = [tabbed({"gene": GENES, "count": one, "rpm": one / 7}, None) for one in COUNTS.T]
    paths = [saved(f"{index}.txt", table) for index, table in enumerate(tables)]
    with pytest.raises(InputError, match="'count', 'rpm' with variable="):
        describe(paths)
    assert_array_equal(contents(describe(paths, variable="count")), COUNTS.T)


def test_one_table_a_chromosome(saved, describe, contents):
    header, *rows = tabbed(PLACE | {"gene_id": GENES}).splitlines(keepends=True)
    parts = {"chr1.bed": rows[:25], "chr2.bed.gz": rows[25:]}
    source = describe([saved(name, "".join([header, *part])) for name, part in parts.items()])
    assert_array_equal(contents(source), COUNTS)
    assert source.sample_dim == "columns"


def test_values_are_not_taken_for_the_labels_asked_for(saved):
    values = np.random.default_rng(3).integers(0, 12, (40, 9))
    text = pd.DataFrame(values).to_csv(header=False, index=False)
    gram = npc_dask.compute_gram(saved("x.csv", text), samples=list(range(8)))
    assert (gram.n_samples, gram.n_features) == (8, 40)
