"""What the statistics cost, as a ratio to one full eigendecomposition of the same matrix.

    python benchmarks/statistics_cost.py [N ...] [--features 20000] [--cohort plain|related]

The data are a scaled cohort of four populations, so the true count is 3. Memory is the peak of
all arrays, in matrices of n × n, the Gram matrix included. Run it on an idle machine. At
n = 15,000 the eigendecomposition alone needs 9 GB and many minutes; --no-eigh leaves it out.
"""

import argparse
import time
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import scipy.linalg  # noqa: F401 (loading it is not what is measured)

import npc_dask

TARGET = 0.6


def cohort(n, d, related):
    """Genotypes with 0.3% missing. Among the `related`, 1% are copies and 2% children."""
    rng = np.random.default_rng(0)
    ancestral = rng.uniform(0.05, 0.95, d)
    frequency = rng.beta(ancestral * 49, (1 - ancestral) * 49, (4, d))
    x = np.empty((n, d), np.float32)
    for i, row in enumerate(x):
        row[:] = (rng.random((2, d), np.float32) < frequency[i % 4]).sum(axis=0)
    if related:
        x[-(n // 100) :] = x[: n // 100]
        for child in range(n // 4, n // 4 + 12 * (n // 50), 12):
            x[child] = (rng.random((2, d)) < x[[child + 4, child + 8]] / 2).sum(axis=0)
    for row in x:
        row[rng.random(d, np.float32) < 0.003] = np.nan
    return npc_dask.compute_gram(x, sample_dim=0, scale="binomial", progress=False)


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def measure(gram, with_eigh):
    result, seconds = timed(lambda: npc_dask.estimate(replace(gram)))
    line = f"n = {gram.n_samples:,}: {result.estimates}, recommended {result.recommended} "
    line += f"{result.interval}, {seconds:.2f} s"
    del result
    tracemalloc.start()
    npc_dask.estimate(replace(gram))
    line += f", {1 + tracemalloc.get_traced_memory()[1] / gram.matrix.nbytes:.1f} matrices"
    tracemalloc.stop()
    if with_eigh:
        whole = timed(lambda: np.linalg.eigh(gram.matrix))[1]
        line += f"; eigh {whole:.2f} s, ratio {seconds / whole:.2f} (aim {TARGET} from n = 5,000)"
    print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", type=int, default=[1000, 5000])
    parser.add_argument("--features", type=int, default=20_000)
    parser.add_argument("--cohort", choices=["plain", "related"], default="plain")
    parser.add_argument("--no-eigh", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", npc_dask.NpcWarning)
    for n in args.sizes:
        measure(cohort(n, args.features, args.cohort == "related"), not args.no_eigh)


if __name__ == "__main__":
    main()
