"""Scenarios for accuracy.py that are simulated as each field has its data.

Each returns the data, the number of directions that independent features share, and the options
that the manual advises. Components stand well above the noise. In the SLOW scenarios each feature
wanders on its own, which looks like slow components: there the range must hold the truth.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

SLOW = ("one_over_f", "drifting_pixels")
FILLED = {"missing": "lowrank"}
LOG = {"normalize": "total", "transform": "log1p", "covariates": "log_total"}
SNP = {"scale": "binomial", "min_maf": 0.05}


def autoregressive(rng, n, d, phi):
    """Stationary, of variance 1. phi broadcasts to (n, d): one per feature, or one per step."""
    x, phi = rng.standard_normal((n, d)), np.broadcast_to(phi, (n, d))
    for t in range(1, n):
        x[t] = phi[t] * x[t - 1] + np.sqrt(1 - phi[t] ** 2) * x[t]
    return x


def plant(rng, noise, heights=(12, 8, 5), scores=None):
    """Components whose eigenvalues are these multiples of the noise's largest."""
    noise = noise - noise.mean(0)
    (n, d), k = noise.shape, len(heights)
    top = np.linalg.eigvalsh(noise @ noise.T if n < d else noise.T @ noise)[-1]
    scores = rng.standard_normal((n, k)) if scores is None else scores
    u, v = np.linalg.qr(scores - scores.mean(0))[0], np.linalg.qr(rng.standard_normal((d, k)))[0]
    return noise + u * np.sqrt(top * np.array(heights)) @ v.T


def _series(rng, noise, phi=0.8):
    return plant(rng, noise, scores=autoregressive(rng, len(noise), 3, phi)), 3, {}


def _pink(rng, n, d, power=1.0):
    waves = np.fft.rfft(rng.standard_normal((4 * n, d)), axis=0)
    return np.fft.irfft(waves * np.arange(1, 2 * n + 2)[:, None] ** (-power / 2), axis=0)[:n]


def cells(rng, n, d, dispersion=0.0, types=4, depth=0.5, mean=-1.5):
    profile = np.exp(
        rng.normal(mean, 1.5, d) + rng.normal(0, 1, (types, d)) * (rng.random((types, d)) < 0.2)
    )
    profile *= profile.sum(1).mean() / profile.sum(1, keepdims=True)
    rate = profile[rng.integers(types, size=n)] * rng.lognormal(0, depth, (n, 1))
    return rng.poisson(rate * rng.gamma(1 / dispersion, dispersion, (n, d)) if dispersion else rate)


def _strong(rng, n=120, d=3000, size=1.0):
    return size * rng.standard_normal((n, 3)) * [2, 1.5, 1] @ rng.standard_normal(
        (3, d)
    ) + rng.standard_normal((n, d))


def _sites(rng, d):
    return rng.choice([-2.8, 0, 2.3], d, p=[0.4, 0.2, 0.4]) + rng.normal(0, 0.6, d)


def _frequencies(rng, count, d, fst=0.05):
    p, shape = rng.uniform(0.1, 0.9, d), (1 - fst) / fst
    return rng.beta(p * shape, (1 - p) * shape, (count, d))


def _haplotypes(rng, p, keep=0.9):
    """Each allele reuses its left neighbour's uniform number with probability `keep`."""
    fresh = rng.random(p.shape) > keep
    source = np.maximum.accumulate(fresh * np.arange(p.shape[1]), axis=1)
    return (np.take_along_axis(rng.random(p.shape), source, 1) < p).astype(np.int8)


def _people(rng, p):
    return _haplotypes(rng, p) + _haplotypes(rng, p)


def families(rng, count, children):
    p = _frequencies(rng, 3, 8000)
    rows = [_people(rng, p[np.arange(180) % 3])]
    for family in range(count):
        strands = _haplotypes(rng, p[[family % 3] * 4]).reshape(2, 2, 1, -1)
        side = (rng.random((2, children, 8000)) < 0.01).cumsum(2) + rng.integers(
            2, size=(2, children, 1)
        )
        rows.append(np.where(side % 2, strands[:, 0], strands[:, 1]).sum(0))
    return np.vstack(rows), 2, SNP


def own_ar(rng, n=200):
    return _series(rng, autoregressive(rng, n, 3000, rng.uniform(0, 0.9, 3000)))


def fmri(rng):
    """Noise smooth in space and time, plus thermal noise."""
    slow = gaussian_filter(
        autoregressive(rng, 200, 4096, 0.6).reshape(200, 64, 64), (0, 1.5, 1.5), mode="wrap"
    )
    return _series(rng, slow.reshape(200, -1) / slow.std() + 0.7 * rng.standard_normal((200, 4096)))


def irregular_times(rng):
    return _series(rng, autoregressive(rng, 200, 3000, np.exp(-rng.exponential(0.5, (200, 1)))))


def one_over_f(rng):
    return _series(rng, _pink(rng, 200, 3000))


def drifting_pixels(rng):
    """White noise, and each feature's own slow random walk."""
    walk = rng.standard_normal((200, 3000)).cumsum(0)
    return _series(rng, 0.05 * walk + rng.standard_normal(walk.shape))


def poisson_raw_wide(rng):
    return cells(rng, 200, 3000), 4, {}


def nb_raw_tall(rng):
    return cells(rng, 1000, 300, 0.3), 4, {}


