"""The one count to act on, its range, and what is known about each component in that range."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Recommendation:
    count: int
    low: int
    high: int
    """With `low`, where the count moves under choices that should not matter."""
    reason: str
    """One sentence, which repeats none of the three numbers."""
    edge: float
    """The largest eigenvalue that noise would give, or NaN where that is not known."""
    heights: tuple[float, ...]
    """For components 1 … high: the eigenvalue over the noise's edge, once the noise is white."""
    repeats: tuple[float, ...]
    """Each one's stability, from 0 to 1: how well subsets of the samples find it again, or NaN."""
    carriers: tuple[tuple[int, ...], ...]
    """For each of them, the positions of the few samples that carry it, if a few do."""
