"""How often each method finds the true count, and how often the answer shows its doubt.

    python benchmarks/accuracy.py [--runs 40] [--seed 0] [TABLE ...]

Prints Markdown tables. The tables `real` and `gapless` are made only when asked for, and need the
data sets of docs/data.md in the folder that NPC_DASK_DATA names.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import fieldboard
import gapless
import laterboard
import numpy as np
import pandas as pd
import realboard
import scoreboard
import stressboard
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import npc_dask
from npc_dask.stats.other_estimators import bai_ng, elbow, gavish_donoho, kritchman_nadler

OTHERS = (kritchman_nadler, bai_ng, gavish_donoho, elbow)
BOARDS = {"scoreboard": scoreboard, "field": fieldboard, "stress": stressboard, "later": laterboard}


def draw(
    rng, *, m=3, n=100, d=4000, scores="normal", counts=False, missing=0.0, duplicates=0, **noise
):
    """Data with m components, the weakest several times the detection limit, and m."""
    position = np.arange(n)
    if scores == "groups":
        latent = np.eye(m + 1)[position * (m + 1) // n] * np.sqrt(m + 1)
    elif scores == "waves":
        latent = np.sqrt(2) * np.cos(np.pi * np.outer(position + 0.5, np.arange(1, m + 1)) / n)
    else:
        latent = rng.standard_normal((n, m)) * np.sqrt(np.arange(m, 0, -1))
    strength = np.sqrt(max(4, 40 * np.sqrt(n / d) + 8 * n / d) / n)
    signal = strength * latent @ rng.standard_normal((latent.shape[1], d))
    if counts:
        x = np.log1p(rng.poisson(np.exp(rng.normal(1, 1, d) + signal / 2)))
    else:
        x = signal + draw_noise(rng, n, d, **noise)
    if missing:
        x[rng.random(x.shape) < rng.uniform(0, missing, (n, 1))] = np.nan
    return np.vstack([x, x[:duplicates] + 0.1 * rng.standard_normal((duplicates, d))]), m


def draw_noise(rng, n, d, *, samples=0.0, features=0.0, autocorrelation=0.0, blur=0.0, tails=None):
    """`samples` and `features` are the standard deviations of their log noise levels."""
    noise = rng.standard_t(tails, (n, d)) if tails else rng.standard_normal((n, d))
    noise = lfilter([1], [1, -autocorrelation], noise, axis=0)
    if blur:
        noise = gaussian_filter1d(noise, blur, axis=1, mode="wrap")
    noise *= rng.lognormal(0, samples, (n, 1)) * rng.lognormal(0, features, d)
    return noise / noise.std()


EVERY_FAULT = {"samples": 0.3, "features": 0.6, "autocorrelation": 0.4, "tails": 5, "missing": 0.3}
FAULTS = {
    "10 samples": {"n": 10, "m": 2},
    "20 samples, unequal noise": {"n": 20, "samples": 0.3},
    "400 samples, unequal noise": {"n": 400, "d": 2000, "samples": 0.3},
    "very unequal noise": {"samples": 1.0},
    "very unequal features": {"features": 1.0},
    "autocorrelated (0.6), unequal": {"autocorrelation": 0.6, "samples": 0.3},
    "autocorrelated (0.9)": {"autocorrelation": 0.9},
    "autocorrelated (0.5), 16 samples": {"autocorrelation": 0.5, "n": 16},
    "blurred noise": {"blur": 5},
    "heavy tails": {"tails": 3},
    "0–50% missing": {"missing": 0.5},
    "near duplicates": {"duplicates": 8},
    "low counts": {"counts": True},
    "n = d": {"d": 100, "samples": 0.3},
    "n = 2d, unequal features": {"n": 300, "d": 150, "features": 0.5},
    "five faults and duplicates": {**EVERY_FAULT, "duplicates": 3},
}
SIGNALS = {
    "20 sorted groups": {"scores": "groups", "m": 19},
    "10 sorted groups, autocorrelated": {"scores": "groups", "m": 9, "autocorrelation": 0.4},
    "6 slow waves, autocorrelated": {"scores": "waves", "m": 6, "autocorrelation": 0.4},
    "40 components, unequal noise": {"m": 40, "samples": 0.3},
    "30 components, unequal features": {"m": 30, "features": 0.6},
    "75 components": {"m": 75},
}


def generator(table, seed, index, name, run):
    """A run's random numbers. They depend on a scenario's place or on its name."""
    key = [index, run] if table in ("scoreboard", "mixed", "noise") else [run, *name.encode()]
    return np.random.default_rng([seed, *key])


def measure(table, runs, seed):
    """A row for each run: which methods were right, and what was said of the doubt."""
    rows = []
    for index, (name, scenario) in enumerate(scenarios_of(table).items()):
        for run in range(runs):
            x, truth, *options = scenario(generator(table, seed, index, name, run))
            gram = npc_dask.compute_gram(x, sample_dim=0, **dict(*options))
            default, auto = npc_dask.estimate(gram), npc_dask.estimate(gram, method="auto")
            counts = {"auto": auto.n_components} | default.estimates
            if table in ("scoreboard", "real"):
                counts |= {rule.__name__: rule(gram.covariance) for rule in OTHERS}
            low, high = auto.interval
            rows.append(
                {method: count == truth for method, count in counts.items() if method != "robust"}
                | {"in range": low <= truth <= high, "doubted": low < high or bool(auto.warnings)}
                | {"default warned": bool(default.warnings)}
                | {"scenario": name.split()[0].split("/")[0] if table == "real" else name}
            )
    return pd.DataFrame(rows)


def show(title, runs):
    rates = runs.drop(columns="default warned").groupby("scenario", sort=False).mean()
    rates.loc["all runs"] = runs[rates.columns].mean()
    print(f"\n| {title} | " + " | ".join(rates.columns) + " |")
    print("|---" * (len(rates.columns) + 1) + "|")
    for name, row in rates.iterrows():
        print(f"| {name} | " + " | ".join(f"{rate:.2f}" for rate in row) + " |")
    sure = runs[~runs.scenario.isin(["time", *fieldboard.SLOW])]  # There no count can be sure.
    shares = {
        "auto is right, outside smooth series": sure.auto,
        "of those, doubted": sure.doubted[sure.auto],
        "auto is wrong and not doubted": ~runs.auto & ~runs.doubted,
        "the range holds the truth": runs["in range"],
        "the default's wrong counts that carry a warning": runs["default warned"][~runs.dagostino],
        "its right counts that do": runs["default warned"][runs.dagostino],
    }
    print()
    for what, which in shares.items():
        print(f"- {what}: {which.sum()} of {len(which)} ({which.mean():.1%})", flush=True)


def scenarios_of(table):
    if table in BOARDS:
        return BOARDS[table].SCENARIOS
    if table == "real":
        sets = realboard.load(Path(os.environ["NPC_DASK_DATA"]))
        return {" ".join(key): scenario for key, scenario in realboard.scenarios(sets).items()}
    if table == "mixed":
        return {name: partial(draw, **options) for name, options in (FAULTS | SIGNALS).items()}
    return {name: partial(draw, **options | {"m": 0}) for name, options in FAULTS.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    simulated = [*BOARDS, "mixed", "noise"]
    tables = [*simulated, "real", "gapless"]
    parser.add_argument("tables", nargs="*", default=simulated, help=f"any of {', '.join(tables)}")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if not set(args.tables) <= set(tables):
        parser.error(f"the tables are {', '.join(tables)}")
    if {"real", "gapless"} & set(args.tables) and not os.environ.get("NPC_DASK_DATA"):
        parser.error("that table needs data: set NPC_DASK_DATA to its folder (docs/data.md)")
    warnings.simplefilter("ignore", npc_dask.NpcWarning)
    for table in args.tables:
        if table == "gapless":
            found = gapless.score(gapless.load(Path(os.environ["NPC_DASK_DATA"])), args.seed)
            print(found.to_string(), found[["steady", "not low", "in noise"]].mean(), sep="\n")
        else:
            show(table, measure(table, args.runs, args.seed))


if __name__ == "__main__":
    main()
