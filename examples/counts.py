"""RNA-seq counts, one file a sample as HTSeq writes them: what remains beyond batch and age?

    python examples/counts.py [FOLDER]

The counts hold a batch effect, an effect of age, and two factors that nobody recorded. An eQTL
study would take those two components as further covariates.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import npc_dask

SAMPLES, GENES = 60, 4000
rng = np.random.default_rng(0)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else tempfile.mkdtemp()) / "htseq"
folder.mkdir(parents=True, exist_ok=True)

known = pd.DataFrame(
    {"batch": rng.choice(["spring", "autumn"], SAMPLES), "age": rng.integers(20, 80, SAMPLES)},
    index=[f"donor{number}" for number in range(SAMPLES)],
)
hidden = rng.standard_normal((SAMPLES, 2))
causes = np.column_stack([2 * (known["batch"] == "spring"), (known["age"] - 50) / 17, hidden])
effects = causes @ rng.normal(0, 0.06, (4, GENES)) + rng.normal(0, 0.2, (SAMPLES, GENES))
depth = rng.uniform(0.6, 1.6, (SAMPLES, 1))
counts = rng.poisson(depth * np.exp(rng.normal(6, 0.8, GENES) + effects))
for donor, row in zip(known.index, counts, strict=True):
    lines = [f"gene{gene}\t{count}\n" for gene, count in enumerate(row)]
    (folder / f"{donor}.counts").write_text("".join(lines) + f"__no_feature\t{row.sum() // 9}\n")

everything = npc_dask.estimate(folder, normalize="total", transform="log1p", method="auto")
print("With batch and age:", everything.n_components, end="\n\n")

result = npc_dask.estimate(
    folder, normalize="total", transform="log1p", covariates=known, method="auto"
)
print(result)
