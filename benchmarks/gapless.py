"""The recommended count on real spectra, which have no eigengap. accuracy.py runs it.

No one count is true there, but three things can be asked of one:

steady    Without a fifth of the samples, or half of the features, it moves by at most half (or 2).
not low   It is at least the number of directions that the first and the second half of the
          samples both find.
in noise  The data's leading quarter of components is taken as a true signal, and sunk halfway in
          known noise. The count lies between 0.6 of the rank that denoises best, and 1.15 of
          the number of eigenvalues above the noise's largest.
"""

import numpy as np
import pandas as pd
import realboard
from realboard import centred, read_field
from scipy.ndimage import uniform_filter1d

import npc_dask


def load(data):
    """Each data set, and the length of its seasonal cycle."""
    sets = realboard.load(data)
    wind = np.hstack([read_field(data / "ncep_wind.nc", name) for name in "uv"])
    return {
        "golub": (sets["golub"], None),
        "faces": (sets["faces"][:, ::2, ::2].reshape(len(sets["faces"]), -1), None),
        "stack": (sets["stack"][:, 0].reshape(len(sets["stack"]), -1), None),
        "sst": (sets["sst"], None),
        "wind": (wind, 12),
        "wind, 15 years": (wind[:180], 12),
    }


def anomalies(x, period):
    x = x.copy()
    for phase in range(period or 1):
        x[phase :: period or 1] = centred(x[phase :: period or 1])
    return x


def recommended(x, period=None):
    return npc_dask.estimate(x, sample_dim=0, method="auto", deseason=period).recommended


def found_twice(x):
    """Directions that the leading tenth of each half's components have in common."""
    first, second = (
        np.linalg.svd(centred(half), False)[2][: len(half) // 10] for half in np.array_split(x, 2)
    )
    return int((np.linalg.svd(first @ second.T, compute_uv=False) > 0.9).sum())


def sunk(rng, x, width):
    """A true signal in noise that is smooth over `width` features; and the counts allowed."""
    u, s, vt = np.linalg.svd(x, full_matrices=False)
    rank = min(x.shape) // 4
    signal = u[:, :rank] * s[:rank] @ vt[:rank]
    noise = centred(uniform_filter1d(rng.standard_normal(x.shape), width, axis=1))
    noise *= s[rank // 2] / np.linalg.norm(noise, 2)
    u, seen, vt = np.linalg.svd(signal + noise, full_matrices=False)
    gain = np.cumsum(seen * (2 * np.einsum("ij,ij->i", u.T @ signal, vt) - seen))
    return signal + noise, 0.6 * (gain.argmax() + 1), 1.15 * (seen > s[rank // 2]).sum()


def score(sets, seed):
    rng, rows = np.random.default_rng(seed), {}
    for name, (x, period) in sets.items():
        (n, d), plain = x.shape, anomalies(x, period)
        parts = x, x[: n * 4 // 5], x[-n * 4 // 5 :], x[:, np.sort(rng.permutation(d)[: d // 2])]
        counts, least = [recommended(part, period) for part in parts], found_twice(plain)
        trials = [
            (recommended(y), low, high)
            for y, low, high in (sunk(rng, plain, width) for width in (1, 4))
        ]
        rows[name] = {
            "counts": counts,
            "steady": max(counts) <= max(1.5 * min(counts), min(counts) + 2),
            "least": least,
            "not low": counts[0] >= least,
            "trials": [f"{found} ({low:.0f} to {high:.0f})" for found, low, high in trials],
            "in noise": np.mean([low <= found <= high for found, low, high in trials]),
        }
    return pd.DataFrame.from_dict(rows, orient="index")
