"""How often the recommendation moves when one of its constants is a fifth lower or higher.

    python benchmarks/sensitivity.py [--seed 0]

It uses one run of every simulated scenario with up to 120 samples.
"""

import argparse
import warnings
from unittest.mock import patch

import accuracy

import npc_dask
from npc_dask.stats.robust import constants
from npc_dask.stats.robust.fit import fit_model

MOST = {"SCREENOT_BOUND": 0.5}  # ScreeNOT imputes the noise from as many values again


def covariances(seed):
    for table in ("scoreboard", "mixed", "noise", "field", "stress"):
        for index, (name, draw) in enumerate(accuracy.scenarios_of(table).items()):
            x, _, *options = draw(accuracy.generator(table, seed, index, name, 0))
            if len(x) <= 120:
                yield npc_dask.compute_gram(x, sample_dim=0, **dict(*options)).covariance


def answers(data):
    return [(model.count, model.low, model.high) for model in map(fit_model, data)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    warnings.simplefilter("ignore", npc_dask.NpcWarning)
    data = list(covariances(parser.parse_args().seed))
    usual = answers(data)
    print(f"| constant | value | counts that move, of {len(data)} | ranges |\n|---|---|---|---|")
    for name, value in vars(constants).items():
        if not name.isupper():
            continue
        counts, ranges = set(), set()
        for factor in (0.8, 1.2):
            changed = type(value)(round(min(value * factor, MOST.get(name, 2 * value)), 6))
            with patch.object(constants, name, changed):
                for run, (old, new) in enumerate(zip(usual, answers(data), strict=True)):
                    counts |= {run} if old[0] != new[0] else set()
                    ranges |= {run} if old[1:] != new[1:] else set()
        print(f"| `{name}` | {value:g} | {len(counts)} | {len(ranges)} |", flush=True)


if __name__ == "__main__":
    main()
