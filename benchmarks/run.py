"""Every speed and memory target, as ratios measured side by side. Linux only; run it alone.

python benchmarks/run.py [--data DIR] [--repeats N] [PART ...]
"""

import argparse
import json
import math
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from stores import BUDGET_STORES, STORES, ensure, write_bed, write_tiffs

HERE = Path(__file__).resolve().parent
BUDGET = 512_000_000
FITS_IN_MEMORY = 3.5e9  # as float64; an SVD holds about twice that, which an 8 GB laptop can
PLAIN_DASK_TARGETS = {"float32": 1.7, "uint8": 3, "genotypes": 3, "gaps": 3, "images": 2}


class Bench:
    def __init__(self, folder, repeats):
        self.folder, self.repeats = folder, repeats

    def store(self, name):
        return str(ensure(self.folder / f"{name}.zarr", STORES[name].write))

    def bed(self, name):
        folder = ensure(self.folder / f"{name}-bed", lambda path: write_bed(STORES[name], path))
        return str(folder / "x.bed")

    def time(self, contender, repeats=None, like=None, tolerance=1e-9, **arguments):
        """The fastest of some runs, which must give the same spectrum as the run `like`."""
        command = [sys.executable, "-W", "ignore", HERE / "contenders.py", contender]
        runs = []
        while len(runs) < (repeats or self.repeats):
            runs.append(json.loads(subprocess.check_output([*command, json.dumps(arguments)])))
        best = min(runs, key=lambda run: run["seconds"])
        if like is not None:
            np.testing.assert_allclose(best["top"], like["top"], rtol=tolerance, err_msg=contender)
        return best | {key: max(run[key] for run in runs) for key in ("peak", "above")}

    def plink(self, name, like):
        return (
            self.time("plink2", like=like, path=self.bed(name)) if shutil.which("plink2") else None
        )

    def peers(self):
        """Seconds (peak memory) of each way to the centred spectrum."""
        head(
            "data",
            "npc-dask",
            "plain Dask",
            "one BLAS thread",
            "Dask SVD",
            "scikit-learn",
            "plink2",
            "floor",
        )
        ratios = []
        for name in ("float32", "uint8", "genotypes", "uint16", "gaps", "images"):
            store, path = STORES[name], self.store(name)
            us = self.time("ours", path=path)
            plain = self.time("plain_dask", like=us, path=path)
            careful = self.time("plain_dask", like=us, path=path, blas_threads=1)
            svd = learn = None
            if 8 * math.prod(store.shape) < FITS_IN_MEMORY:
                svd = self.time("dask_svd", 1, like=us, path=path)
                learn = self.time("scikit_learn", 1, like=us, tolerance=1e-3, path=path)
            plink = self.plink(name, us) if store.sample_axis else None
            n, dtype = store.n_samples, "float32" if store.dtype.endswith("int8") else "float64"
            multiplying = self.time("syrk", n=n, d=math.prod(store.shape) // n, dtype=dtype)
            floor = {"seconds": self.time("reading", path=path)["seconds"] + multiplying["seconds"]}
            cells = map(cell, (us, plain, careful, svd, learn))
            row(store.title, *cells, cell(plink, False), cell(floor, False))
            ratios.append(
                (
                    store.title,
                    verdict(plain, us, at_least=PLAIN_DASK_TARGETS.get(name)),
                    verdict(plink, us, at_least=3),
                    verdict(us, floor, at_most=1.25),
                )
            )
        head("data", "plain Dask ÷ us", "plink2 ÷ us", "us ÷ floor")
        for ratio in ratios:
            row(*ratio)

    def files(self):
        """A PLINK file, read by both."""
        head("data", "npc-dask", "plink2", "plink2 ÷ us")
        for name in ("genotypes", "gaps"):
            us = self.time("ours", path=self.bed(name))
            plink = self.plink(name, us)
            row(f".bed, {STORES[name].title}", cell(us), cell(plink, False), verdict(plink, us, 2))

    def options(self):
        """What gaps, single precision and zarrs change on the float32 store."""
        head("float32, 200 × 2M", "seconds", "÷ the first row")
        path = self.store("float32")
        plain = self.time("ours", path=path)
        runs = {
            "as it is": plain,
            "30% land": self.time("ours", path=self.store("land")),
            "0.1% gaps": self.time("ours", path=self.store("holes")),
            'precision="single"': self.time(
                "ours", None, plain, 1e-6, path=path, precision="single"
            ),
            "as a Dask array": self.time("ours", like=plain, path=path, lazy=True),
            "reading alone, zarrs": self.time("reading", path=path),
            "reading alone, zarr": self.time(
                "reading", path=path, pipeline="zarr.core.codec_pipeline.BatchedCodecPipeline"
            ),
        }
        for title, run in runs.items():
            row(title, cell(run, False), verdict(run, plain))

    def kernels(self):
        """The integer kernels that a processor may get. Each is at most what this one has."""
        head("data", "AVX-512 VNNI", "AVX2", "NumPy")
        for name in ("uint8", "uint16", "genotypes", "gaps"):
            best = self.time("ours", path=self.store(name))
            rest = (self.time("ours", like=best, path=self.store(name), kernel=k) for k in (1, 0))
            row(STORES[name].title, *(cell(run, False) for run in (best, *rest)))

    def budget(self):
        """5.2 GB in each layout, with a budget of 512 MB."""
        import npc_dask

        head("layout", "strategy", "seconds", "peak above the interpreter", "planned", "÷ budget")
        for store in BUDGET_STORES:
            with tempfile.TemporaryDirectory(dir=self.folder) as folder:
                path = f"{folder}/x"
                write_tiffs(store, Path(path)) if "TIFF" in store.title else store.write(path)
                for lazy in (False, True) if store.title == "one image a chunk" else (False,):
                    run = self.time("ours", 1, path=path, memory=BUDGET, lazy=lazy)
                    plan = npc_dask.plan(lazily(path) if lazy else path, memory=BUDGET, threads=2)
                    row(
                        store.title + ", as a Dask array" * lazy,
                        plan.strategy,
                        cell(run, False),
                        size(run["above"]),
                        size(plan.peak_memory),
                        verdict(run, {"above": BUDGET}, at_most=1, key="above"),
                    )

    def scaling(self):
        """Ten times the features."""
        head("layout", "a tenth", "the whole", "time", "memory")
        for store in BUDGET_STORES[:2]:
            runs = []
            for part in (replace(store, shape=(*store.shape[:-1], 512)), store):
                with tempfile.TemporaryDirectory(dir=self.folder) as folder:
                    replace(part, chunks=tuple(map(min, part.chunks, part.shape))).write(folder)
                    runs.append(self.time("ours", path=folder, memory=BUDGET))
            grown = verdict(*runs[::-1], at_most=11), verdict(*runs[::-1], at_most=1.2, key="peak")
            row(store.title, *map(cell, runs), *grown)

    def samples(self):
        """All local statistics of 5,000 samples with 10 components."""
        import npc_dask

        def write(path):
            npc_dask.compute_gram(npc_dask.simulate(5000, 50_000, 10)).save(path)

        path = str(ensure(self.folder / "gram-5000.zarr", write))
        eigh = self.time("statistics", 1, path=path, eigh_alone=True)
        run = self.time("statistics", 1, like=eigh, path=path)
        head("one eigh", "estimate", "peak above the interpreter", "estimate ÷ eigh")
        row(cell(eigh, False), cell(run, False), size(run["above"]), verdict(run, eigh, at_most=6))

    def cluster(self):
        """Worker processes of one thread each, beside two threads."""
        head("data", "two threads", "one worker", "two workers", "one ÷ two", "two ÷ threads")
        for name in ("float32", "uint8", "genotypes"):
            threads = self.time("ours", path=self.store(name))
            one, two = (
                self.time("ours", like=threads, path=self.store(name), workers=k) for k in (1, 2)
            )
            cells = (cell(run, False) for run in (threads, one, two))
            row(
                STORES[name].title,
                *cells,
                verdict(one, two, 1.7),
                verdict(two, threads, at_most=1.2),
            )

    def scheduler(self):
        """What a task costs the scheduler, over 2,000 tasks."""
        import zarr

        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            zarr.create_array(folder, shape=(8, 2000 * 40_000), chunks=(8, 40_000), dtype="int8")
            (seconds,) = self.time("dispatch", 1, path=folder)["top"]
        head("scheduler's processor time a task")
        row(f"{1000 * seconds / 2000:.2f} ms")

    def huge(self):
        """100 GB that is generated as it is read: float32, 100 × 250M. It takes some minutes."""
        run = self.time("generated", 1, n=100, d=250_000_000, memory=BUDGET)
        head("seconds (peak)", "peak above the interpreter")
        row(cell(run), size(run["above"]))


def lazily(path):
    import dask.array as da

    return da.from_zarr(path)


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def head(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def size(count):
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def cell(run, with_peak=True):
    if run is None:
        return ""
    return f"{run['seconds']:.2f}" + (f" ({size(run['peak'])})" if with_peak else "")


def verdict(above, below, at_least=None, at_most=None, key="seconds"):
    if above is None:
        return ""
    ratio = above[key] / below[key]
    missed = ratio < (at_least or 0) or ratio > (at_most or math.inf)
    return f"{ratio:.2f}×" + f" (**misses** {at_least or at_most}×)" * missed


if __name__ == "__main__":
    usual = ["peers", "files", "options", "kernels", "budget", "scaling", "samples", "cluster"]
    usual += ["scheduler"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=usual, help=f"of {', '.join(usual)} and huge")
    parser.add_argument("--data", type=Path, default=HERE.parent / ".benchmark-data")
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    args.data.mkdir(parents=True, exist_ok=True)
    if not shutil.which("plink2"):
        print("plink2 is not installed, so its cells are empty.")
    for part in args.parts:
        measure = getattr(Bench(args.data, args.repeats), part)
        print(f"\n{measure.__doc__}")
        measure()
