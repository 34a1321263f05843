"""Reasons to doubt a count, each with its evidence and the next step."""

from collections.abc import Mapping

import numpy as np

from npc_dask.stats.robust import RobustFit
from npc_dask.stats.spectrum import Evidence


def diagnose(
    evidence: Evidence,
    *,
    method: str,
    count: int,
    alpha: float,
    p_values: Mapping[str, np.ndarray],
    estimates: Mapping[str, int],
    robust: RobustFit,
    hit_bound: bool,
) -> list[str]:
    """The few warnings that matter for this count, most important first."""
    found = []
    if hit_bound:
        found.append(f"The search hit its bound, so {count} is a lower bound.")
    elif count != robust.count:
        found.append(f'The robust estimator finds {robust.count} components: try method="robust".')
    return found
