"""The robust estimator: make the noise white, then count the eigenvalues that stand above it.

Here the samples are chosen, and a settled fit gets its range. docs/model.md has the equations.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from npc_dask.records.covariance import Covariance, View
from npc_dask.records.dense_covariance import DenseCovariance
from npc_dask.records.fitted_model import FittedModel
from npc_dask.records.timeline import Timeline
from npc_dask.stats.rank import lost_to
from npc_dask.stats.robust import constants as c
from npc_dask.stats.robust.edge import tail_moments
from npc_dask.stats.robust.families import find_families
from npc_dask.stats.robust.screen import Screening, reasons_for, screen
from npc_dask.stats.robust.turns import Turn, edge_test_for, judged, next_turn, plain_view, settle
from npc_dask.support.eigen import cosine_transform, lag_one, leverage


def fit_model(
    covariance: Covariance, timeline: Timeline | None = None, *, filtered: bool = False
) -> FittedModel:
    """Without a timeline, the samples are one series in the order given."""
    n = covariance.n_samples
    series = np.zeros(n, int) if timeline is None else timeline.series
    if filtered or lost_to(covariance).shape[1] > c.MOSTLY_REMOVED * n:
        # Where few directions are left, no sample has noise of its own to measure.
        turn = next_turn(covariance, plain_view(covariance))
        return _model(covariance, turn, Screening())
    if not isinstance(covariance, DenseCovariance):
        return _fit_unrelated(covariance, np.arange(n), series, Screening())

    order = np.arange(n) if timeline is None else timeline.order()
    screening = screen(covariance)
    model = _fit_unrelated(covariance, order, series, screening)
    if (confirmed := screening.confirmed(covariance, model)) != screening.duplicates:
        screening = screen(covariance, confirmed)
        model = _fit_unrelated(covariance, order, series, screening)
    apart = order[~np.isin(order, [*screening.reasons, *screening.grouped])]
    if not screening.grouped or len(apart) <= c.FEW_SAMPLES:
        return model
    turn = settle(covariance, plain_view(covariance, apart), series)
    return replace(model, among_groups=_model(covariance, turn, screening).count)


def _fit_unrelated(
    covariance: Covariance, order: np.ndarray, series: np.ndarray, screening: Screening
) -> FittedModel:
    """Fit, and again without the families that turn out to make components."""
    model = _fit_screened(covariance, order, series, screening)
    while relatives := find_families(covariance, model):
        reasons = model.set_aside | reasons_for(covariance, "relative", relatives)
        del model  # the next fit needs the room
        model = _fit_screened(covariance, order, series, replace(screening, reasons=reasons))
    return model


def _fit_screened(
    covariance: Covariance, order: np.ndarray, series: np.ndarray, screening: Screening
) -> FittedModel:
    view = plain_view(covariance, order[~np.isin(order, list(screening.reasons))])
    turn = settle(covariance, view, series)
    model = _model(covariance, turn, screening)
    if not (model.may_be_slow_noise and isinstance(covariance, DenseCovariance)):
        return model
    # Each sample as a series of its own: the count that any other order would give.
    unordered = _model(covariance, settle(covariance, view, np.arange(len(series))), screening)
    high = max(model.high, unordered.count)
    # Slow noise that was once taken for components stays hidden from the fit, so try another start.
    if _is_clean(other := settle(covariance, view, series, hides_first=False)):
        model = _model(covariance, other, screening)
    high = max(model.high, min(high, len(model.values)))
    return replace(model, high=high, may_be_slow_noise=True)


def _model(covariance: Covariance, turn: Turn, screening: Screening) -> FittedModel:
    if turn.is_shallow:
        turn = next_turn(covariance, turn.view, turn)
    count, low, high = turn.edge.count, turn.edge.low, turn.edge.high
    if slow := _single_frequencies(turn):
        low = max(min(low, count - slow), 0)
    if turn.view.whitening.order > 1:  # Many lags only approximate a long memory.
        low = min(low, int(np.count_nonzero(turn.pairs.values > c.STRONG * turn.edge.position)))
    if covariance.n_varying < covariance.n_samples and not np.ndim(turn.features.noise_shares):
        turn = _above_one_feature(turn)
    is_falling = turn.edge.is_falling
    # An autoregression of many lags can take any share of a smooth signal for noise.
    is_arbitrary = slow and turn.view.whitening.order > 1 and turn.steps[-1] < c.WIDE_STEP
    if is_falling or is_arbitrary:
        turn = _without_floor(covariance, turn)
    view, pairs, _, edge, _ = turn
    # Many marginal components mean more just below the edge.
    high = max(high, edge.high, count + min(count - low, count // 5))
    if covariance.n_varying < covariance.n_samples:
        high = max(high, _in_short_tail(turn))
    if pairs.stopped_early:
        near = int(np.count_nonzero(pairs.values > edge.position / c.LEEWAY))
        high = max(high, edge.count + 1, near)
    values, n = pairs.values, covariance.n_samples
    absent = np.flatnonzero(np.bincount(view.rows, minlength=n) == 0)
    unscreened = ", or a duplicate or relative" * (not isinstance(covariance, DenseCovariance))
    outliers = dict.fromkeys(absent.tolist(), f"far noisier than others{unscreened}")
    alone = c.OUTLYING_FEATURE * (1 + np.sqrt(covariance.n_varying / n))
    return FittedModel(
        view=view,
        values=values,
        vectors=pairs.vectors,
        edge=edge.position,
        noise_mean=float(tail_moments(values, pairs.rest)[1][edge.count]) if len(values) else 0.0,
        count=edge.count,
        low=min(low, edge.low, edge.count),
        high=max(edge.count, min(high, len(values))),
        strong=edge.strong,
        has_noise_floor=not is_falling,
        may_be_slow_noise=bool(slow),
        stopped_early=pairs.stopped_early,
        set_aside=dict(sorted((outliers | screening.reasons).items())),
        duplicates=screening.duplicates,
        n_outlying_features=int(np.count_nonzero(view.weights**2 < 1 / alone)),
    )


def _without_floor(covariance: Covariance, turn: Turn) -> Turn:
    """With no floor to measure it on, autocorrelation may be signal: count without it as well."""
    other = turn
    if turn.view.whitening.order:
        view = View.unweighted(turn.view.rows, turn.view.removed)
        view = replace(view, weights=turn.view.weights)
        needed = partial(edge_test_for(covariance, view).needed, is_falling=True)
        pairs = covariance.decompose(view, np.empty((len(view.rows), 0)), needed)
        other = judged(covariance, view, pairs, 0.0, turn.features)
    start = replace(turn.edge, strong=other.edge.strong)
    edge = other.test.without_floor(start, other.pairs.values, other.pairs.rest)
    if edge.count > turn.edge.count:
        return other._replace(edge=replace(edge, strong=min(edge.strong, edge.count)))
    return turn._replace(edge=replace(edge, strong=turn.edge.strong))


def _single_frequencies(turn: Turn) -> int:
    """How many components one frequency carries alone, if the noise is slow enough to do that."""
    vectors, count = turn.pairs.vectors, turn.edge.count
    following = lag_one(vectors[:, count : count + 4])
    is_slow = following.sum() > 3 * np.sqrt(len(following) / len(vectors))
    is_slow |= turn.view.whitening.order > 0
    if not count or not (is_slow or count > turn.edge.clear or turn.fades):
        return 0

    def waves(basis: np.ndarray) -> int:
        by_frequency = leverage(cosine_transform(basis))
        is_carried = by_frequency.max() >= (c.CARRIED if is_slow else c.PURE_WAVE)
        return int(np.count_nonzero(by_frequency > c.PARTLY_CARRIED)) if is_carried else 0

    white, whitening = vectors[:, :count], turn.view.whitening
    if not whitening.order:
        return waves(white)
    # The filter shifts a wave, which then spreads over several cosines.
    return waves(white) or waves(np.linalg.qr(whitening.restore(white.copy()))[0])


def _above_one_feature(turn: Turn) -> Turn:
    """Scaled features have no candidates, yet their noise may differ: each could make a component.

    Its eigenvalue would be about the mean of all. That is the floor, where the noise does differ.
    """
    (values, rest), count = (turn.pairs.values, turn.pairs.rest), turn.edge.count
    if not count:
        return turn
    floor = values[:count][turn.steps > c.WIDE_STEP].min(initial=np.inf) / c.WIDE_STEP
    floor = min(floor, c.ALIKE * tail_moments(values, rest)[1][0])
    sure = int(np.count_nonzero(values[:count] > floor))
    if sure < count and turn.has_wide_noise:
        test = replace(turn.test, floor=floor)
        return turn._replace(test=test, edge=test(values, rest))
    return turn._replace(edge=replace(turn.edge, low=min(turn.edge.low, sure)))


def _in_short_tail(turn: Turn) -> int:
    """How many may be components, where the few eigenvalues that remain show correlations.

    Correlated noise would do that as well, but so few values cannot show which it is.
    """
    values, tail = turn.pairs.values, turn.pairs.values[turn.edge.count :]
    if turn.pairs.rest or not 0 < len(tail) < c.SHORT_TAIL:
        return 0
    independent = np.sqrt(turn.features.unevenness**2 + len(tail) / turn.test.dimension)
    is_wide = tail.std() > max(c.NARROW_SPREAD, c.EXCESS_SPREAD * independent) * tail.mean()
    return int(np.count_nonzero(values > np.exp(np.log(tail).mean()))) if is_wide else 0


def _is_clean(turn: Turn) -> bool:
    """Whether components that are no waves stand a wide step above what looks like white noise."""
    if not turn.edge.count or turn.steps[-1] < c.WIDE_STEP:
        return False
    return not (turn.has_wide_noise or _single_frequencies(turn))
