"""How often each method finds the true count, and how often the answer shows its doubt.

    python benchmarks/accuracy.py [--runs 40] [--seed 0] [scoreboard] [mixed] [noise] [real]

Prints Markdown tables. The table `real` is made only when asked for, and needs the data sets of
docs/data.md in the folder that NPC_DASK_DATA names.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import realboard
import scoreboard
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import npc_dask
from npc_dask.stats.rivals import bai_ng, elbow, gavish_donoho, kritchman_nadler

RIVALS = (kritchman_nadler, bai_ng, gavish_donoho, elbow)


def draw(rng, *, m=3, n=100, d=4000, scores="normal", counts=False, gaps=0.0, repeats=0, **noise):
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
    if gaps:
        x[rng.random(x.shape) < rng.uniform(0, gaps, (n, 1))] = np.nan
    return np.vstack([x, x[:repeats] + 0.1 * rng.standard_normal((repeats, d))]), m


def draw_noise(rng, n, d, *, samples=0.0, features=0.0, lingers=0.0, blur=0.0, tails=None):
    """`samples` and `features` are the standard deviations of their log noise levels."""
    noise = rng.standard_t(tails, (n, d)) if tails else rng.standard_normal((n, d))
    noise = lfilter([1], [1, -lingers], noise, axis=0)
    if blur:
        noise = gaussian_filter1d(noise, blur, axis=1, mode="wrap")
    noise *= rng.lognormal(0, samples, (n, 1)) * rng.lognormal(0, features, d)
    return noise / noise.std()


EVERY_FAULT = {"samples": 0.3, "features": 0.6, "lingers": 0.4, "tails": 5, "gaps": 0.3}
FAULTS = {
    "10 samples": {"n": 10, "m": 2},
    "20 samples, uneven noise": {"n": 20, "samples": 0.3},
    "400 samples, uneven noise": {"n": 400, "d": 2000, "samples": 0.3},
    "very uneven noise": {"samples": 1.0},
    "very uneven features": {"features": 1.0},
    "noise lingers (0.6), uneven": {"lingers": 0.6, "samples": 0.3},
    "noise lingers (0.9)": {"lingers": 0.9},
    "noise lingers (0.5), 16 samples": {"lingers": 0.5, "n": 16},
    "blurred noise": {"blur": 5},
    "heavy tails": {"tails": 3},
    "0–50% gaps": {"gaps": 0.5},
    "near-repeats": {"repeats": 8},
    "low counts": {"counts": True},
    "n = d": {"d": 100, "samples": 0.3},
    "n = 2d, uneven features": {"n": 300, "d": 150, "features": 0.5},
    "five faults and repeats": {**EVERY_FAULT, "repeats": 3},
}
SIGNALS = {
    "20 sorted groups": {"scores": "groups", "m": 19},
    "10 sorted groups, noise lingers": {"scores": "groups", "m": 9, "lingers": 0.4},
    "6 slow waves, noise lingers": {"scores": "waves", "m": 6, "lingers": 0.4},
    "40 components, uneven noise": {"m": 40, "samples": 0.3},
    "30 components, uneven features": {"m": 30, "features": 0.6},
    "75 components": {"m": 75},
}


def generator(table, seed, index, name, run):
    """A run's random numbers. They depend on a real scenario's name, and on another's place."""
    key = [run, *name.encode()] if table == "real" else [index, run]
    return np.random.default_rng([seed, *key])


def measure(table, runs, seed):
    """A row for each run: which methods were right, and what was said of the doubt."""
    rows = []
    for index, (name, scenario) in enumerate(scenarios_of(table).items()):
        for run in range(runs):
            x, truth = scenario(generator(table, seed, index, name, run))
            gram = npc_dask.compute_gram(x, sample_dim=0)
            default, auto = npc_dask.estimate(gram), npc_dask.estimate(gram, method="auto")
            counts = {"auto": auto.n_components} | default.estimates
            if table in ("scoreboard", "real"):
                counts |= {rule.__name__: rule(gram.evidence) for rule in RIVALS}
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
    sure = runs[runs.scenario != "time"]  # There no count can be sure.
    shares = {
        "auto is right, outside time series": sure.auto,
        "of those, doubted": sure.doubted[sure.auto],
        "auto is wrong and not doubted": ~runs.auto & ~runs.doubted,
        "the default's wrong counts that carry a warning": runs["default warned"][~runs.dagostino],
        "its right counts that do": runs["default warned"][runs.dagostino],
    }
    print()
    for what, which in shares.items():
        print(f"- {what}: {which.sum()} of {len(which)} ({which.mean():.1%})", flush=True)


def scenarios_of(table):
    if table == "scoreboard":
        return scoreboard.SCENARIOS
    if table == "real":
        sets = realboard.load(Path(os.environ["NPC_DASK_DATA"]))
        return {" ".join(key): scenario for key, scenario in realboard.scenarios(sets).items()}
    if table == "mixed":
        return {name: partial(draw, **options) for name, options in (FAULTS | SIGNALS).items()}
    return {name: partial(draw, **options | {"m": 0}) for name, options in FAULTS.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    simulated = ["scoreboard", "mixed", "noise"]
    tables = [*simulated, "real"]
    parser.add_argument("tables", nargs="*", default=simulated, help=f"any of {', '.join(tables)}")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if not set(args.tables) <= set(tables):
        parser.error(f"the tables are {', '.join(tables)}")
    if "real" in args.tables and not os.environ.get("NPC_DASK_DATA"):
        parser.error("the table real needs data: set NPC_DASK_DATA to its folder (docs/data.md)")
    warnings.simplefilter("ignore", npc_dask.NpcWarning)
    for table in args.tables:
        show(table, measure(table, args.runs, args.seed))


if __name__ == "__main__":
    main()
