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
        install=("bed-reader",),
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
        magic=(b"##fileformat=VCF", b"BCF\2"),
        suffixes=(".vcf", ".bcf"),
        refusal="{path} is a raw VCF, which cannot be read in chunks: run pip install "
        "'bio2zarr[vcf]', then vcf2zarr convert {path} genotypes.vcz, and give genotypes.vcz.",
    ),
    Format(
        name="PLINK 2",
        suffixes=(".pgen", ".pvar", ".psam"),
        refusal="{path} is a PLINK 2 file: convert it with plink2 --pfile NAME --make-bed "
        "--out NAME.",
    ),
    Format(
        name="PLINK text",
        suffixes=(".ped", ".map"),
        refusal="{path} is a PLINK text file: convert it with plink2 --pedmap NAME --make-bed "
        "--out NAME.",
    ),
)
