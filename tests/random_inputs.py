"""Random data, written into the current folder in one of many formats."""

import gzip
import subprocess
from pathlib import Path
from typing import NamedTuple

import av
import h5py
import nibabel
import numpy as np
import pandas as pd
import scipy.sparse
import tifffile
import xarray as xr
from bed_reader import to_bed

FIELDS = ["zarr", "netcdf", "netcdfs", "xarray", "tiff", "tiffs", "nii", "nii.gz", "video"]
CALLS = ["bed", "beds", "pgen", "vcf", "vcf.gz", "bgzip", "bcf"]
COUNTS = ["csr", "csc", "csv", "parquet"]
COMPONENTS = 3


class Written(NamedTuple):
    data: object
    values: np.ndarray
    """With the samples first."""
    select: dict | None = None
    index: tuple | None = None
    """The part of the values that `select` means."""


def write_random(kind, n, rng):
    make = _field if kind in FIELDS else _calls if kind in CALLS else _counts
    return make(kind, n, rng)


def _field(kind, n, rng):
    shape = tuple(rng.integers(12, 60, 3) if "nii" in kind else rng.integers(20, 260, 2))
    x = 100 + 8 * rng.normal(size=(n, COMPONENTS)) @ rng.normal(size=(COMPONENTS, np.prod(shape)))
    x = (x + rng.normal(size=x.shape) * rng.uniform(2, 9, x.shape[1])).clip(1, 250)
    dtype = "u1" if kind == "video" else rng.choice(["u1", "i2", "f4", "f8"])
    x = x.reshape(n, *shape).astype(dtype)
    x[:, 3, 5] = 7
    if x.dtype.kind == "f":
        x[rng.random(x.shape) < 0.01] = x[:, 4, 6] = np.nan
    if "nii" in kind:
        nibabel.Nifti1Image(np.moveaxis(x, 0, -1), np.eye(4)).to_filename(data := f"a.{kind}")
    elif kind == "tiff":
        tifffile.imwrite(data := "a.tif", x, compression=rng.choice([None, "zlib"]))
    elif kind == "tiffs":
        data = [f"f{i}.tif" for i in range(n)]
        for name, frame in zip(data, x, strict=True):
            tifffile.imwrite(name, frame)
    elif kind == "video":
        data = _video(x)
    else:
        data = _labelled(kind, x, rng)
    index = np.s_[:, :, 2:11] if "nii" in kind else np.s_[:, 2:11]
    return Written(data, x.astype(float), {"y": slice(2, 11)}, index)


def _video(x):
    with av.open("a.mkv", "w") as file:
        stream = file.add_stream("ffv1", 10, height=x.shape[1], width=x.shape[2], pix_fmt="gray")
        for frame in [*(av.VideoFrame.from_ndarray(one, "gray") for one in x), None]:
            file.mux(stream.encode(frame))
    return "a.mkv"


def _labelled(kind, x, rng):
    dims = np.insert(np.array(["y", "x"], object), rng.integers(3), "time")
    array = xr.DataArray(x, dims=("time", "y", "x"), name="v").transpose(*dims)
    steps = rng.choice([1, 5, len(x)])
    data = array.chunk(time=steps, y=rng.integers(15, 260), x=rng.integers(15, 260))
    if kind == "zarr":
        data.to_zarr(data := "a.zarr", consolidated=False)
    elif kind == "netcdf":
        array.to_netcdf(data := "a.nc")
    elif kind == "netcdfs":
        data = ["a.nc", "b.nc"]
        array.isel(time=slice(5)).to_netcdf("a.nc")
        array.isel(time=slice(5, None)).to_netcdf("b.nc")
    return data


def genotypes(n, d, seed=0):
    """Three populations, so two components."""
    rng = np.random.default_rng(seed)
    frequency = np.clip(rng.uniform(0.1, 0.9, d) + rng.normal(0, 0.15, (3, d)), 0.05, 0.95)
    return rng.binomial(2, frequency[np.arange(n) % 3]).astype(float)


