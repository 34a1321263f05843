"""A cohort from its VCF files to covariates, and then new people on the same axes.

    python examples/genotypes.py

Four populations span three components. An inversion, a long block of linked variants, adds a
fourth that is not ancestry, and pruning takes it away. The command for the main step is

    npc-dask estimate chr*.vcf.gz --min-maf 0.05 --ld-prune 0.2 --scale binomial --method auto \\
        --scores pcs.eigenvec --loadings loadings.zarr
"""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import npc_dask

PEOPLE, NEWCOMERS, VARIANTS, DRIFT = 120, 40, 6000, 0.03
rng = np.random.default_rng(0)

home = np.array(["north", "east", "south", "west"])[np.arange(PEOPLE + NEWCOMERS) % 4]
ancestral, size = rng.uniform(0.02, 0.5, (VARIANTS, 1)), (1 - DRIFT) / DRIFT
frequency = rng.beta(ancestral * size, (1 - ancestral) * size, (VARIANTS, 4))
calls = rng.binomial(2, frequency[:, np.arange(len(home)) % 4])
calls[1000:1150] = rng.binomial(2, 0.4, len(home))  # the inversion
calls[rng.random(calls.shape) < 0.005] = 3  # no call


def write_vcf(path, variants, people, swapped=False):
    spelling = np.array(["1/1", "0/1", "0/0", "./."] if swapped else ["0/0", "0/1", "1/1", "./."])
    alleles = "G\tA" if swapped else "A\tG"
    with gzip.open(path, "wt", 1) as file:
        file.write("##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t")
        file.write("\t".join(f"person{number}" for number in people) + "\n")
        for at in variants:
            site = f"chr{1 + at // 3000}\t{1000 * (1 + at % 3000)}\t.\t{alleles}\t.\t.\t.\tGT"
            file.write("\t".join([site, *spelling[calls[at, people]]]) + "\n")


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    write_vcf(folder / "chr1.vcf.gz", range(3000), range(PEOPLE))
    write_vcf(folder / "chr2.vcf.gz", range(3000, VARIANTS), range(PEOPLE))
    cohort, options = folder / "chr*.vcf.gz", {"min_maf": 0.05, "scale": "binomial"}

    print("Without pruning:", npc_dask.estimate(cohort, method="auto", **options).n_components)
    result = npc_dask.estimate(cohort, method="auto", ld_prune=0.2, **options)
    print(result, end="\n\n")

    # The newcomers' array has two thirds of the variants, and counts the other allele.
    typed = [at for at in range(VARIANTS) if at % 3]
    write_vcf(folder / "new.vcf.gz", typed, range(PEOPLE, len(home)), swapped=True)
    loadings = npc_dask.loadings(cohort, result)
    new = npc_dask.project(folder / "new.vcf.gz", loadings, correct_shrinkage=True)
    print(new.attrs["report"], end="\n\n")

scores = pd.DataFrame(np.vstack([result.scores, new]), columns=["PC1", "PC2", "PC3"])
print(scores.groupby([home, ["cohort"] * PEOPLE + ["new"] * NEWCOMERS]).mean().round())
