"""Scenarios for accuracy.py whose noise is real. Each returns (samples × features, true count).

The truth is the number of directions over the samples that independent groups of features share.
A noise maker takes real data and makes its features, or tiles of them, independent, so its truth
is 0. Each is also run with three planted components, faint and strong. Their unit is the
detection edge: half the distance from the mean to the largest eigenvalue of the same noise.

Two families are true by convention only. In "time" the features are independent, but all have
power at the same frequencies, so no count can be sure: there the answer must show its doubt.
In "relatives" relatives do not count as components.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import zarr

N, D = 100, 4000
PLANTED = {"null": (), "faint": (5, 4, 3), "strong": (60, 40, 20)}


def read_bed(stem):
    n = len(Path(f"{stem}.fam").read_text().splitlines())
    packed = np.fromfile(f"{stem}.bed", np.uint8)[3:].reshape(-1, (n + 3) // 4)
    codes = np.stack([packed >> s & 3 for s in (0, 2, 4, 6)], -1).reshape(len(packed), -1)
    x = np.array([2, np.nan, 1, 0], np.float32)[codes[:, :n].T]
    return np.where(np.isnan(x), np.nanmean(x, 0), x)


def read_field(path, name):
    x = xr.open_dataset(path, decode_times=False)[name].values
    x = x.reshape(len(x), -1).astype(float)
    return x[:, (np.abs(x) < 1e19).all(0)]


def load(data):
    """The real data sets, from a folder laid out as docs/data.md says."""
    stack = zarr.open_array(data / "idr6001240.ome.zarr/2", mode="r")[:]
    sets = {
        "golub": pd.read_csv(data / "golub.csv", index_col=0).to_numpy(float),
        "faces": np.load(data / "faces.npz")["images"].astype(float),
        "stack": np.moveaxis(stack, 1, 0).astype(float),
        "sst": read_field(data / "sst_ndjfm_anom.nc", "sst"),
        "hapmap": read_bed(data / "hapmap3/hapmap3"),
        "people": pd.read_csv(data / "hapmap3/populations.tsv", sep="\t").population.to_numpy(),
    }
    for name in ("CEU", "TSI", "YRI", "CHB"):  # Some of HapMap's founders are related.
        rows = np.flatnonzero(sets["people"] == name)
        related = (np.tril(np.corrcoef(centred(sets["hapmap"][rows])), -1) > 0.05).any(1)
        sets[name] = sets["hapmap"][rows[~related]]
    return sets


def centred(x):
    return x - x.mean(0)


def some(rng, x, n=N):
    """Up to n random samples, flattened and centred, with a run of up to 4,600 features."""
    x = x[rng.permutation(len(x))[:n]].astype(float)
    x = x.reshape(len(x), -1)
    if x.shape[1] > 4600:
        x = x[:, rng.integers(x.shape[1] - D) :][:, :D]
    return centred(x)


def tiles_of(shape, side):
    row, column = np.indices(shape) // side
    return np.unique(row * 1000 + column, return_inverse=True)[1].ravel()


def permuted(rng, x, groups=None):
    """Each group of features gets its own order of the samples."""
    x = some(rng, x)
    groups = np.arange(x.shape[1]) if groups is None else groups
    orders = rng.random((len(x), groups.max() + 1)).argsort(0)
    return np.take_along_axis(x, orders[:, groups], 0)


def flipped(rng, x, groups=None):
    """Random signs keep every entry's size, and so each sample's own noise level."""
    x = some(rng, x)
    groups = np.arange(x.shape[1]) if groups is None else groups
    return x * rng.choice([-1.0, 1.0], (len(x), groups.max() + 1))[:, groups]


def standardised(rng, x):
    x = permuted(rng, x)
    return x / np.maximum(x.std(0), 1e-9)


def rephased(rng, x):
    """Each feature keeps its own periodogram."""
    start = rng.integers(max(len(x) - N, 0) + 1)
    x = centred(x[start : start + N].reshape(min(N, len(x)), -1))
    waves = np.fft.rfft(x, axis=0)
    turn = np.exp(2j * np.pi * rng.random(waves.shape))
    if len(x) % 2 == 0:
        turn[-1] = np.sign(turn[-1].real)
    return np.fft.irfft(waves * turn, len(x), axis=0)


def spectrum(x):
    x = centred(x)
    return np.linalg.eigvalsh(x @ x.T)[:0:-1]


def planted(rng, maker, multiples, slow=False):
    """Add components whose loadings follow each feature's own spread; slow ones are cosines."""
    x = centred(maker(rng))
    values, k = spectrum(x), len(multiples)
    if k:
        edge = (values[0] - values.mean()) / 2
        scores = np.linalg.qr(centred(rng.standard_normal((len(x), k))))[0]
        if slow:
            phase = np.outer(np.arange(len(x)) + 0.5, np.arange(1, k + 1)) / len(x)
            scores = np.cos(np.pi * phase) * np.sqrt(2 / len(x))
        loadings = np.linalg.qr(rng.standard_normal((x.shape[1], k)) * x.std(0)[:, None])[0]
        x = x + scores * np.sqrt(edge * np.array(multiples)) @ loadings.T
    return x, k