def write_bed(name, x, **sites):
    n, d = x.shape
    usual = {
        "fid": [f"f{i}" for i in range(n)],
        "iid": [f"p{i}" for i in range(n)],
        "sid": [f"v{j}" for j in range(d)],
        "chromosome": ["1"] * d,
        "bp_position": 1000 * np.arange(1, d + 1),
        "allele_1": ["A"] * d,
        "allele_2": ["G"] * d,
    }
    to_bed(name, np.ascontiguousarray(x), properties=usual | sites)
    return name


def _calls(kind, n, rng):
    half = int(rng.integers(300, 15_000))
    d = 2 * half
    x = genotypes(n, d, rng.integers(99))
    is_linked = rng.random((n, half)) < rng.random(half)
    x[:, 1::2] = np.where(is_linked, x[:, ::2], x[:, 1::2])
    x[:, 9] = 0
    x[rng.random(x.shape) < rng.choice([0, 0.01, 0.15])] = x[:, 11] = np.nan
    sites = {
        "chromosome": np.repeat(["1", "2"], half),
        "bp_position": np.arange(1, d + 1) * 1000,
        "sid": np.array([f"v{j}" for j in range(d)]),
    }
    if kind == "bed":
        data = write_bed("a.bed", x, **sites)
    elif kind == "beds":
        data = [
            write_bed(name, x[:, at], **{key: values[at] for key, values in sites.items()})
            for name, at in (("c0.bed", np.s_[:half]), ("c1.bed", np.s_[half:]))
        ]
    else:
        data = _through_vcf(kind, x, sites)
    return Written(data, x, {"chromosome": "2"}, np.s_[:, half:])


def _through_vcf(kind, x, sites):
    cells = np.array(["0/0", "0/1", "1/1", "./."])[np.nan_to_num(x.T, nan=3).astype(int)]
    lines = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        "##contig=<ID=2>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
        "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT " + " ".join(f"p{i}" for i in range(len(x))),
    ]
    for chromosome, position, name, row in zip(*sites.values(), cells.tolist(), strict=True):
        lines.append(f"{chromosome} {position} {name} G A . . . GT " + " ".join(row))
    text = "\n".join([*lines, ""]).replace(" ", "\t").encode()
    Path("a.vcf").write_bytes(text)
    data = "a.vcf.gz" if kind == "bgzip" else f"a.{kind}"
    if kind == "vcf.gz":
        Path(data).write_bytes(gzip.compress(text, 1))
    elif kind == "pgen":
        command = "plink2 --vcf a.vcf --make-pgen --memory 700 --out a"
        subprocess.run(command.split(), capture_output=True, check=True)
    elif kind != "vcf":
        import cyvcf2  # Windows lacks it, and uses the rest of this file

        reader = cyvcf2.VCF("a.vcf")
        writer = cyvcf2.Writer(data, reader, "wb" if kind == "bcf" else "wz")
        for variant in reader:
            writer.write_record(variant)
        writer.close()
    return data


def _counts(kind, n, rng):
    d = int(rng.integers(300, 20_000))
    level = rng.normal(-2, 1.5, d)
    signal = 0.4 * rng.normal(size=(n, COMPONENTS)) @ rng.normal(size=(COMPONENTS, d))
    x = rng.poisson(np.exp(level + signal))
    genes = pd.Index([f"g{j}" for j in range(d)], name="gene")
    table = pd.DataFrame(x.T, genes, [f"s{i}" for i in range(n)])
    if kind in ("csv", "parquet"):
        getattr(table, f"to_{kind}")(data := f"a.{kind}")
        return Written(data, x.astype(float))
    matrix = getattr(scipy.sparse, f"{kind}_matrix")(x.astype("f4"))
    with h5py.File(data := "a.h5ad", "w") as file:
        file.attrs["encoding-type"] = "anndata"
        file.create_group("X").attrs.update({"encoding-type": f"{kind}_matrix", "shape": x.shape})
        file["X"].update({name: getattr(matrix, name) for name in ("data", "indices", "indptr")})
        frame = {"encoding-type": "dataframe", "_index": "_index", "column-order": []}
        for name, labels in (("obs", table.columns), ("var", table.index)):
            file.create_group(name).attrs.update(frame)
            file[name]["_index"] = labels.to_numpy(object)
    return Written(data, x.astype(float), {"var": slice("g20", "g250")}, np.s_[:, 20:251])
