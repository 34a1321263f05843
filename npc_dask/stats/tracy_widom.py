"""The largest eigenvalues of pure noise."""

from functools import lru_cache

import numpy as np

# Chiani (2014): the Tracy–Widom law for real data is close to this shifted gamma.
SHAPE, SCALE, SHIFT = 46.446, 0.186054, 9.84801


def upper_quantile(level: float) -> float:
    """The value that a Tracy–Widom variable exceeds with this probability."""
    from scipy.special import gammainccinv

    return float(gammainccinv(SHAPE, level) * SCALE - SHIFT)


@lru_cache(maxsize=16)
def top_eigengaps(rank: int, d: int, draws: int = 10_000) -> np.ndarray:
    """Seeded draws of ℓ₁ − ℓ₂, where ℓ are the eigenvalues of Z Zᵀ for normal Z of rank × d.

    Z has the singular values of a bidiagonal matrix of χ variables (Dumitriu & Edelman 2002),
    whose top ones are settled by its first 10·n^⅓ rows. So the cost is free of d.
    """
    from scipy.linalg.lapack import dsterf

    small, large = sorted((rank, d))
    rows = np.arange(min(small, round(10 * np.cbrt(small))))
    rng = np.random.default_rng(0)
    main = rng.chisquare(float(large) - rows, (draws, len(rows)))
    below = rng.chisquare(small - 1.0 - rows[:-1], (draws, len(rows) - 1))
    beside = np.sqrt(main[:, :-1] * below)
    main[:, 1:] += below
    top = np.array([dsterf(*pair)[0][-2:] for pair in zip(main - large, beside, strict=True)])
    return top[:, 1] - top[:, 0]
