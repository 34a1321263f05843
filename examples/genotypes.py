"""People from four populations, as an sgkit-style xarray Dataset: how many axes of ancestry?

    python examples/genotypes.py

Four populations span three components. Groups of equal size are where the paper's tests go
wrong, so this also shows a warning, and what to do about it.
"""

import numpy as np
import xarray as xr

import npc_dask

PEOPLE, VARIANTS, DRIFT = 120, 30_000, 0.05
rng = np.random.default_rng(0)

names = np.array(["north", "east", "south", "west"])
home = np.arange(PEOPLE) % len(names)
ancestral = rng.uniform(0.02, 0.5, (VARIANTS, 1))
size = (1 - DRIFT) / DRIFT
frequency = rng.beta(ancestral * size, (1 - ancestral) * size, (VARIANTS, len(names)))
calls = (rng.random((VARIANTS, PEOPLE, 2)) < frequency[:, home, None]).astype(np.int8)
calls[rng.random((VARIANTS, PEOPLE)) < 0.005] = -1
cohort = xr.Dataset(
    {
        "call_genotype": (("variants", "samples", "ploidy"), calls),
        "sample_id": ("samples", [f"person{number}" for number in range(PEOPLE)]),
        "population": ("samples", names[home]),
    }
).chunk(variants=5000)

# One pass filters, fills the gaps and scales. All that follows needs only its matrix.
gram = npc_dask.compute_gram(cohort, min_maf=0.05, scale="binomial")
print(npc_dask.estimate(gram), end="\n\n")

result = npc_dask.estimate(gram, method="robust")
print(result, end="\n\n")
scores = result.to_dataset()["scores"].sel(component=slice(1, result.n_components))
print(scores.groupby("population").mean().to_pandas().round(), end="\n\n")

two = gram.sel(np.isin(gram.annotations["population"], ["north", "south"]))
print("North and south alone:", npc_dask.estimate(two, method="robust").n_components)
