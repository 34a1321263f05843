"""Where the noise ends in a whitened spectrum, judged from the eigenvalues below each candidate."""

from dataclasses import dataclass, replace

import numpy as np

from npc_dask.records.covariance import Rest
from npc_dask.stats.robust import constants as c

# Leading eigenpairs alone cannot uncover more equal components than this.
WITHIN_REACH = 300


@dataclass(frozen=True)
class Edge:
    position: float
    """The largest eigenvalue expected of the noise."""
    count: int = 0
    low: int = 0
    high: int = 0
    clear: int = 0
    """The eigenvalues above the last wide eigengap."""
    strong: int = 0
    """Those that are clear, or so far above the noise that they need no eigengap."""
    is_falling: bool = False
    """Whether the eigenvalues beyond the count go on falling, and are no floor of noise."""
    is_settled: bool = True
    """False if only leading eigenvalues were given, and components may follow them."""


@dataclass(frozen=True)
class EdgeTest:
    """Tests each eigenvalue against a shifted Marchenko–Pastur law, fitted to those below it."""

    n_samples: int
    """Less the directions that were regressed out."""
    n_features: int
    fitted: float = 0.0
    """How many parameters of the noise were fitted."""
    floor: float = 0.0
    """The largest eigenvalue that a single feature could make."""
    reach: float = np.inf
    """The most eigenpairs that could be had."""

    @property
    def dimension(self) -> int:
        return max(self.n_samples + 1, self.n_features)

    def __call__(self, values: np.ndarray, rest: Rest | None = None) -> Edge:
        if len(values) <= c.MIN_NOISE_VALUES:
            return Edge(float(values.max(initial=0)) or 1.0, is_settled=rest is None)
        size, mean, deviation, third = (moment[1:] for moment in tail_moments(values, rest))
        top, below = values[:-1], values[1:]
        unfitted = size * (size + 1) / 2 - 1 - self.fitted
        freedom = np.maximum(unfitted, 2)
        narrowest = np.sqrt(size / self.dimension * freedom / (freedom + self.fitted))
        spread = np.maximum(deviation, narrowest)
        skew = third / spread**3 - spread
        extra_skew = np.clip(skew, 0, c.MAX_EXTRA_SKEW)
        edge = 2 + spread + extra_skew
        unit = (edge - 1) ** (4 / 3) / size ** (2 / 3)
        cautious = np.maximum(deviation * np.exp(c.CAUTION / freedom), narrowest)
        height = (top / mean - 1) / cautious

        is_excess = self.is_excess(size, deviation)
        testable = (size >= c.MIN_NOISE_VALUES) & (unfitted >= 2) & (top > self.floor)
        testable &= self._may_end_signal(top, below, size, mean, deviation, is_excess)
        # Three moments place the edge of a long-tailed spectrum a little too low.
        margin = np.where(testable, (height - edge - extra_skew / 2) / unit, -np.inf)
        count = _last(margin > c.SIGNIFICANT)
        plausible = testable & (height > edge + c.PLAUSIBLE * unit)
        faint = values[:-2] / mean[1:] - 1 < c.FAINT * (edge * cautious)[1:]
        while 0 < count < len(top) and plausible[count] and faint[count - 1]:
            count += 1

        excess = ((top / mean - 1) / spread - edge) / unit
        eigengap = excess - np.append(excess[1:], excess[-1] if rest else -np.inf)
        clear = _last(testable & (excess > c.CLEAR) & (eigengap > c.CLEAR_EIGENGAP))
        k = max(count - 1, 0)
        position = max(float(mean[k] * (1 + edge[k] * spread[k])), self.floor)
        distance = (values[:count] - mean[k]) / (position - mean[k])
        strong = np.count_nonzero(distance > max(c.STRONG, 1 + c.CLEAR * unit[k] / edge[k]))
        high = max(count, _last(margin > c.POSSIBLE))

        is_wide = is_excess[k] and deviation[k] > c.FALLING_SPREAD and skew[k] > c.FALLING_SKEW
        is_falling = (is_wide or skew[k] > c.MAX_EXTRA_SKEW) and self._falls(values, count)
        # Many equal components among the rest would widen it, or end it short of its edge.
        k_next = min(high, len(top) - 1)
        is_masked = spread[-1] > c.EXCESS_SPREAD or height[k_next] < 0.75 * edge[k_next]
        is_masked &= size[-1] / (1 + spread[-1] ** 2) < self.reach
        is_masked |= skew[-1] > 2 * c.MAX_EXTRA_SKEW
        is_unfinished = (is_masked and values[-1] > self.floor) or high + 4 >= len(values)
        return Edge(
            position=position,
            count=count,
            low=min(_last(margin > c.FIRM), int(np.count_nonzero(distance > c.REPLICABLE))),
            high=high,
            clear=clear,
            strong=max(clear, int(strong)),
            is_falling=bool(is_falling),
            is_settled=rest is None or not is_unfinished,
        )

    def is_excess(self, size: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """Whether a tail is wider than equal, independent features would make it."""
        return deviation > c.EXCESS_SPREAD * np.sqrt(size / self.dimension)

    def needed(self, values: np.ndarray, rest: Rest | None, *, is_falling: bool = False) -> int:
        edge = self(values, rest)
        is_falling |= edge.is_falling
        if not edge.is_settled or (is_falling and rest is not None and self.reach == np.inf):
            return 2 * len(values)
        return self.without_floor(edge, values, rest).high if is_falling else edge.high

    def without_floor(self, edge: Edge, values: np.ndarray, rest: Rest | None) -> Edge:
        """Where no noise shows, count at least those eigenvalues that help to rebuild the data."""
        if rest is None:
            threshold = screenot(values, len(values) / self.dimension)
        else:  # Gavish and Donoho's highest threshold, with the mean for the smaller median
            threshold = 2.86**2 * tail_moments(values, rest)[1][-1]
        threshold = max(threshold, self.floor)
        count = int(np.count_nonzero(values > threshold))
        high = max(edge.high, edge.count + 1, int(np.count_nonzero(values > threshold / c.LEEWAY)))
        edge = replace(edge, low=min(edge.low, count), high=min(high, len(values)))
        return replace(edge, position=threshold, count=count) if count > edge.count else edge

    def _may_end_signal(
        self,
        top: np.ndarray,
        below: np.ndarray,
        size: np.ndarray,
        mean: np.ndarray,
        deviation: np.ndarray,
        is_excess: np.ndarray,
    ) -> np.ndarray:
        """Any wide spectrum has steps near its end, so there more is asked of a candidate."""
        upper = (deviation < c.WIDE_SPREAD) | (top > c.UPPER_STEP * below)
        lower = top > c.LOWER_STEP * below
        if self.n_features > self.n_samples:
            is_apart = ~is_excess | (top - below > mean * deviation / 2)
            lower |= (deviation < c.NARROW_SPREAD) & is_apart
        else:  # The eigenvalues follow the features' variances, which have steps of their own.
            lower &= deviation < c.WIDE_SPREAD
            lower &= (size >= c.FALLING_VALUES) | (top > c.LOWER_STEP**2 * below)
        return np.where(2 * size > size[0], upper, lower)

    def _falls(self, values: np.ndarray, count: int) -> bool:
        """Noise is dense at its edge, however wide it is, and a component stands a step above."""
        following = values[count : count + c.FALLING_VALUES + 1]
        fall = following[0] / following[-1]
        is_steep = fall > ((count + len(following)) / (count + 1)) ** c.FALLING_POWER
        has_step = count > 0 and values[count - 1] > max(c.UPPER_STEP, fall**2) * following[0]
        return bool(is_steep and not has_step and following[0] > self.floor)


def tail_moments(values: np.ndarray, rest: Rest | None) -> tuple[np.ndarray, ...]:
    """Of the eigenvalues from each one on: number, mean, and deviation and third moment over it."""
    rest = rest or Rest(0, values[-1])
    rising = values[::-1] / rest.center - 1
    size = np.arange(1.0, len(values) + 1) + rest.size
    first, second, third = (
        ((np.cumsum(rising**power) + total) / size)[::-1]
        for power, total in enumerate(rest.sums, 1)
    )
    deviation = np.sqrt(np.maximum(second - first**2, 0))
    central, mean = third - 3 * first * second + 2 * first**3, 1 + first
    return size[::-1], mean * rest.center, deviation / mean, central / mean**3


def screenot(values: np.ndarray, ratio: float) -> float:
    """The threshold of Donoho, Gavish & Romanov (2023), for a matrix with sides in this ratio."""
    noise, k = np.sqrt(values / values[0]), int(c.SCREENOT_BOUND * (len(values) - 1))
    rise = (1 - (np.arange(k) / max(k, 1)) ** (2 / 3)) / (2 ** (2 / 3) - 1)
    noise[:k] = noise[k] + rise * (noise[k] - noise[2 * k])
    y = noise[0] * (1 + np.geomspace(1e-3, 3, 200))
    distances = y[:, None] ** 2 - noise**2
    phi = y * (1 / distances).mean(axis=1)
    slope = -((y[:, None] ** 2 + noise**2) / distances**2).mean(axis=1)
    other = (ratio * slope - (1 - ratio) / y**2) / (ratio * phi + (1 - ratio) / y)
    return float(np.interp(-4, y * (slope / phi + other), y) ** 2 * values[0])


def _last(passed: np.ndarray) -> int:
    return int(np.flatnonzero(passed).max(initial=-1)) + 1
