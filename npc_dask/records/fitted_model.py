"""Signal plus noise, as fitted: the one model behind the recommended count and its components."""

from dataclasses import dataclass, field

import numpy as np

from npc_dask.records.covariance import View


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel:
    view: View
    """The samples kept, the whitening of their noise, and the weights of outlying features."""
    values: np.ndarray
    """The view's leading eigenvalues, largest first."""
    vectors: np.ndarray
    """Their eigenvectors over the view's rows: at least `count`, and mostly more than `high`."""
    edge: float
    """The largest eigenvalue that the view's noise would give."""
    noise_mean: float
    """The mean of the non-zero eigenvalues beyond the count."""
    count: int = 0
    low: int = 0
    high: int = 0
    """With `low`, the counts that the data do not rule out."""
    strong: int = 0
    """The components that stand far above the edge."""
    has_noise_floor: bool = True
    """False where the eigenvalues just go on falling."""
    may_be_slow_noise: bool = False
    """Whether some components are single frequencies, as autocorrelated noise makes them."""
    among_groups: int | None = None
    """The count with one sample from each small group of alike ones, if there are such groups."""
    stopped_early: bool = False
    set_aside: dict[int, str] = field(default_factory=dict)
    """Every sample that is not in the view, with the reason."""
    duplicates: dict[int, int] = field(default_factory=dict)
    """For each duplicate among them, the sample that it copies."""
    n_outlying_features: int = 0
    """Features that would each be a component on their own."""

    @property
    def heights(self) -> np.ndarray:
        return self.values / self.edge

    def noise_variance(self, n_varying: int) -> float:
        """`noise_mean` over all directions, of which some are empty where features are fewer."""
        return self.noise_mean * min(n_varying / max(self.view.n_free, 1), 1)

    @property
    def plain_edge(self) -> float:
        """The edge in the data's own units, for a sample of average noise."""
        return self.edge * float(self.view.whitening.levels.mean())