def cohort(rng, sets, sizes, copies=0, children=0, siblings=0):
    """Real people: groups that differ by far more than 1/sqrt(nd) in Fst span one axis fewer."""
    parts = [rng.choice(sets[name], size, replace=False) for name, size in sizes.items()]

    def child(group, couple):
        parents = parts[group % len(sizes)][2 * couple : 2 * couple + 2]
        return (rng.random(parents.shape) < parents / 2).sum(0)[None]

    extra = [parts[i % len(sizes)][-1 - i][None] for i in range(copies)]
    extra += [child(i, i) for i in range(children)] + [child(0, 0) for _ in range(siblings)]
    x = np.vstack(parts + extra).astype(float)
    return x[rng.permutation(len(x))], len(sizes) - 1


def with_components(makers):
    return {
        (name, level): partial(planted, maker=maker, multiples=multiples)
        for name, maker in makers.items()
        for level, multiples in PLANTED.items()
    }


def scenarios(sets):
    faces, stack = sets["faces"][:, ::2, ::2], sets["stack"][:, 0]
    face_tiles, stack_tiles = tiles_of(faces.shape[1:], 4), tiles_of(stack.shape[1:], 4)
    asia = sets["hapmap"][np.isin(sets["people"], ["CHB", "CHD", "JPT"])]
    makers = {
        "perm golub": partial(permuted, x=sets["golub"]),
        "perm faces": partial(permuted, x=faces),
        "perm stack": partial(permuted, x=stack),
        "perm scaled SNPs": partial(standardised, x=asia),
        "tile SNP runs": partial(permuted, x=sets["hapmap"], groups=np.arange(D) // 50),
        "tile faces": partial(permuted, x=faces, groups=face_tiles),
        "tile stack": partial(permuted, x=stack, groups=stack_tiles),
        "sign golub": partial(flipped, x=sets["golub"]),
        "sign face tiles": partial(flipped, x=faces, groups=face_tiles),
        "sign stack": partial(flipped, x=stack),
        "time sst": partial(rephased, x=sets["sst"]),
        "time stack": partial(rephased, x=stack),
    }
    found = with_components(makers)
    # Twenty components from 300 down to 3 times the edge, with random or slowly changing scores.
    for name in ("perm faces", "perm stack", "sign face tiles"):
        for level in ("random", "slow"):
            found[f"ramp/{level} {name}", level] = partial(
                planted,
                maker=makers[name],
                multiples=np.geomspace(300, 3, 20),
                slow=level == "slow",
            )
    three = {"CEU": 33, "YRI": 33, "CHB": 33}
    people = partial(cohort, sets=sets)
    found |= {
        ("pops CEU", "real"): partial(people, sizes={"CEU": 60}),
        ("pops CEU+TSI", "real"): partial(people, sizes={"CEU": 50, "TSI": 50}),
        ("pops three", "real"): partial(people, sizes=three),
        ("pops 80/15/5", "real"): partial(people, sizes={"CEU": 80, "YRI": 15, "CHB": 5}),
        ("relatives 3 copies", "real"): partial(people, sizes=three, copies=3),
        ("relatives 3 trios", "real"): partial(people, sizes=three, children=3),
        ("relatives family of 4", "real"): partial(people, sizes=three, siblings=2),
    }
    return found
