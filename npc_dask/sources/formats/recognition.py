"""Which format a file has: by its first bytes, and by its name where they do not tell."""

from __future__ import annotations

import re
import zipfile

from npc_dask.errors import InputError
from npc_dask.sources.files.access import file_name, open_file, reading
from npc_dask.sources.files.lines import open_decompressed
from npc_dask.sources.files.locations import Location
from npc_dask.sources.files.paths import ZARR_MARKS, is_zarr_folder

_KNOWN = (
    "Zarr, OME-Zarr, VCF Zarr, NetCDF, HDF5, AnnData (.h5ad), .npy, .npz, TIFF, a folder of "
    "images, PLINK .bed, or a table named .csv, .tsv, .txt or .gct"
)
_MARKS = {
    "netcdf": (b"CDF\1", b"CDF\2", b"CDF\5"),
    "hdf5": (b"\x89HDF",),
    "npy": (b"\x93NUMPY",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "picture": (b"\x89PNG", b"\xff\xd8\xff"),
}
_SUFFIXES = {
    "netcdf": "nc nc4 cdf netcdf",
    "anndata": "h5ad",
    "hdf5": "h5 hdf5 he5",
    "npy": "npy",
    "npz": "npz",
    "tiff": "tif tiff btf tf8",
    "picture": "png jpg jpeg bmp pgm ppm",
    "plink": "bed",
    "table": "csv tsv tab txt gct dat psv",
}
_CURES = {
    "pgen pvar psam": "a PLINK 2 file: convert it with plink2 --pfile NAME --make-bed --out NAME",
    "ped map": "a PLINK text file: convert it with plink2 --pedmap NAME --make-bed --out NAME",
    "xlsx xls ods": "a spreadsheet: save the sheet as CSV",
    "pkl pickle": "a pickle, which can run code and is never read: save it as .npy or Zarr",
}


def format_of(location: Location) -> str:
    if is_zarr_folder(location):
        return "zarr"
    name, compressed = re.subn(r"\.(gz|bgz|bz2|xz)$", "", file_name(location).lower())
    suffix = name.rpartition(".")[2]
    named = next((kind for kind, ends in _SUFFIXES.items() if suffix in ends.split()), None)
    with reading(location, "a data file"), open_decompressed(location) as file:
        head = file.read(16)
    if suffix in ("vcf", "bcf") or head.startswith((b"##fileformat=VCF", b"BCF\2")):
        raise InputError(
            f"{location} is a raw VCF, which cannot be read in chunks: run pip install "
            f"'bio2zarr[vcf]', then vcf2zarr convert {location} genotypes.vcz, and give "
            "genotypes.vcz."
        )
    for ends, cure in _CURES.items():
        if suffix in ends.split():
            raise InputError(f"{location} is {cure}.")
    marked = next((kind for kind, marks in _MARKS.items() if head.startswith(marks)), None)
    if compressed and (marked or named) not in ("table", None):
        raise InputError(f"{location} is compressed as a whole: decompress it first.")
    if marked == "hdf5":
        return named if named in ("netcdf", "anndata") else _within_hdf5(location)
    if head.startswith(b"PK\3\4") and named != "npz":
        marked = _within_zip(location)
    if named == "plink" and head.startswith((b"chr", b"track", b"browser", b"#")):
        raise InputError(f"{location} is a BED file of regions, not of genotypes: give PLINK's.")
    if kind := marked or named:
        return kind
    raise InputError(f"The format of {location} is not known: give {_KNOWN}.")


def _within_hdf5(location: Location) -> str:
    from npc_dask.sources.formats.cells.anndata import is_anndata
    from npc_dask.sources.formats.netcdf.hdf5 import open_hdf5

    with open_hdf5(location) as file:
        if is_anndata(file):
            return "anndata"
        return "netcdf" if "_NCProperties" in file.attrs and location.is_local else "hdf5"


def _within_zip(location: Location) -> str | None:
    with reading(location, "a zip file"), open_file(location) as file:
        names = zipfile.ZipFile(file).namelist()
    if any(name in ZARR_MARKS for name in names):
        return "zarr"
    return "npz" if any(name.endswith(".npy") for name in names) else None
