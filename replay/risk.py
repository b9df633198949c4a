"""How good the risk figures are: value at risk, horizons, intervals and the stationarity test.

    python replay/risk.py ../shared/data           prints the tables
    python replay/risk.py ../shared/data --docs    also rewrites them in docs/risk.md

DATA/panels/ holds a CSV of returns for each panel, with the state in a column named `factor`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pages
from scipy import signal, special

from stream_volagg import Adaptive, Engine, Ewma, Paper
from stream_volagg.evaluation import AffineModel, christoffersen, kupiec
from stream_volagg.models import Model
from stream_volagg.replay import read_periods
from stream_volagg.settings import Settings

MODELS = {"Adaptive": Adaptive(), "Paper": Paper()}
WARM_UP, HORIZON, PATHS = 500, 10, 500
# Simulated paths are judged after this many periods, and the change lasts for the rest.
SETTLED, CHANGED = 1100, 20


@dataclass(frozen=True)
class Panel:
    name: str
    assets: tuple[str, ...]
    returns: np.ndarray
    factor: np.ndarray

    def engine(self, model: Model, **options: object) -> Engine:
        equal = dict.fromkeys(self.assets, 1 / len(self.assets))
        return Engine(self.assets, model, portfolios={"equal": equal}, **options)


def daily_panels(data: Path) -> Iterator[Panel]:
    for path in sorted((data / "panels").glob("*_daily.csv")):
        periods = read_periods(path, Settings(input="returns", factor=("factor",)))
        name = path.stem.removesuffix("_daily")
        yield Panel(name, periods.assets, periods.returns, periods.factors["factor"])


@dataclass(frozen=True)
class Backtest:
    """The equally weighted portfolio's losses, and the figures given the period before each."""

    loss: np.ndarray
    volatility: np.ndarray
    value_at_risk: np.ndarray
    expected_shortfall: np.ndarray

    @classmethod
    def of(cls, panel: Panel, model: Model) -> "Backtest":
        columns = panel.engine(model).update_many(panel.returns, panel.factor).columns
        loss = -panel.returns.mean(axis=1)[WARM_UP:]
        figures = ("volatility", "value_at_risk", "expected_shortfall")
        return cls(loss, *(columns[f"portfolio.equal.{own}"][WARM_UP - 1 : -1] for own in figures))

    @classmethod
    def pooled(cls, tests: Iterable["Backtest"]) -> "Backtest":
        return cls(*map(np.concatenate, zip(*(vars(test).values() for test in tests), strict=True)))

    @property
    def exceeded(self) -> np.ndarray:
        return self.loss > self.value_at_risk

    def cells(self) -> list[str]:
        hits = self.exceeded
        return [
            f"{len(hits):,}",
            f"{hits.mean():.2%}",
            pages.p_value(kupiec(hits).p_value),
            pages.p_value(christoffersen(hits).p_value),
            f"{np.mean(self.loss[hits] / self.expected_shortfall[hits]):.2f}",
            f"{np.mean(self.loss > special.ndtri(0.99) * self.volatility):.2%}",
        ]


def value_at_risk_table(panels: list[Panel]) -> str:
    tests = {
        name: {panel.name: Backtest.of(panel, model) for panel in panels}
        for name, model in MODELS.items()
    }
    rows = [[name, *test.cells()] for name, test in tests["Adaptive"].items()]
    rows += [
        [f"Pooled, `{name}`", *Backtest.pooled(own.values()).cells()] for name, own in tests.items()
    ]
    headings = ["Days", "Exceeded", "Kupiec", "Christoffersen", "Loss ÷ shortfall", "If Gaussian"]
    return pages.table(["Panel", *headings], rows)


def log_likelihood(covariance: np.ndarray, rows: np.ndarray) -> float:
    """The mean over the rows, less its constant."""
    root = np.linalg.cholesky(covariance)
    squares = np.square(np.linalg.solve(root, rows.T)).sum() / len(rows)
    return float(-np.log(root.diagonal()).sum() - squares / 2)


def horizon_gains(panel: Panel, model: Model, step: int = 1) -> np.ndarray:
    """Means over the days: the gain on each of the next returns, the gain on their sum, and
    whether the equally weighted portfolio's sum exceeded its value at risk."""
    engine, seen, rows = panel.engine(model), 0, []
    for day in range(WARM_UP, len(panel.returns) - HORIZON + 1, step):
        engine.update_many(panel.returns[seen:day], panel.factor[seen:day])
        longer, plain = engine.horizon(HORIZON), HORIZON * engine.forecast.covariance
        ahead, seen = panel.returns[day : day + HORIZON], day
        gains = [
            log_likelihood(longer.covariance, own) - log_likelihood(plain, own)
            for own in (math.sqrt(HORIZON) * ahead, ahead.sum(axis=0)[None])
        ]
        rows.append([*gains, -ahead.mean(axis=1).sum() > longer.portfolios["equal"].value_at_risk])
    return np.mean(rows, axis=0)


