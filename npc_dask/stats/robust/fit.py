"""The robust estimator: make the noise white, then count the eigenvalues that stand above it.

The noise can only be measured beside the components, and the components only be counted above
the noise, so the two are found in turns. docs/accuracy.md has the reasoning.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from npc_dask.records.spectrum import Evidence
from npc_dask.records.tridiagonal import LARGE
from npc_dask.stats.eigen import leverage
from npc_dask.stats.rank import lost_to
from npc_dask.stats.robust.edge import MIN_NOISE_VALUES, Edge, find_edge
from npc_dask.stats.robust.noise import MAX_LAG, Noise, refit
from npc_dask.stats.robust.screen import Screened, find_repeats, screen
from npc_dask.stats.robust.whitened import Counted, Whitened

# With this many samples, each weighs so little in a component that a few turns are enough.
MANY_SAMPLES = 1500


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustFit:
    """The robust count, and what was learnt about the noise on the way."""

    edge: Edge = field(default_factory=Edge)
    """In the whitened spectrum."""
    strengths: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Each component's whitened eigenvalue over the largest that the noise would give."""
    noise: np.ndarray
    """Each sample's noise variance over the median; NaN for a sample that was set aside."""
    ceiling: float = np.nan
    """The edge in the data's own units, for a sample of average noise."""
    lingering: float = 0.0
    """The correlation of neighbouring samples' noise, or 0 if none was found."""
    rests_on_order: bool = False
    """Whether the samples in another order might give another count."""
    original: np.ndarray
    """For each sample, the first one that it repeats or nearly repeats, else itself."""
    n_lone_features: int = 0
    """Features that would each be a component on their own, and were not counted."""
    recounts: tuple[int, ...] = ()
    """The counts in subsets of the samples. Empty where they would tell nothing."""

    @property
    def count(self) -> int:
        return len(self.strengths)


def robust_fit(
    evidence: Evidence, *, filtered: bool = False, ordered: bool = True, recount: bool = True
) -> RobustFit:
    """Count the components that stand above the noise. Unless `ordered`, no noise lingers."""
    n = evidence.n_samples
    if filtered or lost_to(evidence).shape[1] > 0.6 * n:
        return _even_fit(evidence)
    original, levels = find_repeats(evidence.matrix), np.full(n, np.nan)
    start = screen(evidence, original, ordered=ordered)
    if start is None:
        return RobustFit(noise=levels, original=original)
    data, noise, n_lone_features = start
    best = _settle(data, noise, most_lags=MAX_LAG if ordered else 0)
    if best.noise.order and best.rests_on_order and best.found.edge.count:
        # Slow directions can be components, or plain noise that lingers long: the simpler story.
        slow = _settle(data, noise, most_lags=1, noise_first=True)
        if slow.noise.order and slow.misfit < 1.1 * best.misfit:
            best = slow._replace(rests_on_order=True)
    found, data, noise, rests_on_order = best
    levels[data.rows] = noise.levels / np.median(noise.levels)
    edge = found.edge
    strengths = found.values[: edge.count] / edge.position
    if noise.cut_short:  # What the model could not follow would pass for faint components.
        strengths = strengths[: max(edge.clear, int(np.count_nonzero(strengths > 1.5)))]
    return RobustFit(
        edge=edge,
        strengths=strengths,
        noise=levels,
        ceiling=edge.position * float(noise.levels.mean()),
        lingering=noise.lingering,
        rests_on_order=rests_on_order,
        original=original,
        n_lone_features=n_lone_features,
        recounts=data.whitened(noise).recounts(found) if recount and found.may_move else (),
    )


def _even_fit(evidence: Evidence) -> RobustFit:
    """Where few directions are left, no sample has noise of its own to measure."""
    n, spectrum = evidence.n_samples, evidence.spectrum
    white = Whitened(evidence.matrix, lost_to(evidence), spectrum.rank, evidence.n_varying, 0)
    found = white.count(spectrum.leading(_first_guess(evidence))[1])
    return RobustFit(
        edge=found.edge,
        strengths=found.values[: found.edge.count] / found.edge.position,
        noise=np.ones(n),
        ceiling=found.edge.position,
        original=np.arange(n),
        recounts=white.recounts(found) if found.may_move else (),
    )


