"""Random formats × options × ways to run, against dense NumPy written from docs/reference.md.

A round follows from its seed. NPC_DASK_ROUNDS=100-139 runs other seeds than the usual few.
"""

import os
import warnings

import numpy as np
import pandas as pd
import pytest

import npc_dask
from tests.random_inputs import CALLS, COMPONENTS, COUNTS, FIELDS, write_random
from tests.reference import assert_close

pytestmark = pytest.mark.xdist_group("combinations")

# Quick rounds that between them meet workers, tight budgets, checkpoints and most options.
USUAL = (1, 2, 8, 10, 11, 13, 15, 19, 21, 23)
ASKED = os.environ.get("NPC_DASK_ROUNDS")
SEEDS = range(int(ASKED.split("-")[0]), int(ASKED.split("-")[-1]) + 1) if ASKED else USUAL
REGRESSORS = {"covariates", "detrend", "deseason"}
FAIR_REFUSALS = ("raise memory=", "No feature is left")


def random_options(kind, shape, rng):
    n, is_calls = shape[0], kind in CALLS
    offers = {
        "mask": rng.random(shape[1:]) < rng.choice([0.1, 0.8]),
        "weights": rng.uniform(0, 2, shape[1:]) * (rng.random(shape[1:]) < 0.9),
        "samples": rng.permutation(n) >= 3,
        "max_missing": 0.12,
        "min_std": 0.3137,
        "most_variable": int(rng.integers(60, 3000)),
        "covariates": rng.normal(size=(n, 2)),
        "detrend": int(rng.integers(1, 3)),
        "deseason": 3,
        "scale": [True, "binomial" if is_calls else "poisson"][rng.integers(2)],
        "precision": "single",
        "missing": "drop",
        "center": False,
    }
    if is_calls:
        offers |= {"min_maf": 0.1013, "ld_prune": 0.4}
    else:
        offers |= {"normalize": "total", "transform": "log1p"}
    odds = {"ld_prune": 0.6, "scale": 0.5, "center": 0.1, "missing": 0.1, "precision": 0.1}
    options = {name: value for name, value in offers.items() if rng.random() < odds.get(name, 0.27)}
    if "ld_prune" in options:
        options["ld_window"] = ["5kb", 6][rng.integers(2)]
    if options.keys() & REGRESSORS:
        options.pop("center", None)
    return options


def design_of(rows, options):
    time = rows / len(rows)
    columns = [time**power for power in range(options.get("detrend", 0) + 1)]
    columns += [rows % 3 == phase for phase in range(options.get("deseason", 0))]
    if "covariates" in options:
        columns.append(options["covariates"][rows])
    return np.column_stack(columns)


def dense(x, options, pruned, chosen):
    """The prepared matrix, the features in it, and how to turn such a matrix back into data."""
    rows = np.flatnonzero(options.get("samples", np.ones(len(x))))
    x = x[rows].reshape(len(rows), -1)
    totals = np.nansum(x, 1, keepdims=True) if "normalize" in options else np.ones((len(x), 1))
    totals = totals / np.median(totals)
    x = np.log1p(x / totals) if "transform" in options else x / totals
    missing, mean = np.isnan(x).mean(0), np.nanmean(x, 0)
    x, weights = np.nan_to_num(x - mean), np.ravel(options.get("weights", np.ones(len(mean))))
    x[:, np.ptp(x, axis=0) < 1e-12] = 0
    std = x.std(0, ddof=1)
    keep = np.ravel(options.get("mask", True)) & (weights > 0) & (std > options.get("min_std", -1))
    keep &= (missing < 1) & (missing <= options.get("max_missing", 1))
    keep &= (missing == 0) | ("missing" not in options)
    keep &= np.minimum(mean, 2 - mean) / 2 >= options.get("min_maf", -np.inf)
    if pruned is not None:
        assert not (pruned & ~keep).any(), "pruning kept a variant that a filter leaves out"
        keep = pruned
    if most := options.get("most_variable"):  # ties may go either way
        assert std[chosen].min() >= std[keep & ~chosen].max(initial=0) - 1e-9
        assert min(most, (keep & (std > 0)).sum()) <= chosen.sum() <= most
        keep = keep & chosen
    design = design_of(rows, options)
    x = x - design @ np.linalg.lstsq(design, x, rcond=None)[0]
    divisor = {
        False: np.ones(len(mean)),
        True: x.std(0, ddof=1),
        "binomial": np.sqrt(mean * (1 - mean / 2)),
        "poisson": np.sqrt(mean),
    }[options.get("scale", False)]
    keep = keep & (divisor > 1e-9)
    factor, shift = (np.sqrt(weights) / divisor)[keep], mean[keep] * ("center" in options)

    def undone(values):
        values = values / factor + mean[keep] - shift
        return (np.expm1(values) if "transform" in options else values) * totals

    return (x[:, keep] + shift) * factor, keep, undone


