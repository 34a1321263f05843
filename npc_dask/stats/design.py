"""The columns of a regression over the samples: annotations, trends and seasons."""

import numpy as np

from npc_dask.errors import InputError
from npc_dask.support.calendars import Times


def columns_for(values: np.ndarray) -> np.ndarray:
    """Numbers and times are one column; text is a column for each of its values."""
    if values.dtype.kind in "Mm":
        values = (values - values.min()).astype(np.int64)
    return values.astype(float)[:, None] if values.dtype.kind in "biuf" else indicators(values)


def indicators(values: np.ndarray) -> np.ndarray:
    kinds, which = np.unique(values, return_inverse=True)
    return (which[:, None] == np.arange(len(kinds))).astype(float)


def clock(labels: np.ndarray, times: Times | None) -> np.ndarray | None:
    """When each sample was taken, if its label says so: a time, or numbers that run one way."""
    if times is not None:
        return times.days
    if labels.dtype.kind == "m":
        return labels.astype(np.int64).astype(float)
    if labels.dtype.kind in "iuf":
        steps = np.diff(labels.astype(float))
        if (steps > 0).all() or (steps < 0).all():
            return labels.astype(float)
    return None


def polynomial(when: np.ndarray, degree: int) -> np.ndarray:
    """Legendre's, since plain powers are nearly alike."""
    return np.polynomial.legendre.legvander(
        2 * (when - when.min()) / (np.ptp(when) or 1) - 1, degree
    )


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
