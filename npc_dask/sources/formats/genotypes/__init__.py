"""Genotype calls."""

from npc_dask.sources.formats.entry import Format

FORMATS = (
    Format(
        name="VCF Zarr",
        in_zarr=f"{__name__}.vcf_zarr:is_vcf_zarr",
        open_zarr=f"{__name__}.vcf_zarr:vcf_zarr_store_source",
        in_folders=((".vcz",),),
    ),
    Format(
        name="PLINK 1",
        suffixes=(".bed",),
        companions=(".bim", ".fam"),
        open=f"{__name__}.plink:plink_source",
        in_folders=((".bed",),),
    ),
    Format(
        name="BED regions",
        recognise=lambda probe: (
            probe.name.endswith(".bed")
            and probe.head.startswith((b"chr", b"track", b"browser", b"#"))
        ),
        refusal="{path} is a BED file of regions, not of genotypes: give PLINK's.",
    ),
    Format(
        name="VCF",
        install=("cyvcf2",),
        magic=(b"##fileformat=VCF", b"BCF\2"),
        suffixes=(".vcf", ".bcf"),
        open=f"{__name__}.vcf:vcf_source",
        compressed=True,
        in_folders=((".vcf", ".vcf.gz", ".vcf.bgz"), (".bcf",)),
    ),
    Format(
        name="PLINK 2",
        install=("pgenlib",),
        suffixes=(".pgen",),
        companions=(".pvar", ".psam", ".pvar.zst"),
        open=f"{__name__}.pgen:pgen_source",
        in_folders=((".pgen",),),
    ),
    Format(
        name="BGEN",
        suffixes=(".bgen",),
        refusal="{path} is a BGEN file: convert it with plink2 --bgen {path} ref-first "
        "--make-pgen --out NAME.",
    ),
    Format(
        name="PLINK text",
        suffixes=(".ped", ".map"),
        refusal="{path} is a PLINK text file: convert it with plink2 --pedmap NAME --make-bed "
        "--out NAME.",
    ),
)
