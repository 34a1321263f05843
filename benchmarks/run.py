"""The tables of docs/performance.md, as ratios measured side by side. Linux only; run it alone.

python benchmarks/run.py [--data DIR] [--repeats N] [--page docs/performance.md] [PART ...]
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import tables
from stores import BUDGET_STORES, STORES, cohort, ensure, write_bed, write_tiffs

HERE = Path(__file__).resolve().parent
BUDGET = 512_000_000
TABLE = []  # the lines of the table that was printed last
# A child inherits the peak memory of its parent, so a small process in between starts each command.
LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=sys.stderr).pid, 0)
print(time.perf_counter() - start, 1024 * usage.ru_maxrss)
sys.exit(status != 0)
"""


class Bench:
    def __init__(self, folder, repeats):
        self.folder, self.repeats = folder, repeats

    def store(self, name):
        return str(ensure(self.folder / f"{name}.zarr", STORES[name].write))

    def bed(self, n, d):
        return (
            ensure(self.folder / f"bed-{n}-{d}", lambda path: write_bed(cohort(n, d), path)) / "x"
        )

    def time(self, contender, repeats=None, like=None, tolerance=1e-9, **arguments):
        """The fastest of some runs, which must give the same spectrum as the run `like`."""
        command = [sys.executable, "-W", "ignore", HERE / "contenders.py", contender]
        runs = []
        while len(runs) < (repeats or self.repeats):
            runs.append(json.loads(subprocess.check_output([*command, json.dumps(arguments)])))
        best = fastest(runs)
        if like is not None:
            np.testing.assert_allclose(best["top"], like["top"], rtol=tolerance, err_msg=contender)
        return best | {key: max(run[key] for run in runs) for key in ("peak", "above")}

    def commands(self):
        """Whole commands, from their start to the answer: seconds (peak memory)."""
        head("job", "npc-dask", "peer", "the peer's time", "peer ÷ npc-dask")
        for n, d in ((1000, 300_000), (1092, 14_079)):
            stem = self.bed(n, d)
            ours = [*tables.OURS, f"{stem}.bed", "--scale", "binomial", "--min-maf", 0.01]
            plink = ["plink2", "--bfile", stem, "--maf", 0.01, "--pca", 10, "meanimpute"]
            plink += ["--threads", len(os.sched_getaffinity(0)), "--out", stem]
            self._compare(f"`.bed`, {n:,} × {d:,}", ours, "plink2", plink)

        def write(path):
            path.mkdir()
            command(sys.executable, "-c", tables.WRITE, *(path / name for name in names))

        names = "long.csv", "short.csv", "cells.h5ad"
        long, _, cells = (ensure(self.folder / "tables", write) / name for name in names)
        self._compare(
            "CSV, 100,000 × 200",
            [*tables.OURS, long, "--memory", tables.BUDGET],
            "`pandas.read_csv` alone",
            [sys.executable, "-c", tables.PANDAS, long],
        )
        self._compare(
            "sparse `.h5ad`, 3,000 × 30,000",
            [*tables.OURS, cells, "--normalize", "total", "--transform", "log1p"],
            "dense NumPy",
            [sys.executable, "-c", tables.DENSE, cells],
        )

    def _compare(self, job, ours, name, peer):
        commands = (ours, peer) if shutil.which(peer[0]) else (ours,)
        runs = [[command(*words) for words in commands] for _ in range(self.repeats)]
        us, them, *_ = [*map(fastest, zip(*runs, strict=True)), None]
        row(job, cell(us), name, cell(them), ratio(them, us))

    def passes(self):
        """The pass alone: seconds (how many times as fast as plain Dask)."""
        head("data", "plain Dask", "with one BLAS thread", "AVX-512 VNNI", "AVX2", "NumPy")
        for name, scale in (
            ("float32", False),
            ("uint8", False),
            ("uint8", True),
            ("uint16", False),
            ("genotypes", False),
            ("genotypes", "binomial"),
        ):
            job = {"path": self.store(name), "scale": scale}
            plain = self.time("plain_dask", **job)
            runs = [self.time("plain_dask", 1, like=plain, blas_threads=1, **job)]
            # Each kernel is at most what this processor has.
            runs += [self.time("ours", like=plain, kernel=level, **job) for level in (2, 1, 0)]
            row(
                STORES[name].title + f", `scale={scale!r}`".replace("'", '"') * bool(scale),
                cell(plain, False),
                *(f"{cell(run, False)} ({ratio(plain, run)})" for run in runs),
            )

    def budget(self):
        """5.2 GB in the best and the worst layout, with a budget of 512 MB."""
        self.layouts(BUDGET_STORES[:2], also_lazily=False)

    def layouts(self, stores=BUDGET_STORES, also_lazily=True):
        """5.2 GB in each layout, with a budget of 512 MB."""
        import npc_dask

        head("layout", "strategy", "seconds", "peak above the interpreter", "planned")
        for store in stores:
            with tempfile.TemporaryDirectory(dir=self.folder) as folder:
                path = f"{folder}/x"
                write_tiffs(store, Path(path)) if "TIFF" in store.title else store.write(path)
                is_twice = also_lazily and store.title == "one image per chunk"
                for lazy in (False, True) if is_twice else (False,):
                    run = self.time("ours", 1, path=path, memory=BUDGET, lazy=lazy)
                    plan = npc_dask.plan(lazily(path) if lazy else path, memory=BUDGET, threads=2)
                    row(
                        store.title + ", as a Dask array" * lazy,
                        plan.strategy,
                        cell(run, False),
                        size(run["above"]),
                        size(plan.peak_memory),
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
            grown = ratio(*runs[::-1]), ratio(*runs[::-1], key="peak")
            row(store.title, *map(cell, runs), *grown)

    def cluster(self):
        """Worker processes of one thread each, beside two threads."""
        head("data", "two threads", "two workers", "workers ÷ threads")
        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            BUDGET_STORES[0].write(folder)
            for title, path, scale in (
                (STORES["float32"].title, self.store("float32"), False),
                ("uint8, 5.2 GB", folder, False),
                ("`.bed`, 5,000 × 40,000, scaled", f"{self.bed(5000, 40_000)}.bed", "binomial"),
            ):
                threads = self.time("ours", path=path, scale=scale)
                workers = self.time("ours", like=threads, path=path, scale=scale, workers=2)
                row(title, cell(threads, False), cell(workers, False), ratio(workers, threads))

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


def command(*words):
    launch = [sys.executable, "-S", "-c", LAUNCHER, *map(str, words)]
    done = subprocess.run(launch, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{words} failed:\n{done.stderr}")
    seconds, peak = map(float, done.stdout.split())
    return {"seconds": seconds, "peak": peak, "printed": done.stderr}


def fastest(runs):
    return min(runs, key=lambda run: run["seconds"])


def lazily(path):
    import dask.array as da

    return da.from_zarr(path)


def row(*cells):
    TABLE.append(f"| {' | '.join(cells)} |\n")
    print(TABLE[-1], end="", flush=True)


def head(*titles):
    print()
    TABLE.clear()
    row(*titles)
    row(*["---"] * len(titles))


def paste(page):
    """Put the last table in place of the page's table that has the same head."""
    old = re.compile(re.escape(TABLE[0]) + r"(\|.*\n)*")
    page.write_text(old.sub(lambda _: "".join(TABLE), page.read_text("utf-8")), "utf-8")


def size(count):
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def cell(run, with_peak=True):
    if run is None:
        return ""
    return f"{run['seconds']:.2f}" + (f" ({size(run['peak'])})" if with_peak else "")


def ratio(above, below, key="seconds"):
    return "" if above is None else f"{above[key] / below[key]:.2f}×"


if __name__ == "__main__":
    usual, others = (
        ["commands", "passes", "budget"],
        ["layouts", "scaling", "cluster", "scheduler", "huge"],
    )
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=usual, help=f"of {', '.join(usual + others)}")
    parser.add_argument("--data", type=Path, default=HERE.parent / ".benchmark-data")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--page", type=Path, help="a Markdown file whose tables to renew")
    args = parser.parse_args()
    args.data.mkdir(parents=True, exist_ok=True)
    for name in (
        "OPENBLAS_CORETYPE",
        "OPENBLAS_L2_SIZE",
        "OPENBLAS_NUM_THREADS",
        "OMP_NUM_THREADS",
    ):
        os.environ.pop(name, None)  # they would hold a peer's BLAS back
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    if not shutil.which("plink2"):
        print("plink2 is not installed, so its cells are empty.")
    for part in args.parts:
        measure = getattr(Bench(args.data, args.repeats), part)
        print(f"\n{measure.__doc__}")
        measure()
        if args.page:
            paste(args.page)
