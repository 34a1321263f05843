"""The solvers for many samples beside their peers, as whole commands. Linux only; run it alone.

python benchmarks/many_samples.py [--data DIR] [--page docs/performance.md] [PART ...]
"""

import argparse
import json
import os
import sys
from pathlib import Path

import numpy as np
from run import HERE, cell, command, fastest, head, paste, ratio, row
from stores import ensure

OURS = [sys.executable, "-m", "npc_dask", "estimate", "--method", "auto", "--json"]
CELLS = "--normalize total --transform log1p --covariates log_total --most-variable 2000"
SCANPY = """
import sys, scanpy as sc
cells = sc.read_h5ad(sys.argv[1])
sc.pp.normalize_total(cells)
sc.pp.log1p(cells)
sc.pp.highly_variable_genes(cells, n_top_genes=2000)
sc.pp.pca(cells, n_comps=50)
"""
SKLEARN = """
import sys, h5py, numpy as np
from sklearn.decomposition import PCA
with h5py.File(sys.argv[1]) as file:
    x = file["Experiments/cube/data"][...].reshape(-1, 200).astype(float)
x /= np.sqrt(x.mean(axis=0))
pca = PCA(20)
pca.fit_transform(x)
np.savetxt(sys.argv[2], pca.explained_variance_)
"""


