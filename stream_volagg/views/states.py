"""Volatility against the market's state, from a bounded sample of periods."""

from typing import NamedTuple

import numpy as np

from stream_volagg.market.events import Floats

MOST_BANDS = 16
LEAST_IN_A_BAND = 25
_DENSITY_POINTS = 120


class Sample:
    """At most `size` rows: a uniform draw from all that were added, or with `sliding` the last."""

    def __init__(self, size: int, *, sliding: bool = False) -> None:
        self._size, self._sliding = size, sliding
        # Drawn at random because every n-th row could fall on the same time of day.
        self._random = np.random.default_rng(0)
        self._tickets = np.empty(0)
        self.rows: Floats = np.empty((0, 3))

    def add(self, rows: Floats) -> None:
        rows = rows[np.isfinite(rows).all(axis=1)]
        self.rows = np.concatenate([self.rows, rows])
        if self._sliding:
            self.rows = self.rows[-self._size :]
            return
        self._tickets = np.concatenate([self._tickets, self._random.random(len(rows))])
        if len(self.rows) > self._size:
            kept = np.sort(np.argpartition(self._tickets, self._size)[: self._size])
            self.rows, self._tickets = self.rows[kept], self._tickets[kept]


class Profile(NamedTuple):
    """For bands of the state with about equally many periods, and the state's density."""

    state: Floats
    forecast: Floats
    realised: Floats
    error: Floats
    grid: Floats
    density: Floats


def profile(rows: Floats) -> Profile | None:
    """From rows of (state at the start, forecast volatility, return). None if they are too few."""
    state, volatility, returns = rows.T
    count = min(len(rows) // LEAST_IN_A_BAND, MOST_BANDS)
    if count < 2 or np.ptp(state) == 0:
        return None
    edges = np.quantile(state, np.arange(1, count) / count, method="lower")
    # Equal states share a band, so a factor with few values gives few bands.
    _, band, size = np.unique(edges.searchsorted(state), return_inverse=True, return_counts=True)

    def mean(values: Floats) -> Floats:
        return np.bincount(band, values) / size

    unit = np.median(volatility)  # fourth powers of returns can leave the range of a float
    squares = (returns / unit) ** 2
    realised = np.sqrt(mean(squares))
    spread = np.sqrt(mean((squares - realised[band] ** 2) ** 2) / size)
    error = spread / (2 * np.where(realised > 0, realised, np.nan))
    forecast = np.sqrt(mean((volatility / unit) ** 2))
    return Profile(mean(state), unit * forecast, unit * realised, unit * error, *_density(state))


def _density(state: Floats) -> tuple[Floats, Floats]:
    """A Gaussian kernel estimate over all but the outermost values."""
    low, high = np.quantile(state, [0.002, 0.998])
    if low == high:
        low, high = state.min(), state.max()
    bandwidth = 1.06 * np.clip(state, low, high).std() * len(state) ** -0.2
    grid = np.linspace(low - bandwidth, high + bandwidth, _DENSITY_POINTS)
    heights = [np.exp(-0.5 * ((state - point) / bandwidth) ** 2).mean() for point in grid]
    return grid, np.array(heights) / (bandwidth * np.sqrt(2 * np.pi))
