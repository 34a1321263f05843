"""Whole commands on a long CSV and a sparse .h5ad, beside their peers. Linux only; run it alone.

python benchmarks/tables.py [--data DIR] [--repeats N]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BUDGET = 100_000_000
OURS = [sys.executable, "-m", "npc_dask", "estimate"]
WRITE = """
import sys, anndata, numpy as np, pandas as pd, scipy.sparse
rng = np.random.default_rng(0)
x = rng.normal(size=(100_000, 3)) @ rng.normal(size=(3, 200)) + rng.normal(8, 1, (100_000, 200))
genes = pd.Index([f"gene{i}" for i in range(len(x))], name="gene")
table = pd.DataFrame(x, genes, [f"s{i}" for i in range(200)]).round(4)
table.to_csv(sys.argv[1])
table[:400].to_csv(sys.argv[2])
rates = rng.gamma(2, 0.026, (4, 30_000))
cells = [scipy.sparse.csr_matrix(rng.poisson(rate, (750, 30_000)), dtype="f4") for rate in rates]
anndata.AnnData(scipy.sparse.vstack(cells).tocsr()).write_h5ad(sys.argv[3])
"""
PANDAS = "import sys, pandas; pandas.read_csv(sys.argv[1], index_col=0)"
DENSE = """
import sys, anndata, numpy as np
x = anndata.read_h5ad(sys.argv[1]).X.toarray().astype(float)
totals = x.sum(axis=1, keepdims=True)
x = np.log1p(x * (np.median(totals) / totals))
x -= x.mean(axis=0)
np.linalg.eigh(x @ x.T)
"""


def measure(command: list[object]) -> tuple[float, float, int]:
    """Seconds by the clock and on the processor, and the most bytes in memory."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{command} failed.")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, 1024 * usage.ru_maxrss


def compare(job: str, ours: list[object], peer: list[object], target: float, repeats: int) -> int:
    """Print the best times of runs taken in turn, and give our peak memory."""
    runs = [(measure(ours), measure(peer)) for _ in range(repeats)]
    us, them = (min(side) for side in zip(*runs, strict=True))
    print(
        f"{job}: {us[0]:.2f} s ({us[1]:.2f} on the processor) against {them[0]:.2f} s "
        f"({them[1]:.2f}), which is {us[0] / them[0]:.2f} of its time; the target is {target}"
    )
    return max(run[2] for run, _ in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(tempfile.gettempdir(), "npc-tables"))
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    given.data.mkdir(parents=True, exist_ok=True)
    long, short, cells = (given.data / name for name in ("long.csv", "short.csv", "cells.h5ad"))
    if not cells.exists():  # In its own process, since children inherit this one's peak memory.
        measure([sys.executable, "-c", WRITE, long, short, cells])

    peak = compare(
        f"CSV, 100,000 × 200 ({long.stat().st_size / 1e6:.0f} MB), against pandas.read_csv",
        [*OURS, long, "--memory", BUDGET],
        [sys.executable, "-c", PANDAS, long],
        1.5,
        given.repeats,
    )
    idle = measure([*OURS, short, "--memory", BUDGET])[2]
    print(
        f"  peak memory {peak / 1e6:.0f} MB, which is {(peak - idle) / 1e6:.0f} MB above that of "
        f"400 rows; the budget is {BUDGET / 1e6:.0f} MB"
    )
    compare(
        "sparse .h5ad, 3,000 × 30,000 at 5%, normalised and logged, against dense NumPy",
        [*OURS, cells, "--normalize", "total", "--transform", "log1p"],
        [sys.executable, "-c", DENSE, cells],
        0.5,
        given.repeats,
    )


if __name__ == "__main__":
    main()
