"""Rerun the simulation study and the study of alpha of Jung, Lee & Ahn (2018).

    python examples/paper_study.py --output study [--runs 100] [--data DATA]

It prints the mean counts, and writes them with the figures to the output folder. With --data
it also draws the count of a real data set against alpha and against the variance threshold.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import npc_dask

CASES = {
    "I": {},
    "II": {"beta": 0.3},
    "III": {"beta": 0.3, "distribution": "t3"},
    "IV": {"beta": 0.3, "distribution": "t3", "s": 0.1, "g": 0.5},
}
TRUE_COUNTS = (3, 10)
# Each method's name in the legend, colour-blind safe colour and marker.
STYLES = {
    "triples": ("triples", "#D55E00", "o"),
    "dagostino": ("D'Agostino", "#0072B2", "s"),
    "robust": ("robust", "#009E73", "^"),
    "kritchman_nadler": ("Kritchman–Nadler", "#555555", "P"),
    "passemier_yao": ("Passemier–Yao", "#CC79A7", "D"),
    "bai_ng": ("Bai–Ng", "#E69F00", "X"),
}


def run_studies(runs):
    """A row for each run of each case, and a row for each alpha in each run of case II."""
    counts, by_alpha = {}, {}
    for index, (m, case) in enumerate(product(TRUE_COUNTS, CASES)):
        for run in range(runs):
            data = npc_dask.simulate(100, 10_000, m, seed=8 * run + index, **CASES[case])
            gram = npc_dask.compute_gram(data)
            counts[m, case, run] = npc_dask.compare(gram)["n_components"][list(STYLES)]
            if case == "II":
                by_alpha[m, run] = npc_dask.estimate(gram).count_by_alpha(rivals=True)
    return (
        pd.concat(counts, names=["m", "case", "run"]).unstack(sort=False).astype(int),
        pd.concat(by_alpha, names=["m", "run"]),
    )


def draw(ax, means, errors=None):
    for method in (method for method in STYLES if method in means):
        label, color, marker = STYLES[method]
        bars = None if errors is None else errors[method].fillna(0)
        ax.errorbar(means.index, means[method], bars, label=label, color=color, marker=marker, ms=4)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))


def draw_study(table, along, path):
    """Mean counts and their standard errors, with a panel for each true count."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for ax, m in zip(figure.subplots(1, 2), TRUE_COUNTS, strict=True):
        groups = table.loc[m].groupby(along)
        ax.axhline(m, color="black", linestyle=":", label="true count")
        draw(ax, groups.mean(), groups.sem())
        ax.set(title=f"{m} true components", xlabel=along, ylabel="mean count")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def draw_real_data(data, path):
    result = npc_dask.estimate(data)
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    draw(left, result.count_by_alpha(rivals=True))
    left.set(xlabel="alpha", ylabel="count")
    shares = np.cumsum(result.eigenvalues) / result.eigenvalues.sum()
    right.step(100 * shares, np.arange(1, len(shares) + 1), color="black")
    right.set(xlabel="variance threshold (%)")
    figure.suptitle(Path(data).name, parse_math=False)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100, help="runs of each case (default: 100)")
    parser.add_argument("--output", type=Path, default=Path("study"), help="folder to write to")
    parser.add_argument("--data", help="a real data set for the study of alpha")
    args = parser.parse_args()
    if args.runs < 1:
        parser.error("--runs must be 1 or more")
    args.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", npc_dask.NpcWarning)

    if args.data:
        draw_real_data(args.data, args.output / "paper-alpha-real.png")
    counts, by_alpha = run_studies(args.runs)
    counts.to_csv(args.output / "counts.csv")
    by_alpha.to_csv(args.output / "counts-by-alpha.csv")
    draw_study(counts, "case", args.output / "paper-simulation.png")
    draw_study(by_alpha, "alpha", args.output / "paper-alpha.png")
    print(f"Mean count in {args.runs} runs of 100 samples × 10,000 features")
    print(counts.groupby(["m", "case"]).mean().round(2).to_string())
    print(f"\nCounts and figures are in {args.output}")


if __name__ == "__main__":
    main()
