"""Scenarios for accuracy.py on which none of the model's constants was set.

They tell what to expect of new data only while nothing is tuned on them. So a scenario that leads
to a change of the model moves to stressboard.py, and a new one takes its place here.
"""

from functools import partial

import numpy as np
from fieldboard import LOG, SNP, autoregressive, cells, families, plant
from scipy.ndimage import gaussian_filter, uniform_filter1d
from stressboard import mixed, white


def averaged_in_time(rng):
    noise = uniform_filter1d(white(rng, 220, 2500), 3, axis=0)[10:-10]
    return plant(rng, noise + 0.1 * white(rng, 200, 2500)), 3


def gain_rises(rng):
    return plant(rng, autoregressive(rng, 180, 2500, 0.4) * np.geomspace(1, 4, 180)[:, None]), 3


def lost_frames(rng):
    """Black frames are copies of each other, and so no component."""
    x = mixed(rng, 160, 2500, m=4, size=0.4)[0] + 20
    x[rng.choice(160, 4, replace=False)] = 0
    return x, 4


def repeated_frames(rng):
    x = plant(rng, autoregressive(rng, 150, 2500, 0.5))
    return x[np.sort(np.append(np.arange(150), rng.choice(150, 12, replace=False)))], 3


def clipped(rng):
    return mixed(rng, 140, 2500, m=4, size=0.2)[0].clip(-2, 2), 4


def photons_by_channel(rng):
    rates = rng.lognormal(1, 1.2, 120) * (1 + 0.8 * rng.random((4, 120)))
    return rng.poisson(rng.dirichlet([0.7] * 4, 1200) @ rates * 8), 3, {"scale": "poisson"}


def beta_values(rng):
    mean = rng.beta(0.6, 0.6, 5000).clip(0.05, 0.95)
    shifts = rng.normal(0, 0.04, (5, 5000)) * (rng.random((5, 5000)) < 0.3)
    means = (mean + shifts[np.arange(120) % 5]).clip(0.01, 0.99)
    return rng.beta(60 * means, 60 * (1 - means)), 4


def plates(rng):
    x, count, _ = mixed(rng, 192, 1500, m=2, size=0.4, features=0.5)
    plate = np.arange(192) // 24
    return x + white(rng, 8, 1500)[plate], count, {"covariates": plate.astype(str)}


def stations(rng):
    noise = autoregressive(rng, 900, 90, 0.5) * rng.lognormal(0, 0.4, 90)
    return plant(rng, noise, (20, 10, 6, 4), autoregressive(rng, 900, 4, 0.9)), 4


def blurred_and_unequal(rng):
    noise = gaussian_filter(rng.standard_normal((150, 50, 50)), (0, 1, 1)).reshape(150, -1)
    return plant(rng, noise * rng.lognormal(0, 0.3, (150, 1)), (9, 6, 4, 3, 2)), 5


def scaled_groups(rng):
    centres = 3 * white(rng, 6, 350) * (rng.random(350) < 0.7)
    return centres[np.arange(1000) % 6] + white(rng, 1000, 350), 5, {"scale": True}


def rare_type(rng):
    x, count, _ = mixed(rng, 250, 2000, m=2, size=0.4)
    x[:4] += 1.5 * white(rng, 1, 2000)
    return x, count + 1


def fourfold_controls(rng):
    x, count, _ = mixed(rng, 90, 3000, size=0.5)
    return np.vstack([x, x[:3].repeat(3, axis=0)]) + white(rng, 99, 3000), count


SCENARIOS = {
    draw.__name__.replace("_", " "): draw
    for draw in (
        *(averaged_in_time, gain_rises, lost_frames, repeated_frames, clipped, photons_by_channel),
        *(beta_values, plates, stations, blurred_and_unequal, scaled_groups, rare_type),
        fourfold_controls,
    )
} | {
    "five siblings": partial(families, count=3, children=5),
    "three siblings, unscaled": lambda rng: (*families(rng, 4, 3)[:2], {"min_maf": SNP["min_maf"]}),
    "nine cell types": lambda rng: (cells(rng, 700, 1500, 0.2, types=9), 8, LOG),
    "two cell types, shallow": lambda rng: (cells(rng, 500, 2500, 0.1, types=2, mean=-3), 1, LOG),
    "square, all unequal": partial(mixed, n=350, d=350, m=6, size=0.6, samples=0.4, features=0.4),
    "25 samples, unequal": partial(mixed, n=25, d=6000, m=2, size=0.6, samples=0.3, features=0.5),
    "scaled, no component": partial(mixed, n=700, d=300, m=0, features=1, options={"scale": True}),
}
