"""The walk forward: every forecaster scored on the same periods and assets, a block at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from stream_volagg.evaluation import losses
from stream_volagg.evaluation.forecasters import Forecaster
from stream_volagg.market.events import Floats, Periods

# Matrix entries that one forecaster holds at a time: 8 MB.
BLOCK_ENTRIES = 2**20

Series = dict[str, Floats]


class Walk:
    """Scores for each period. `series[name][score]` is NaN where `asset_count` is zero.

    An asset is scored in a period if its return covers just that period and every forecaster has
    it. The equally weighted portfolio is also followed outside the scored periods, on whatever
    each forecaster covers, since a value at risk learns from that history.
    """

    def __init__(self, periods: Periods, warm_up: int, reaches: Sequence[int]) -> None:
        self._returns = periods.returns
        if periods.spans is not None:
            self._returns = np.where(periods.spans > 1, np.nan, periods.returns)
        self._warm_up = warm_up
        self._reaches = {"pe": 0} | {f"ape{reach}": reach for reach in reaches}
        self.asset_count = np.zeros(len(periods), dtype=np.int64)
        self.ever_scored = np.zeros(len(periods.assets), dtype=bool)
        self.series: dict[str, Series] = defaultdict(
            lambda: defaultdict(lambda: np.full(len(periods), np.nan))
        )

    def run(
        self,
        forecasters: Mapping[str, Forecaster],
        truth: Forecaster | None,
        progress: Callable[[float], None] | None,
    ) -> None:
        count, size = self._returns.shape
        step = min(max(BLOCK_ENTRIES // size**2, 1), 4096)
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            forecasts = {
                name + part: matrices
                for name, forecaster in forecasters.items()
                for part, matrices in forecaster.ahead_of(rows).items()
            }
            self._score_block(rows, forecasts, truth.ahead_of(rows)[""] if truth else None)
            if progress:
                progress(rows.stop / count)

    def _score_block(self, rows: slice, forecasts: Series, truth: Floats | None) -> None:
        observed = ~np.isnan(self._returns[rows])
        covered = {name: observed & _covered(matrices) for name, matrices in forecasts.items()}
        common = np.logical_and.reduce(list(covered.values()))
        if truth is not None:
            common &= _covered(truth)
        common[: max(self._warm_up - rows.start, 0)] = False
        self.asset_count[rows] = common.sum(axis=1)
        self.ever_scored |= common.any(axis=0)

        for name, matrices in forecasts.items():
            held = np.where(common.any(axis=1, keepdims=True), common, covered[name])
            for key, values in _equal_weights(matrices, self._returns[rows], held).items():
                self.series[name][key][rows] = values
        for members, assets in _alike(common):
            pick = np.ix_(members, assets, assets)
            self._score_group(
                rows.start + members,
                assets,
                {name: matrices[pick] for name, matrices in forecasts.items()},
                None if truth is None else truth[pick],
            )

    def _score_group(
        self, rows: np.ndarray, assets: np.ndarray, forecasts: Series, truth: Floats | None
    ) -> None:
        widest = max(self._reaches.values())
        first = max(rows[0] - widest, 0)
        nearby = self._returns[first : rows[-1] + widest + 1, assets]
        targets = {
            key: losses.realised_covariance(nearby, rows - first, reach)
            for key, reach in self._reaches.items()
        }
        if truth is not None:
            targets["quadratic"] = truth
        for name, matrices in forecasts.items():
            scores = losses.inverse_scores(matrices, nearby[rows - first])
            scores |= {key: losses.quadratic_loss(matrices, to) for key, to in targets.items()}
            if truth is not None:
                scores["entropy"] = losses.entropy_loss(matrices, truth)
            for key, values in scores.items():
                self.series[name][key][rows] = values


def _covered(matrices: Floats) -> np.ndarray:
    return ~np.isnan(np.diagonal(matrices, axis1=1, axis2=2))


def _alike(common: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows that score the same assets, with those assets."""
    groups = defaultdict(list)
    for row in np.flatnonzero(common.any(axis=1)):
        groups[common[row].tobytes()].append(row)
    for members in groups.values():
        yield np.array(members), np.flatnonzero(common[members[0]])


def _equal_weights(matrices: Floats, returns: Floats, held: np.ndarray) -> Series:
    """The return and forecast volatility of equal weights in the assets `held`."""
    count = held.sum(axis=1)
    variance = matrices.sum(axis=(1, 2), where=held[:, :, None] & held[:, None, :])
    with np.errstate(invalid="ignore"):
        return {
            "portfolio_return": returns.sum(axis=1, where=held) / count,
            "portfolio_volatility": np.sqrt(np.where(variance > 0, variance, np.nan)) / count,
        }