def poisson_log_wide(rng):
    return cells(rng, 200, 3000), 3, LOG


def nb_log_square(rng):
    return cells(rng, 500, 500, 0.3), 3, LOG


def one_cell_type_log(rng):
    return cells(rng, 300, 2000, types=1), 0, LOG


def bulk_rna_log(rng):
    return cells(rng, 48, 8000, 0.05, depth=0.3, mean=4), 3, LOG


def student_3(rng, n=100, d=4000, df=3):
    signal = rng.standard_normal((n, 3)) * [0.7, 0.5, 0.4] @ rng.standard_normal((3, d))
    return signal + rng.standard_t(df, (n, d)), 3, {}


def unequal_features_strong(rng, n=200, d=5000):
    """Noise as in the scoreboard's "unequal features", under components that outweigh it."""
    signal = 3 * rng.standard_normal((n, 3)) @ rng.standard_normal((3, d))
    return signal + rng.standard_normal((n, d)) * rng.lognormal(0, 0.6, d), 3, {}


def unequal_features_tall(rng):
    return plant(rng, rng.standard_normal((1000, 400)) * rng.lognormal(0, 0.6, 400)), 3, {}


def two_batches_noise(rng):
    """Each feature's noise level differs between two batches; the means do not."""
    level = rng.lognormal(0, 0.5, (2, 3000))[np.arange(120) % 2]
    return plant(rng, level * rng.standard_normal((120, 3000))), 3, {}


def white_1200(rng):
    return plant(rng, rng.standard_normal((1200, 2000)), (3, 2, 1.2)), 3, {}


def smooth_images_800(rng):
    return (
        plant(rng, gaussian_filter(rng.standard_normal((800, 48, 48)), (0, 2, 2)).reshape(800, -1)),
        3,
        {},
    )


def missing_random(rng, n=120):
    x = _strong(rng, n)
    return np.where(rng.random(x.shape) < 0.3, np.nan, x), 3, {}


def missing_by_batch(rng, size=1.0):
    """Six batches, as of TMT plexes, each without its own fifth of the features."""
    x = _strong(rng, size=size)
    return np.where((rng.random((6, 3000)) < 0.2)[np.arange(120) // 20], np.nan, x), 3, FILLED


def missing_clouds(rng):
    x = _strong(rng, d=4096)
    cloud = gaussian_filter(rng.standard_normal((120, 64, 64)), (0, 6, 6), mode="wrap").reshape(
        120, -1
    )
    return np.where(cloud > np.quantile(cloud, 0.7), np.nan, x), 3, FILLED


def betas_cell_mixture(rng):
    """Four cell types mix linearly; 1% of the probes sit on a SNP."""
    pure = 1 / (
        1 + np.exp(-_sites(rng, 8000) - rng.normal(0, 2, (4, 8000)) * (rng.random((4, 8000)) < 0.1))
    )
    mean = rng.dirichlet([8, 4, 3, 2], 150) @ pure
    mean[:, :80] = 0.05 + 0.45 * rng.binomial(2, 0.3, (150, 80))
    return rng.beta(200 * mean, 200 * (1 - mean)), 3, {}


def ld_admixture(rng, n=200):
    return _people(rng, rng.dirichlet([0.5] * 3, n) @ _frequencies(rng, 3, 8000, 0.1)), 2, SNP


def sib_pairs(rng):
    return families(rng, 10, 2)


def rare_variants(rng):
    p = _frequencies(rng, 3, 8000)[np.arange(300) % 3] * rng.choice([1, 0.01], 8000)
    return rng.binomial(2, p), 2, {"scale": "binomial"}


def spectra(rng, n=60, shift=0.0, smooth=0.0, scatter=0.0):
    """Three chemicals in free amounts, with noise of 0.3% of the peaks."""
    axis = np.arange(800.0) + rng.normal(0, shift, (n, 1))

    def bands():
        return sum(
            np.exp(-((axis - rng.uniform(50, 750)) ** 2) / rng.uniform(100, 900)) for _ in range(5)
        )

    x = sum(rng.random((n, 1)) * bands() for _ in range(3)) * (1 + rng.normal(0, scatter, (n, 1)))
    noise = gaussian_filter(rng.standard_normal(x.shape), (0, smooth))
    return x + 0.003 * noise / noise.std(), 3, {}


def rare_genes_tall(rng, n=500):
    """More cells than genes, some seen once or twice, and no structure."""
    return (
        rng.poisson(np.exp(rng.uniform(np.log(0.3 / n), np.log(2), 100)), (n, 100)),
        0,
        {"transform": "log1p"},
    )


SCENARIOS = {
    draw.__name__: draw
    for draw in (
        own_ar,
        fmri,
        irregular_times,
        one_over_f,
        drifting_pixels,
        poisson_raw_wide,
        nb_raw_tall,
        poisson_log_wide,
        nb_log_square,
        one_cell_type_log,
        bulk_rna_log,
        student_3,
        unequal_features_strong,
        unequal_features_tall,
        two_batches_noise,
        white_1200,
        smooth_images_800,
        missing_random,
        missing_by_batch,
        missing_clouds,
        betas_cell_mixture,
        ld_admixture,
        sib_pairs,
        rare_variants,
        spectra,
        rare_genes_tall,
    )
}