def _first_guess(evidence: Evidence) -> int:
    dimension = max(evidence.n_samples, evidence.n_varying)
    values = evidence.spectrum.values / evidence.spectrum.values[0]  # cubes must not overflow
    return min(find_edge(values, dimension, 0).count, evidence.n_samples // 8)


class _Settled(NamedTuple):
    found: Counted
    data: Screened
    noise: Noise
    rests_on_order: bool

    @property
    def misfit(self) -> float:
        return self.found.edge.spread / self.found.edge.least_spread


def _settle(data: Screened, noise: Noise, *, most_lags: int, noise_first: bool = False) -> _Settled:
    """Count and refit the noise in turns. With `noise_first`, slow directions start as noise."""
    many = len(data.rows) >= MANY_SAMPLES
    turns, previous = 3 + noise_first if many else 10, None
    blind = None  # The last count before the noise was taken to linger.
    guess = data.evidence.spectrum.leading(_first_guess(data.evidence))[1][data.rows]
    for turn in range(turns):
        white = data.whitened(noise)
        found = white.count(noise.whiten(guess.copy()))
        edge, n = found.edge, len(data.rows)
        if turn == turns - 1 or len(found.values) <= MIN_NOISE_VALUES:
            break
        guess = noise.restore(found.vectors[:, : edge.possible].copy())
        # A sample that carries much of a component by itself may be showing its noise.
        alone = leverage(found.vectors[:, : edge.count]) > max(0.4, 4 * (edge.count + 1) / n)
        if turn == 0 and n < LARGE:
            noise = _level_out(noise, white, found)
        elif turn < turns // 2 and alone.any():
            data, noise, previous = data.only(~alone), Noise.independent(noise.levels[~alone]), None
            guess = guess[~alone]
        else:
            # What stands far above the noise is hidden from the fit, with or without a gap below
            # it. Doubtful components stay in view, or the fit would open such a gap.
            strong = found.vectors[:, : edge.strong]
            if noise_first and noise.order == 0:
                strong = strong[:, np.einsum("ij,ij->j", strong[1:], strong[:-1]) < 0.6]
            hidden = noise.restore(np.hstack([strong, white.lost]))
            level, spread = found.noise_after(edge.strong)
            before = noise.scaled(level * (white.rank - edge.strong) / (n - hidden.shape[1]))
            steps = 3 if many and edge.strong > n / 20 else 10
            refitted = refit(before, data, hidden, spread=spread, steps=steps, most_lags=most_lags)
            if refitted.order and blind is None:
                blind = found
            is_steady = edge.count == previous or (n >= LARGE and found.has_wide_gap)
            if before.distance(refitted) < spread * (0.5 if is_steady else 0.1):
                break
            noise, previous = refitted, edge.count
        del white
    is_firm = blind is None or (blind.has_wide_gap and blind.edge.count == edge.count)
    return _Settled(found, data, noise, not is_firm)


def _level_out(noise: Noise, white: Whitened, found: Counted) -> Noise:
    """Correct the first levels from the low end of the spectrum, which is noise at any count.

    They are too high for samples that weigh much in the components, and with many components
    that can hide the gap below them.
    """
    values, squares = found.values[found.edge.clear :], found.vectors[:, found.edge.clear :] ** 2
    width = np.sqrt(len(found.values) / white.dimension)
    lower_quartile = values[-max(1, (len(values) - white.lost.shape[1]) // 4)]
    edge = lower_quartile * (1 + width) ** 2 / (1 - 0.8 * width + 0.1 * width**2)
    weights = (edge / np.maximum(values, edge)) ** 2
    # With more samples than features, some directions are empty: their value is 0, their weight 1.
    empty = np.maximum(1 - leverage(found.vectors) - leverage(white.lost), 0)
    misfit = weights * (values * (weights.sum() + empty.sum()) / (values @ weights) - 1)
    correction = (squares @ misfit - empty) / np.maximum(squares @ weights + empty, 0.05)
    return Noise.independent(noise.levels * (1 + np.clip(correction, -0.9, 9)))
