"""The layouts that well-known tools write, each known by its first row."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from npc_dask.errors import InputError, listing


@dataclass(frozen=True, kw_only=True)
class Convention:
    name: str
    start: str
    """How the first row begins, joined by tabs. The columns that it covers describe the rows."""
    label: int = 0
    """The column that names the rows."""
    annotations: Mapping[int, str] | None = None
    """The descriptive columns worth keeping, and what to call them. By default all, as named."""
    columns: tuple[str, ...] = (".*",)
    """Patterns for the columns of data. The first that fits any column decides."""
    measure: str | None = None
    """In a file of one sample, the column to take unless `variable` names another."""
    header: tuple[str, ...] = ()
    """For tools that write none."""
    samples: str = "columns"
    genotypes: bool = False
    hint: str = ""

    def data_columns(self, cells: list[str]) -> np.ndarray:
        """Those of a first row that follow the descriptive ones."""
        found = re.match(self.start, "\t".join(cells), re.IGNORECASE)
        return np.arange(len(cells)) > (found[0].count("\t") if found else 0)

    def usual_columns(self, cells: list[str]) -> np.ndarray:
        allowed = self.data_columns(cells)
        for pattern in self.columns:
            if (fits := allowed & [bool(re.fullmatch(pattern, cell)) for cell in cells]).any():
                return fits
        return allowed

    def measured(self, cells: list[str], variable: str | None, name: object) -> np.ndarray:
        """The one column of a file of one sample."""
        names = np.array(self.header or cells)
        allowed = self.data_columns(cells)
        chosen = allowed & (np.char.lower(names) == str(variable or self.measure).lower())
        if chosen.sum() != 1:
            raise InputError(
                f"{name} has no column {variable or self.measure!r}: choose among "
                f"{listing(names[allowed])} with variable=."
            )
        return chosen


_PLACE = {0: "chromosome", 1: "start", 2: "end"}
_PROTEINS = "A 0 there means not measured: missing_value=0 reads it so."
REGIONS = r"#?chr\w*\tstart\w*\tend\w*\t(?![^\t]*\tscore\b)"
"""How a BED file of values begins."""

CONVENTIONS = (
    Convention(
        name="featureCounts",
        start="Geneid\tChr\tStart\tEnd\tStrand\tLength",
        annotations={1: "chromosome", 5: "length"},
    ),
    Convention(name="a GEO data set", start="ID_REF\tIDENTIFIER(?=\tGSM)", columns=(r"GSM\d+",)),
    Convention(
        name="a phenotype BED",
        start=REGIONS + r"[^\t]*(id|name|gene|pheno|feature|peak)[^\t\d]*(?=\t)(\t[^\t]+\tstrand)?",
        label=3,
        annotations=_PLACE,
    ),
    Convention(
        name="PLINK's .traw",
        start=r"CHR\tSNP\t\(C\)M\tPOS\tCOUNTED\tALT",
        label=1,
        annotations={0: "chromosome", 3: "position", 4: "alt", 5: "ref"},
        genotypes=True,
    ),
    Convention(
        name="PLINK's .raw",
        start="#?FID\tIID\tPAT\tMAT\tSEX\tPHENOTYPE",
        label=1,
        annotations={0: "family", 4: "sex", 5: "phenotype"},
        columns=(".*(?<!_HET)",),
        samples="rows",
        genotypes=True,
    ),
    Convention(
        name="MaxQuant's protein groups",
        start="Protein IDs\tMajority protein IDs",
        columns=("LFQ intensity .+", r"Reporter intensity corrected \d+ .+", "Intensity .+"),
        hint=_PROTEINS,
    ),
    Convention(
        name="FragPipe's combined proteins",
        start="Protein\tProtein ID\tEntry Name\tGene(?=.* Intensity)",
        columns=(".+(?<!Unique| Total) MaxLFQ Intensity", ".+(?<!Unique| Total) Intensity"),
        hint=_PROTEINS,
    ),
    Convention(name="kallisto", start="target_id(?=\tlength\teff_length\t)", measure="est_counts"),
    Convention(name="salmon", start="Name(?=\tLength\tEffectiveLength\t)", measure="NumReads"),
    Convention(
        name="RSEM",
        start=r"(gene|transcript)_id(\t[^\t]+)?(?=\tlength\teffective_length\texpected_count)",
        annotations={},
        measure="expected_count",
    ),
    Convention(
        name="Cufflinks",
        start="tracking_id\tclass_code\t.*\tlocus",
        annotations={4: "gene_name"},
        measure="FPKM",
    ),
    Convention(name="the GDC", start="miRNA_ID(?=\tread_count\t)", measure="read_count"),
    Convention(
        name="StringTie",
        start="Gene ID\tGene Name\tReference\tStrand\tStart\tEnd",
        annotations={1: "gene_name", 2: "chromosome"},
        measure="TPM",
    ),
    Convention(
        name="STAR", start="gene_id\tgene_name\tgene_type(?=\tunstranded)", measure="unstranded"
    ),
    Convention(
        name="STAR",
        start=r"N_unmapped(?=(\t\d+){3}$)",
        header=("gene", "unstranded", "stranded_first", "stranded_second"),
        measure="unstranded",
    ),
)

QUANTIFICATIONS = ("abundance.tsv", "abundance.tsv.gz", "quant.sf", "quant.sf.gz")
"""What kallisto and salmon call the table in a sample's folder."""

TWO_COLUMNS = Convention(
    name="",
    start=r"(?!(gene[ _.]?)?(id|name)?\t|gene\t)[^\t]+(?=\t-?\d[\d.e+-]*$)",
    header=("gene", "column 2"),
    measure="column 2",
)
"""As HTSeq writes. It applies only among several files, since nothing marks its first lines."""


def convention_of(cells: list[str], *others: Convention) -> Convention | None:
    row = "\t".join(cells)
    return next((c for c in (*CONVENTIONS, *others) if re.match(c.start, row, re.IGNORECASE)), None)
