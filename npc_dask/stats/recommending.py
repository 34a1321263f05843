"""The recommended count and its range."""

import numpy as np

from npc_dask.records.recommendation import Recommendation
from npc_dask.stats.methods import Counter


def recommend(counter: Counter) -> Recommendation:
    if counter.evidence is None or counter.rank.exact is not None:
        count = low = counter.count("dagostino", 0.1).value
        heights, edge = np.full(count, np.nan), np.nan
    else:
        fit = counter.robust
        count, low, heights = fit.count, fit.clear, fit.strengths
        edge = counter.spectrum.values[count - 1] / heights[-1] if count else np.nan
    return Recommendation(
        count=count,
        low=low,
        high=count,
        reason="These components stand above the noise.",
        edge=float(edge),
        heights=tuple(heights.tolist()),
        repeats=(np.nan,) * count,
        carriers=((),) * count,
    )
