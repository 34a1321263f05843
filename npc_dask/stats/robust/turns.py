"""The fit in turns: count, measure the noise beside the components, and count again.

The noise can only be measured beside the components, and they only be counted above the noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from npc_dask.records.covariance import Covariance, Eigenpairs, Rest, View
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.whitening import Whitening
from npc_dask.stats.rank import lost_to
from npc_dask.stats.robust import constants as c
from npc_dask.stats.robust.edge import WITHIN_REACH, Edge, EdgeTest, tail_moments
from npc_dask.stats.robust.features import FeatureFit, fit_features
from npc_dask.stats.robust.noise import NoiseFit
from npc_dask.support.matrices import basis_of

# Pairs that the first decomposition is asked for at most: its noise is not yet white.
FIRST_PAIRS = 24


class Turn(NamedTuple):
    view: View
    pairs: Eigenpairs
    test: EdgeTest
    edge: Edge
    features: FeatureFit

    @property
    def is_shallow(self) -> bool:
        """Whether components may lie beyond the pairs at hand, and more could be had."""
        pairs = self.pairs
        needed = self.test.needed(pairs.values, pairs.rest)
        return not pairs.stopped_early and needed > pairs.n_vectors

    @property
    def steps(self) -> np.ndarray:
        """Each counted eigenvalue over the next."""
        values = self.pairs.values[: self.edge.count + 1]
        return values[:-1] / values[1:]

    @property
    def fades(self) -> bool:
        """Whether the last component stands hardly above the next eigenvalue."""
        return bool(self.steps[-1] < c.UPPER_STEP)

    @property
    def has_wide_noise(self) -> bool:
        size, _, deviation, _ = tail_moments(self.pairs.values, self.pairs.rest)
        return bool(self.test.is_excess(size, deviation)[self.edge.count])


def first_pairs(covariance: Covariance, view: View | None = None, at_least: int = 0) -> Eigenpairs:
    """The decomposition that the fit starts from: by default, that of the data as they are."""
    view = view or plain_view(covariance)
    test = edge_test_for(covariance, view)

    def needed(values: np.ndarray, rest: Rest | None) -> int:
        wanted = test.needed(values, rest)
        return max(at_least, wanted if rest is None else min(wanted, FIRST_PAIRS))

    return covariance.decompose(view, np.empty((len(view.rows), 0)), needed)


def plain_view(covariance: Covariance, rows: np.ndarray | None = None) -> View:
    rows = np.arange(covariance.n_samples) if rows is None else rows
    return View.unweighted(rows, basis_of(lost_to(covariance)[rows]))


def edge_test_for(covariance: Covariance, view: View, floor: float = 0.0) -> EdgeTest:
    n, d, noise = view.n_free, covariance.n_varying, view.whitening
    fitted = (len(view.rows) - 1) * (noise.order + 1) if d > n else d
    reach = np.inf if isinstance(covariance, DenseCovariance) else WITHIN_REACH
    return EdgeTest(n, d, 0 if noise.is_uniform else fitted, floor, reach)


def next_turn(covariance: Covariance, view: View, last: Turn | None = None) -> Turn:
    """The view's components, starting from those of the last turn."""
    guess, floor = np.empty((len(view.rows), 0)), 0.0
    if last is not None:
        spread_out = np.zeros((covariance.n_samples, min(last.edge.high, last.pairs.n_vectors)))
        known = last.pairs.vectors[:, : spread_out.shape[1]]
        spread_out[last.view.rows] = last.view.whitening.restore(known.copy())
        guess = view.whitening.whiten(spread_out[view.rows])
        floor = last.test.floor * last.view.whitening.typical / view.whitening.typical
    pairs = covariance.decompose(view, guess, edge_test_for(covariance, view, floor).needed)
    return judged(covariance, view, pairs, floor, last.features if last else FeatureFit())


def judged(
    covariance: Covariance, view: View, pairs: Eigenpairs, floor: float, features: FeatureFit
) -> Turn:
    """Count, measure the features beside the strong components, and count above their floor."""
    test = edge_test_for(covariance, view, floor)
    if len(pairs.values) > c.MIN_NOISE_VALUES:
        strong = min(test(pairs.values, pairs.rest).strong, pairs.n_vectors)
        features = fit_features(covariance, view, pairs, strong, features)
        test = replace(test, floor=features.floor)
    edge = test(pairs.values, pairs.rest)
    edge = replace(edge, strong=min(edge.strong, pairs.n_vectors))
    return Turn(view, pairs, test, edge, features)


def settle(
    covariance: Covariance, view: View, series: np.ndarray, *, hides_first: bool = True
) -> Turn:
    """Count and refit the noise in turns, until the noise no longer changes."""
    turn = judged(covariance, view, first_pairs(covariance, view), 0.0, FeatureFit())
    if not hides_first:
        turn = turn._replace(edge=replace(turn.edge, clear=0, strong=0))
    previous = None
    for number in range(1, c.MAX_TURNS):
        view, pairs, _, edge, features = turn
        if len(pairs.values) <= c.MIN_NOISE_VALUES:
            break
        fit = NoiseFit(covariance, view, pairs, edge, series[view.rows])
        noise = fit.whitening()
        weights = view.weights if features.weights is None else features.weights
        is_steady = edge.count == previous or edge.high == edge.clear
        negligible = fit.bulk.spread * (c.NEGLIGIBLE_IF_STEADY if is_steady else c.NEGLIGIBLE)
        is_changed = fit.before.distance(noise) > negligible
        # Where no level explains it and nothing was screened, a carrier has a twin or a relative.
        is_kin = not is_changed and not isinstance(covariance, DenseCovariance)
        is_dropped = is_kin or not view.whitening.is_uniform
        outlying = np.where(fit.carriers, is_dropped, _far_noisier(noise.levels))
        if 0 < outlying.mean() < 0.25 and number <= c.MAX_TURNS // 2:
            kept = ~outlying
            noise = Whitening.independent(noise.levels[kept])
            view = View(view.rows[kept], basis_of(view.removed[kept]), noise, weights)
        elif is_changed:
            view = replace(view, whitening=noise, weights=weights)
        elif features.weights is not None:
            view = replace(view, weights=weights)
        elif not turn.is_shallow:  # or else the noise was measured with components in it
            break
        del fit
        turn, previous = next_turn(covariance, view, turn), edge.count
    return turn


def _far_noisier(levels: np.ndarray) -> np.ndarray:
    logs = np.log(levels / np.median(levels))
    far = logs > max(np.log(c.OUTLYING_SAMPLE), c.OUTLYING_DEVIATIONS * np.quantile(logs, 0.75))
    return far & (np.count_nonzero(far) <= c.MOST_OUTLYING)