def write_cohort(folder, n, d):
    """Four populations, so three components, with 0.3% of the calls missing."""
    folder.mkdir()
    rng, codes = np.random.default_rng(0), np.array([3, 2, 0, 1], np.uint8)
    with (folder / "x.bed").open("wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for start in range(0, d, step := 4_000_000 // n):
            shared = rng.uniform(0.02, 0.5, (min(step, d - start), 1, 1))
            own = 2**16 * rng.beta(50 * shared, 50 * (1 - shared), (len(shared), 1, 4))
            draws = rng.integers(0, 2**16, (2, len(shared), n // 4, 4), np.uint16)
            calls = (draws < own.astype(np.uint16)).sum(axis=0, dtype=np.uint8)
            calls.flat[rng.integers(0, calls.size, round(0.003 * calls.size))] = 3
            bits = codes[calls]
            bed.write(
                (bits[..., 0] | bits[..., 1] << 2 | bits[..., 2] << 4 | bits[..., 3] << 6).data
            )
    (folder / "x.fam").write_text("".join(f"f{i} p{i} 0 0 0 -9\n" for i in range(n)))
    (folder / "x.bim").write_text("".join(f"1\tv{j}\t0\t{1 + 1000 * j}\tA\tG\n" for j in range(d)))


def write_cells(folder, n=100_000, d=10_000):
    """Eight cell types at unequal depths, with some 700 genes seen in each cell."""
    import anndata
    import scipy.sparse

    folder.mkdir()
    rng, parts = np.random.default_rng(0), []
    rates = rng.lognormal(0, 1.5, d) * np.exp(rng.normal(size=(8, d)) * (rng.random((8, d)) < 0.1))
    for kind in np.arange(n // 2500) % 8:
        depths = rng.lognormal(np.log(950), 0.3, 2500).astype(int)
        genes = rng.choice(d, depths.sum(), p=rates[kind] / rates[kind].sum())
        entries = np.ones(len(genes), "f4"), (np.repeat(np.arange(2500), depths), genes)
        parts.append(scipy.sparse.csr_matrix(entries, (2500, d)))
    matrix = scipy.sparse.vstack(parts).tocsr()[rng.permutation(n)]
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.AnnData(matrix).write_h5ad(folder / "x.h5ad")


def write_cube(folder, side=512, channels=200):
    """A spectrum image of four phases, in counts, laid out as HyperSpy saves it."""
    import h5py

    folder.mkdir()
    rng, energy = np.random.default_rng(0), np.arange(channels)
    spectra = 2 + 30 * np.exp(-(((energy - rng.uniform(20, 180, (4, 1))) / 6) ** 2))
    y, x = np.mgrid[:side, :side] / side
    maps = np.exp([2 * np.sin(9 * x), 2 * np.cos(7 * y), 2 * np.sin(5 * (x + y)), 0 * x])
    shares = np.moveaxis(maps / maps.sum(axis=0), 0, -1)
    with h5py.File(folder / "x.hspy", "w") as file:
        file.attrs.update(file_format="HyperSpy", file_format_version="3.3")
        group = file.create_group("Experiments/cube")
        counts = rng.poisson(shares @ spectra).astype("u2")
        group.create_dataset("data", data=counts, chunks=(32, 32, channels))
        for axis, (name, size) in enumerate({"y": side, "x": side, "energy": channels}.items()):
            group.create_group(f"axis-{axis}").attrs.update(
                name=name, size=size, navigate=axis < 2, scale=1.0, offset=0.0
            )


def check(run, count, variances=None, tolerance=1e-3):
    """No speed is bought with a wrong count. `variances` are a peer's, up to a common factor."""
    (found,) = (json.loads(line) for line in run["printed"].splitlines() if line.startswith("{"))
    assert found["recommended"] == count, f"{found['recommended']} components for {count}"
    if variances is not None:
        shares = np.array(found["eigenvalues"][:count]) / variances[:count]
        np.testing.assert_allclose(shares, shares[0], rtol=tolerance)
    return found


def bed(data, n, d):
    return ensure(data / f"cohort-{n}-{d}", lambda path: write_cohort(path, n, d)) / "x"


def peers(data):
    """From the start to the answer: seconds (peak memory)."""
    head("job", "npc-dask", "solver", "peer", "the peer's time", "peer ÷ npc-dask")

    def compare(job, ours, name, peer, count, values=None):
        runs = [(command(*ours), command(*peer)) for _ in range(2)]
        us, them = map(fastest, zip(*runs, strict=True))
        solver = check(us, count, values and np.loadtxt(values))["solver"]
        row(
            job,
            cell(us),
            f"{solver['name']}, {solver['passes']}",
            name,
            cell(them),
            ratio(them, us),
        )

    for n, d, more in (
        (40_000, 20_000, ["--memory", "600MB"]),
        (5_000, 40_000, ["--solver", "iterative"]),
        (5_000, 40_000, []),
    ):
        stem = bed(data, n, d)
        plink = ["plink2", "--bfile", stem, "--pca", 10, "approx", "meanimpute", "--out", stem]
        plink += ["--threads", len(os.sched_getaffinity(0))]
        ours = [*OURS, f"{stem}.bed", "--scale", "binomial", *more]
        job = f"`.bed`, {n:,} × {d:,}" + f", `{' '.join(more)}`" * bool(more)
        compare(job, ours, "`plink2 --pca 10 approx`", plink, 3, f"{stem}.eigenval")

    cells = ensure(data / "atlas", write_cells) / "x.h5ad"
    ours = [*OURS, cells, *CELLS.split(), "--memory", "700MB"]
    job = "100,000 cells × 10,000 genes, `--memory 700MB`"
    compare(job, ours, "scanpy", [sys.executable, "-c", SCANPY, cells], 7)

    cube = ensure(data / "cube", write_cube) / "x.hspy"
    peer = [sys.executable, "-c", SKLEARN, cube, values := cube.with_suffix(".txt")]
    ours = [*OURS, cube, "--scale", "poisson"]
    compare("512 × 512 pixels × 200 channels", ours, "scikit-learn", peer, 3, values)


def growth(data):
    """Seconds (peak memory) for more and more samples."""
    head("samples", "`.bed` of 5,000 variants, iterative", "of 1,000, covariance")
    for n in (20_000, 60_000, 200_000):
        runs = []
        for d, solver in ((5_000, "iterative"), (1_000, "covariance")):
            ours = [*OURS, f"{bed(data, n, d)}.bed", "--scale", "binomial", "--solver", solver]
            runs.append(command(*ours))
            check(runs[-1], 3)
        row(f"{n:,}", *map(cell, runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["peers", "growth"], help="of peers, growth")
    parser.add_argument("--data", type=Path, default=HERE.parent / ".benchmark-data")
    parser.add_argument("--page", type=Path, help="a Markdown file whose tables to renew")
    args = parser.parse_args()
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OPENBLAS_NUM_THREADS"):
        os.environ.pop(name, None)  # they would hold a peer's BLAS back
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    args.data.mkdir(parents=True, exist_ok=True)
    for part in args.parts:
        {"peers": peers, "growth": growth}[part](args.data)
        if args.page:
            paste(args.page)
