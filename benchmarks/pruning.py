"""Pruning beside plink2 --indep-pairwise, and reading VCF beside cyvcf2, as ratios in one run.

    python benchmarks/pruning.py [SAMPLES VARIANTS]

The cohort is a mosaic of a few founders' haplotypes, so near variants are linked. Both tools
filter at a frequency of 0.05 and prune to an r² of 0.2. plink2 must be on the PATH.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cyvcf2
import numpy as np
from bed_reader import to_bed

import npc_dask
from npc_dask.api.opening import open_input
from npc_dask.api.planning import passes_over
from npc_dask.engine.jobs.choosing import chosen

FOUNDERS, BLOCK, CHROMOSOMES, SPACING = 12, 40, 22, 1000


def write_cohort(prefix, n, d):
    rng, calls = np.random.default_rng(0), np.empty((d, n), np.int8)
    for start in range(0, d, BLOCK):
        block = calls[start : start + BLOCK]
        founders = (rng.random((len(block), FOUNDERS)) < rng.beta(1, 2, (len(block), 1))).view("i1")
        block[:] = sum(founders[:, rng.integers(FOUNDERS, size=n)] for _ in range(2))
        block.reshape(-1)[rng.integers(block.size, size=block.size * 3 // 1000)] = -127
    each = -(-d // CHROMOSOMES)
    properties = {
        "chromosome": (np.arange(d) // each + 1).astype(str),
        "bp_position": (np.arange(d) % each + 1) * SPACING,
        "allele_1": ["A"] * d,
        "allele_2": ["G"] * d,
    }
    to_bed(f"{prefix}.bed", calls.T, properties=properties)


def timed(work):
    """The best of three: seconds on the clock, seconds of the processors, and the outcome."""

    def busy():
        usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        return sum(usage.ru_utime + usage.ru_stime for usage in usages)

    runs = []
    for _ in range(3):
        began, before = time.perf_counter(), busy()
        outcome = work()
        runs.append((time.perf_counter() - began, busy() - before))
    return *min(runs), outcome


def plink2(prefix, *words):
    command = ["plink2", "--bfile", prefix, *words, "--memory", "2000", "--out", prefix]
    subprocess.run(command, check=True, capture_output=True)


def prune(prefix, window):
    """From the path to the kept set, without the Gram matrix that would follow."""
    options = {"min_maf": 0.05, "ld_prune": 0.2, "ld_window": window}
    passes = passes_over(open_input(f"{prefix}.bed", options))
    return int(chosen(passes).preparation.mask.sum())


def show(job, ours, theirs, more=""):
    print(
        f"{job:28} {ours[0]:6.2f} s against {theirs[0]:6.2f} s: "
        f"{theirs[0] / ours[0]:4.1f}× as fast ({theirs[1] / ours[1]:.1f}× by CPU time){more}"
    )


def main(n=1000, d=300_000):
    with tempfile.TemporaryDirectory() as folder:
        prefix = f"{folder}/cohort"
        write_cohort(prefix, n, d)
        print(f"{n:,} samples × {d:,} variants")
        for window in ("50", "200kb", "1000kb"):
            words = ["--maf", "0.05", "--indep-pairwise", window, "1", "0.2"]
            theirs = timed(lambda words=words: plink2(prefix, *words))
            kept = len(Path(f"{prefix}.prune.in").read_text().split())
            ours = timed(lambda window=window: prune(prefix, window))
            show(f"pruning within {window}", ours, theirs, f"; keeps {ours[2]:,} against {kept:,}")
        plink2(prefix, "--chr", "1-4", "--export", "vcf", "bgz")
        path = f"{prefix}.vcf.gz"
        theirs = timed(lambda: [variant.gt_types.sum() for variant in cyvcf2.VCF(path)])
        ours = timed(lambda: npc_dask.compute_gram(path))
        show(
            "Gram matrix of a .vcf.gz",
            ours,
            theirs,
            "; the peer is a loop of cyvcf2 that only reads",
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