def horizon_table(panels: list[Panel]) -> str:
    rows = []
    for panel in panels:
        each, total, exceeded = horizon_gains(panel, Adaptive())
        paper = horizon_gains(panel, Paper())
        gains = [f"{gain:+,.3f}" for gain in (each, total, *paper[:2])]
        rows.append([panel.name, *gains, f"{exceeded:.2%}"])
    headings = ["Each return", "Their sum", "`Paper`, each", "`Paper`, sum", "VaR exceeded"]
    return pages.table(["Panel", *headings], rows)


@dataclass(frozen=True)
class History:
    """Simulated returns. `truth[t]` is the volatility of the sum of row `t + 1`."""

    returns: np.ndarray
    factor: np.ndarray
    truth: np.ndarray

    def engine(self, model: Model, periods: int) -> Engine:
        engine = Engine([f"S{i}" for i in range(self.returns.shape[1])], model)
        engine.update_many(self.returns[:periods], self.factor[:periods])
        return engine


def markov(seed: int, size: int = 5, freedom: float = math.inf) -> History:
    """Volatility exp(0.3 f), for a standard AR(1) factor with persistence 0.99; correlation 0.5."""
    random, count = np.random.default_rng(seed), SETTLED + CHANGED
    shocks = random.normal(size=count + 1) * np.append(1, np.full(count, math.sqrt(1 - 0.99**2)))
    factor = signal.lfilter([1], [1, -0.99], shocks)
    returns = (random.normal(size=(count, size)) + random.normal(size=(count, 1))) / math.sqrt(2)
    if freedom < math.inf:
        returns *= np.sqrt((freedom - 2) / random.chisquare(freedom, (count, 1)))
    scales = np.exp(0.3 * factor)
    truth = math.sqrt(size * (size + 1) / 2) * scales[1:]
    return History(returns * scales[:-1, None], factor[1:], truth)


def affine(seed: int) -> History:
    path = AffineModel().simulate(SETTLED + CHANGED, seed)
    [factor] = path.periods.factors.values()
    return History(path.periods.returns, factor, np.sqrt(path.truth.sum(axis=(1, 2))))


Simulation = Callable[[int], History]
SIMULATIONS: dict[str, Simulation] = {
    "The paper's yields": affine,
    "5 assets, Gaussian": markov,
    "5 assets, t(5)": partial(markov, freedom=5),
    "1 asset, Gaussian": partial(markov, size=1),
    "1 asset, t(5)": partial(markov, size=1, freedom=5),
}


def coverage(simulate: Simulation, model: Model, paths: int = PATHS) -> float:
    """How often the 90% interval holds the equally weighted portfolio's true volatility."""
    covered = 0
    for path in map(simulate, range(paths)):
        doubt = path.engine(model, SETTLED).uncertainty(np.ones(path.returns.shape[1]))
        covered += doubt.lower <= path.truth[SETTLED - 1] <= doubt.upper
    return covered / paths


def coverage_table() -> str:
    rows = [
        [name, *(f"{coverage(simulate, model):.1%}" for model in (Paper(), Adaptive()))]
        for name, simulate in SIMULATIONS.items()
    ]
    return pages.table(["Simulation", "`Paper`", "`Adaptive`"], rows)


def rejections(simulate: Simulation, paths: int = PATHS) -> np.ndarray:
    """Shares of p-values under 5%: when stationary, and within and at the end of a doubling."""
    rows = []
    for path in map(simulate, range(paths)):
        engine = path.engine(Ewma(), SETTLED)  # The test is the same for every model.
        stationary, caught = engine.stationarity().p_value < 0.05, False
        for returns, factor in zip(path.returns[SETTLED:], path.factor[SETTLED:], strict=True):
            engine.update(2 * returns, factor)
            caught = caught or engine.stationarity().p_value < 0.05
        rows.append([stationary, caught, engine.stationarity().p_value < 0.05])
    return np.mean(rows, axis=0)


def stationarity_table() -> str:
    rows = [
        [name, *(f"{share:.1%}" for share in rejections(simulate))]
        for name, simulate in SIMULATIONS.items()
    ]
    headings = ["Stationary", f"Doubled: within {CHANGED} periods", f"In period {CHANGED}"]
    return pages.table(["Simulation", *headings], rows)


def alarm_table(panels: list[Panel]) -> str:
    rows = []
    for panel in panels:
        engine = panel.engine(Ewma(), alarm=0.001)
        columns = engine.update_many(panel.returns, panel.factor).columns
        p_values = columns["stationarity.p_value"][WARM_UP:]
        rows.append([panel.name, *(f"{np.mean(p_values < own):.1%}" for own in (0.05, 1e-3, 1e-5))])
    return pages.table(["Panel", "p < 0.05", "p < 0.001", "p < 0.00001"], rows)


def main() -> None:
    arguments = pages.arguments(__doc__).parse_args()
    panels = list(daily_panels(arguments.data))
    if not panels:
        raise SystemExit(f"{arguments.data / 'panels'} holds no *_daily.csv")
    tables = {
        "value-at-risk": partial(value_at_risk_table, panels),
        "horizon": partial(horizon_table, panels),
        "coverage": coverage_table,
        "stationarity": stationarity_table,
        "alarms": partial(alarm_table, panels),
    }
    for name, make in tables.items():
        pages.publish({name: make()}, pages.DOCS / "risk.md" if arguments.docs else None)


if __name__ == "__main__":
    main()
