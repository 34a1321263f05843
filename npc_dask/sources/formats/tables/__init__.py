"""Tables."""

import re
from itertools import islice
from pathlib import Path

from npc_dask.sources.files.probe import Probe
from npc_dask.sources.formats.entry import Format
from npc_dask.sources.formats.tables.conventions import (
    QUANTIFICATIONS,
    REGIONS,
    convention_of,
)

_NUMBER = re.compile(r'(?:^|[\s,;|"])[-+]?[.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?(?=$|[\s,;|"])')


def _has_known_header(probe: Probe) -> bool:
    """These tools use suffixes, such as .bed and .raw, that other formats claim."""
    if not probe.name.endswith((".bed", ".raw")):
        return False
    cells = probe.text.partition("\n")[0].split()
    has_samples = len(cells) > 10 and re.match(REGIONS, "\t".join(cells), re.IGNORECASE)
    return bool(has_samples or (len(cells) > 6 and convention_of(cells)))


def _holds_quantifications(probe: Probe) -> bool:
    """Whether a folder is one sample's, or has such folders."""
    if not probe.is_folder:
        return False
    inner = islice(Path(probe.location.path).iterdir(), 50) if probe.location.is_local else ()
    has_inner = any((one / name).is_file() for one in inner for name in QUANTIFICATIONS)
    return has_inner or probe.holds(*QUANTIFICATIONS)


def _is_text_with_numbers(probe: Probe) -> bool:
    lines = [line for line in probe.text.splitlines() if line.strip()[:1] not in "#!^"]
    with_numbers = sum(bool(_NUMBER.search(line)) for line in lines)
    is_markup = probe.text.lstrip().startswith(("{", "[", "<"))
    is_long = len(probe.text) > 2**15 and probe.text.count("\t") > 2**9  # all header so far
    return not is_markup and (is_long or with_numbers > max(1, len(lines) / 2))


FORMATS = (
    Format(
        name="tables (.csv, .tsv, .txt, .gct)",
        recognise=_has_known_header,
        suffixes=(".csv", ".tsv", ".tab", ".txt", ".gct", ".dat", ".psv", ".traw"),
        priority=1,
        compressed=True,
        open=f"{__name__}.table:table_source",
        join=f"{__name__}.sample_files:joined_tables",
    ),
    Format(
        name="files of one sample",
        recognise=_holds_quantifications,
        guess=_is_text_with_numbers,
        priority=-9,
        compressed=True,
        open=f"{__name__}.sample_files:file_or_folder_source",
        in_folders=(
            (".counts", ".count", ".counts.gz", "counts.txt", ".htseq", "htseq.txt"),
            ("readspergene.out.tab",),
            (".genes.results",),
            (".sf",),
        ),
        join=f"{__name__}.sample_files:joined_tables",
    ),
    Format(
        name="workbooks (.xlsx, .xls, .ods)",
        install=("python-calamine",),
        recognise=lambda probe: "xl/workbook.xml" in probe.zip_members,
        suffixes=(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
        compressed=True,
        open=f"{__name__}.workbook:workbook_source",
    ),
    Format(
        name="Parquet",
        install=("pyarrow",),
        magic=(b"PAR1\x15",),
        suffixes=(".parquet", ".pq"),
        open=f"{__name__}.parquet:parquet_source",
    ),
)
