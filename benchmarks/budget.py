"""Each command's peak memory under one budget, at a usual size and at ten times that. Linux only.

python benchmarks/budget.py [--data DIR] [--memory 100MB] [--scales 1 10] [KIND ...]

A figure is the peak above that of the same command on a hundredth of the usual data, which stands
for the interpreter and its libraries. A command must keep to the budget, or refuse.
"""

import argparse
import gzip
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from run import HERE, LAUNCHER, head, row, size
from stores import Store, cohort, ensure, pixels, write_bed

from npc_dask.engine.running.resources import parse_size

N = 200


def film(path, scale):
    side = round(400 * scale**0.5)
    Store("", (N, side, side), (N, 128, 128), "uint8", pixels("uint8", 110, 20)).write(path)


def frames(path, scale):
    side = round(400 * scale**0.5)
    Store("", (N, side, side), (1, side, side), "uint8", pixels("uint8", 110, 20)).write(path)


def bed(path, scale):
    write_bed(cohort(N, round(100_000 * scale)), path)


def vcf(path, scale):
    columns = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT"
    header = "\t".join([*columns.split(), *(f"p{index}" for index in range(N))])
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write(f"##fileformat=VCFv4.2\n{header}\n")
        for (variants, _), calls in cohort(N, round(20_000 * scale)).blocks():
            cells = np.array([b"0/0\t", b"0/1\t", b"1/1\t", b"./.\t"])[calls]
            for at, line in enumerate(cells, variants.start + 1):
                file.write(
                    f"1\t{100 * at}\trs{at}\tA\tG\t.\t.\t.\tGT\t{line.tobytes()[:-1].decode()}\n"
                )


def counts(n, d):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(0, 1, d) + rng.normal(0, 0.3, (n, 3)) @ rng.normal(size=(3, d)))
    names = [f"s{index}" for index in range(n)], [f"g{index}" for index in range(d)]
    return pd.DataFrame(rng.poisson(rates).astype("int32"), *names)


def csv(path, scale):
    counts(N, round(10_000 * scale)).T.rename_axis("gene").to_csv(path)


def parquet(path, scale):
    counts(N, round(6000 * scale)).rename_axis("sample").to_parquet(path)


def h5ad(path, scale):
    import anndata
    import scipy.sparse

    table = counts(N, round(10_000 * scale))
    anndata.AnnData(scipy.sparse.csr_matrix(table.to_numpy("float32"))).write_h5ad(path)


SECOND_PASS = "estimate {x} --n-components 5 --loadings l.zarr"
PROJECT = "project {x} --loadings l.zarr --scores p.csv"
PRUNING = " --min-maf 0.01 --ld-prune 0.2 --scale binomial"
COUNTS = " --normalize total --transform log1p --most-variable 50"
# For each kind of data: its writer, its name, and the commands, which may use earlier outputs.
KINDS = {
    "film": (
        film,
        "x.zarr",
        "plan {x}",
        "gram {x} --output g.nc",
        "compare {x}",
        "estimate {x} --output r.zarr --scores s.csv --report r.html",
        SECOND_PASS + " --denoised d.tif",
        "estimate {x} --n-components 5 --denoised d.nc --loadings l.nii.gz",
        PROJECT,
    ),
    "frames": (frames, "x.zarr", SECOND_PASS + " --denoised d.ome.zarr", PROJECT),
    "bed": (bed, "x/x.bed", "estimate {x}", SECOND_PASS + PRUNING + " --kept k.txt", PROJECT),
    "vcf": (vcf, "x.vcf.gz", SECOND_PASS + PRUNING, PROJECT),
    "csv": (csv, "x.csv", SECOND_PASS + COUNTS, PROJECT),
    "parquet": (parquet, "x.parquet", SECOND_PASS, PROJECT),
    "h5ad": (h5ad, "x.h5ad", SECOND_PASS + COUNTS, PROJECT),
    "simulate": (None, "", "simulate x.zarr --n-features {d}"),
}


def peak_of(words, folder):
    """The peak in bytes, or else a word for why there is none."""
    launch = [sys.executable, "-S", "-c", LAUNCHER, sys.executable, "-m", "npc_dask", *words]
    done = subprocess.run(launch, capture_output=True, text=True, cwd=folder)
    if not done.returncode:
        return float(done.stdout.split()[1])
    error = done.stderr.rpartition("Error: ")[2]
    if "--memory" in error:
        return "refused"
    if "l.zarr" in error:
        return "no loadings"
    raise SystemExit(f"{words} failed:\n{done.stderr}")


def peaks_of(kind, scale, data, memory):
    write, name, *lines = KINDS[kind]
    home = data.resolve() / f"budget-{kind}-{scale:g}"

    def fill(folder):
        folder.mkdir()
        write(folder / Path(name).parts[0], scale)

    if write:
        ensure(home, fill)
    budget = ["--memory", memory] if write else []  # simulate has none, and holds a few chunks
    with tempfile.TemporaryDirectory(dir=data) as folder:
        for line in lines:
            words = [word.format(x=home / name, d=round(100_000 * scale)) for word in line.split()]
            yield peak_of([*words, *budget], folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=KINDS, help=f"of {', '.join(KINDS)}")
    parser.add_argument("--data", type=Path, default=HERE.parent / ".benchmark-data")
    parser.add_argument("--memory", default="100MB")
    parser.add_argument("--scales", type=float, nargs="+", default=[1, 10])
    args = parser.parse_args()
    args.data.mkdir(parents=True, exist_ok=True)
    head("data", "command", "libraries", *(f"{scale:g} × the usual" for scale in args.scales))
    overruns = 0
    for kind in args.kinds:
        runs = [list(peaks_of(kind, one, args.data, args.memory)) for one in (0.01, *args.scales)]
        for line, least, *peaks in zip(KINDS[kind][2:], *runs, strict=True):
            above = [one if isinstance(one, str) else max(0, one - least) for one in peaks]
            overruns += (kind != "simulate") * sum(
                not isinstance(one, str) and one > parse_size(args.memory) for one in above
            )
            cells = [one if isinstance(one, str) else size(one) for one in (least, *above)]
            row(kind, f"`{line.replace(' {x}', '')}`", *cells)
    sys.exit(f"{overruns} runs went over the budget." if overruns else 0)