def pruned_variants(data, x, options):
    """What pruning keeps, which depends on no chunk, thread or budget."""
    pruned = npc_dask.compute_gram(data, **options | {"most_variable": None}).mask
    kept = pd.DataFrame(x[options.get("samples", slice(None))]).loc[:, pruned].iloc[:, :200]
    places = kept.columns.to_numpy()
    distance, is_first = abs(np.subtract.outer(places, places)), places < x.shape[1] // 2
    near = (distance > 0) & (distance <= 5) & np.equal.outer(is_first, is_first)
    assert not (kept.corr().to_numpy()[near] ** 2 > 0.4 + 1e-8).any(), "linked variants were kept"
    return pruned


def check_round(data, x, options, how, saving, project_lazily):
    for _ in range(1 + len(saving)):
        gram = npc_dask.compute_gram(data, **options, **how, **saving)
    pruned = pruned_variants(data, x, options) if "ld_prune" in options else None
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        z, keep, undone = dense(x, options, pruned, np.ravel(gram.mask))
    tolerance = 1e-5 if "precision" in options else 1e-9
    assert gram.n_features == keep.sum()
    assert_close(gram.matrix, z @ z.T / z.shape[1], tolerance)

    result, scheduler = npc_dask.estimate(gram), how.get("client", "threads")
    lazy = npc_dask.loadings(data, result, n_components=COMPONENTS, **how)
    known = lazy.compute(scheduler=scheduler)
    flat = known.values.reshape(COMPONENTS, -1)
    assert (np.isnan(flat[0]) == ~keep).all()
    right = np.linalg.svd(z, full_matrices=False)[2][:COMPONENTS]
    right *= np.sign((right * flat[:, keep]).sum(1, keepdims=True))
    assert_close(flat[:, keep], right, tolerance * 1e3)

    rebuilt = npc_dask.reconstruct(data, result, COMPONENTS, **how).compute(scheduler=scheduler)
    rebuilt = rebuilt.transpose(..., *known.dims[1:]).values.reshape(len(z), -1)
    assert_close(rebuilt[:, keep], undone(z @ right.T @ right), tolerance * 1e3)
    if not options.keys() & REGRESSORS:
        loadings = lazy if project_lazily else known
        scores = npc_dask.project(data, loadings, samples=options.get("samples"), **how)
        assert_close(scores.values, z @ right.T, tolerance * 1e3)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_round_agrees_with_dense_numpy(seed, request, program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(seed)
    kind = str(rng.choice(FIELDS + CALLS + COUNTS))
    if kind == "pgen":
        program("plink2")
    data, x, select, index = write_random(kind, int(rng.integers(24, 70)), rng)
    x, part = (x[index], {"select": select}) if select and rng.random() < 0.3 else (x, {})
    options = random_options(kind, x.shape, rng) | part
    if rng.random() < 0.4:
        how = {"client": request.getfixturevalue("two_workers")}
    else:
        how = {"threads": int(rng.integers(1, 4))}
    if rng.random() < 0.7:
        how["memory"] = f"{rng.integers(40, 120)}MB"
    saving = {"checkpoint": "kept"} if rng.random() < 0.3 else {}
    told = (options | how | saving).items()
    print(kind, x.shape, *(name if np.ndim(value) else f"{name}={value}" for name, value in told))
    try:
        check_round(data, x, options, how, saving, project_lazily=rng.integers(2))
    except npc_dask.NpcError as error:
        if ASKED and any(words in str(error) for words in FAIR_REFUSALS):
            pytest.skip(str(error))
        raise
