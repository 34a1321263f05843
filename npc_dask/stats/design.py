"""The columns of a regression over the samples: annotations, trends and seasons."""

import numpy as np

from npc_dask.errors import InputError


def columns_for(values: np.ndarray) -> np.ndarray:
    """Numbers and times are one column; text is a column for each of its values."""
    if values.dtype.kind in "Mm":
        values = (values - values.min()).astype(np.int64)
    return values.astype(float)[:, None] if values.dtype.kind in "biuf" else indicators(values)


def indicators(values: np.ndarray) -> np.ndarray:
    kinds, which = np.unique(values, return_inverse=True)
    return (which[:, None] == np.arange(len(kinds))).astype(float)


def trends(when: np.ndarray, degree: int, series: np.ndarray) -> np.ndarray:
    """A polynomial for each series. Legendre's, since plain powers are nearly alike."""
    columns = np.zeros((len(when), series.max() + 1, degree + 1))
    for one in range(columns.shape[1]):
        own = when[series == one]
        scaled = 2 * (own - own.min()) / (np.ptp(own) or 1) - 1
        columns[series == one, one] = np.polynomial.legendre.legvander(scaled, degree)
    return columns.reshape(len(when), -1)


def seasons(places: np.ndarray) -> np.ndarray:
    """A column for each place in a cycle."""
    sizes = np.unique(places, return_counts=True)[1]
    if (alone := np.count_nonzero(sizes == 1)) > len(places) / 10:
        raise InputError(
            f"{alone:,} of the {len(places):,} samples are alone at their place in the cycle, so "
            "removing it would leave nothing of them: give two whole cycles or more, or a shorter "
            "period with deseason=."
        )
    return indicators(places)
